"""Errors against time on fresh points, and the headline numbers made of them."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc import progress
from hjdc.evaluation.fit import Particles
from hjdc.evaluation.scorer import Scorer
from hjdc.pointwise.reference import Found

Table = dict[str, np.ndarray]
Scored = tuple[float, Tensor, dict[str, float]]  # a time, its test points and their scores
MUCH_UNCHECKED = 0.05  # a share of the wanted points, beyond which a run warns
_OFFSET = 0.382  # of a scoring interval: never a training node
_LAST = 0.99  # of the caustic time, is always scored: the error grows fastest just before it
_RESIDUAL_POINTS = 256  # at each time: a residual costs five gradients
_MARCH_TIMES, _POOL = 32, 12  # the latter: candidates for each test point, where u may have kinks
_CHALLENGED = 192  # particles, to which a better path is sought


def as_table(rows: list[dict[str, float]]) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def _headline_times(scorer: Scorer, n: int) -> list[float]:
    T, caustic, is_cloud = scorer.problem.T, scorer.fit.caustic_time, scorer.fit.cloud is not None
    count = min(max(2**17 // n, 4), 64 if is_cloud else _MARCH_TIMES, max(n // 8, 4))
    grid = [(j + _OFFSET) / count * T for j in range(count)]
    if not is_cloud:  # over a long horizon, u changes most in the first instants
        grid += [0.0, grid[0] / 16, grid[0] / 4, T]
    if caustic and sum(0 < t < caustic for t in grid) < 4:
        grid += [(j + _OFFSET) / 4 * caustic for j in range(4)]
    if (end := scorer.blind_from) and not any(_LAST * end <= t < end for t in grid):
        grid.append(_LAST * end)
    return sorted(set(grid))


def _weights(scorer: Scorer, grid: list[float]) -> dict[float, float]:
    """The share of [0, T] that each time stands for. None stands for both sides of a caustic."""
    T, end = scorer.problem.T, scorer.blind_from
    inner = [end if end and a < end <= b else (a + b) / 2 for a, b in pairwise(grid)]
    return dict(zip(grid, np.diff([0, *inner, T]) / T, strict=True))


def errors_in_time(scorer: Scorer, n: int, extra_times: list[float], with_residual: bool) -> Table:
    """A row per time. `weight` is the share of [0, T] that it stands for in the headline."""
    grid, cloud = _headline_times(scorer, n), scorer.fit.cloud
    n, weights = scorer.fewer(n), _weights(scorer, grid)
    times, rows = sorted({*grid, *extra_times}), []
    samples = _on_particles(scorer, cloud, n, times) if cloud else _on_points(scorer, n, times)
    with progress.stage("scoring", len(times)) as scored:
        for t, x, row in samples:
            if with_residual:
                row["residual"] = float(
                    scorer.residual(x[: scorer.fewer(_RESIDUAL_POINTS)], t).nanmean()
                )
            row |= {"t": t, "headline": t in weights, "weight": weights.get(t, 0.0)}
            rows.append({"share_scored": 0.0, "share_beaten": 0.0} | row)
            scored.done += 1
    first = {name: np.full(len(rows), math.nan) for name in ("t", "gradient_error", "value_error")}
    return first | as_table(rows)


def _on_particles(scorer: Scorer, cloud: Particles, n: int, times: list[float]) -> Iterator[Scored]:
    states = scorer.particles(n, times)
    is_followed, n = states.finite(), states.x.shape[1]
    # Particles are exact, but one from where rho0 has none may have less action.
    early = sum(t < (scorer.fit.caustic_time or math.inf) for t in times) * (
        scorer.fit.caustic_time != 0
    )
    picks = torch.arange(count := scorer.fewer(_CHALLENGED) if early else 0)
    when, which = picks * early // max(count, 1), picks % n
    when, which = (index[is_followed[when, which].cpu()] for index in (when, which))
    picked, sure = states.take((when, which)), is_followed[when, which]
    own = Found(picked.action, picked.p, sure, sure)
    is_beaten = scorer.challenge(picked.x, picked.x.new_tensor(times)[when], own)[1].cpu()
    for i, t in enumerate(times):
        x, p, action = states.take((i, is_followed[i]))
        known = scorer.closed_form(x, t) if scorer.closed_form else (action, p)
        fitted = scorer.fitted(x, t)
        row = _errors(fitted, *known, torch.full_like(action, 1 / n)) if scorer.is_known(t) else {}
        gap = (fitted[1] - p).norm(dim=-1)
        row["momentum_mismatch"] = _ratio(gap.mean(), p.norm(dim=-1).mean())
        row["mean_square_mismatch"] = float(gap.square().mean())
        row["share_past_caustic"] = float((cloud.crossings <= t).double().mean())
        row["share_beaten"] = float(is_beaten[when == i].double().mean().nan_to_num())
        yield t, x, row


def _on_points(scorer: Scorer, n: int, times: list[float]) -> Iterator[Scored]:
    pools, points, weights = {}, {}, {}
    share = 32 if scorer.by_plays else 20  # the truth at a point then takes several plays
    final = times[0] if scorer.problem.infinite_horizon else times[-1]
    for t in times:
        size = max(8, n // (1 if scorer.closed_form else 4 if t == final else share))
        if scorer.closed_form or not scorer.field.may_have_kinks(scorer.solution.kind):
            pools[t] = points[t] = scorer.points(size, t)
            weights[t] = torch.ones_like(points[t][:, 0])
        else:
            pools[t] = scorer.points(_POOL * size, t)
            rows, weights[t] = _telling(scorer.residual(pools[t], t), size)
            points[t] = pools[t][rows]
    for t, (value, gradient, beaten) in scorer.truths(points, challenges=True).items():
        shares = weights[t] / weights[t].sum()
        row = _errors(scorer.fitted(points[t], t), value, gradient, shares)
        yield t, pools[t], row | {"share_beaten": float(shares[beaten].sum())}


def _telling(residual: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """n rows of a pool, and weights that undo their bias.

    Most of a gradient's error lies in thin strips along kinks, which few random points meet. So
    half of the rows are drawn by the residual. The other half do not depend on ψ.
    """
    residual = residual.nan_to_num(0, 0, 0) + 1e-300
    chance, order = (1 / len(residual) + residual / residual.sum()) / 2, residual.argsort()
    marks = (torch.arange(n).to(chance) + 0.5) / n
    rows = order[torch.searchsorted(chance[order].cumsum(0), marks).clamp(max=len(order) - 1)]
    return rows, 1 / chance[rows]


def _ratio(error: Any, size: Any) -> float:
    """A relative error; the absolute one if the truth is zero."""
    return float(error / size if size else error)


def _errors(
    fitted: tuple[Tensor, ...], value: Tensor, gradient: Tensor, shares: Tensor
) -> dict[str, float]:
    """Where both u and ψ are numbers. Each point stands for a share of those wanted."""
    fit, slope = fitted
    if not (known := (value + fit + slope.sum(-1)).isfinite()).any():
        return {}
    sloped = known & gradient.isfinite().all(-1)

    def mean(values: Tensor, rows: Tensor = sloped) -> float:
        return float(values[rows] @ shares[rows] / shares[rows].sum())

    gap, size, value_size = (slope - gradient).norm(dim=-1), gradient.norm(dim=-1), value.abs()
    return {
        "gradient_error": _ratio(mean(gap), mean(size)),
        "value_error": _ratio(mean((fit - value).abs(), known), mean(value_size, known)),
        "mean_square_error": mean(gap.square()),
        "mean_gradient": mean(size),
        "mean_value": mean(value_size, known),
        "share_scored": round(float(shares[known].sum()), 12),
        "share_without_gradient": float(shares[known & ~sloped].sum()),
    }


def pooled(table: Table, name: str, rows: np.ndarray) -> float | None:
    """The gradient or value error over some rows: the mean error over the mean size."""
    rows = rows & np.isfinite(table[f"{name}_error"])
    if not rows.any():
        return None
    sizes, weights = table[f"mean_{name}"][rows], (table["weight"] * table["share_scored"])[rows]
    errors = table[f"{name}_error"][rows] * np.where(sizes > 0, sizes, 1)
    return _ratio(np.average(errors, weights=weights), np.average(sizes, weights=weights))


def headline(scorer: Scorer, table: Table, extra_times: list[float]) -> dict[str, Any]:
    t, rows, weight = table["t"], table["headline"].astype(bool), table["weight"]
    scored = rows & np.isfinite(table["gradient_error"])
    is_cloud, caustic = scorer.fit.cloud is not None, scorer.fit.caustic_time
    source = "fresh characteristics" if is_cloud else "shooting from g"
    source = "optimised paths" if scorer.field.is_played else source
    source = "plays in which either side may take a detour" if scorer.reference else source
    # A beaten particle is still scored against its own characteristic, which proves nothing.
    checked = table["share_scored"] * (1 - is_cloud * table["share_beaten"])
    metrics: dict[str, Any] = {
        "gradient_error": pooled(table, "gradient", rows),
        "value_error": pooled(table, "value", rows),
        "unchecked": min(float(weight @ (1 - checked)), 1.0),
        "beaten": float(weight @ table["share_beaten"]),
        "caustic_time": caustic,
        "scored_times": [float(t[scored].min()), float(t[scored].max())] if scored.any() else None,
        "scored_against": "a closed form" if scorer.closed_form else source,
    }
    if scorer.reference:
        lacking = np.nan_to_num(table.get("share_without_gradient", 0 * weight))
        metrics["gradient_unchecked"] = metrics["unchecked"] + float(weight @ lacking)
    if scorer.problem.infinite_horizon:
        metrics["stationary"] = True
    if "residual" in table:
        metrics["residual"] = float(np.nanmean(table["residual"][scored if scored.any() else rows]))
    if is_cloud and (rows & ~scored).any():
        metrics["mismatch_past_caustic"] = float(table["momentum_mismatch"][rows & ~scored].mean())
    if is_cloud and caustic is not None:
        metrics["share_past_caustic"] = float(table["share_past_caustic"][-1])
    if not is_cloud:
        final = (
            t[0] if scorer.problem.infinite_horizon else t[-1]
        )  # where all points are in the region
        metrics |= {f"final_{k}_error": pooled(table, k, t == final) for k in ("gradient", "value")}
        metrics["share_scored"] = (
            float(table["share_scored"][scored].mean()) if scored.any() else 0.0
        )
    for time in extra_times:
        if np.isfinite(table["gradient_error"][t == time][0]):
            metrics[f"mean_square_error_at_{time:g}"] = float(
                table["mean_square_error"][t == time][0]
            )
    return metrics
