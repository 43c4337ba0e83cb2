"""The parts of a problem, such as f, the cost or a target, as users give them."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.modes import own_modes
from hjdc.functions import Recording, UserFunction, smoothed
from hjdc.functions.jumps import jumps
from hjdc.problem.family import as_function, padded
from hjdc.reading.formula import Formula
from hjdc.reading.names import coordinates, misplaced
from hjdc.reading.relations import MOST_CONSTRAINTS, Relations

_TIME = ("time", "t", "tau")
_NO_INPUTS = torch.zeros(0, dtype=torch.float64)


def _arguments(
    function: Callable[..., Any], label: str, inputs: list[str]
) -> tuple[list[str], bool]:
    """Which of the `inputs` and time it takes after x; and whether it takes the time by name.

    A further argument with a default is a coefficient.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return inputs, False
    fixed = [a for a in parameters if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    if not fixed:
        return inputs, False
    known = ["time", *inputs, *["c"] * bool(inputs)]
    names = [a.name for a in fixed[1:] if a.default is a.empty or a.name in known]
    has_time = bool(names) and names[-1] in _TIME
    others = names[: len(names) - has_time]
    # Without a control, F(x, c, w) gets an empty one.
    allowed = [inputs, ["c", "w"]] if "w" in inputs else [inputs, []]
    roles = next((own for own in allowed if len(own) == len(others)), None)
    if roles is None or (names and set(_TIME).intersection([fixed[0].name, *others])):
        first, hint = ", ".join(["x", *inputs]), others and not inputs and misplaced(others[0])
        raise InputError(
            f"{label}: write it as {label}({first}) or {label}({first}, time), not "
            f"{label}({', '.join([fixed[0].name, *names])}). {hint or ''}".strip()
        )
    by_name = any(a.name == "time" and a.kind != a.POSITIONAL_ONLY for a in fixed[1:])
    return roles + ["time"] * has_time, by_name


def _per_point(value: Any, x: Tensor) -> Tensor:
    """A cost of 1 may be given as just that."""
    if isinstance(value, int | float):
        return x.new_full(x.shape[:-1], value)
    if not isinstance(value, Tensor):
        raise TypeError(f"it must return a torch tensor, but returned {type(value).__name__}")
    return value


class Part:
    """A formula, a callable or a recording: of x, the physical time, and perhaps the inputs.

    Given no inputs it takes `usual` (m,). The last `disturbances` of them are w, and the others c.
    x has `dim` coordinates, of which the first `states` are those that the user's function knows.
    """

    is_one_matrix = False  # whatever the points
    _kind: Callable[..., Formula] = Formula

    def __init__(
        self,
        source: Any,
        label: str,
        dim: int,
        parameters: dict[str, Any],
        usual: Tensor = _NO_INPUTS,
        disturbances: int = 0,
    ) -> None:
        self.label, self.states, self._usual = label, dim, usual
        self.dim = coordinates(dim, parameters)
        self._controls, self._by_name = len(usual) - disturbances, False
        inputs = ["c"] * bool(self._controls) + ["w"] * bool(disturbances)
        if not callable(source):
            sizes = (self._controls, disturbances)
            source = self._kind(source, ["x", *inputs, "time"], dim, parameters, label, *sizes)
        self.formula = source if isinstance(source, Formula) else None
        if self.formula:
            self.takes_time = self.formula.uses("time") or self.formula.uses("t")
            self._takes = inputs + ["time"] * self.takes_time
        elif isinstance(source, Recording):
            self.takes_time, self._takes = source.uses(1), ["time"] + ["inputs"] * source.uses(2)
        else:
            leading = 1 + (bool(inputs) and label in ("dynamics", "step"))
            source = as_function(source, dim, parameters, leading=leading)
            self._takes, self._by_name = _arguments(source, label, inputs)
            self.takes_time = "time" in self._takes
        self._function: Callable[..., Any] = source
        self.is_code = isinstance(source, UserFunction)

    def __call__(
        self, x: Tensor, time: Tensor | None = None, inputs: Tensor | None = None
    ) -> Tensor:
        batch, given = x.shape[:-1], {}
        if "time" in self._takes:
            given["time"] = x.new_zeros(batch) if time is None else time.expand(batch)
        if len(self._usual):
            inputs = self._usual.to(x).expand(*batch, -1) if inputs is None else inputs
            if inputs.shape[-1] < len(self._usual):  # without a shock, it is the usual one
                shock = self._usual[self._controls :].to(x)
                inputs = torch.cat([inputs, shock.expand(*batch, -1)], -1)
            given["c"] = given["inputs"] = inputs
            if "w" in self._takes:
                given["c"], given["w"] = (
                    inputs[..., : self._controls],
                    inputs[..., self._controls :],
                )
        named = {"time": given["time"]} if self._by_name else {}
        value = self._function(x, *(given[k] for k in self._takes if k not in named), **named)
        if isinstance(value, list | tuple):
            return torch.stack([_per_point(entry, x) for entry in value], -1)
        return _per_point(value, x)

    @property
    def takes_control(self) -> bool:
        return self.formula.uses("c") if self.formula else bool({"c", "inputs"} & {*self._takes})

    def rows(self, x: Tensor, time: Tensor) -> Tensor:
        """All its entries (n, k)."""
        return self(x, time).reshape(1 if self.is_one_matrix else len(x), -1).expand(len(x), -1)

    def jumps(self, x: Tensor, time: Tensor) -> bool:
        def mixture(y: Tensor) -> Tensor:
            entries = self.rows(y, time)
            return entries @ torch.arange(2, 2 + entries.shape[1]).to(entries).sqrt()

        return jumps(mixture, x)

    def with_inputs(self, x: Tensor, time: Tensor) -> tuple[Tensor, ...]:
        """Its arguments, with inputs that differ from point to point."""
        shares = torch.linspace(1, 0.9, len(x)).to(x)[:, None]
        return (x, time, shares * self._usual.to(x)) if len(self._usual) else (x, time)

    def smoothed(self, share: float, x: Tensor, time: Tensor) -> Self:
        """With each sign or comparison spread over a share of its range at these points."""
        twin, examples = copy.copy(self), self.with_inputs(x, time)
        twin._function, twin._by_name = smoothed(self, share, *examples), False
        twin._takes = ["time", "inputs"][: len(examples) - 1]
        return twin

    def require_no_condition(self) -> None:
        """Its 1 for true would be taken for "outside", and would have no slope to follow."""
        x = torch.randn(64, self.dim, generator=torch.Generator().manual_seed(0)).double()
        with own_modes(), torch.enable_grad():
            arguments = self.with_inputs(x, x[:, 0].abs())
            value = Part.__call__(self, *(v.clone().requires_grad_() for v in arguments))
        if not value.requires_grad and ((value == 0) | (value == 1)).all():
            raise InputError(
                f"{self.label}: needs a function that is negative inside the set, but got a "
                "comparison. For x[0] <= 1 write x[0] - 1. Write max for and, and min for or."
            )

    def shape(self) -> tuple[int, ...]:
        """Of its result for dim + 2 points."""
        x = torch.full((self.dim + 2, self.dim), 0.5, dtype=torch.float64)
        try:
            return tuple(Part.__call__(self, x).shape)
        except Exception as error:
            raise InputError(
                f"{self.label}: failed on a torch tensor (n, {self.states}): {error}"
            ) from error

    def shaped(self, *tails: tuple[int, ...], found: tuple[int, ...] = ()) -> Self:
        """Itself, if it gives one of these shapes for each point."""
        n, found = self.dim + 2, found or self.shape()
        is_one_number = found == (n,) and math.prod(tails[0]) == 1  # which needs no list
        if found not in [(n, *tail) for tail in tails] and not is_one_number:
            raise InputError(
                f"{self.label}: for {n} points in {self.states} dimensions it must have shape "
                f"{(n, *tails[0])}, but has shape {found}."
            )
        return self


class Channel(Part):
    """The matrix (..., d, m) through which m inputs act. A vector stands for one column."""

    def __init__(self, source: Any, label: str, dim: int, parameters: dict[str, Any]) -> None:
        super().__init__(source, label, dim, parameters)
        shape = self.shape()
        self.is_one_matrix = shape[:1] == (dim,)
        if self.is_one_matrix and self.takes_time:
            raise InputError(
                f"{label}: with a time for each point, it must give a matrix for each point."
            )
        shape = (self.dim + 2, *shape) if self.is_one_matrix else shape
        self.size = shape[2] if len(shape) == 3 else 1
        self.shaped((dim, self.size), (dim,), found=shape)
        self.constant = None
        if self.formula and not (self.formula.uses("x") or self.takes_time):
            self.constant = padded(self.formula.trial_value.reshape(dim, self.size), self.dim, -2)

    def matrix(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if self.is_one_matrix:
            B = self(x.new_zeros(2, self.dim)).to(x).reshape(self.states, self.size)
            return padded(B, self.dim, -2).expand(*x.shape, self.size)
        B = self(x, time).to(x).reshape(*x.shape[:-1], self.states, self.size)
        return padded(B, self.dim, -2)

    def velocity(self, x: Tensor, c: Tensor, time: Tensor | None) -> Tensor:
        """Bc."""
        if self.constant is not None:  # one product serves all points
            return c @ self.constant.to(c).T
        return (self.matrix(x, time) * c[..., None, :]).sum(-1)


class Constraint(Part):
    """Entries (..., k) that must be 0, or at most 0. `names` spell them, for messages."""

    _kind = Relations

    def __init__(
        self, source: Any, label: str, dim: int, parameters: dict[str, Any], usual: Tensor
    ) -> None:
        super().__init__(source, label, dim, parameters, usual)
        size = math.prod(self.shape()[1:])
        self.shaped((size,), ())
        if size > MOST_CONSTRAINTS:
            raise InputError(
                f"{label}: has {size} entries, but may have at most {MOST_CONSTRAINTS}."
            )
        if self.is_code:
            self.require_no_condition()
        default = "==" if label.startswith("terminal_constraint") else "<="
        texts = [label if size == 1 else f"entry {i} of {label}" for i in range(size)]
        signs: list[str | None] = [None] * size
        if isinstance(self.formula, Relations):
            texts, signs = self.formula.texts, self.formula.signs
        entries = list(zip(texts, signs, strict=True))
        self.names = [text if sign else f"{text} {default} 0" for text, sign in entries]
        self.is_equality = [(sign or default) == "==" for sign in signs]

    def __call__(
        self, x: Tensor, time: Tensor | None = None, inputs: Tensor | None = None
    ) -> Tensor:
        return super().__call__(x, time, inputs).reshape(*x.shape[:-1], -1)
