"""Errors against time on fresh points, and the headline numbers made of them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from hjdc import progress
from hjdc.evaluation.fit import Particles
from hjdc.evaluation.judge import Judge

Table = dict[str, np.ndarray]
Scored = tuple[float, Tensor, dict[str, float]]  # a time, its test points and their scores
_OFFSET = 0.382  # of a scoring interval: never a training node
_RESIDUAL_POINTS = 256  # at each time: a residual costs five gradients


def as_table(rows: list[dict[str, float]]) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def errors_in_time(judge: Judge, n: int, extra_times: list[float]) -> Table:
    """A row per time. `headline` marks the rows that the run's own errors are made of."""
    T, caustic, cloud = judge.problem.T, judge.solution.caustic_time, judge.fit.cloud
    is_cloud = cloud is not None
    count = min(max(2**17 // n, 4), 64, max(n // 8, 4)) if is_cloud else 7
    grid = [(j + _OFFSET) / count * T for j in range(count)] + ([] if is_cloud else [T])
    if is_cloud and caustic and sum(t < caustic for t in grid) < 4:
        grid += [(j + _OFFSET) / 4 * caustic for j in range(4)]
    times, rows = sorted({*grid, *extra_times}), []
    samples = _on_particles(judge, cloud, n, times) if cloud else _on_points(judge, n, times)
    with progress.stage("scoring", len(times)) as scored:
        for t, x, row in samples:
            residual = float(judge.residual(x[:_RESIDUAL_POINTS], t).nanmean())
            rows.append(row | {"t": t, "residual": residual, "headline": t in grid})
            scored.done += 1
    first = {name: np.full(len(rows), math.nan) for name in ("t", "gradient_error", "value_error")}
    return first | as_table(rows)


def _on_particles(judge: Judge, cloud: Particles, n: int, times: list[float]) -> Iterator[Scored]:
    for t, x, p, action in zip(times, *judge.particles(n, times), strict=True):
        known = judge.closed_form(x, t) if judge.closed_form else (action, p)
        fitted = judge.fitted(x, t)
        row = _errors(fitted, *known) if judge.is_known(t) else {}
        gap = (fitted[1] - p).norm(dim=-1)
        row["momentum_mismatch"] = _ratio(gap.mean(), p.norm(dim=-1).mean())
        row["mean_square_mismatch"] = float(gap.square().mean())
        row["share_past_caustic"] = float((cloud.crossings <= t).double().mean())
        yield t, x, row


def _on_points(judge: Judge, n: int, times: list[float]) -> Iterator[Scored]:
    # Shooting is dear, so most of it goes to the final time.
    shares = [1 if judge.closed_form else 4 if t == times[-1] else 32 for t in times]
    points = {
        t: judge.points(max(8, n // share), t) for t, share in zip(times, shares, strict=True)
    }
    for t, known in judge.truths(points).items():
        yield t, points[t], _errors(judge.fitted(points[t], t), *known)


def _ratio(error: Any, size: Any) -> float:
    """A relative error; the absolute one if the truth is zero."""
    return float(error / size if size else error)


def _errors(fitted: tuple[Tensor, ...], value: Tensor, gradient: Tensor) -> dict[str, float]:
    (fit, slope), known = fitted, value.isfinite()
    if not known.any():
        return {}
    value, gradient = value[known], gradient[known]
    gap, value_gap = (slope[known] - gradient).norm(dim=-1), (fit[known] - value).abs().mean()
    size, value_size = gradient.norm(dim=-1).mean(), value.abs().mean()
    return {
        "gradient_error": _ratio(gap.mean(), size),
        "value_error": _ratio(value_gap, value_size),
        "mean_square_error": float(gap.square().mean()),
        "mean_gradient": float(size),
        "mean_value": float(value_size),
        "share_scored": float(known.double().mean()),
    }


def pooled(table: Table, name: str, rows: np.ndarray) -> float | None:
    """The gradient or value error over some rows: the mean error over the mean size."""
    rows = rows & np.isfinite(table[f"{name}_error"])
    if not rows.any():
        return None
    sizes = table[f"mean_{name}"][rows]
    errors = table[f"{name}_error"][rows] * np.where(sizes > 0, sizes, 1)
    return _ratio(errors.mean(), sizes.mean())


def headline(judge: Judge, table: Table, extra_times: list[float]) -> dict[str, Any]:
    t, rows = table["t"], table["headline"].astype(bool)
    scored = rows & np.isfinite(table["gradient_error"])
    is_cloud, caustic = judge.fit.cloud is not None, judge.solution.caustic_time
    source = "fresh characteristics" if is_cloud else "shooting from g"
    metrics = {
        "gradient_error": pooled(table, "gradient", rows),
        "value_error": pooled(table, "value", rows),
        "residual": float(np.nanmean(table["residual"][scored if scored.any() else rows])),
        "caustic_time": caustic,
        "scored_times": [float(t[scored].min()), float(t[scored].max())] if scored.any() else None,
        "scored_against": "a closed form" if judge.closed_form else source,
    }
    if is_cloud and (rows & ~scored).any():
        metrics["mismatch_past_caustic"] = float(table["momentum_mismatch"][rows & ~scored].mean())
    if is_cloud and caustic is not None:
        metrics["share_past_caustic"] = float(table["share_past_caustic"][-1])
    if not is_cloud:
        metrics |= {f"final_{k}_error": pooled(table, k, t == t[-1]) for k in ("gradient", "value")}
        metrics["share_scored"] = (
            float(table["share_scored"][scored].mean()) if scored.any() else 0.0
        )
    for time in extra_times:
        if np.isfinite(table["gradient_error"][t == time][0]):
            metrics[f"mean_square_error_at_{time:g}"] = float(
                table["mean_square_error"][t == time][0]
            )
    return metrics
