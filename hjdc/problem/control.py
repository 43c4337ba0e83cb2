"""The Hamiltonian of an optimal control problem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.hamiltonian import Hamiltonian, differentiate
from hjdc.problem.promotion import promoting
from hjdc.reading.formula import Formula, constant

Field = Callable[[Tensor], Tensor]


class ControlHamiltonian(Hamiltonian):
    """H = max over c of −p·(f + Bc) − q − ½cᵀRc, where t is the time to go.

    f: (..., d) -> (..., d), B: (..., d) -> (..., d, m), q: (..., d) -> (...).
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
    ) -> None:
        def field(source: Any, label: str) -> Field:
            if callable(source):
                return promoting(source)
            return Formula(source, "x", dim, parameters, label)

        self.f, self._B, self.q = field(f, "f"), field(B, "B"), field(q, "q")
        self._dim = dim
        self.controls = self._count_controls()
        self.R = self._weight(constant(R, "R", dim, parameters))
        self._inverse_R = torch.linalg.inv(self.R)
        self.limits = None if limits is None else self._box(limits, parameters)

    def B(self, x: Tensor) -> Tensor:
        B = self._B(x).to(x)
        if self._is_one_matrix:
            return B.reshape(self._dim, self.controls).expand(*x.shape, self.controls)
        return B.reshape(*x.shape, self.controls)

    def control(self, x: Tensor, p: Tensor) -> Tensor:
        """The optimal control for the costate p."""
        return self._best((p[..., None] * self.B(x)).sum(-2))

    def rates(self, x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """ẋ and the running cost."""
        return self.dynamics(x, c), self.running_cost(x, c)

    def dynamics(self, x: Tensor, c: Tensor) -> Tensor:
        return self.f(x) + (self.B(x) * c[..., None, :]).sum(-1)

    def running_cost(self, x: Tensor, c: Tensor) -> Tensor:
        return self.q(x) + 0.5 * (c @ self.R.to(c) * c).sum(-1)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self._maximum(x, p, self._best)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def best(pB: Tensor) -> Tensor:
            return self._best(pB.detach())  # the maximiser does not enter first derivatives

        H, H_x, H_p = differentiate(lambda x, p: self._maximum(x, p, best), x, p)
        return H, H_x, H_p

    def _maximum(self, x: Tensor, p: Tensor, best: Field) -> Tensor:
        B = self.B(x)
        # One matrix product serves the whole batch when B is constant.
        is_constant = isinstance(self._B, Formula) and not self._B.uses("x") and x.numel() > 0
        pB = p @ B[(0,) * (x.ndim - 1)] if is_constant else (p[..., None] * B).sum(-2)
        c = best(pB)
        return -(p * self.f(x)).sum(-1) - (pB * c).sum(-1) - self.running_cost(x, c)

    def spec(self) -> dict[str, Any] | None:
        f, B, q = self.f, self._B, self.q
        if not (isinstance(f, Formula) and isinstance(B, Formula) and isinstance(q, Formula)):
            return None
        texts = {"f": f.text, "B": B.text, "q": q.text}
        return {**texts, "R": self.R, "limits": self.limits, "parameters": f.parameters}

    def _best(self, pB: Tensor) -> Tensor:
        c = -pB @ self._inverse_R.to(pB)
        return c if self.limits is None else c.clamp(*self.limits.to(c))

    def _count_controls(self) -> int:
        d, n = self._dim, self._dim + 2
        x = torch.full((n, d), 0.5, dtype=torch.float64)
        shapes = {}
        for name, function in (("f", self.f), ("B", self._B), ("q", self.q)):
            try:
                shapes[name] = tuple(function(x).shape)
            except Exception as error:
                raise InputError(f"{name}: failed on a torch tensor (n, {d}): {error}") from error
        self._is_one_matrix = shapes["B"][:1] == (d,)  # whatever the points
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

    def _weight(self, R: Tensor) -> Tensor:
        m = self.controls
        if R.shape in ((), (m,)):
            R = R.expand(m).diag()
        if R.shape != (m, m) or not torch.allclose(R, R.T) or torch.linalg.eigvalsh(R)[0] <= 0:
            raise InputError(
                f"R: needs a positive number, {m} of them, or a positive definite {m}x{m} matrix."
            )
        return R

    def _box(self, limits: Any, parameters: dict[str, Any] | None) -> Tensor:
        if not torch.equal(self.R, self.R.diag().diag()):
            raise InputError("limits: bounds on the control need a diagonal R.")
        advice = f"limits: needs [low, high], each a number or {self.controls} numbers, low < high."
        try:
            low, high = (
                constant(end, "limits", self._dim, parameters).expand(self.controls)
                for end in limits
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(advice) from error
        if (low >= high).any():
            raise InputError(advice)
        return torch.stack([low, high])
