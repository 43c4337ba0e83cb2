"""Fresh points from where the answer is wanted, and their scores against the reference.

Over an infinite horizon, t is the time since its paths left the region.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import wanted_points
from hjdc.base.deadline import TimeLimit
from hjdc.base.streams import stream
from hjdc.checking.fit import Fit
from hjdc.checking.law import Law
from hjdc.checking.norms import by_importance, errors_at
from hjdc.checking.reference import Found
from hjdc.checking.truth import Truth

Scored = tuple[float, Tensor, dict[str, Any]]  # a time, its test points and their scores
TEST_SEED = stream(0, "test")  # one for all runs, so that a sweep is scored on the same points
_OFFSET = 0.382  # of a scoring interval: never a training node
_LAST = 0.99  # of the caustic time, is always scored: the error grows fastest just before it
_POOL = 12  # candidates for each test point, where u may have kinks or points are expensive
_LEAST_SHARE = 1 / 16  # of the points, however many terms ψ has
_FINEST_FIT = 3e-6
_CHALLENGED = 256  # points, at first: only if one is beaten are all the others tried


class Scorer:
    most_times = 32
    most_shown = 200  # points with their true u, in a figure's panel
    usual_terms = 32  # of ψ: with more, there are fewer points
    fewer_before = 20  # times fewer points than asked for, at each time but the final one
    extent = ""  # what the verdict adds to "in the region"

    def __init__(self, fit: Fit) -> None:
        self.fit, self.problem, self.field = fit, fit.problem, fit.field
        self.limit = TimeLimit()
        self.is_beaten = False  # whether a search has found better paths than those of ψ
        self.gaps: list[np.ndarray] = []  # see `errors_at`; the shares are of all of [0, T]
        self.more_work = ""  # the advice for a more accurate solve

    @cached_property
    def truth(self) -> Truth:
        fit, error = self.fit, max(self.fit.integration_error, _FINEST_FIT)  # of its labels
        searches = self.field.has_kinks
        return Truth(self.problem, self.field, fit.kind, fit.caustic_time, searches, error)

    @cached_property
    def law(self) -> Law:
        return self.field.law(self.problem)

    @property
    def share_of_points(self) -> float:
        """Each point is as much work, and as many samples, as ψ has terms."""
        return min(max(self.usual_terms / self.field.terms, _LEAST_SHARE), 1)

    @property
    def samples_by_residual(self) -> bool:
        return self.field.has_kinks

    def fewer(self, n: int) -> int:
        """In place of n points."""
        return math.ceil(n * self.share_of_points)

    def fitted(self, x: Tensor, t: float) -> tuple[Tensor, ...]:
        """ψ and ∇ψ."""
        return self.field(x, x.new_tensor([t]))

    def residual(self, x: Tensor, t: float) -> Tensor:
        return self.law.residual(x, x.new_tensor([t]))

    def is_known(self, t: float) -> bool:
        """Whether u is single-valued at t."""
        return bool(self.truth.is_single_valued(torch.tensor(t, dtype=torch.float64)))

    @property
    def folded_from(self) -> float | None:
        """The caustic, if there is no u after it."""
        return None if self.is_known(self.problem.T) else self.fit.caustic_time

    def final_time(self, times: list[float]) -> float:
        """The one of these at which all test points lie in the region itself."""
        return times[0] if self.problem.infinite_horizon else times[-1]

    def times(self, n: int) -> list[float]:
        """Those that make the headline, for n points."""
        T, caustic = self.problem.T, self.fit.caustic_time
        count = min(max(2**17 // n, 4), self.most_times, max(n // 8, 4))
        grid = self.with_further_times([(j + _OFFSET) / count * T for j in range(count)])
        if caustic and sum(0 < t < caustic for t in grid) < 4:
            grid += [(j + _OFFSET) / 4 * caustic for j in range(4)]
        if (end := self.folded_from) and not any(_LAST * end <= t < end for t in grid):
            grid.append(_LAST * end)
        return sorted(set(grid))

    def with_further_times(self, even: list[float]) -> list[float]:
        """Over a long horizon, u changes most at the start."""
        return [*even, 0.0, even[0] / 16, even[0] / 4, self.problem.T]

    def weights(self, n: int) -> dict[float, float]:
        """The share of [0, T] that is nearest to each time, and on the same side of the caustic."""
        T, end, times = self.problem.T, self.folded_from, self.times(n)
        inner = [end if end and a < end <= b else (a + b) / 2 for a, b in pairwise(times)]
        return dict(zip(times, np.diff([0, *inner, T]) / T, strict=True))

    def points(self, n: int, t: float) -> Tensor:
        times = torch.full((n,), t, dtype=torch.float64, device=self.problem.device)
        return wanted_points(self.problem, times, stream(TEST_SEED, t), held_out=True)

    def scores(self, n: int, times: list[float]) -> Iterator[Scored]:
        pools, points, weights = {}, {}, {}
        # Errors and better paths show most at the last time that can be checked.
        final = self.final_time([t for t in times if self.is_known(t)] or times)
        for t in times:
            size = max(8, n // (4 if t == final else self.fewer_before))
            if self.samples_by_residual:
                pools[t] = self.points(_POOL * size, t)
                rows, weights[t] = by_importance(self.residual(pools[t], t), size)
                points[t] = pools[t][rows]
            else:
                pools[t] = points[t] = self.points(size, t)
                weights[t] = torch.ones_like(points[t][:, 0])
        for t, (value, gradient, beaten) in self.truths(points, challenges=True).items():
            shares = weights[t] / weights[t].sum()
            row = errors_at(
                self.fitted(points[t], t), value, gradient, shares, self.problem.starts.dim
            )
            yield t, pools[t], row | {"share_beaten": float(shares[beaten].sum())}

    def challenge(self, x: Tensor, t: Tensor, own: Found) -> tuple[Found, Tensor]:
        """Seek better paths than `own`, and any where it has none. Also says where it is beaten."""
        rows = ~own.known
        rows[:: math.ceil(len(x) / _CHALLENGED) or 1] = True
        found, beaten = self.truth.challenge(x, t, own, among=rows)
        if beaten.any() and not rows.all():
            return self.truth.challenge(x, t, own)
        return found, beaten

    def truths(
        self, points: dict[float, Tensor], challenges: bool = False
    ) -> dict[float, tuple[Tensor, Tensor, Tensor]]:
        """By time: u and ∇u, which are NaN where not known, and where a search found better."""
        result = {t: (math.nan * x[:, 0], math.nan * x, x[:, 0].isnan()) for t, x in points.items()}
        if not (known := {t: x for t, x in points.items() if self.is_known(t)}):
            return result
        x = torch.cat(list(known.values()))
        sizes = [len(part) for part in known.values()]
        times = torch.cat([torch.full_like(part[:, 0], t) for t, part in known.items()])
        with self.limit.part(0.6):  # a few slow points must leave the search some time
            found = self.truth.reference.nearest(x, times)
        beaten = torch.zeros_like(found.known)
        if self.truth.searches:
            found, beaten = self.truth.challenge(x, times, found, at_kinks=True)
        elif challenges or self.is_beaten:
            found, beaten = self.challenge(x, times, found)
        value = found.value.where(found.known, math.nan)
        gradient = found.gradient.where(found.known[:, None], math.nan)
        by_time = zip(value.split(sizes), gradient.split(sizes), beaten.split(sizes), strict=True)
        return result | dict(zip(known, by_time, strict=True))
