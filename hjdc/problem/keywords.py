"""Reading the keywords of a problem that are no functions: controls, limits and periods."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError, suggest
from hjdc.base.words import counted
from hjdc.problem.input_sets import Box, Ellipsoid
from hjdc.problem.parts import Channel
from hjdc.reading.formula import Formula, constant, count, number
from hjdc.reading.names import ENTRIES, is_infinity, read_names, varying

MOST_INPUTS = 2000  # controls, and likewise disturbances


@dataclass(frozen=True)
class Ball:
    """The inputs c with |(c − centre) / radius| ≤ 1. Each is one number, or one for each input."""

    radius: Any
    centre: Any = 0


def _read_ball(limits: Any, label: str, size: int, parameters: dict[str, Any]) -> Tensor:
    """The box (2, m) around a `Ball`, or around the {radius, centre} of a file."""
    given = vars(limits) if isinstance(limits, Ball) else dict(limits)
    given = {("centre" if key == "center" else key): value for key, value in given.items()}
    if str(given.pop("kind", "ball")).lower() != "ball":
        raise InputError(f"{label}.kind: can only be ball. For a box, write [low, high].")
    for key in given.keys() - {"radius", "centre"}:
        hint = suggest(key, ["radius", "centre"])
        boxes = "For a box, write [low, high], or give that for each control by its name."
        raise InputError(f"{label}.{key}: unknown key. {hint} {boxes}")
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


def _read_box(
    limits: Any, label: str, size: int, reason: str, dim: int, parameters: dict[str, Any]
) -> Tensor:
    """The lower and upper limits (2, m). `reason` says why there are `size` inputs."""

    def read(end: Any, sign: int) -> Tensor:
        end = end.tolist() if hasattr(end, "tolist") else end
        if isinstance(end, list | tuple):
            return torch.stack([read(item, sign) for item in end])
        if infinite := _infinite(end, sign):
            return torch.tensor(infinite, dtype=torch.float64)
        return Formula(end, "", dim, parameters, label).trial_value  # which may hold inf

    advice = (
        f"{label}: needs [low, high] with low < high, each one number or {size}, since {reason}. "
        f"It got {limits!r:.80}."
    )
    try:
        ends = zip(limits, (-1, 1), strict=True)
        low, high = (read(end, sign).expand(size) for end, sign in ends)
    except (TypeError, ValueError, RuntimeError) as error:
        is_explained = isinstance(error, InputError) and varying(parameters)
        raise InputError(f"{advice} {error}" if is_explained else advice) from error
    if (low >= high).any():
        raise InputError(advice)
    return torch.stack([low, high])


def read_set(
    limits: Any,
    label: str,
    size: int,
    B: Channel | None,
    dim: int,
    parameters: dict[str, Any],
    names: Sequence[str] = (),
) -> Box:
    """For so many inputs, which may act through B and have `names`. None leaves all sides open."""
    if size > MOST_INPUTS:
        raise InputError(f"{label}: is for {size} inputs, but there may be at most {MOST_INPUTS}.")
    if isinstance(limits, Mapping) and set(limits) & set(names):
        for key in set(limits) - set(names):
            raise InputError(f"{label}.{key}: is no control. {suggest(key, names)}")
        pairs = (
            ((None, None) if limits.get(name) is None else limits[name], f"{label}.{name}")
            for name in names
        )
        boxes = [_read_box(*pair, 1, "it is one control", dim, parameters) for pair in pairs]
        return Box(torch.cat(boxes, 1))
    if isinstance(limits, Ball | Mapping):
        return Ellipsoid(_read_ball(limits, label, size, parameters))
    noun = "control" if label == "limits" else label
    reason = (
        f"{B.label} has {counted(size, 'column')}"
        if B
        else f"the problem has {counted(size, noun)}"
    )
    ends = (None, None) if limits is None else limits
    return Box(_read_box(ends, label, size, reason, dim, parameters))


def read_controls(source: Any, B: Channel | None) -> tuple[int, tuple[str, ...]]:
    """Their number, and their names if they have any."""
    if source is None:
        if B is None:
            raise InputError("controls: is missing. Give their number, or their names.")
        return B.size, ()
    is_number = isinstance(source, int | float) or str(source).isdigit()
    names = () if is_number else read_names(source, "controls")
    size = count(source, "controls") if is_number else len(names)
    if B and size != B.size:
        raise InputError(f"controls: gives {size}, but B has {counted(B.size, 'column')}.")
    if size > MOST_INPUTS:
        raise InputError(f"controls: there may be at most {MOST_INPUTS}, but got {size}.")
    return size, names


def read_sample_time(source: Any, horizon: float, parameters: dict[str, Any]) -> float | None:
    if source is None:
        return None
    if (hold := number(source, "sample_time", parameters)) <= 0:
        raise InputError(f"sample_time: must be positive, but got {source}.")
    if math.inf > horizon and not math.isclose(horizon / hold, round(horizon / hold), rel_tol=1e-6):
        raise InputError(
            f"horizon: must be a whole number of steps of {hold:g}, but is {horizon / hold:.7g}."
        )
    return hold if math.inf == horizon else horizon / round(horizon / hold)


def read_periods(source: Any, dim: int, parameters: dict[str, Any]) -> dict[int, float]:
    """From an index or a name, a list of them (for a period of 2π), or a mapping to periods."""
    source = source.tolist() if hasattr(source, "tolist") else source
    if source is None:
        return {}
    if isinstance(source, str) or not isinstance(source, Iterable):
        source = [source]
    pairs = source.items() if isinstance(source, Mapping) else ((i, 2 * math.pi) for i in source)
    periods: dict[int, float] = {}
    for key, period in pairs:
        if isinstance(key, bool):
            raise InputError("periodic: needs the coordinates' indices, such as [0], not a mask.")
        variable, index, *_ = parameters.get(ENTRIES, {}).get(str(key), (None, None))
        index = index if variable == "x" else number(key, "periodic")
        if index % 1 or not -dim <= index < dim:
            raise InputError(f"periodic: {key!r} is not a coordinate. Use 0 to {dim - 1}.")
        if (index := int(index) % dim) in periods:
            raise InputError(f"periodic: coordinate {index} is given twice. List each index once.")
        periods[index] = number(period, f"periodic.{key}", parameters)
        if periods[index] <= 0:
            raise InputError(f"periodic.{key}: a period must be positive, but got {period}.")
    return dict(sorted(periods.items()))
