"""The expected cost of a law under noise, and its gradient, from sample paths.

A path's cost, less the noise's share ∫∇ψ·σdW of it, has the same mean. By Itô's formula that is

    ψ(x, t) + ∫ defect dτ + (g − ψ) at the end,

and this form is the one computed. So both the variance and the bias of the steps shrink with the
error of ψ. The adjoint of the closed loop gives the gradient in the same form.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.methods.policy_iteration.noise.defect import defect, noise_slope, random_probes
from hjdc.methods.policy_iteration.noise.loop import Node, NoisyLoop, Step
from hjdc.methods.policy_iteration.rollouts.adjoint import adjoint
from hjdc.methods.policy_iteration.rollouts.closed_loop import Shift
from hjdc.ode import length

# An infinite horizon is followed for so many times T, or for so many e-foldings of the discount.
_FOLLOWED, _DISCOUNTED = 2, 4
_MOST_PROBES = 16  # so that the work of a step does not grow with d


class Corrections(NamedTuple):
    """At J nodes of each of n paths: what one path adds to ψ and ∇ψ. A lost path's are NaN."""

    t: Tensor  # (n, J)
    x: Tensor  # (n, J, d)
    value: Tensor
    gradient: Tensor
    steps: Tensor  # (n,)


@dataclass
class CostSampler(NoisyLoop):
    """Each path also tells by how much ψ and ∇ψ miss the cost of their own law."""

    probes: int = 1  # of the trace

    @property
    def work(self) -> int:
        """The evaluations of ψ in a step."""
        return 8 + 2 * self.probes

    def durations(self, t: Tensor) -> Tensor:
        if not self.problem.infinite_horizon:
            return t
        longest = _DISCOUNTED / self.problem.discount if self.problem.discount else math.inf
        return torch.full_like(t, min(_FOLLOWED * self.problem.T, longest))

    def _probes(self, count: int, like: Tensor, generator: torch.Generator) -> Tensor:
        """Random signs measure a diagonal Hessian's trace exactly, so they go along ψ's axes."""
        probes = random_probes(count, like, self.noise.size, generator)
        return probes if self.loop.axes is None else probes @ self._turn

    @functools.cached_property
    def _turn(self) -> Tensor:
        """The rotation of the Brownian motions that brings the columns of σ nearest to the axes."""
        assert self.loop.axes is not None
        rest = self.loop.rest[None]
        columns = self.noise.matrix(rest, 0 * rest[:, 0])[0].T @ self.loop.axes
        strongest = length(columns.T).topk(min(columns.shape)).indices
        square = torch.zeros(len(columns), len(columns)).to(rest)
        square[: len(strongest)] = columns.T[strongest]
        left, _, right = torch.linalg.svd(square)
        return left @ right

    def _defect(self, step: Step, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """At a random time within the step, so that no rate of change in ψ can escape it."""
        start, h = step.start, step.end.elapsed - step.start.elapsed
        share = torch.rand(len(h), generator=generator, dtype=h.dtype).to(h)
        bridge = self._increments(share * (1 - share) * h, generator)
        kick = self.noise.kick(start.x, start.t - h / 2, share[:, None] * step.increments + bridge)
        x = start.x + self._modes(start).euler(start.velocity, share * h, kick)
        x = x + share[:, None].square() * step.bend
        t, shift = start.t.lerp(step.end.t, share), start.shift.lerp(step.end.shift, share[:, None])
        probes = self._probes(self.probes, h, generator)
        # The last step may be far shorter than the time in which ψ changes.
        span = h.clamp(min=self.coarseness * (self.loop.scales.onset or self.problem.T) / 16)
        at = (self.problem, self.loop.fit, x, t, shift)
        value, gradient = defect(*at, probes, span, self.loop.scales.width)
        return value, gradient

    def _back(self, step: Step, later: Tensor, forcing: Tensor) -> Tensor:
        """The correction of ∇ψ at the step's start, from the `later` one at its end."""
        problem, start, h = self.problem, step.start, step.end.elapsed - step.start.elapsed
        if not self.noise.is_additive:
            later = later + noise_slope(problem)((0,), start.x, start.t, step.increments, later)[0]

        def rate(node: Node, own: Tensor) -> Tensor:
            change = adjoint(
                self.loop,
                own - node.shift,
                node.x,
                node.p,
                node.shift,
                node.t,
                torch.full_like(h, -1),
            )[1]
            return forcing + change - problem.discount * own

        modes = self._modes(start).adjoint(problem.discount)
        slope = rate(step.end, later)
        change = modes.euler(slope, h)
        return later + change + modes.heun(change, rate(start, later + change) - slope, h)

    def _ending(self, x: Tensor, t: Tensor, usual_defect: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections at the end of a path."""
        problem, fit = self.problem, self.loop.fit
        if not problem.infinite_horizon:
            (g, slope), (value, gradient) = problem.initial(x), fit(x.nan_to_num(0, 0, 0), 0 * t)
            return g - value, slope - gradient
        if problem.discount:  # the path has forgotten its start, and goes on as it did lately
            return usual_defect / problem.discount, 0 * x
        return -fit(self.loop.rest[None], t[:1])[0] + 0 * t, 0 * x  # at rest nothing is paid

    def corrections(
        self, x: Tensor, t: Tensor, marks: Tensor, seed: int, shift: Shift | None = None
    ) -> Corrections:
        """At the last nodes up to the `marks` (n, J), which are shares of a path's duration."""
        generator, discount = torch.Generator().manual_seed(seed + 1), self.problem.discount
        duration, last, reached = self.durations(t), x.clone(), torch.zeros_like(t)
        marks = marks * duration[:, None] / (1 + self.problem.infinite_horizon)
        record, late_defect, counts = [], torch.zeros_like(t), torch.zeros_like(t)
        for step in self.steps(x, t, duration[:, None], seed, shift):
            rows, defects = step.rows, self._defect(step, generator)
            record.append((step, *defects))
            late = step.end.elapsed - step.start.elapsed.maximum(duration[rows] / 2)
            late_defect[rows] += defects[0] * late.clamp(min=0) / (duration[rows] / 2)
            last[rows], reached[rows] = step.end.x, step.end.elapsed
            counts[rows] += 1

        value, gradient = self._ending(last, t, late_defect)
        value = value.where(reached >= duration, math.nan)
        ends = (self.loop.to_go(t, reached), last, value, gradient)
        found = [v[:, None].repeat_interleave(marks.shape[1], 1) for v in ends]
        for step, own, forcing in reversed(record):
            rows, start, h = step.rows, step.start, step.end.elapsed - step.start.elapsed
            weight = -(-discount * h).expm1() / discount if discount else h
            value[rows] = weight * own + (-discount * h).exp() * value[rows]
            gradient[rows] = self._back(step, gradient[rows].nan_to_num(0, 0, 0), forcing)
            which, mark = (marks[rows] < step.end.elapsed[:, None]).nonzero(as_tuple=True)
            for kept, new in zip(
                found, (start.t, start.x, value[rows], gradient[rows]), strict=True
            ):
                kept[rows[which], mark] = new[which]
        return Corrections(*found, counts)  # type: ignore[call-arg]

    def with_enough_probes(self, x: Tensor, t: Tensor) -> "CostSampler":
        """With as many as give the least variance for the work, as measured at these points."""
        generator, scales, columns = (
            torch.Generator().manual_seed(0),
            self.loop.scales,
            self.noise.size,
        )
        h = torch.full_like(t, self.coarseness * (scales.onset or self.problem.T) / 4)

        def slope() -> Tensor:
            probes = self._probes(1, t, generator)
            at = (self.problem, self.loop.fit, x, t, 0.0)
            value, gradient = defect(*at, probes, h, scales.width)
            return torch.column_stack([value, gradient * scales.width]).nan_to_num(0, 0, 0)

        one, other = slope(), slope()
        variance, signal = (one - other).square().sum() / 2, (one * other).sum().clamp(min=1e-300)
        best = 2 * math.sqrt(variance / signal + 1e-9)
        count = columns if best > columns / 3 else math.ceil(best)  # with all, no variance is left
        most = columns if self.problem.is_quadratic and self.noise.is_additive else _MOST_PROBES
        return replace(self, probes=min(count, most))
