"""The parts of a control problem that may depend on the control: dynamics, cost and constraints."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import UserFunction
from hjdc.errors import InputError
from hjdc.problem.coefficients import Coefficient
from hjdc.reading.formula import Formula
from hjdc.reading.relations import Relations

_TIME = ("time", "t", "tau")


def _arguments(function: Callable[..., Any], label: str, inputs: list[str]) -> list[str]:
    """Which of the `inputs` and time it takes after x. One with a default is a coefficient."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return inputs
    fixed = [a for a in parameters if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    if not fixed:
        return inputs
    known = ("c", "time", *inputs)
    names = [a.name for a in fixed[1:] if a.default is a.empty or a.name in known]
    has_time = bool(names) and names[-1] in _TIME
    others = names[: len(names) - has_time]
    # Without a control, F(x, c, w) gets an empty one.
    allowed = [inputs, ["c", "w"]] if "w" in inputs else [inputs, []]
    roles = next((own for own in allowed if len(own) == len(others)), None)
    if roles is None or set(_TIME).intersection([fixed[0].name, *others]):
        first = ", ".join(["x", *inputs])
        raise InputError(
            f"{label}: write it as {label}({first}) or {label}({first}, time), not "
            f"{label}({', '.join([fixed[0].name, *names])})."
        )
    return roles + ["time"] * has_time


class Controlled(Coefficient):
    """A formula or a callable of x, the control c, the disturbance w and the physical time.

    Given no inputs it takes `usual` (m,), and so is tested as any other coefficient is. A part
    that cannot depend on them has none. The last `disturbances` of them are w.
    """

    _kind: Callable[..., Formula] = Formula

    def __init__(
        self,
        source: Any,
        label: str,
        dim: int,
        parameters: dict[str, Any],
        usual: Tensor,
        disturbances: int = 0,
    ) -> None:
        self.label, self._dim, self._usual, self.formula = label, dim, usual, None
        self._controls = len(usual) - disturbances
        inputs = ["c"] * bool(self._controls) + ["w"] * bool(disturbances)
        if callable(source):
            self._takes = _arguments(source, label, inputs)
            self._function: Callable[..., Any] = UserFunction(source)
            self._by_name = _takes_time_by_name(source)
            self.takes_time = "time" in self._takes
        else:
            self._takes = [*inputs, "time"]
            sizes = (self._controls, disturbances)
            self.formula = self._kind(source, ["x", *self._takes], dim, parameters, label, *sizes)
            self._function, self._by_name = self.formula, False
            self.takes_time = self.formula.uses("time")

    def __call__(self, x: Tensor, time: Tensor | None = None, c: Tensor | None = None) -> Tensor:
        batch = x.shape[:-1]
        time = x.new_zeros(batch) if time is None else time.expand(batch)
        given = {"time": time, "c": self._usual.to(x).expand(*batch, -1) if c is None else c}
        if "w" in self._takes:
            given |= {
                "c": given["c"][..., : self._controls],
                "w": given["c"][..., self._controls :],
            }
        named = {"time": time} if self._by_name else {}
        value = self._function(x, *(given[k] for k in self._takes if k not in named), **named)
        if isinstance(value, list | tuple):
            return torch.stack([_per_point(entry, x) for entry in value], -1)
        return _per_point(value, x)


def _takes_time_by_name(function: Callable[..., Any]) -> bool:
    try:
        time = inspect.signature(getattr(function, "forward", function)).parameters.get("time")
    except (TypeError, ValueError):
        return False
    return time is not None and time.kind != time.POSITIONAL_ONLY


def _per_point(value: Any, x: Tensor) -> Tensor:
    """A cost of 1 may be given as just that."""
    if isinstance(value, int | float):
        return x.new_full(x.shape[:-1], value)
    if not isinstance(value, Tensor):
        raise TypeError(f"it must return a torch tensor, but returned {type(value).__name__}")
    return value


class Constraint(Controlled):
    """Entries (..., k) that must be 0, or at most 0. `names` spell them, for messages."""

    _kind = Relations

    def __init__(
        self, source: Any, label: str, dim: int, parameters: dict[str, Any], usual: Tensor
    ) -> None:
        super().__init__(source, label, dim, parameters, usual)
        x = torch.full((dim + 2, dim), 0.5, dtype=torch.float64)
        size = self.shape()[1]
        self.require_shape((size,), (), found=tuple(super().__call__(x).shape))
        default = "==" if label.startswith("terminal_constraint") else "<="
        texts = [label if size == 1 else f"entry {i} of {label}" for i in range(size)]
        signs: list[str | None] = [None] * size
        if isinstance(self.formula, Relations):
            texts, signs = self.formula.texts, self.formula.signs
        entries = list(zip(texts, signs, strict=True))
        self.names = [text if sign else f"{text} {default} 0" for text, sign in entries]
        self.is_equality = [(sign or default) == "==" for sign in signs]

    def __call__(self, x: Tensor, time: Tensor | None = None, c: Tensor | None = None) -> Tensor:
        return super().__call__(x, time, c).reshape(*x.shape[:-1], -1)
