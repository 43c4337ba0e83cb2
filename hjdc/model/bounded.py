"""ψ where sets bound u: the target's function plus the windows, held within those bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.model.field import Field
from hjdc.problem import Hamiltonian, Sets


@dataclass(kw_only=True)
class BoundedField(Field):
    """The windows hold only u minus the target's function, whose kinks so stay sharp."""

    sets: Sets

    def __post_init__(self) -> None:
        self._rest = super().compiled()

    def compiled(self) -> Field:
        return self

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        return self.sets.around(x, t, *self._rest(x, t))

    def residual(self, H: Hamiltonian, x: Tensor, t: Tensor, discount: float = 0.0) -> Tensor:
        """|ψ_t + H(x, ∇ψ)|, or the distance to a bound that stands in the way of that change."""
        with torch.enable_grad():
            x, t = x.detach(), t.detach().expand(len(x)).clone().requires_grad_()
            value, gradient = self(x, t)
            (rate,) = torch.autograd.grad(value.sum(), t, materialize_grads=True)
        value, t = value.detach(), t.detach()
        wanted = value - rate - H(x, gradient.detach(), t)
        return (self.sets.clamped(wanted, x, self.sets.horizon - t) - value).abs().detach()
