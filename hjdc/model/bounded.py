"""ψ where sets bound u: the target's function plus the windows, held within those bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.model.field import Field
from hjdc.ode import Fitted
from hjdc.problem import Hamiltonian, Sets


@dataclass(kw_only=True)
class BoundedField(Field):
    """The windows hold only u minus the target's function, whose kinks so stay sharp."""

    sets: Sets

    def __post_init__(self) -> None:
        self._rest = self.compiled()

    def for_rollouts(self, problem: Prepared) -> Fitted:
        around, rest = problem.around, self.compiled(is_repeated=True)
        return lambda x, t: tuple(around((0, 1), x, t.expand(len(x)), *rest(x, t)))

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
