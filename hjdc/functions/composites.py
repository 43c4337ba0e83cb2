"""Torch's operations in terms of the few that `symbolic` hands to CasADi, by torch's own names."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.functions.tape import REARRANGEMENTS

# These move entries, or look only at a shape.
MOVES = {
    *REARRANGEMENTS,
    *("diag_embed", "tril", "triu"),
    *("index", "index_select", "index_put", "index_copy", "gather", "repeat", "constant_pad_nd"),
    *("copy", "fill", "zero", "_to_copy", "detach", "alias", "lift_fresh", "as_strided", "unfold"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones"),
    "new_full",
}


def _constant(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64)


def _clamp(a: Tensor, min: Any = None, max: Any = None) -> Tensor:
    a = a if min is None else a.clamp_min(min)
    return a if max is None else a.clamp_max(max)


def _logsumexp(a: Tensor, axes: Any, keep: bool = False) -> Tensor:
    """Less the largest term, so that nothing overflows. That one must not be rounded off."""
    largest = a
    for axis in axes:
        parts = largest.split(1, axis)
        largest = functools.reduce(lambda u, v: torch.where(u > v, u, v), parts)
    total = largest + (a - largest).exp().sum(axes, True).log()
    return total if keep else total.squeeze(axes)


def _mean(a: Tensor, axes: Any = None, keep: bool = False) -> Tensor:
    total = a.sum(axes, keep)
    return total * (total.numel() / a.numel())


def _norm(a: Tensor, order: float = 2, axes: Any = None, keep: bool = False) -> Tensor:
    if order == math.inf:
        return a.abs().amax(axes or [], keep)
    total = ((a * a) if order == 2 else a.abs() ** order).sum(axes, keep)
    return total.where(total != 0, 1.0) ** (1 / order) * (total != 0)  # with slope 0 at 0


def _extreme(reduce: Callable[..., Tensor]) -> Callable[..., Any]:
    """With indices that are out of range, so that a function which uses them fails."""

    def extreme(a: Tensor, axis: int | None = None, keep: bool = False) -> Any:
        if axis is None:
            return reduce(a)
        return (values := reduce(a, axis, keep)), torch.full(values.shape, 2**62)

    return extreme


def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return a.roll(-1, dim) * b.roll(-2, dim) - a.roll(-2, dim) * b.roll(-1, dim)


def _cumsum(a: Tensor, axis: int) -> Tensor:
    return torch.stack(
        [torch.ops.aten.slice(a, axis, 0, k + 1).sum(axis) for k in range(a.shape[axis])], axis
    )


def _softplus(a: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    is_large = beta * a > threshold
    return a.where(is_large, torch.where(is_large, 0.0, beta * a).exp().log1p() / beta)


def _inverse(A: Tensor, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    identity = torch.eye(A.shape[-1], dtype=torch.float64).expand(A.shape)
    found, *_, status = torch.ops.aten._linalg_solve_ex(A, identity)
    return found, status


COMPOSITES: dict[str, Callable[..., Any]] = {
    "neg": lambda a: -1 * a,
    "rsub": lambda a, b: -a + b,
    "reciprocal": lambda a: a**-1,
    "rsqrt": lambda a: a**-0.5,
    "log2": lambda a: a.log() / math.log(2),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "remainder": lambda a, b: a - b * (a / b).floor(),
    "lerp": lambda a, b, share: a + share * (b - a),
    "sigmoid": lambda a: 0.5 + 0.5 * (a / 2).tanh(),
    "silu": lambda a: a * a.sigmoid(),
    "gelu": lambda a: a * (1 + (a / math.sqrt(2)).erf()) / 2,
    "softplus": _softplus,
    "clamp": _clamp,
    "hardtanh": lambda a, low=-1, high=1: high - (high - low - (a - low).relu()).relu(),
    "nan_to_num": lambda a, nan=0, *_: a.where((a <= 0) + (a > 0), nan or 0.0),
    "masked_fill": lambda a, mask, value: torch.where(mask, _constant(value), a),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a * b),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a + b * 1.0 > 0),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: a == 0),
    "mean": _mean,
    "max": _extreme(torch.amax),
    "min": _extreme(torch.amin),
    "cumsum": _cumsum,
    "logsumexp": _logsumexp,
    "logaddexp": lambda a, b: _logsumexp(
        torch.stack([a + torch.zeros_like(b), b + torch.zeros_like(a)]), [0]
    ),
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "linalg_inv_ex": _inverse,
    "dot": lambda a, b: (a * b).sum(),
    "mm": lambda a, b: a[None].bmm(b[None])[0],
    "mv": lambda a, b: a.mm(b[:, None])[:, 0],
    "addmm": lambda bias, a, b: bias + a.mm(b),
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "sigmoid_backward": lambda slope, y: slope * y * (1 - y),
}
