"""What users pass to a solution, in NumPy or in torch, and the same form for its answers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from hjdc.base.errors import InputError, suggest
from hjdc.base.modes import as_float64, is_transformed
from hjdc.base.words import counted
from hjdc.paths import Rollout

Export = Callable[[Tensor], Any]  # gives a result (n, ...) the form of the user's x
Paths = TypeVar("Paths", bound=Rollout)
_NUMBERS = (float, int, np.floating)


def _as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return as_float64(value, device)
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C")).to(device)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: needs numbers ({error}).") from None


def parameter_values(given: Mapping[str, Any], ranges: Sequence[Any]) -> Tensor:
    """Of a family, side by side: (1, k), or (n, k) if there is a value for each point."""
    sizes, blocks = {name: len(low) for name, low, _ in ranges}, [torch.zeros(1, 0, device="cpu")]
    for name in given.keys() - sizes.keys():
        hint = suggest(name, sizes) if sizes else "To vary one, give it as a density."
        raise InputError(f"at: '{name}' is no parameter that varies. {hint}")
    for name, size in sizes.items():
        if name not in given:
            call = ", ".join(f"{own}=..." for own in sizes)
            raise InputError(f"{name}: varies, and has no value. Give it: solution.at({call}).")
        own = _as_tensor(given[name], name, torch.device("cpu"))
        is_shaped = own.shape[-1:] == (size,) or (size == 1 and own.ndim < 2)
        if own.ndim > 2 or not is_shaped or not own.isfinite().all():
            raise InputError(
                f"{name}: needs {counted(size, 'finite number')}, or so many for each point, but "
                f"got {given[name]!r:.60}."
            )
        blocks.append(own.reshape(-1, size))
    if len(lengths := {len(block) for block in blocks} - {1}) > 1:
        raise InputError(f"at: the values are for different numbers of points: {sorted(lengths)}.")
    return torch.cat([block.double().expand(max(lengths, default=1), -1) for block in blocks], 1)


def checked(
    x: Any, t: Any, dim: int, T: float, device: torch.device, parameters: Tensor
) -> tuple[Tensor, Tensor, Export]:
    """Float64 points and times, and a function that gives results the user's form.

    The `parameters` (1 or n, k) become the last coordinates.
    """
    if t is None:
        raise InputError(f"t: is missing. Give a time in [0, {T:g}].")
    points, times = _as_tensor(x, "x", device), _as_tensor(t, "t", device)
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
    single = points.ndim == 1 and times.ndim == 0 and len(parameters) == 1
    if points.ndim == 1:
        points = points.expand(times.numel() if times.ndim else len(parameters), -1)
    if len(parameters) not in (1, len(points)):
        raise InputError(f"x: has {len(points)} points, but `at` got values for {len(parameters)}.")
    if parameters.shape[1]:
        points = torch.cat([points, parameters.to(device).expand(len(points), -1)], 1)
    like = next((v for v in (x, t) if isinstance(v, Tensor)), None)

    def export(result: Tensor) -> Any:
        result = result[0] if single else result
        if like is None:
            return result.detach().cpu().numpy()[()]
        is_float = result.is_floating_point() and like.is_floating_point()
        return result.to(like.dtype if is_float else result.dtype).to(like.device)

    return points, times.reshape(-1), export


def one_point(
    x: Any, t: Any, dim: int, T: float, parameters: Tensor
) -> tuple[np.ndarray, float, Callable[[Any], Any]] | None:
    """The same in NumPy, for one sound point that needs no graph. None leaves it to `checked`."""
    like = None
    if parameters.shape[0] != 1 or parameters.requires_grad:
        return None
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

    whole = np.append(point, parameters.numpy()) if parameters.shape[1] else point.reshape(dim)
    return whole, float(t), export


def per_point(values: Any, name: str, points: Tensor, size: int) -> Tensor:
    """As (n, size), from that, from one row for all points, or for one input from (n,)."""
    try:
        own = as_float64(values, points.device)
        own = own[:, None] if size == 1 == own.ndim else own
        own = own.expand(len(points), size)
    except (TypeError, ValueError, RuntimeError):
        shape = tuple(getattr(values, "shape", ())) or f"{values!r:.60}"
        raise InputError(
            f"{name}: needs {counted(size, 'number')}, or {size} for each of "
            f"{counted(len(points), 'point')}, but "
            f"got {shape}."
        ) from None
    if not own.isfinite().all():
        raise InputError(f"{name}: must be finite, but holds NaN or infinity.")
    return own


def in_form_of(export: Export, rollout: Paths, dim: int) -> Paths:
    """From tensors, with so many coordinates. A single start has no axis of its own."""
    rollout = replace(rollout, states=rollout.states[..., :dim])

    def converted(tensor: Tensor) -> Any:
        if tensor.ndim < 3:
            return export(tensor)
        own = export(tensor.movedim(1, 0))
        return own.swapaxes(0, 1) if own.ndim == 3 else own

    parts = {name: converted(tensor) for name, tensor in vars(rollout).items()}
    return replace(rollout, **parts | {"times": export(rollout.times[None]).reshape(-1)})
