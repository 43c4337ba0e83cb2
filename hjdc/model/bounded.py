"""ψ where u has known bounds: the windows, seen through a `Transform`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.model.compiled_window import compiled_windows
from hjdc.model.field import Field
from hjdc.ode import Fitted
from hjdc.problem import Hamiltonian, Transform


@dataclass(kw_only=True)
class BoundedField(Field):
    transform: Transform

    def __post_init__(self) -> None:
        self._rest = Field(compiled_windows(self.windows))

    @property
    def floor(self) -> float | None:
        return self.transform.floor

    def steering(self) -> "BoundedField":
        """It goes on below the floor, where its slope still shows a policy the way."""
        return replace(self, transform=replace(self.transform, floor=None))

    def for_rollouts(self, problem: Prepared) -> Fitted:
        around = problem.around(replace(self.transform, floor=None))
        rest = Field(compiled_windows(self.windows, is_repeated=True))
        return lambda x, t: tuple(around((0, 1), x, t.expand(len(x)), *rest(x, t)))

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        return self.transform.around(x, t, *self._rest(x, t))

    def residual(self, H: Hamiltonian, x: Tensor, t: Tensor, discount: float = 0.0) -> Tensor:
        """With sets: |ψ_t + H(x, ∇ψ)|, or the distance to a bound that stands in the way."""
        if not (sets := self.transform.sets):
            return super().residual(H, x, t, discount)
        with torch.enable_grad():
            x, t = x.detach(), t.detach().expand(len(x)).clone().requires_grad_()
            value, gradient = self(x, t)
            (rate,) = torch.autograd.grad(value.sum(), t, materialize_grads=True)
        value, t = value.detach(), t.detach()
        wanted = value - rate - H(x, gradient.detach(), t)
        return (sets.clamped(wanted, x, sets.horizon - t) - value).abs().detach()
