"""The Hamiltonian of an optimal control problem."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.hamiltonian import Hamiltonian, differentiate
from hjdc.problem.promotion import promoting
from hjdc.reading.formula import Formula, constant, number
from hjdc.reading.names import misplaced


class Coefficient:
    """f, B or q: a formula or a callable, of x and perhaps of the physical time."""

    def __init__(self, source: Any, label: str, dim: int, parameters: dict[str, Any]) -> None:
        self.formula, self._by_name = None, False
        if not callable(source):  # a parameter that is called time keeps its meaning
            variables = ("x",) if "time" in parameters else ("x", "time")
            source = Formula(source, variables, dim, parameters, label)
        if isinstance(source, Formula):
            self.formula, self.takes_time = source, source.uses("time")
        else:
            self.takes_time = self._asks_for_time(source, label)
        self._function: Callable[..., Tensor] = self.formula or promoting(source)

    def __call__(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if not self.takes_time:
            return self._function(x)
        time = torch.zeros_like(x[..., 0]) if time is None else time.expand(x.shape[:-1])
        return self._function(x, time=time) if self._by_name else self._function(x, time)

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


class ControlHamiltonian(Hamiltonian):
    """H = max over c of −p·(f + Bc) − q − ½cᵀRc, at the physical time `horizon` − t.

    f: (..., d) -> (..., d), B: (..., d) -> (..., d, m), q: (..., d) -> (...). The equation is
    u_t + discount·u + H = 0.
    """

    def __init__(
        self,
        f: Any,
        B: Any,
        q: Any,
        R: Any,
        limits: Any,
        dim: int,
        parameters: dict[str, Any] | None = None,
        horizon: float = 0.0,
        discount: Any = 0.0,
    ) -> None:
        parts = zip((f, B, q), "fBq", strict=True)
        self.f, self._B, self.q = (Coefficient(*part, dim, parameters or {}) for part in parts)
        self.takes_time = any(part.takes_time for part in (self.f, self._B, self.q))
        if self.takes_time and horizon == math.inf:
            raise InputError(
                "horizon: an infinite one needs f, B and q that do not depend on time. Give a "
                "finite horizon, or make the time a further coordinate whose rate is 1."
            )
        self.dim, self._horizon = dim, horizon
        self.discount = number(discount or 0, "discount", parameters)
        if self.discount < 0:
            raise InputError(f"discount: is a rate, and cannot be negative, but got {discount}.")
        self.controls = self._count_controls()
        self.constant_B = None
        if (formula := self._B.formula) and not (formula.uses("x") or formula.uses("time")):
            self.constant_B = formula.trial_value.reshape(dim, self.controls)
        self.R = self._weight(constant(R, "R", dim, parameters), limits is not None)
        self.limits = None if limits is None else self._box(limits, parameters)
        self._weigh(self.R)

    def priced(self, cost: float) -> "ControlHamiltonian":
        """With this running cost for each free control at its further limit."""
        assert self.limits is not None
        twin = copy.copy(self)
        twin._weigh(self.R + (2 * cost * self._is_free / self.limits.square().amax(0)).diag())
        return twin

    def _weigh(self, R: Tensor) -> None:
        self.R, self._is_free = R, R.diag() == 0
        self.has_free_controls = bool(self._is_free.any())
        self._inverse_R = torch.linalg.inv(self.R + self._is_free.diag())

    def B(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        B = self._B(x, time).to(x)
        if self._is_one_matrix:
            return B.reshape(self.dim, self.controls).expand(*x.shape, self.controls)
        return B.reshape(*x.shape, self.controls)

    def control(self, x: Tensor, p: Tensor, time: Tensor | None = None) -> Tensor:
        """The optimal control for the costate p."""
        return self.best(self.along_B(x, p, time))

    def rates(self, x: Tensor, c: Tensor, time: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """ẋ and the running cost."""
        return self.dynamics(x, c, time), self.running_cost(x, c, time)

    def dynamics(self, x: Tensor, c: Tensor, time: Tensor | None = None) -> Tensor:
        return self.f(x, time) + (self.B(x, time) * c[..., None, :]).sum(-1)

    def running_cost(self, x: Tensor, c: Tensor, time: Tensor | None = None) -> Tensor:
        return self.q(x, time) + 0.5 * (c @ self.R.to(c) * c).sum(-1)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self._maximum(x, p, t, self.best)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def best(pB: Tensor) -> Tensor:
            return self.best(pB.detach())  # the maximiser does not enter first derivatives

        H, H_x, H_p = differentiate(lambda x, p: self._maximum(x, p, t, best), x, p)
        return H, H_x, H_p

    def _maximum(self, x: Tensor, p: Tensor, t: Tensor, best: Callable[[Tensor], Tensor]) -> Tensor:
        time = self._horizon - t if self.takes_time else None
        c = best(pB := self.along_B(x, p, time))
        return -(p * self.f(x, time)).sum(-1) - (pB * c).sum(-1) - self.running_cost(x, c, time)

    def along_B(self, x: Tensor, p: Tensor, time: Tensor | None) -> Tensor:
        if self.constant_B is not None:  # one product serves all points
            return p @ self.constant_B.to(p)
        return (p[..., None] * self.B(x, time)).sum(-2)

    def spec(self) -> dict[str, Any] | None:
        f, B, q = self.f.formula, self._B.formula, self.q.formula
        if not (f and B and q):
            return None
        texts = {"f": f.text, "B": B.text, "q": q.text}
        return {**texts, "R": self.R, "limits": self.limits, "parameters": f.parameters}

    def best(self, pB: Tensor) -> Tensor:
        """The control that minimises pB·c + ½cᵀRc."""
        c = -pB @ self._inverse_R.to(pB)
        if self.limits is None:
            return c
        low, high = self.limits.to(c)
        if self.has_free_controls:
            c = c + self._is_free.to(c) * (c.sign() * high.maximum(-low) - c)
        return c.clamp(low, high)

    def _count_controls(self) -> int:
        d, n = self.dim, self.dim + 2
        x = torch.full((n, d), 0.5, dtype=torch.float64)
        shapes = {}
        for name, function in (("f", self.f), ("B", self._B), ("q", self.q)):
            try:
                shapes[name] = tuple(function(x).shape)
            except Exception as error:
                raise InputError(f"{name}: failed on a torch tensor (n, {d}): {error}") from error
        self._is_one_matrix = shapes["B"][:1] == (d,)  # whatever the points
        if self._is_one_matrix and self._B.takes_time:
            raise InputError("B: with a time for each point, it must give a matrix for each point.")
        if self._is_one_matrix:
            shapes["B"] = (n, *shapes["B"])
        controls = shapes["B"][2] if len(shapes["B"]) == 3 else 1
        wanted: dict[str, list[tuple[int, ...]]] = {
            "f": [(n, d)],
            "B": [(n, d, controls), (n, d)],
            "q": [(n,)],
        }
        for name, allowed in wanted.items():
            if shapes[name] not in allowed:
                raise InputError(
                    f"{name}: for {n} points in {d} dimensions it must have shape {allowed[0]}, "
                    f"but has shape {shapes[name]}."
                )
        return controls

    def _weight(self, R: Tensor, has_limits: bool) -> Tensor:
        m = self.controls
        if R.shape in ((), (m,)):
            R = R.expand(m).diag()
        if R.shape == (m, m) and torch.equal(R, R.diag().diag()) and R.diag().min() == 0:
            if not has_limits:
                raise InputError("R: a control that costs nothing needs limits: [low, high].")
        elif R.shape != (m, m) or not torch.allclose(R, R.T) or torch.linalg.eigvalsh(R)[0] <= 0:
            raise InputError(
                f"R: needs a positive number, {m} of them, or a positive definite {m}x{m} matrix. "
                "With limits, zeros are allowed too."
            )
        return R

    def _box(self, limits: Any, parameters: dict[str, Any] | None) -> Tensor:
        if not torch.equal(self.R, self.R.diag().diag()):
            raise InputError("limits: bounds on the control need a diagonal R.")
        advice = f"limits: needs [low, high], each a number or {self.controls} numbers, low < high."
        try:
            low, high = (
                constant(end, "limits", self.dim, parameters).expand(self.controls)
                for end in limits
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(advice) from error
        if (low >= high).any():
            raise InputError(advice)
        return torch.stack([low, high])
