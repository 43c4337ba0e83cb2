"""What users pass to a solution, in NumPy or in torch, and the same form for its answers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.modes import as_float64, is_transformed

_NUMBERS = (float, int, np.floating)


def _as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return as_float64(value, device)
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C")).to(device)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: needs numbers ({error}).") from None


def checked(
    x: Any, t: Any, dim: int, T: float, device: torch.device
) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
    """Float64 points and times, and a function that gives results the user's form."""
    if t is None and math.inf > T:
        raise InputError(f"t: is missing. Give a time in [0, {T:g}].")
    points, times = _as_tensor(x, "x", device), _as_tensor(0.0 if t is None else t, "t", device)
    if points.ndim not in (1, 2) or points.shape[-1] != dim:
        raise InputError(f"x: needs shape (n, {dim}) or ({dim},), but has {tuple(points.shape)}.")
    if times.ndim > 1 or (times.ndim == points.ndim - 1 == 1 and len(times) != len(points)):
        raise InputError(f"t: needs a number or one per point, but has {tuple(times.shape)}.")
    if not points.isfinite().all():
        raise InputError("x: must be finite, but holds NaN or infinity.")
    slack = T * (2e-7 if "32" in str(getattr(t, "dtype", "")) else 1e-12)
    if (outside := ~((times >= 0) & (times <= T + slack))).any():
        first = times[outside].flatten()[0].item()
        raise InputError(f"t: must be in [0, {T:g}], but got {first}.")
    single = points.ndim == 1 and times.ndim == 0
    if points.ndim == 1:
        points = points.expand(times.numel(), -1)
    like = next((v for v in (x, t) if isinstance(v, Tensor)), None)

    def export(result: Tensor) -> Any:
        result = result[0] if single else result
        if like is None:
            return result.detach().cpu().numpy()[()]
        is_float = result.is_floating_point() and like.is_floating_point()
        return result.to(like.dtype if is_float else result.dtype).to(like.device)

    return points, times.reshape(-1), export


def one_point(
    x: Any, t: Any, dim: int, T: float
) -> tuple[np.ndarray, float, Callable[[Any], Any]] | None:
    """The same in NumPy, for one sound point that needs no graph. None leaves it to `checked`."""
    t, like = 0.0 if t is None and math.inf == T else t, None
    if isinstance(x, Tensor):
        if x.requires_grad or not x.is_cpu or x.dtype not in (torch.float32, torch.float64):
            return None
        if x.numel() != dim or is_transformed(x):
            return None
        like, x = x.dtype, x.numpy(force=True)
    if not (isinstance(t, _NUMBERS) and 0 <= t <= T and isinstance(x, np.ndarray | list | tuple)):
        return None
    try:
        point = np.array(x, dtype=np.float64) if len(x) in (1, dim) else np.empty(0)
    except (TypeError, ValueError):
        return None
    if point.shape not in ((dim,), (1, dim)) or not math.isfinite(point.sum()):
        return None

    def export(result: Any) -> Any:
        result = np.asarray(result)[None] if point.ndim == 2 else np.asarray(result)
        return result[()] if like is None else torch.from_numpy(result).to(like)

    return point.reshape(dim), float(t), export
