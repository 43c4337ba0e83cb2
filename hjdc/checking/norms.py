"""The relative errors of the value and the gradient: at one time, and pooled over times."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Table = dict[str, np.ndarray]


def as_table(rows: list[dict[str, float]]) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def ratio(error: Any, size: Any) -> float:
    """A relative error; the absolute one if the truth is zero."""
    return float(error / size if size else error)


def errors_at(
    fitted: tuple[Tensor, ...], value: Tensor, gradient: Tensor, shares: Tensor, states: int
) -> dict[str, Any]:
    """Where both u and ψ are numbers. Each point stands for a share of those wanted.

    Besides the means there are `gaps` (3, n): each point's share, |∇ψ − ∇u| and |ψ − u|.
    Gradients count in so many `states`, and not in the parameters that follow them.
    """
    fit, slope, gradient = fitted[0], fitted[1][:, :states], gradient[:, :states]
    if not (known := (value + fit + slope.sum(-1)).isfinite()).any():
        return {}
    sloped = known & gradient.isfinite().all(-1)

    def mean(values: Tensor, rows: Tensor = sloped) -> float:
        return float(values[rows] @ shares[rows] / shares[rows].sum())

    gap = (slope - gradient).norm(dim=-1)
    size = gradient.norm(dim=-1)
    value_gap, value_size = (fit - value).abs(), mean(value.abs(), known)
    variation = mean((value - value[known].median()).abs(), known)
    variation = variation if variation > 1e-9 * value_size else value_size  # u may be constant
    return {
        "gradient_error": ratio(mean(gap), mean(size)),
        "value_error": ratio(mean(value_gap, known), value_size),
        "variation_error": ratio(mean(value_gap, known), variation),
        "mean_square_error": mean(gap.square()),
        "mean_gradient": mean(size),
        "mean_value": value_size,
        "mean_variation": variation,
        "share_scored": round(float(shares[known].sum()), 12),
        "share_without_gradient": float(shares[known & ~sloped].sum()),
        "gaps": plain(torch.stack([shares, gap, value_gap])[:, known]),
    }


def pooled(table: Table, name: str, rows: np.ndarray) -> tuple[float | None, float]:
    """An error over some rows: the mean error over the mean size. And that size, or 1 for 0."""
    if (
        f"mean_{name}" not in table
        or not (rows := rows & np.isfinite(table[f"{name}_error"])).any()
    ):
        return None, 1.0
    sizes, weights = table[f"mean_{name}"][rows], (table["weight"] * table["share_scored"])[rows]
    errors = table[f"{name}_error"][rows] * np.where(sizes > 0, sizes, 1)
    size = float(np.average(sizes, weights=weights)) or 1.0
    return float(np.average(errors, weights=weights)) / size, size


def rarely_exceeded(gaps: np.ndarray, shares: np.ndarray) -> float:
    """The one that a hundredth of the whole share exceeds. A gap may be NaN."""
    order = np.argsort(gaps)[: np.isfinite(gaps).sum()]
    below = np.cumsum(shares[order])
    return float(gaps[order[np.searchsorted(below, 0.99 * below[-1])]])


def plain(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def by_importance(residual: Tensor, n: int) -> tuple[Tensor, Tensor]:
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
