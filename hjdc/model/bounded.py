"""ψ of a reach problem: the target's function plus the windows, held within the bounds of u."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.model.field import Field
from hjdc.model.networks.local import as_terms
from hjdc.problem.game import Sets
from hjdc.problem.hamiltonian import Hamiltonian


@dataclass
class BoundedField(Field):
    """The windows hold only what play adds to the target's function, whose kinks so stay sharp.

    `step` is the longest for which a play holds its inputs.
    """

    sets: Sets
    step: float

    def __post_init__(self) -> None:
        # Plays look at ψ millions of times, and C evaluates a sum of terms twice as fast as torch.
        self._rest = Field([replace(w, network=as_terms(w.network)) for w in self.windows])

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        return self.sets.around(x, t, *self._rest(x, t))

    def may_have_kinks(self, kind: str) -> bool:
        return True

    def residual(self, H: Hamiltonian, x: Tensor, t: Tensor, discount: float = 0.0) -> Tensor:
        """|ψ_t + H(x, ∇ψ)|, or the distance to a bound that stands in the way of that change."""
        with torch.enable_grad():
            x, t = x.detach(), t.detach().expand(len(x)).clone().requires_grad_()
            value, gradient = self(x, t)
            (rate,) = torch.autograd.grad(value.sum(), t, materialize_grads=True)
        value, t = value.detach(), t.detach()
        wanted = value - rate - H(x, gradient.detach(), t)
        return (self.sets.clamped(wanted, x, self.sets.horizon - t) - value).abs().detach()
