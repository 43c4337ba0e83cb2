"""The parts of controlled dynamics ẋ = f(x) + B(x)c, as users give them."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.autodiff import UserFunction, smoothed
from hjdc.errors import InputError
from hjdc.problem.limits import read_box
from hjdc.reading.formula import Formula, count
from hjdc.reading.names import misplaced, read_names
from hjdc.words import counted


class Coefficient:
    """A part of a problem, such as f: a formula or a callable, of x and perhaps of time."""

    is_one_matrix = False  # whatever the points

    def __init__(self, source: Any, label: str, dim: int, parameters: dict[str, Any]) -> None:
        self.label, self._dim, self.formula, self._by_name = label, dim, None, False
        if not callable(source):  # a parameter that is called time keeps its meaning
            variables = ("x",) if "time" in parameters else ("x", "time")
            source = Formula(source, variables, dim, parameters, label)
        if isinstance(source, Formula):
            self.formula, self.takes_time = source, source.uses("time")
        else:
            self.takes_time = self._asks_for_time(source, label)
        self._function: Callable[..., Tensor] = self.formula or UserFunction(source)

    def __call__(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if not self.takes_time:
            return self._function(x)
        time = torch.zeros_like(x[..., 0]) if time is None else time.expand(x.shape[:-1])
        return self._function(x, time=time) if self._by_name else self._function(x, time)

    def smoothed(self, share: float, x: Tensor, time: Tensor) -> Self:
        """With each sign or comparison spread over a share of its range at these points."""
        twin = copy.copy(self)
        twin._function, twin._by_name = smoothed(self, share, x, time), False
        return twin

    def mixed(self, x: Tensor, time: Tensor) -> Tensor:
        """One number (n,) for each point, in which every entry has a part."""
        entries = self(x, time).reshape(len(x), -1)
        return entries @ torch.arange(2, 2 + entries.shape[1]).to(entries).sqrt()

    def shape(self) -> tuple[int, ...]:
        """Of its result for dim + 2 points."""
        x = torch.full((self._dim + 2, self._dim), 0.5, dtype=torch.float64)
        try:
            return tuple(self(x).shape)
        except Exception as error:
            raise InputError(
                f"{self.label}: failed on a torch tensor (n, {self._dim}): {error}"
            ) from error

    def require_shape(self, *tails: tuple[int, ...], found: tuple[int, ...] = ()) -> None:
        """One of `tails` for each point."""
        n, found = self._dim + 2, found or self.shape()
        if found not in [(n, *tail) for tail in tails]:
            raise InputError(
                f"{self.label}: for {n} points in {self._dim} dimensions it must have shape "
                f"{(n, *tails[0])}, but has shape {found}."
            )

    def _asks_for_time(self, function: Callable[..., Tensor], label: str) -> bool:
        """A further argument with a default is a coefficient, unless it is called time."""
        try:
            first, *rest = inspect.signature(
                getattr(function, "forward", function)
            ).parameters.values()
        except (TypeError, ValueError):
            return False
        rest = [a for a in rest if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        names = [a.name for a in rest if a.default is a.empty or a.name == "time"]
        if names and (first.name in ("t", "time") or names not in (["time"], ["t"], ["tau"])):
            hint = misplaced(names[0]) if first.name not in ("t", "time") else None
            raise InputError(
                f"{label}: write it as {label}(x) or {label}(x, time), not "
                f"{label}({', '.join([first.name, *names])}). {hint or ''}".strip()
            )
        self._by_name = any(a.name == "time" and a.kind != a.POSITIONAL_ONLY for a in rest)
        return bool(names)


class Channel(Coefficient):
    """The matrix (..., d, m) through which m inputs act. A vector stands for one column."""

    def __init__(self, source: Any, label: str, dim: int, parameters: dict[str, Any]) -> None:
        super().__init__(source, label, dim, parameters)
        shape = self.shape()
        self.is_one_matrix = shape[:1] == (dim,)
        if self.is_one_matrix and self.takes_time:
            raise InputError(
                f"{label}: with a time for each point, it must give a matrix for each point."
            )
        shape = (dim + 2, *shape) if self.is_one_matrix else shape
        self.size, self._parameters = shape[2] if len(shape) == 3 else 1, parameters
        self.require_shape((dim, self.size), (dim,), found=shape)
        self.constant = None
        if (formula := self.formula) and not (formula.uses("x") or formula.uses("time")):
            self.constant = formula.trial_value.reshape(dim, self.size)

    def matrix(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if self.is_one_matrix:
            B = self(x.new_zeros(2, self._dim)).to(x)
            return B.reshape(self._dim, self.size).expand(*x.shape, self.size)
        return self(x, time).to(x).reshape(*x.shape, self.size)

    def along(self, x: Tensor, p: Tensor, time: Tensor | None) -> Tensor:
        """pᵀB."""
        if self.constant is not None:  # one product serves all points
            return p @ self.constant.to(p)
        return (p[..., None] * self.matrix(x, time)).sum(-2)

    def velocity(self, x: Tensor, c: Tensor, time: Tensor | None) -> Tensor:
        """Bc."""
        if self.constant is not None:
            return c @ self.constant.to(c).T
        return (self.matrix(x, time) * c[..., None, :]).sum(-1)

    def box(self, limits: Any, label: str) -> Tensor:
        """The lower and upper limits (2, m) of its inputs."""
        reason = f"{self.label} has {counted(self.size, 'column')}"
        box = read_box(limits, label, self.size, reason, self._dim, self._parameters)
        if not box.isfinite().all():
            raise InputError(f"{label}: needs finite numbers here, but got {limits!r:.80}.")
        return box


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
    if size > 10_000:
        raise InputError(f"controls: {size} would not fit in memory.")
    return size, names
