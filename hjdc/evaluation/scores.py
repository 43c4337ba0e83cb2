"""Errors against time on fresh points, and the headline numbers made of them."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from hjdc.evaluation.norms import Table, as_table, pooled
from hjdc.evaluation.scorer import Scorer

_OFFSET = 0.382  # of a scoring interval: never a training node
_LAST = 0.99  # of the caustic time, is always scored: the error grows fastest just before it
# Past the caustic a time costs a Poisson solve. They crowd where new folds make the error large.
_FOLDED_TIMES, _CROWDING, _MIDDLE = 12, 1.5, 0.52
_RESIDUAL_POINTS = 256  # at each time: a residual costs five gradients


def _headline_times(scorer: Scorer, n: int) -> list[float]:
    test_points, caustic = scorer.fit.test_points, scorer.fit.caustic_time
    count = min(max(2**17 // n, 4), test_points.most_times, max(n // 8, 4))
    grid = [(j + _OFFSET) / count * scorer.problem.T for j in range(count)]
    grid += test_points.further_times(grid[0], scorer.problem.T)
    if caustic and sum(0 < t < caustic for t in grid) < 4:
        grid += [(j + _OFFSET) / 4 * caustic for j in range(4)]
    if (end := scorer.folded_from) and not any(_LAST * end <= t < end for t in grid):
        grid.append(_LAST * end)
    if end is not None and scorer.fit.cloud:
        count, span = min(count // 4 + 2, _FOLDED_TIMES), scorer.problem.T - end
        grid = [t for t in grid if t < end]
        grid += [end + span * ((j + _MIDDLE) / count) ** _CROWDING for j in range(count)]
    return sorted(set(grid))


def _weights(scorer: Scorer, grid: list[float]) -> dict[float, float]:
    """The share of [0, T] that is nearest to each time, and on the same side of the caustic."""
    T, end = scorer.problem.T, scorer.folded_from
    inner = [end if end and a < end <= b else (a + b) / 2 for a, b in pairwise(grid)]
    return dict(zip(grid, np.diff([0, *inner, T]) / T, strict=True))


def errors_in_time(scorer: Scorer, n: int, extra_times: list[float], with_residual: bool) -> Table:
    """A row per time. `weight` is the share of [0, T] that it stands for in the headline."""
    weights = scorer.fit.test_points.weights or _weights(scorer, _headline_times(scorer, n))
    rows = []
    times = sorted({*weights, *extra_times})
    for t, x, row in scorer.fit.test_points.scores(scorer, scorer.fewer(n), times):
        if with_residual and not scorer.problem.general_control:
            residual = scorer.residual(x[: scorer.fewer(_RESIDUAL_POINTS)], t)
            row["residual"] = float(residual.nanmean())
        row |= {"t": t, "headline": t in weights, "weight": weights.get(t, 0.0)}
        rows.append({"share_scored": 0.0, "share_beaten": 0.0} | row)
    first = {name: np.full(len(rows), math.nan) for name in ("t", "gradient_error", "value_error")}
    return first | as_table(rows)


def headline(scorer: Scorer, table: Table, extra_times: list[float]) -> dict[str, Any]:
    t, rows, weight = table["t"], table["headline"].astype(bool), table["weight"]
    scored = rows & np.isfinite(table["gradient_error"])
    metrics: dict[str, Any] = {
        "gradient_error": pooled(table, "gradient", rows),
        "value_error": pooled(table, "value", rows),
        "unchecked": min(float(weight @ (1 - table["share_scored"])), 1.0),
        "beaten": float(weight @ table["share_beaten"]),
        "mean_error": None,
        "caustic_time": scorer.fit.caustic_time,
        "scored_times": [float(t[scored].min()), float(t[scored].max())] if scored.any() else None,
        "scored_against": scorer.reference.description,
    }
    metrics |= scorer.fit.test_points.metrics(scorer, table, scored)
    if scorer.closed_form:
        metrics["scored_against"] = "a closed form"
    elif scorer.truth.failed_search and scorer.solution.kind == "viscosity":
        metrics["unchecked"] = 1.0  # each point is scored against a path that may not be the best
    if scorer.field.step:  # held inputs can tell u where they do not tell its gradient
        lacking = np.nan_to_num(table.get("share_without_gradient", 0 * weight))
        metrics["gradient_unchecked"] = min(metrics["unchecked"] + float(weight @ lacking), 1.0)
    if scorer.field.frame.stationary:
        metrics["stationary"] = True
    if "residual" in table:
        metrics["residual"] = float(np.nanmean(table["residual"][scored if scored.any() else rows]))
    for time in extra_times:
        row = int(np.flatnonzero(t == time)[0])
        if np.isfinite(table["gradient_error"][row]):
            metrics[f"mean_square_error_at_{time:g}"] = float(table["mean_square_error"][row])
    return metrics
