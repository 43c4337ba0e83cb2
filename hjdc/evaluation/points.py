"""The test points of a solve. A method may score itself on others, by a subclass."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import wanted_points
from hjdc.evaluation.norms import Table, errors_at, pooled
from hjdc.pointwise import MonteCarloReference
from hjdc.streams import stream

if TYPE_CHECKING:
    from hjdc.evaluation.scorer import Scorer

Scored = tuple[float, Tensor, dict[str, float]]  # a time, its test points and their scores
TEST_SEED = stream(0, "test")  # one for all runs, so that a sweep is scored on the same points
_POOL = 12  # candidates for each test point, where u may have kinks or points are expensive


class TestPoints:
    """Fresh points from where the answer is wanted, each scored against the reference."""

    most_times = 32
    extent = ""  # what the verdict adds to "in the region"
    weights: dict[float, float] | None = None  # its own times, with their shares of the headline

    def further_times(self, first: float, T: float) -> list[float]:
        """Besides the evenly spaced ones. Over a long horizon, u changes most at the start."""
        return [0.0, first / 16, first / 4, T]

    def draw(self, scorer: "Scorer", n: int, t: float) -> Tensor:
        times = torch.full((n,), t, dtype=torch.float64, device=scorer.problem.device)
        return wanted_points(scorer.problem, times, stream(TEST_SEED, t), held_out=True)

    def scores(self, scorer: "Scorer", n: int, times: list[float]) -> Iterator[Scored]:
        pools, points, weights = {}, {}, {}
        fewer = 32 if scorer.reference.uses_rollouts else 20  # as the reference is expensive
        # Errors and better paths show most at the last time that can be checked.
        final = _final(scorer, [t for t in times if scorer.is_known(t)] or times)
        for t in times:
            divisor = 1 if scorer.closed_form else 4 if t == final else fewer
            size = max(8, n // divisor)
            if scorer.closed_form or not (scorer.field.has_kinks or scorer.problem.noise):
                pools[t] = points[t] = self.draw(scorer, size, t)
                weights[t] = torch.ones_like(points[t][:, 0])
            else:
                pools[t] = self.draw(scorer, _POOL * size, t)
                rows, weights[t] = _by_importance(scorer.residual(pools[t], t), size)
                points[t] = pools[t][rows]
        for t, (value, gradient, beaten) in scorer.truths(points, challenges=True).items():
            shares = weights[t] / weights[t].sum()
            row = errors_at(scorer.fitted(points[t], t), value, gradient, shares)
            yield t, pools[t], row | {"share_beaten": float(shares[beaten].sum())}

    def metrics(self, scorer: "Scorer", table: Table, scored: np.ndarray) -> dict[str, Any]:
        """Its own part of the headline. `scored` marks the rows that have an error."""
        is_final = table["t"] == _final(scorer, table["t"].tolist())
        return {
            "final_gradient_error": pooled(table, "gradient", is_final),
            "final_value_error": pooled(table, "value", is_final),
            "share_scored": float(table["share_scored"][scored].mean()) if scored.any() else 0.0,
        }


class UnderNoise(TestPoints):
    """Each takes many sample paths, so they are fewer."""

    most_times = 12

    def metrics(self, scorer: "Scorer", table: Table, scored: np.ndarray) -> dict[str, Any]:
        reference = scorer.truth.reference
        assert isinstance(reference, MonteCarloReference)
        names = ("value_standard_error", "gradient_standard_error")
        own = dict(zip(names, reference.standard_errors, strict=True))
        return super().metrics(scorer, table, scored) | own


def _final(scorer: "Scorer", times: list[float]) -> float:
    """The time at which all test points lie in the region itself."""
    return times[0] if scorer.problem.infinite_horizon else times[-1]


def _by_importance(residual: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Importance sampling: n rows of a pool, and weights that undo their bias.

    Most of a gradient's error lies in thin strips along kinks, which few random points meet. So
    half of the rows are drawn by the residual. The other half do not depend on ψ.
    """
    residual = residual.nan_to_num(0, 0, 0) + 1e-300
    chance = (1 / len(residual) + residual / residual.sum()) / 2
    order = residual.argsort()
    marks = (torch.arange(n).to(chance) + 0.5) / n
    rows = order[torch.searchsorted(chance[order].cumsum(0), marks).clamp(max=len(order) - 1)]
    return rows, 1 / chance[rows]
