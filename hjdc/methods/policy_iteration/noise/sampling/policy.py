"""The control where no formula gives the best one: a network, fitted to minimisers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.functions import differentiate, linearise
from hjdc.methods.policy_iteration.noise.sampling.constraints import Constraints
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.model import ACTIVATIONS, Frame, Network
from hjdc.ode import length

Objective = Callable[[Tensor, Tensor], Tensor]  # of the points' numbers (n,), and controls (n, m)
_SHARES = (1, 0.3, 0.05)  # of a step, which are tried
_GUESSES = 8  # over bounded limits, since the best control may lie in another valley
_BEYOND = 0.3  # units by which a label lies past a limit, so that the fit's error stays out there


@dataclass
class PolicyNetwork:
    """c = centre + unit·network(z, phase), before any constraint. Its fields are saved."""

    network: Network
    frame: Frame
    centre: Tensor
    unit: Tensor

    def inputs(self, x: Tensor, t: Tensor) -> Tensor:
        """Far out they grow slowly, so that the control there stays like one that was fitted."""
        frame = self.frame
        z = (frame.circles.lift(x) - frame.mean.coefficients[0, 0]) @ frame.whiten.coefficients[
            0, 0
        ]
        return torch.cat([z / (1 + z * z / 16) ** 0.25, frame.phase(t)[:, None] + 0 * z[:, :1]], 1)

    def __call__(self, x: Tensor, t: Tensor) -> Tensor:
        first, hidden, last = (
            self.network.weights[k][0].to(x) for k in ("first", "hidden", "last")
        )
        activation = ACTIVATIONS[self.network.activation].forward
        y = activation(self.inputs(x, t) @ first[:-1] + first[-1])[0]
        for A in self.network.kappa * hidden:
            y = activation(y + y @ A[:-1] + A[-1])[0]
        return self.centre + self.unit * (y @ last)


def control_unit(motion: Motion) -> Tensor:
    """(m,): half of a control's range; or else so much of it as moves the state by a width."""
    problem, box = motion.problem, motion.problem.system.input_sets[0]
    sizes = 2.0 ** torch.arange(-40, 41).to(motion.width)
    x, t = (v[:1].expand(len(sizes), *v.shape[1:]) for v in problem.probe[::2])
    c, z = problem.system.usual.to(x).expand(len(x), -1), x.new_ones(len(x), motion.size)
    units, h = box.radius.to(x).clone(), torch.full_like(t, motion.h)
    still = motion.advance(x, c * 1e-9, t, h, z)[0]
    for j in units.isinf().nonzero()[:, 0]:
        moved = motion.advance(
            x, c * 1e-9 + sizes[:, None] * (torch.arange(len(units)).to(j) == j), t, h, z
        )[0]
        is_enough = ~(length((moved - still) / motion.width) < math.sqrt(motion.h / problem.T))
        units[j] = sizes[is_enough][0] if is_enough.any() else 1
    return units


def minimisers(
    objective: Objective, constraints: Constraints, x: Tensor, t: Tensor, c: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """By projected Newton steps from c, each of a bounded size. Also labels, and their weights.

    Where the objective is flat or bends down, a minimiser shows little but the error of ψ.
    """
    (n, m), unit, every = c.shape, constraints.unit, torch.arange(len(c), device=c.device)
    box = constraints.motion.problem.system.input_sets[0]
    low, high = box.limits.to(c)

    def slopes(controls: Tensor) -> Tensor:
        rows = every.repeat_interleave(len(controls) // n)
        return differentiate(lambda own: objective(rows, own), controls)[1] * unit

    def best(*tries: Tensor) -> Tensor:
        rows = every.repeat(len(tries))
        kept = constraints.kept(x[rows], torch.cat(tries), t[rows])
        values = objective(rows, kept).view(-1, n).nan_to_num(math.inf, math.inf, math.inf)
        return kept[values.argmin(0) * n + every]

    if box.is_bounded:
        z = torch.rand(_GUESSES, n, m, generator=torch.Generator().manual_seed(0)).to(c)
        c = best(c, *box.at(2.4 * z - 1.2))
    for _ in range(steps):
        slope = slopes(c).nan_to_num(0, 0, 0)
        bend = (linearise(slopes, c, 1e-3 * unit) * unit).nan_to_num(0, 0, 0)
        is_free = ~(((c <= low) & (slope > 0)) | ((c >= high) & (slope < 0)))
        bends, axes = torch.linalg.eigh(
            (bend + bend.mT) / 2 * is_free[:, None] * is_free[..., None]
        )
        along = ((slope * is_free)[:, None] @ axes)[:, 0]
        # Where it is flat or bends down, the radius alone bounds the step.
        radius = (1 + length(c / unit)[:, None]) / 4
        newton = (
            axes @ (along / bends.maximum(along.abs() / radius).clamp(min=1e-300))[..., None]
        )[..., 0]
        steepest = slope / (bends[:, -1:].maximum(length(slope)[:, None] / radius) + 1e-300)
        moves = [newton] + [steepest] * (m > 1)  # along a constraint, only that is sure to gain
        c = best(*(c - share * unit * move for move in moves for share in _SHARES), c)
    slope = slopes(c).nan_to_num(0, 0, 0)
    push = slope / (
        bend.abs().amax((1, 2))[:, None].maximum(length(slope)[:, None] / _BEYOND) + 1e-300
    )
    beyond = c - unit * push
    beyond = beyond - constraints.kept(x, beyond, t)
    firmness = bends[:, -1].clamp(min=0) * (bends[:, 0] >= 0) + length(slope) * beyond.any(1)
    return c, c + beyond, (firmness / firmness.quantile(0.7)).nan_to_num(1).clamp(max=1)
