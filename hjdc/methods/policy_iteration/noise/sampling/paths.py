"""Sample paths under a law, and what they add to ψ and ∇ψ to give its expected cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.ode import Rows, length


class Step(NamedTuple):
    """Of the paths that still go on."""

    rows: Tensor
    x: Tensor
    c: Tensor
    t: Tensor
    h: Tensor
    cost: Tensor
    y: Tensor
    weight: Tensor  # the discount so far
    odds: Tensor  # of its noise so far, against those with which it was drawn
    staying: Tensor  # 0 if it stops at y, and else 1
    later_odds: Tensor
    elapsed: Tensor


@dataclass
class Nodes(Rows):
    """Of many paths. Each has the `value` and `gradient` that its path adds to ψ and ∇ψ."""

    path: Tensor
    place: Tensor  # on its path, from 0
    elapsed: Tensor
    x: Tensor
    t: Tensor
    value: Tensor
    gradient: Tensor
    end: Tensor  # of its path
    carry: Tensor  # the share of the error at that end which it has too
    is_lost: Tensor  # its path blew up, or left the domain of a function


@dataclass(frozen=True)
class Sampler:
    """Half of the paths get a random drift of the noise, with this variance over their duration.

    That takes them where others rarely go. Their odds undo it, and are never above 2.
    """

    bellman: Bellman
    tilt: float = 0.0
    is_lured: bool = False  # see `Bellman.lure`
    fineness: float = 1.0  # of steps that adapt
    is_wary: bool = False  # see `corrections`

    @property
    def duration(self) -> float:
        """For which an infinite horizon is followed."""
        motion = self.bellman.motion
        steps = tuning.ENDLESS_STEPS[motion.has_fixed_steps]
        must_rest = not (motion.problem.discount or motion.problem.system.free_time)
        if must_rest:
            return max(steps * motion.h, tuning.SETTLING * motion.problem.T)
        useful = tuning.DISCOUNTED / (motion.problem.discount + 1e-300) / motion.h
        return math.ceil(min(steps, useful)) * motion.h

    def walk(
        self,
        x: Tensor,
        t: Tensor,
        generator: torch.Generator,
        stops: Tensor | None = None,
        slack: Tensor | None = None,
    ) -> Iterator[Step]:
        """From x (n, d) with t (n,) to go, through any elapsed times `stops`. It keeps a graph."""
        bellman, motion = self.bellman, self.bellman.motion
        problem, rows = motion.problem, torch.arange(len(x), device=x.device)
        whole = torch.full_like(t, self.duration) if problem.infinite_horizon else t
        whole = whole if stops is None else stops[-1].expand(len(x))
        variance = self.tilt / math.sqrt(motion.size) / whole
        pushes = torch.randn(len(x), motion.size, generator=generator).to(x)
        pushes *= (variance.sqrt() * (torch.rand(len(x), generator=generator) < 0.5).to(x))[:, None]
        elapsed, weight, brownian, pace = 0 * t, torch.ones_like(t), 0 * pushes, _Pace(self, t)
        lured, last_odds = torch.ones_like(t), torch.ones_like(t)
        for _ in range(tuning.MOST_STEPS + (0 if stops is None else len(stops))):
            c, now = bellman.control(x, t), elapsed[rows]
            h = pace(rows, x.detach(), c.detach(), t).minimum(whole[rows] - now)
            if stops is not None and not motion.has_fixed_steps:
                h = h.minimum(stops[torch.searchsorted(stops, now + 1e-6 * h)] - now)
            z = torch.randn(len(x), motion.size, generator=generator).to(x)
            z = z + pushes[rows] * h.sqrt()[:, None]
            lure = bellman.lure(x.detach(), c.detach(), t, h) * self.is_lured
            y, cost = motion.advance(x, c, t, h, z + lure)
            later, staying = motion.later(t, h), torch.ones_like(h)
            if problem.system.free_time:
                chance = bellman.chance_to_stop(*bellman.nearness(x, c, t, h), y, later)
                value = bellman.fit(y.detach(), later)[0] + (0 if slack is None else slack[rows])
                staying = 1 - chance * bellman.ends.prefers(problem.g(y), value)
                # It stops by chance. The factor is then 1, and keeps the derivative of that chance.
                goes_on = torch.rand(len(h), generator=generator).to(h) < staying
                staying = (staying / staying.detach().where(goes_on, 1)).where(goes_on, 0)
            elapsed[rows] += h
            brownian[rows] += h.sqrt()[:, None] * z
            spread = 1 + variance[rows] * elapsed[rows]
            log_ratio = variance[rows] / spread * brownian[rows].square().sum(-1)
            odds = 2 * (motion.size * spread.log() - log_ratio).div(2).sigmoid()
            before = last_odds[rows]
            lured[rows] *= (-lure * (z + lure / 2)).sum(-1).exp()
            last_odds[rows] = odds = odds * lured[rows]
            yield Step(rows, x, c, t, h, cost, y, weight, before, staying, odds, now)
            weight = weight * staying * (-problem.discount * h).exp()
            goes_on = (elapsed[rows] < whole[rows] * (1 - 1e-9)) & is_sound(motion, y, cost)
            goes_on &= staying > 0
            rows, x, t, weight = rows[goes_on], y[goes_on], later[goes_on], weight[goes_on]
            if not len(rows) or is_overdue():
                return

    def costs(self, x: Tensor, t: Tensor, seed: int) -> tuple[list[Step], Tensor]:
        """The steps, and each path's cost, which is inf if it is lost. ψ pays for endless time."""
        motion, cost = self.bellman.motion, torch.zeros_like(t)
        problem = motion.problem
        steps = list(self.walk(x, t, torch.Generator().manual_seed(seed)))
        for step in steps:
            later = self.bellman.motion.later(step.t, step.h)
            ending = (1 - step.staying * (later > 0)) * (-problem.discount * step.h).exp()
            paid = step.cost + (ending * problem.g(step.y)).where(ending > 0, 0)
            cost[step.rows] += (step.weight * paid).where(is_sound(motion, step.y, paid), math.inf)
        return steps, cost

    @torch.enable_grad()
    def corrections(
        self, x: Tensor, t: Tensor, seed: int, tail: Callable[[Tensor], Tensor] | None = None
    ) -> Nodes:
        """At all nodes, the starts first. `tail` is what is left to add after an endless path."""
        bellman, motion = self.bellman, self.bellman.motion
        problem, generator = motion.problem, torch.Generator().manual_seed(seed)
        total, end, carry, is_lost = 0 * t, x.clone(), 0 * t, t < 0
        record, to_go, slack = [], t.clone(), 0 * t
        for step in self.walk(x.clone().requires_grad_(), t, generator, slack=slack):
            rows, weight = step.rows, step.weight * step.odds
            record.append(
                (rows, step.elapsed, step.x, step.t, total.detach()[rows], weight.detach())
            )
            delta = bellman.residual(step.x, step.c, step.t, step.h, generator)
            is_good = is_sound(motion, step.y, delta + step.cost)
            total = total.index_add(0, rows, (weight * delta).where(is_good, 0))
            if self.is_wary:  # ψ has proved too low by so much, and might never let the path stop
                slack[rows] = (slack[rows] + delta.detach().nan_to_num(0)).clamp(min=0)
            # What a later step carries on is taken out again, so that the last one's is left.
            share = (
                step.weight * step.later_odds * step.staying * (-problem.discount * step.h).exp()
            ).where(is_good, 0)
            carry = carry.index_copy(0, rows, share)
            end = end.index_copy(0, rows, step.y.where(is_good[:, None], step.x))
            to_go[rows], is_lost[rows] = motion.later(step.t, step.h), ~is_good
        if problem.infinite_horizon:
            total = total + carry * (tail(end) if tail else 0)
        elif not motion.has_fixed_steps:
            is_lost |= to_go > 0
            gap = problem.g(end) - bellman.going_on(end, 0 * t)
            is_lost |= ~gap.isfinite()
            total = total + (carry * gap).where(~is_lost, 0)
        paths, elapsed, nodes, times, before, weights = zip(*record, strict=True)
        slopes = torch.autograd.grad(total.sum(), nodes, materialize_grads=True)
        path, weight = torch.cat(paths), torch.cat(weights)
        return Nodes(
            path=path,
            place=torch.cat([torch.full_like(own, k) for k, own in enumerate(paths)]),
            elapsed=torch.cat(elapsed),
            x=torch.cat(nodes).detach(),
            t=torch.cat(times),
            value=(total.detach()[path] - torch.cat(before)) / weight,
            gradient=torch.cat(slopes) / weight[:, None],
            end=end.detach()[path],
            carry=carry.detach()[path] / weight,
            is_lost=is_lost[path],
        )


