"""The error of the time at which the level 0 of ψ arrives at a point."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hjdc.base.words import digits, percent
from hjdc.checking.finding import Finding
from hjdc.checking.norms import ratio
from hjdc.checking.scorer import Scorer
from hjdc.model import arrival_times

_POOL = 16  # candidates for each test point, since the level may sweep only a part of the region
_OFFSETS = (0.004, 0.03, 0.2, 1.0)  # of T: the true time is sought so far from that of ψ


def has_arrival(scorer: Scorer) -> bool:
    """Whether the level 0 of u is a set's boundary, or a front."""
    problem = scorer.problem
    if problem.sets or problem.infinite_horizon or scorer.fit.kind != "viscosity":
        return bool(problem.sets)
    if not problem.is_front or problem.system.input_sizes or problem.noise:
        return False
    x = scorer.points(4096, problem.T)
    values = torch.cat([scorer.fitted(x, t)[0] for t in (0.0, problem.T)])
    return bool(values.min() <= 0 < values.max())


class Arrival(Finding):
    """mean|τ of ψ − τ of u| / mean τ of u, with τ at most T.

    That is over the fresh points that start outside, and which either ψ or the reference reaches.
    """

    metrics = ("arrival_error", "arrival_unchecked")

    def __init__(self, scorer: Scorer, n: int) -> None:
        problem, T = scorer.problem, scorer.problem.T
        pool = scorer.points(_POOL * n, T)
        pool = pool[problem.initial(pool)[0] > 0]
        fitted = arrival_times(scorer.field, pool)
        kinds = [rows.nonzero()[:, 0] for rows in (fitted.isfinite(), fitted.isinf())]
        rows = torch.cat([own[:n] for own in kinds])
        # Each of the two kinds of point stands for all of its kind in the pool.
        weights = torch.cat(
            [torch.full_like(fitted[own[:n]], max(len(own) / n, 1)) for own in kinds]
        )
        x, fitted = pool[rows], fitted[rows]
        true = _true_times(scorer, x, fitted.clamp(max=T))
        counts = fitted.isfinite() | ~true.isinf()
        known = counts & ~true.isnan()
        fitted, true = fitted.clamp(max=T)[known], true.clamp(max=T)[known]
        error = ratio(weights[known] @ (fitted - true).abs(), weights[known] @ true)
        self.arrival_error = error if known.any() else None
        self.arrival_unchecked = ratio(weights[counts & ~known].sum(), weights[counts].sum())

    def sentences(self) -> Iterator[str]:
        if self.arrival_error is not None:
            yield f"The time of arrival is right to {digits(self.arrival_error)}."
        if (share := self.arrival_unchecked) >= 0.01:
            yield f"The arrival could not be checked at {percent(share)} of the points reached."


def _true_times(scorer: Scorer, x: Tensor, guess: Tensor) -> Tensor:
    """Where the reference's u passes 0, nearest to the guess: inf if never, and NaN if unknown."""
    T = scorer.problem.T

    def value(rows: Tensor, t: Tensor) -> Tensor:
        found = scorer.truth(x[rows], t)
        return found.value.where(found.known, math.nan)

    rows = torch.arange(len(x), device=x.device)
    times, t, u = torch.full_like(guess, math.inf), guess, value(rows, guess)
    for offset in (*_OFFSETS, None):
        times[rows[u.isnan()]] = math.nan
        goes_on = (u <= 0) | ((u > 0) & (t < T))
        rows, t, u = rows[goes_on], t[goes_on], u[goes_on]
        if offset is None or not len(rows):
            break
        next_t = (guess[rows] + offset * T * torch.where(u > 0, 1, -1)).clamp(0, T)
        next_u = value(rows, next_t)
        passes = next_u.isfinite() & ((next_u > 0) != (u > 0))
        times[rows[passes]] = t.lerp(next_t, u / (u - next_u))[passes]
        rows, t, u = rows[~passes], next_t[~passes], next_u[~passes]
    return times
