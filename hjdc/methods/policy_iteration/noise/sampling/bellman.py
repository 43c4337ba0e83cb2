"""By how much ψ fails Bellman's equation over one step, and the law that acts on ψ."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hjdc.functions import differentiate, linearise
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.sampling.constraints import Constraints
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends, distance
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.methods.policy_iteration.noise.sampling.policy import Objective
from hjdc.ode import Fitted, length

# For a ψ that changes within a time h, differences span these shares of h and of √h. Shorter ones
# would drown in a network's rounding. Neither moves a coordinate by more than so many widths.
_LAG, _PROBE, _FARTHEST = 1 / 64, 1 / 12, 0.03
Rule = tuple[Tensor, Tensor]  # shocks z (Q, n, size), and their weights (Q, n)
_NUDGE = 3e-3  # widths, for a difference of ∇ψ


def attached(value: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
    """A value that was found without a graph, with this gradient in x."""
    return value + (gradient * (x - x.detach())).sum(-1) if x.requires_grad else value


class _Gradient(torch.autograd.Function):
    """∇ψ, whose own derivative is a difference, so that ψ may be evaluated in C."""

    @staticmethod
    def forward(saved: Any, x: Tensor, t: Tensor, bellman: "Bellman") -> Tensor:
        p = bellman.fit(x.detach(), t)[1]
        saved.at = x.detach(), t, p.clone(), bellman
        return p

    @staticmethod
    def backward(saved: Any, along: Tensor) -> Any:
        x, t, p, bellman = saved.at
        size = (along / bellman.motion.width).abs().amax(-1, True) / _NUDGE + 1e-300
        return (bellman.fit(x + along / size, t)[1] - p) * size, None, None


@dataclass(frozen=True)
class Bellman:
    """`fit` is the cost of going on. With no `policy`, the control is the best for its slope."""

    motion: Motion
    fit: Fitted
    policy: Callable[[Tensor, Tensor], Tensor] | None
    constraints: Constraints
    ends: Ends = field(default_factory=Ends)

    def control(self, x: Tensor, t: Tensor) -> Tensor:
        problem = self.motion.problem
        if self.policy:
            return self.constraints.kept(x, self.policy(x, t), t)
        if not problem.system.has_hamiltonian:
            return x[:, :0]
        return problem.system.inputs(x, _Gradient.apply(x, t, self), problem.T - t)

    @property
    def unstopped(self) -> "Bellman":
        """To see how far endless paths may go, which a first rule to stop at once would hide."""
        hides = self.motion.may_wait_for_ever and self.ends.margin > 0
        return replace(self, ends=Ends(margin=-math.inf)) if hides else self

    def going_on(self, x: Tensor, t: Tensor) -> Tensor:
        value, gradient = self.fit(x.detach(), t)
        return attached(value, gradient, x)

    def lure(self, x: Tensor, c: Tensor, t: Tensor, h: Tensor) -> Tensor:
        """A mean (n, size) for a step's z that leads to where ψ is large (Doob's transform).

        Where u spans decades, a path's weight then falls as ψ grows, and no event is rare.
        """
        motion, knee, noise = self.motion, self.ends.knee, self.motion.problem.noise
        if not (knee and noise):
            return x.new_zeros(len(x), motion.size)
        value, gradient = self.fit(x, t)
        excess = value - self.ends.level
        slope = gradient * (excess / (knee**2 + excess**2))[:, None]
        mean = (
            noise.across(x, t, slope, c).repeat(1, motion.substeps)
            * (h / motion.substeps).sqrt()[:, None]
        )
        return (mean / length(mean).clamp(min=1)[:, None]).nan_to_num(0)

    @property
    def work(self) -> int:
        """The evaluations of ψ in a step."""
        return 4 + self._siblings if self.motion.has_fixed_steps else 8 + 2 * self._probes

    def residual(
        self, x: Tensor, c: Tensor, t: Tensor, h: Tensor, generator: torch.Generator
    ) -> Tensor:
        """δ of the step from x, without bias. Its graph holds only its gradient."""
        motion = self.motion
        if motion.has_fixed_steps:
            rule = self.shocks(len(x), self._siblings, generator)

            def of_a_step(x: Tensor, c: Tensor) -> Tensor:
                return self.expected(x, c, t, h, rule) - self.going_on(x, t)

            value, by_x, by_c = differentiate(of_a_step, x, c)
            return attached(attached(value, by_x, x), by_c, c)
        # In continuous time δ is the integral of a rate, so the steps leave no error once that is
        # 0. It is taken at a random time within the step, which no quick change in ψ can escape.
        share = h * torch.rand(len(h), generator=generator).to(h)
        z = torch.randn(len(h), motion.size, generator=generator).to(h)
        y, then = motion.advance(x, c, t, share, z)[0], motion.later(t, share)
        signs = 2 * torch.randint(2, z.shape, generator=generator).to(h) - 1
        span = h.clamp(min=motion.h / 64)
        rate, slope = differentiate(lambda own: self.defect(own, then, span, signs), y)
        return h * (-motion.problem.discount * share).exp() * attached(rate, slope, y)

    # In continuous time.

    @property
    def _probes(self) -> int:
        """With one for each Brownian motion, the trace is exact."""
        size = self.motion.size
        is_cheap = size <= tuning.MOST_COLUMNS or self.motion.problem.is_quadratic
        return size if is_cheap else tuning.PROBES

    def defect(self, x: Tensor, t: Tensor, h: Tensor, signs: Tensor, count: int = 0) -> Tensor:
        """L + b·∇ψ + ½ tr(σσᵀ∇²ψ) − ψ_t − ρψ, by differences of ψ. No Hessian is formed.

        The trace is taken along sums of σ's columns with random `signs` (Hutchinson, 1989).
        """
        motion, problem, count = self.motion, self.motion.problem, count or self._probes
        assert problem.noise is not None
        # The derivative of a best control does not enter.
        c = self.control(x if self.policy else x.detach(), t)
        drift, running = motion.rates(x, c, t)
        lag = (_LAG * h).minimum(_FARTHEST / (drift.detach() / motion.width).abs().amax(-1))
        owns = torch.arange(motion.size) % count == torch.arange(count)[:, None]
        probes = (owns.to(signs)[:, None] * signs).flatten(0, 1)
        many_x, many_t = x.repeat(count, 1), t.repeat(count)
        kicks = problem.noise.kick(many_x, many_t, probes, c.repeat(count, 1))
        size = _FARTHEST / (kicks.detach() / motion.width).abs().amax(-1)
        size = size.minimum(_PROBE * h.sqrt().repeat(count))
        move, offsets = lag[:, None] / 2 * drift, size[:, None] * kicks
        values = self.going_on(
            torch.cat([x, x + move, x - move, many_x + offsets, many_x - offsets]),
            torch.cat([t, t - lag / 2, t + lag / 2, many_t, many_t]),
        ).view(-1, len(x))
        here, ahead, behind = values[:3]
        bends = values[3:].view(2, count, -1).sum(0) - 2 * here
        trace = (bends / size.view(count, -1).square()).sum(0)
        return running + (ahead - behind) / lag + trace / 2 - problem.discount * here

    # In fixed steps.

    @property
    def _siblings(self) -> int:
        """Short steps have little that a mirror image does not cancel."""
        return tuning.SIBLINGS[bool(self.motion.problem.system.sample_time)]

    def shocks(self, n: int, count: int, generator: torch.Generator) -> Rule:
        """A random rule that has no bias, and is exact for a radial cubic (Genz and Monahan, 1998).

        It has the centre, and `count` points in mirrored pairs, whose radii are drawn too large.
        """
        size = self.motion.size
        u = _sobol(count // 2, size + 1)[:, None]
        u = (u + torch.rand(n, size + 1, generator=generator, dtype=u.dtype)) % 1
        u = u.clamp(min=1e-12).to(self.motion.width)
        z = torch.special.ndtri(u[..., 1:])
        squares = z.square().sum(-1) - 2 * u[..., 0].log()  # χ², with two more degrees of freedom
        z, weights = z * (squares.sqrt() / length(z))[..., None], size / squares / count
        return torch.cat([z, -z, 0 * z[:1]]), torch.cat(
            [weights, weights, 1 - 2 * weights.sum(0, True)]
        )

    def expected(self, x: Tensor, c: Tensor, t: Tensor, h: Tensor, rule: Rule) -> Tensor:
        """The mean of a step's cost, and then ψ."""
        z, weights = rule
        motion, problem, count = self.motion, self.motion.problem, len(z)
        level, diffusion = self.nearness(x, c, t, h)
        x, c, t, h = (v.repeat(count, *[1] * (v.ndim - 1)) for v in (x, c, t, h))
        y, cost = motion.advance(x, c, t, h, z.flatten(0, 1))
        then = motion.later(t, h)
        value, g = self.going_on(y, then), problem.g(y)
        chance = self.chance_to_stop(level.repeat(count), diffusion.repeat(count), y, then)
        is_cheaper = self.ends.prefers(g, value)
        if problem.system.ending and not problem.system.sample_time:
            # On average a path arrives in the middle of its step.
            g_early = g - (cost - problem.discount * h * g) / 2 * (level > 0).repeat(count)
            value = value + chance * (g_early - value) * is_cheaper
        else:
            value = value + (chance * (g - value)).where(is_cheaper & (chance > 0), 0)
        value = value.where(then > 0, g)
        return (cost + (-problem.discount * h).exp() * value).view(count, -1).mul(weights).sum(0)

    def nearness(self, x: Tensor, c: Tensor, t: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """The target's function at x, and its variance over a step within which paths stop."""
        problem = self.motion.problem
        level = distance(problem.original, x, t)
        if not (problem.system.ending and problem.noise) or problem.system.sample_time:
            return level, 0 * h
        slope = differentiate(lambda y: distance(problem.original, y, t), x)[1]
        across = problem.noise.across(x.detach(), t, slope, c.detach())
        return level, h * across.square().sum(-1)

    def chance_to_stop(self, level: Tensor, variance: Tensor, y: Tensor, t: Tensor) -> Tensor:
        """That a step has met the target: by its end at y, or on the way as a Brownian bridge."""
        end = distance(self.motion.problem.original, y, t)
        touched = (-2 * level.clamp(min=0) * end.clamp(min=0) / (variance + 1e-100)).exp()
        return touched.where(variance > 0, (end <= 0).to(end))

    def objective(
        self, x: Tensor, t: Tensor, generator: torch.Generator, siblings: int
    ) -> Objective:
        """The part of δ at these points that depends on the control, for each unit of time."""
        motion, noise = self.motion, self.motion.problem.noise
        if motion.has_fixed_steps:
            z, weights = self.shocks(len(x), siblings, generator)
            h = t.clamp(max=motion.h)
            return lambda rows, c: (
                self.expected(x[rows], c, t[rows], h[rows], (z[:, rows], weights[:, rows]))
                / h[rows]
            )
        assert noise is not None
        p, times = self.fit(x, t)[1], t.repeat_interleave(x.shape[1])
        if noise.part.takes_control:
            hessian = linearise(lambda y: self.fit(y, times)[1], x, _NUDGE * motion.width)

        def pontryagin(rows: Tensor, c: Tensor) -> Tensor:
            drift, running = motion.rates(x[rows], c, t[rows])
            if noise.part.takes_control:
                sigma = noise.matrix(x[rows], t[rows], c)
                running = running + (hessian[rows] @ sigma * sigma).sum((1, 2)) / 2
            return running + (p[rows] * drift).sum(-1)

        return pontryagin


@functools.cache
def _sobol(n: int, size: int) -> Tensor:
    return torch.quasirandom.SobolEngine(size).draw(n, dtype=torch.float64)
