"""The set in which an input must lie: a box, which may be open on some sides, or a ball."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError, suggest
from hjdc.reading.formula import constant
from hjdc.reading.names import is_infinity


@dataclass(frozen=True)
class Ball:
    """The inputs c with |(c − centre) / radius| ≤ 1. Each is one number, or one for each input."""

    radius: Any
    centre: Any = 0


def is_ball(limits: Any) -> bool:
    return isinstance(limits, Ball | Mapping)


def read_ball(limits: Any, label: str, size: int, parameters: dict[str, Any]) -> Tensor:
    """The box (2, m) around a `Ball`, or around the {radius, centre} of a file."""
    given = vars(limits) if isinstance(limits, Ball) else dict(limits)
    given = {("centre" if key == "center" else key): value for key, value in given.items()}
    if str(given.pop("kind", "ball")).lower() != "ball":
        raise InputError(f"{label}.kind: can only be ball. For a box, write [low, high].")
    for key in given.keys() - {"radius", "centre"}:
        hint = suggest(key, ["radius", "centre"])
        raise InputError(f"{label}.{key}: unknown key. {hint} For a box, write [low, high].")
    if "radius" not in given:
        raise InputError(f"{label}.radius: is missing.")
    radius, centre = (
        constant(given.get(key, 0), f"{label}.{key}", size, parameters)
        for key in ("radius", "centre")
    )
    if {radius.shape, centre.shape} - {(), (size,)} or radius.min() <= 0:
        raise InputError(
            f"{label}: a ball needs a positive radius and a centre, each one number or {size}. It "
            f"got {limits!r:.80}."
        )
    return torch.stack([(centre + sign * radius).expand(size) for sign in (-1, 1)])


def stated_size(limits: Any, parameters: dict[str, Any]) -> int | None:
    """The number of inputs, if the limits give a vector."""
    ends = vars(limits) if isinstance(limits, Ball) else limits
    if isinstance(ends, Mapping):
        ends = [value for key, value in ends.items() if key != "kind"]
    try:
        shapes = [constant(end, "limits", None, parameters).shape for end in ends]
    except (TypeError, InputError):  # reading the limits themselves will say what is wrong
        return None
    return max((shape[0] for shape in shapes if shape), default=None)


def _infinite(end: Any, sign: int) -> float | None:
    """None in place of a limit leaves that side open."""
    if end is None:
        return sign * math.inf
    text = str(end).strip() if isinstance(end, str | float) else ""
    if is_infinity(text.removeprefix("-").removeprefix(".")):
        return -math.inf if text.startswith("-") else math.inf
    return None


def read_box(
    limits: Any, label: str, size: int, reason: str, dim: int, parameters: dict[str, Any]
) -> Tensor:
    """The lower and upper limits (2, m). `reason` says why there are `size` inputs."""

    def read(end: Any, sign: int) -> Tensor:
        end = end.tolist() if hasattr(end, "tolist") else end
        if isinstance(end, list | tuple):
            return torch.stack([read(item, sign) for item in end])
        if infinite := _infinite(end, sign):
            return torch.tensor(infinite, dtype=torch.float64)
        return constant(end, label, dim, parameters)

    advice = (
        f"{label}: needs [low, high] with low < high, each one number or {size}, since {reason}. "
        f"It got {limits!r:.80}."
    )
    try:
        ends = zip(limits, (-1, 1), strict=True)
        low, high = (read(end, sign).expand(size) for end, sign in ends)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(advice) from error
    if (low >= high).any():
        raise InputError(advice)
    return torch.stack([low, high])


def inside(limits: Tensor, is_round: bool, z: Tensor, unit: Tensor | float = 1.0) -> Tensor:
    """Inputs (..., m) strictly within the limits, from any numbers z. z = 0 gives a middle one.

    An input with an open side lies about a `unit` from its limit, or from 0.
    """
    low, high = limits.to(z)
    share = z / (1 + z.square().sum(-1, True)).sqrt() if is_round else z.tanh()
    between = (low + high) / 2 + share * (high - low) / 2
    one_sided = (low + unit * z.exp()).where(low.isfinite(), high - unit * z.exp())
    unbounded = one_sided.where(low.isfinite() | high.isfinite(), unit * z)
    return between.where(low.isfinite() & high.isfinite(), unbounded)
