"""Where sample paths start, and the labels that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler, is_sound
from hjdc.methods.policy_iteration.noise.sampling.tail import tail_of
from hjdc.solving import MOST_LOST, Starts


class Labels(NamedTuple):
    """Path by path."""

    t: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor  # NaN where a path has none


@dataclass
class Labeller:
    bellman: Bellman
    onset: float  # the shortest time in which ψ changes

    def in_the_region(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Some have all the time to go, and the rest less: evenly, or in its logarithm."""
        problem = self.bellman.motion.problem
        starts, T, onset = Starts(problem, n, seed), problem.T, self.onset
        share, kind = 1 - starts.uniform(), starts.uniform()
        t = (T * share).where(
            kind < tuning.EVEN_TIMES, onset * (share * math.log1p(T / onset)).expm1()
        )
        t = t.where((kind < 1 - tuning.AT_THE_START) & (not problem.infinite_horizon), T)
        if hold := problem.system.sample_time:
            t = t if problem.infinite_horizon else (t / hold - 1e-9).ceil() * hold
        x = starts.points(t)
        if problem.system.path:  # beyond the region they may not hold
            values = self.bellman.constraints.values(x, self.bellman.control(x, t), t)
            x = x.where((values <= 1e-9).all(1, True), problem.density.draw(n, seed).to(x))
        return x, t

    def starts(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """In the region; and along paths that go far, the more so the more their cost matters."""
        x, t = self.in_the_region(n, seed)
        y = x[: min(tuning.SCOUTS, n // 2 + 1)]
        whole = torch.full_like(y[:, 0], self.bellman.motion.problem.T)
        steps, cost = Sampler(self.bellman.unstopped, tuning.SCOUTING_TILT).costs(y, whole, seed)
        odds = torch.ones_like(cost)
        for step in steps:
            odds[step.rows] = step.odds
        # Their tilt is random, so those whose odds are low have gone far.
        share = (odds * (cost - cost.median()).abs()).nan_to_num(0, 0, 0)
        chances = sum(v / (v.sum() + 1e-300) for v in (share, odds.sqrt()))
        rows, nodes, times, h, paid = (
            torch.cat([getattr(step, k) for step in steps]) for k in ("rows", "y", "t", "h", "cost")
        )
        times = self.bellman.motion.later(times, h)
        weights = chances[rows] * h * (times > 0) * is_sound(self.bellman.motion, nodes, paid)  # type: ignore[index]
        if not weights.any():
            return x, t
        generator, far = torch.Generator().manual_seed(seed), round(tuning.FAR_STARTS * n)
        picks = weights.cpu().multinomial(far, replacement=True, generator=generator).to(x.device)
        x[:far], t[:far] = nodes[picks], times[picks]
        order = torch.randperm(n, generator=generator).to(x.device)
        return x[order], t[order]

    def guided(self, guide: Guide, n: int, seed: int) -> Labels:
        """Of the problem without noise: in the region, and around the paths from it."""
        x, t = self.in_the_region(n, seed)
        paths, generator = guide.search(x, t)[0], torch.Generator().manual_seed(seed)
        left = t * torch.rand(n, generator=generator).to(t).square()
        motion, y = self.bellman.motion, paths.at(left)[0]
        assert motion.problem.noise is not None
        increments = (
            torch.randn(n, motion.size, generator=generator).to(t) * (t - left).sqrt()[:, None]
        )
        y = y + motion.problem.noise.kick(y, left, increments)
        x, t = torch.stack([x, y], 1).flatten(0, 1), torch.stack([t, left], 1).flatten()
        paths = guide.search(x, t)[0]
        labels = Labels(t, x, guide.sign * paths.action, guide.sign * paths.arrival)
        return Labels(*(v[paths.action.isfinite()] for v in labels))

    def __call__(self, n: int, seed: int, ranks: Ranks) -> tuple[Labels, int]:
        """From n paths, and how many of those were lost."""
        bellman, motion = self.bellman, self.bellman.motion
        sampler = Sampler(bellman, is_lured=True, is_wary=motion.may_wait_for_ever)
        problem, (x, t) = motion.problem, self.starts(n, seed)
        tail = tail_of(sampler, x[: tuning.TAIL_PATHS], stream(seed, "tail"))

        def batch(rows: slice) -> tuple[Tensor, ...]:
            own_seed = stream(seed, rows.start)
            nodes = sampler.corrections(x[rows], t[rows], own_seed, tail)
            starts = nodes.take(nodes.place == 0)
            # Most labels are early, before a path has left the region.
            chance = 1 / (1 + nodes.place / tuning.EARLY_NODES)
            chance *= tuning.PATH_LABELS * len(starts.t) / chance.sum()
            draws = torch.rand(len(chance), generator=torch.Generator().manual_seed(own_seed))
            is_kept = (draws.to(t) < chance) | (nodes.place == 0)
            if problem.infinite_horizon:  # late on a path, the cost is mostly ψ's own guess
                is_kept &= 2 * nodes.elapsed <= sampler.duration
            nodes = nodes.take(is_kept)
            path, when, y, rise, slope = nodes.path, nodes.t, nodes.x, nodes.value, nodes.gradient
            if not (problem.infinite_horizon or motion.has_fixed_steps):  # ψ must meet g
                starts_at_end = starts.take(~starts.is_lost)
                ends, zero = starts_at_end.end, 0 * starts_at_end.t
                gaps = (
                    a - b
                    for a, b in zip(problem.initial(ends), bellman.fit(ends, zero), strict=True)
                )
                columns = zip(
                    (path, when, y, rise, slope),
                    (starts_at_end.path, zero, ends, *gaps),
                    strict=True,
                )
                path, when, y, rise, slope = map(torch.cat, columns)
            order = path.argsort(stable=True)
            return when[order], y[order], rise[order], slope[order], starts.is_lost

        batches, is_shared = tuning.path_batches(n, problem.dim), not problem.original.python_parts
        found = ranks.in_batches(batch, batches, is_shared)
        t, x, rise, slope, is_lost = (v.to(problem.device) for v in found)
        if (lost := int(is_lost.sum())) > MOST_LOST * n:
            raise SolveError(
                f"{lost} of {n} sample paths blew up, or left the domain of the problem's "
                "functions. Give limits or a constraint that keep the control inside it, or try a "
                "shorter horizon or a smaller region."
            )
        value, gradient = bellman.fit(x, t)
        labels = Labels(t, x, value + rise, gradient + slope)
        return Labels(*(v[labels.value.isfinite()] for v in labels)), lost
