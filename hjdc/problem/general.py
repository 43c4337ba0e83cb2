"""A control problem in full: any dynamics and cost, constraints, and a free final time."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.coefficients import Channel, Coefficient, read_controls
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.controlled import Constraint, Controlled
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.limits import inside, is_ball, read_ball, read_box
from hjdc.problem.system import System
from hjdc.reading.formula import constant, number
from hjdc.reading.names import CONTROL_KEYS, with_names
from hjdc.words import counted

_AFFINE = ("f", "B", "q", "R")


class GeneralControl(Hamiltonian, System):
    """ẋ = F(x, c) at the running cost L(x, c), with c within its limits.

    The `path` constraints hold at all times, and the `ending` ones at the end. If it `is_round`,
    c lies in the ball that fills the box of its limits. Under constraints u has no equation of
    the form u_t + H = 0 alone, and a general H has no closed form, so this one cannot be called.
    """

    limits: Tensor

    def __init__(
        self,
        given: Mapping[str, Any],
        dim: int,
        parameters: dict[str, Any],
        horizon: float,
        discount: Any,
    ) -> None:
        self.dim, self.parts = dim, list[Coefficient]()
        self.discount = number(discount or 0, "discount", parameters)
        if self.discount < 0:
            raise InputError(f"discount: is a rate, and cannot be negative, but got {discount}.")
        self.free_time = given.get("free_time", False)
        if not isinstance(self.free_time, bool):
            raise InputError(f"free_time: needs true or false, but got {self.free_time!r:.40}.")
        self.B = Channel(given["B"], "B", dim, parameters) if "B" in given else None
        self.controls, self.control_names = read_controls(given.get("controls"), self.B)
        self.input_sizes = {"control": self.controls}
        self._parameters = parameters = with_names(parameters, "c", self.control_names)
        if "c" in parameters and not self.control_names and {"dynamics", "cost"} & set(given):
            raise InputError("parameters.c: c is the control. Rename it, or name the controls.")
        self.is_round = is_ball(given.get("limits"))
        self.limits = _limits(given.get("limits"), self.controls, dim, parameters)
        # No two entries are alike, so that a slip in any of them shows in the problem's tests.
        z = 0.5 * torch.arange(1, self.controls + 1, dtype=torch.float64).sin()
        self._usual = inside(self.limits, self.is_round, z)

        self.dynamics = self._controlled(given, "dynamics", (dim,))
        self.f = self._plain(given, "f", (dim,))
        self.parts += [self.B] if self.B else []
        self.cost, self.q = self._controlled(given, "cost", ()), self._plain(given, "q", ())
        self.R = self._weight(given["R"]) if "R" in given else None
        self.path = self._constraints(given, "constraint", self._usual)
        self.ending = [
            *self._constraints(given, "terminal_constraint", self._usual[:0]),
            *self._constraints(given, "target", self._usual[:0]),
        ]
        self.takes_time = any(part.takes_time for part in self.parts)
        if horizon == math.inf:
            self._require_no_end()

    def _plain(self, given: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Any:
        if key not in given:
            return None
        self.parts.append(part := Coefficient(given[key], key, self.dim, self._parameters))
        part.require_shape(shape)
        return part

    def _controlled(self, given: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Any:
        if key not in given:
            return None
        self.parts.append(
            part := Controlled(given[key], key, self.dim, self._parameters, self._usual)
        )
        part.require_shape(shape, *[()] * (shape == (1,)))  # one state needs no list
        return part

    def _constraints(self, given: Mapping[str, Any], key: str, usual: Tensor) -> list[Constraint]:
        if key not in given:
            return []
        sources = {key: given[key]}
        if isinstance(given[key], list | tuple) and any(map(callable, given[key])):
            sources = {f"{key}[{i}]": source for i, source in enumerate(given[key])}
        own = [Constraint(v, k, self.dim, self._parameters, usual) for k, v in sources.items()]
        self.parts += own
        return own

    def _weight(self, source: Any) -> Tensor:
        R, m = constant(source, "R", self.dim, self._parameters), self.controls
        R = R.expand(m).diag() if R.shape in ((), (m,)) else R
        if R.shape != (m, m) or not torch.allclose(R, R.T) or torch.linalg.eigvalsh(R)[0] < -1e-12:
            raise InputError(
                f"R: needs a number that is not negative, {m} of them, or a positive semidefinite "
                f"{m}x{m} matrix."
            )
        return R

    def _require_no_end(self) -> None:
        if self.takes_time:
            raise InputError(
                "horizon: an infinite one needs a problem that does not depend on time. Give a "
                "finite horizon, or make the time a further coordinate whose rate is 1."
            )
        if self.ending and not self.free_time:
            raise InputError(
                f"{self.ending[0].label}: holds at the end, and an infinite horizon has none. Give "
                "a finite horizon, or free_time."
            )

    def velocity(self, x: Tensor, c: Tensor, time: Tensor) -> Tensor:
        if self.B:
            return self.f(x, time) + self.B.velocity(x, c, time)
        return self.dynamics(x, time, c).reshape(x.shape)

    def running_cost(self, x: Tensor, c: Tensor, time: Tensor) -> Tensor:
        if self.cost:
            return self.cost(x, time, c)
        cost = self.q(x, time) if self.q else torch.zeros_like(x[..., 0])
        return cost if self.R is None else cost + 0.5 * (c @ self.R.to(c) * c).sum(-1)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> NoReturn:
        raise InputError("This control problem has no Hamiltonian in closed form.")

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> NoReturn:
        raise InputError("its law is no formula in ∇u. Use --format c, which has it")

    def facts(self) -> dict[str, Any]:
        """What tells it from another problem, besides the values of its functions."""

        def rounded(array: Tensor | None) -> list[str]:
            return [] if array is None else [f"{v:.9g}" for v in array.flatten().tolist()]

        kinds = {part.label: part.is_equality for part in (*self.path, *self.ending)}
        limits = [*rounded(self.limits), self.is_round]
        return {"limits": limits, "R": rounded(self.R), "free_time": self.free_time} | {
            "set of constraints": kinds
        }

    def spec(self) -> dict[str, Any] | None:
        texts = {part.label: part.formula.text for part in self.parts if part.formula}
        if len(texts) < len(self.parts) or not self.parts[0].formula:
            return None
        low, high = self.limits
        ball = {"radius": (high - low) / 2, "centre": (high + low) / 2}
        return texts | {
            "R": self.R,
            "controls": self.control_names or self.controls,
            "limits": ball if self.is_round else self.limits,
            "free_time": self.free_time,
            "parameters": self.parts[0].formula.parameters,
        }


def _limits(source: Any, size: int, dim: int, parameters: dict[str, Any]) -> Tensor:
    if is_ball(source):
        return read_ball(source, "limits", size, parameters)
    source = (None, None) if source is None else source
    return read_box(
        source, "limits", size, f"the problem has {counted(size, 'control')}", dim, parameters
    )


def _require_one_form(given: Mapping[str, Any]) -> None:
    for whole, pieces in (("dynamics", ("f", "B")), ("cost", ("q", "R"))):
        for piece in pieces:
            if whole in given and piece in given:
                raise InputError(
                    f"{piece}: give either {' and '.join(pieces)} or {whole}, not both."
                )
    for piece in () if "dynamics" in given else ("f", "B"):
        if piece not in given:
            raise InputError(f"{piece}: is missing. Give f and B, or dynamics.")


def control_system(
    parts: Mapping[str, Any], dim: int, parameters: dict[str, Any], horizon: float, discount: Any
) -> ControlHamiltonian | GeneralControl:
    """With H in closed form if it is given by f, B, q, R and a box, and nothing else."""
    given = {k: v for k in CONTROL_KEYS if (v := parts.get(k)) is not None and v is not False}
    _require_one_form(given)
    limits = given.get("limits")
    if given.keys() - {*_AFFINE, "controls", "limits"} or is_ball(limits):
        return GeneralControl(given, dim, parameters, horizon, discount)
    for key in ("q", "R"):
        if key not in given:
            raise InputError(f"{key}: is missing. Give q and R, or cost.")
    B = Channel(given["B"], "B", dim, parameters)
    if limits is not None:
        reason = f"B has {counted(B.size, 'column')}"
        box = read_box(limits, "limits", B.size, reason, dim, parameters)
        if box.isinf().all():
            limits = None
        elif box.isinf().any():
            return GeneralControl(given, dim, parameters, horizon, discount)
    pieces = (given[key] for key in _AFFINE)
    H = ControlHamiltonian(*pieces, limits, dim, parameters, horizon, discount)  # type: ignore[call-arg]
    H.control_names = read_controls(given.get("controls"), B)[1]
    return H
