"""A function's graph as data, in which a solution saves what was torch code.

A step names one of torch's operations on numbers. So to open and call it runs nobody's code.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.functions.composites import COMPOSITES, MOVES
from hjdc.functions.derivatives import differentiate
from hjdc.functions.tape import METHODS, Step, as_list, batch_size
from hjdc.functions.tracing import Untraceable, graph_of, reproduces
from hjdc.functions.users import UserFunction

_OWN = {"size": batch_size, "as_list": as_list, "getitem": operator.getitem, **METHODS}
_OWN["copy"] = lambda a, b, *_: b.to(a).expand_as(a)  # torch's own has no derivative
_KNOWN = {*MOVES, *COMPOSITES, "_linalg_solve_ex", "ones", "zeros"}
_NUMERICAL = {torch.Tag.pointwise, torch.Tag.core}
_OF_THE_MEMORY = ("layout", "pin_memory", "memory_format", "non_blocking")


def _operation(name: str) -> Callable[..., Any]:
    if name in _OWN:
        return _OWN[name]
    packet = getattr(torch.ops.aten, name)
    tags = {tag for own in packet.overloads() for tag in getattr(packet, own).tags}
    if name.endswith("_") or not (name in _KNOWN or tags & _NUMERICAL):
        raise Untraceable(f"{name} is no operation on numbers")
    return packet


def _as_data(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return {"device": "of the points"}
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers
        return {"number": str(value)}
    if not isinstance(value, Tensor | int | float | str | None):
        raise Untraceable(f"{value!r} cannot be saved")
    return value


def _from_data(data: Any, device: torch.device) -> Any:
    match data:
        case list():
            return [_from_data(item, device) for item in data]
        case {"dtype": name}:
            return {"bool": torch.bool, "int64": torch.int64}.get(name, torch.float64)
        case {"device": _}:
            return device
        case {"number": text}:
            return float(text)
    return data.to(device) if isinstance(data, Tensor) else data


@dataclass
class Recording:
    """Its fields are saved. Each value has a numbered slot, and the first are the arguments."""

    constants: dict[str, Any]  # by slot
    steps: list[list[Any]]  # each has an operation, its inputs, its keywords and its output
    result: int

    def __post_init__(self) -> None:
        self._operations = {name: _operation(name) for name, *_ in self.steps}

    def __reduce__(self) -> tuple[Any, ...]:
        """Torch's operations cannot be pickled, and are looked up again."""
        return Recording, (self.constants, self.steps, self.result)

    @classmethod
    def of(cls, function: Callable[..., Tensor], *examples: Tensor) -> "Recording | None":
        """None unless it gives the function's values and slopes at the examples (n, ...)."""
        if (tape := graph_of(function, *examples)) is None:
            return None
        steps, (result,) = tape.steps_for(tape.outputs), tape.outputs
        used = {result, *(slot for step in steps for slot in step.inputs)}

        def keywords(step: Step) -> dict[str, Any]:
            return {k: _as_data(v) for k, v in step.keywords.items() if k not in _OF_THE_MEMORY}

        def with_slopes(own: Callable[..., Tensor]) -> tuple[Tensor, ...]:
            return differentiate(lambda *at: own(*at).asinh(), *examples)

        with suppress(Untraceable, RuntimeError, TypeError):
            constants = {str(k): _as_data(v) for k, v in tape.constants().items() if k in used}
            listed = [[step.name, step.inputs, keywords(step), step.output] for step in steps]
            recording = cls(constants, listed, result)
            if reproduces(with_slopes(recording), with_slopes(function)):
                return recording
        return None

    def uses(self, argument: int) -> bool:
        """With fewer arguments, that slot holds something else."""
        if str(argument) in self.constants or any(argument == step[3] for step in self.steps):
            return False
        return argument == self.result or any(argument in step[1] for step in self.steps)

    def __call__(self, *arguments: Tensor) -> Tensor:
        return UserFunction(self._on_rows)(*arguments)

    def _on_rows(self, *arguments: Tensor) -> Tensor:
        device = arguments[0].device
        slots = {int(slot): _from_data(value, device) for slot, value in self.constants.items()}
        slots |= enumerate(arguments)
        for name, inputs, keywords, output in self.steps:
            named = {key: _from_data(value, device) for key, value in keywords.items()}
            slots[output] = self._operations[name](*(slots[i] for i in inputs), **named)
        return slots[self.result]
