"""The Hamiltonian of an optimal control problem."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.errors import InputError
from hjdc.problem.coefficients import Channel, Coefficient
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.system import System
from hjdc.reading.formula import constant, number


class ControlHamiltonian(Hamiltonian, System):
    """H = max over c of −p·(f + Bc) − q − ½cᵀRc, at the physical time `horizon` − t.

    f: (..., d) -> (..., d), B: (..., d) -> (..., d, m), q: (..., d) -> (...). The equation is
    u_t + discount·u + H = 0.
    """

    is_round = False  # whether c lies in the ball that fills the box of its limits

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
        self.f = Coefficient(f, "f", dim, parameters or {})
        self.B = Channel(B, "B", dim, parameters or {})
        self.q = Coefficient(q, "q", dim, parameters or {})
        self.parts = [self.f, self.B, self.q]
        self.takes_time = any(part.takes_time for part in self.parts)
        if self.takes_time and horizon == math.inf:
            raise InputError(
                "horizon: an infinite one needs f, B and q that do not depend on time. Give a "
                "finite horizon, or make the time a further coordinate whose rate is 1."
            )
        self.dim, self._horizon = dim, horizon
        self.discount = number(discount or 0, "discount", parameters)
        if self.discount < 0:
            raise InputError(f"discount: is a rate, and cannot be negative, but got {discount}.")
        self.f.require_shape((dim,))
        self.q.require_shape(())
        self.controls = self.B.size
        self.input_sizes = {"control": self.controls}
        self.R = self._weight(constant(R, "R", dim, parameters), limits is not None)
        if limits is not None and not torch.equal(self.R, self.R.diag().diag()):
            raise InputError("limits: bounds on the control need a diagonal R.")
        self.limits = None if limits is None else self.B.box(limits, "limits")
        self._weigh(self.R)

    def regularised(self, cost: float) -> "ControlHamiltonian":
        """With this running cost for each free control at its further limit."""
        assert self.limits is not None
        twin = copy.copy(self)
        twin._weigh(self.R + (2 * cost * self._is_free / self.limits.square().amax(0)).diag())
        return twin

    def with_parts(self, f: Coefficient, B: Coefficient, q: Coefficient) -> "ControlHamiltonian":
        assert isinstance(B, Channel)
        twin = copy.copy(self)
        twin.f, twin.B, twin.q, twin.parts = f, B, q, [f, B, q]
        return twin

    def _weigh(self, R: Tensor) -> None:
        self.R, self._is_free = R, R.diag() == 0
        self.has_free_controls = bool(self._is_free.any())
        self._inverse_R = torch.linalg.inv(self.R + self._is_free.diag())

    def control(self, x: Tensor, p: Tensor, time: Tensor | None = None) -> Tensor:
        """The optimal control for the costate p."""
        return self.best(self.B.along(x, p, time))

    inputs = control

    def velocity(self, x: Tensor, c: Tensor, time: Tensor | None = None) -> Tensor:
        return self.f(x, time) + self.B.velocity(x, c, time)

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
        c = best(pB := self.B.along(x, p, time))
        return -(p * self.f(x, time)).sum(-1) - (pB * c).sum(-1) - self.running_cost(x, c, time)

    def spec(self) -> dict[str, Any] | None:
        f, B, q = self.f.formula, self.B.formula, self.q.formula
        if not (f and B and q):
            return None
        texts = {"f": f.text, "B": B.text, "q": q.text}
        rest = {"R": self.R, "limits": self.limits, "parameters": f.parameters}
        return texts | rest | ({"controls": self.control_names} if self.control_names else {})

    def best(self, pB: Tensor) -> Tensor:
        """The control that minimises pB·c + ½cᵀRc."""
        c = -pB @ self._inverse_R.to(pB)
        if self.limits is None:
            return c
        low, high = self.limits.to(c)
        if self.has_free_controls:
            c = (c.sign() * high.maximum(-low)).where(self._is_free.to(c.device), c)
        return c.clamp(low, high)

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