def is_sound(motion: Motion, y: Tensor, cost: Tensor) -> Tensor:
    offsets = (y.detach() - motion.problem.probe[0][0]) / motion.width
    return (offsets.abs().amax(-1) < tuning.FARTHEST) & cost.isfinite()


class _Pace:
    """Each path's next step, from how fast its drift and its noise changed over the last.

    To reject a step for its own noise would bias the paths, so none is.
    """

    def __init__(self, sampler: Sampler, t: Tensor) -> None:
        self.motion, self.fineness = sampler.bellman.motion, sampler.fineness
        self.longest = self.motion.h / self.fineness
        self.h = torch.full_like(t, self.longest * tuning.FIRST_STEP)
        self._last: Tensor | None = None  # x, the drift and the noise's size

    def __call__(self, rows: Tensor, x: Tensor, c: Tensor, t: Tensor) -> Tensor:
        motion, noise = self.motion, self.motion.problem.noise
        if motion.has_fixed_steps or not noise:
            return torch.full_like(t, motion.h)
        sizes = noise.variances(x, t, c).sqrt()
        now = torch.stack([x, motion.rates(x, c, t)[0].detach(), sizes], 1)
        if self._last is None:
            self._last = now
        else:
            change, rise, growth = (now - self._last[rows]).unbind(1)
            if motion.modes:
                rise = rise - motion.modes.linear(change)
            moved, rise, growth = (length(v / motion.width) for v in (change, rise, growth))
            rate = (
                (rise / moved).maximum(tuning.NOISE_PACE * (growth / moved).square()).nan_to_num()
            )
            h = (tuning.RATE_PER_STEP / self.fineness / rate).minimum(tuning.GROWTH * self.h[rows])
            self.h[rows] = h.clamp(self.longest * tuning.LEAST_STEP, self.longest)
            self._last[rows] = now
        # A steep g makes ψ change fastest at the end.
        soon = t / 2 + self.longest * tuning.FIRST_STEP
        return self.h[rows] if motion.problem.infinite_horizon else self.h[rows].minimum(soon)
