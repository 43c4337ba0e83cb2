"""Torch's operations in terms of the few that `symbolic` hands to CasADi, by torch's own names."""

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
    for bound, limit in ((min, torch.maximum), (max, torch.minimum)):
        if isinstance(bound, Tensor) or (bound is not None and math.isfinite(bound)):
            a = limit(a, bound if isinstance(bound, Tensor) else _constant(bound))
    return a


def _mean(a: Tensor, axes: Any = None, keep: bool = False) -> Tensor:
    total = a.sum(axes, keep)
    return total * (total.numel() / a.numel())


def _norm(a: Tensor, order: float = 2, axes: Any = None, keep: bool = False) -> Tensor:
    if order == math.inf:
        return a.abs().amax(axes or [], keep)
    return ((a * a) if order == 2 else a.abs() ** order).sum(axes, keep) ** (1 / order)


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
    return torch.stack([a.narrow(axis, 0, k + 1).sum(axis) for k in range(a.shape[axis])], axis)


def _softplus(a: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return a.where(beta * a > threshold, (beta * a).exp().log1p() / beta)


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
    "relu": lambda a: _clamp(a, 0),
    "clamp": _clamp,
    "hardtanh": lambda a, low=-1, high=1: _clamp(a, low, high),
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "masked_fill": lambda a, mask, value: torch.where(mask, _constant(value), a),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a * b),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a + b * 1.0 > 0),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: a == 0),
    "mean": _mean,
    "max": _extreme(torch.amax),
    "min": _extreme(torch.amin),
    "cumsum": _cumsum,
    "logsumexp": lambda a, axes, keep=False: a.exp().sum(axes, keep).log(),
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
