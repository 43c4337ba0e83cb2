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
    fitted: tuple[Tensor, ...], value: Tensor, gradient: Tensor, shares: Tensor
) -> dict[str, float]:
    """Where both u and ψ are numbers. Each point stands for a share of those wanted."""
    fit, slope = fitted
    if not (known := (value + fit + slope.sum(-1)).isfinite()).any():
        return {}
    sloped = known & gradient.isfinite().all(-1)

    def mean(values: Tensor, rows: Tensor = sloped) -> float:
        return float(values[rows] @ shares[rows] / shares[rows].sum())

    gap = (slope - gradient).norm(dim=-1)
    size = gradient.norm(dim=-1)
    value_size = value.abs()
    return {
        "gradient_error": ratio(mean(gap), mean(size)),
        "value_error": ratio(mean((fit - value).abs(), known), mean(value_size, known)),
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
    return ratio(np.average(errors, weights=weights), np.average(sizes, weights=weights))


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
