"""What users ask of ψ itself, in NumPy or in torch: its values, and how far to trust them."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.modes import own_modes
from hjdc.base.workers import sharing_cores
from hjdc.checking import Answer, Law, Truth
from hjdc.model import Single, arrival_times
from hjdc.problem import Problem, all_names
from hjdc.solution.arguments import Export, checked, one_point, parameter_values
from hjdc.solution.signature import Signature
from hjdc.solution.solved import Solved

log = logging.getLogger(__name__)
_singles: WeakKeyDictionary[object, Single] = WeakKeyDictionary()  # which cannot be pickled


@dataclass
class Error:
    """Estimates of |ψ − u| and |∇ψ − ∇u|. They are infinite where u could not be found."""

    value: Any
    gradient: Any


@dataclass
class Refined:
    """u and ∇u by shooting. Where `converged` is false, they are the best estimate at hand."""

    value: Any
    gradient: Any
    converged: Any


@contextmanager
def working() -> Iterator[None]:
    """On all cores, and with no graph."""
    with own_modes(), torch.no_grad(), sharing_cores():
        yield


class Queries:
    def __init__(
        self,
        field: Answer,
        problem: Problem | None,
        kind: str,
        caustic_time: float | None,
        info: dict[str, Any],
    ) -> None:
        self._field, self._signature = field, None
        self.problem, self.kind, self.caustic_time, self.info = problem, kind, caustic_time, info
        self.T: float = field.horizon
        self.dim: int = field.states
        # The coordinates (1 or n, k) that follow a query's x. A family has none until `at`.
        self._values = (
            None if field.ranges else torch.zeros(1, 0, dtype=torch.float64, device="cpu")
        )

    _signature: Signature | None  # a loaded solution may have it, and no problem

    @property
    def problem(self) -> Problem | None:
        """As it was given. The solution works on a copy, which later changes do not reach."""
        return self._given

    @problem.setter
    def problem(self, problem: Problem | None) -> None:
        with own_modes():
            self._given = problem
            self._solved = Solved(self._field, problem) if problem else None
        if self._solved:
            self._field, self._signature = self._solved.field, self._solved.signature

    @own_modes()
    def at(self, /, **values: Any) -> Self:
        """The member of a family with these parameters. Each may have a value for each point."""
        member = copy.copy(self)
        member._values = parameter_values(values, self._field.ranges)
        if self._field.is_out_of_range(member._values).any():
            ranges = "; ".join(f"{name} from {a} to {b}" for name, a, b in self._field.ranges)
            log.warning("A parameter lies outside what was solved for: %s.", ranges)
        return member

    def _joint(self) -> Self:
        """Its x has all coordinates: the states, and then any parameters."""
        joint = copy.copy(self)
        joint.dim, joint._values = len(self._field.frame.rest), torch.zeros(1, 0).double().cpu()
        return joint

    @property
    def _names(self) -> list[str]:
        """Of all coordinates, if any has one."""
        states = self.problem.states if self.problem else ()
        return all_names(states, len(self._field.frame.rest), self._field.ranges)

    @property
    def _parameters(self) -> Tensor:
        return parameter_values({}, self._field.ranges) if self._values is None else self._values

    def value(self, x: Any, t: Any = None) -> Any:
        """u, of shape (n,)."""
        return self._fitted(x, t, 0)

    def gradient(self, x: Any, t: Any = None) -> Any:
        """∇u, of shape (n, d)."""
        return self._fitted(x, t, 1)

    @working()
    def arrival(self, x: Any) -> Any:
        """The least t (n,) at which value(x, t) ≤ 0, or inf if none up to T. Not differentiable."""
        if not self._field.needs_time:
            raise InputError("arrival needs a u that changes with t, and this one does not.")
        points, _, export = self._detached(x, 0.0)
        return export(arrival_times(self._psi, points))

    @own_modes()
    def residual(self, x: Any, t: Any = None) -> Any:
        """By how much ψ fails its equation, of shape (n,). Mostly |∇(ψ_t + ρψ + H(x, ∇ψ))|."""
        self._require("residual")
        points, times, export = self._arguments(x, t)
        with sharing_cores():
            return export(self._law("residual").residual(points, times))

    @own_modes()
    def extrapolates(self, x: Any, t: Any = None) -> Any:
        """True (n,) where the fit means little: far from its labels, or where no path goes."""
        points, times, export = self._detached(x, t)
        is_far = self._field.extrapolates(points, times) | self._field.is_out_of_range(points)
        if self._field.has_constraints and self.problem:
            is_far |= self._law("extrapolates").finds_no_way(points, times)
        elif self._field.has_constraints:
            log.warning(
                "Infeasible points are not flagged: that needs hjdc.load(folder, problem=)."
            )
        if self.info.get("has_gaps") and self.problem and (rows := ~is_far).any():
            # In many dimensions, a gap is narrower than the distance between two particles.
            with working():
                reference = self._truth("extrapolates").reference
                is_far[rows] = reference.is_in_gap(points[rows], times[rows])
        return export(is_far)

    @working()
    def error(self, x: Any, t: Any = None) -> Error:
        """How far ψ is from u at these points, each (n,). Not differentiable.

        Past a caustic a mean solution has no u to be held against, and the error is infinite.
        """
        points, times, export = self._detached(x, t)
        return Error(*map(export, self._truth("error").error(points, times)))

    @working()
    def refine(self, x: Any, t: Any = None, tolerance: float | None = None) -> Refined:
        """Shoot, from the network's guess, for the characteristic that reaches (x, t).

        Past a caustic several do. A mean solution gives the one that its guess leads to; a
        viscosity solution searches widely for the least action. With noise it is a mean over sample
        paths. The tolerance is 1e-8 unless given, or with noise 1e-3. Not differentiable.
        """
        if tolerance is not None and not 0 < tolerance < 1:
            raise InputError(f"tolerance: must be between 0 and 1, but got {tolerance}.")
        (points, times, export), truth = self._detached(x, t), self._truth("refine")
        found = truth(points, times, tolerance or truth.reference.usual_tolerance)
        gradient = found.gradient
        if gradient.isnan().any():
            gradient = gradient.where(~gradient.isnan(), self._field.gradient(points, times))
        return Refined(*map(export, (found.value, gradient[:, : self.dim], found.converged)))

    def _require(self, purpose: str, names: Iterable[str] | None = None) -> Solved:
        """`names` are those of the functions that are needed, if not all are."""
        if self._solved is None:
            raise InputError(
                f"{purpose} needs H and g, but they were Python functions that could not be saved. "
                "Give them again: hjdc.load(folder, problem=problem)."
            )
        if name := self._solved.changed(names):
            raise InputError(
                f"{purpose} needs {name} as it was solved, but it has changed. It reads something "
                "that hjdc cannot copy, such as an attribute of a module or a class. Set that "
                "back, or solve anew."
            )
        return self._solved

    def _truth(self, purpose: str) -> Truth:
        solved, info = self._require(purpose), self.info
        # A solution that was saved without a check may be beaten too.
        searches = self._field.has_kinks or bool(info.get("beaten", True))
        known = (searches, info.get("gradient_error"), info.get("value_error"))
        parts = (self._field, self.kind, self.caustic_time, *known)
        return solved.tool("truth", lambda: Truth(solved.prepared, *parts))

    def _law(self, purpose: str) -> Law:
        solved = self._require(purpose, ())
        law = solved.tool("law", lambda: self._field.law(self._require(purpose).problem))
        self._require(purpose, law.reads)
        return law

    @property
    def _psi(self) -> Answer:
        """The field, unless a function of the problem that it is made of has changed."""
        if self._solved and not self._field.is_plain:
            self._require(
                "the value", ("target", "obstacle", "g") if self._field.transform else None
            )
        return self._field

    def _time(self, t: Any, default: float) -> Any:
        return default if t is None and not self._field.needs_time else t

    def _arguments(self, x: Any, t: Any) -> tuple[Tensor, Tensor, Export]:
        end = self._field.frame.end
        space = (self.dim, self.T, self._field.device, self._parameters)
        points, times, export = checked(x, self._time(t, end), *space)
        return points, times if math.inf > self.T else torch.full_like(times, end), export

    def _one_point(self, x: Any, t: Any) -> tuple[np.ndarray, float, Callable[[Any], Any]] | None:
        return one_point(x, t, self.dim, self.T, self._parameters)

    def _detached(self, x: Any, t: Any) -> tuple[Tensor, Tensor, Export]:
        """With a time for each point."""
        points, times, export = self._arguments(x, t)
        return points.detach(), times.detach().expand(len(points)), export

    def _fitted(self, x: Any, t: Any, part: int) -> Any:
        """ψ or ∇ψ."""
        field, t = self._field, self._time(t, self._field.frame.end)
        if field.is_plain and (one := self._one_point(x, t)):
            if (single := _singles.get(owner := self._solved or self)) is None:
                single = _singles[owner] = Single(field)
            point, time, export = one
            found: Any = single(point, min(time, field.frame.end))[part]
            return export(found[: self.dim] if part else found)
        with own_modes():
            points, times, export = self._arguments(x, t)
            found = self._psi(points, times)[part]
            return export(found[:, : self.dim] if part else found)
