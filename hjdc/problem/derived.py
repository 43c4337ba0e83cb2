"""A Hamiltonian whose derivatives are traced once."""

import functools
import math
from collections.abc import Sequence

from torch import Tensor

from hjdc.functions import Replay
from hjdc.problem.hamiltonian import Hamiltonian

ENERGY, H_X, H_P = range(3)


def _has_slopes_outside_its_domain(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor) -> bool:
    """As log p has, whose slope 1/p would let a path go on where H is NaN."""
    try:
        energy, _, H_p = H.derivatives(x, -p, t)
    except Exception:  # a user's H may refuse such points, which is as good
        return False
    return bool((energy.isnan() & H_p.isfinite().all(-1)).any())


def _within_domain(
    H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    energy, H_x, H_p = H.derivatives(x, p, t)
    is_inside = (energy == energy)[..., None]
    return energy, H_x.where(is_inside, math.nan), H_p.where(is_inside, math.nan)


class Derived(Hamiltonian):
    """H, traced at the x, p and t of `examples`. `breaks` are times that no step should pass."""

    def __init__(self, original: Hamiltonian, *examples: Tensor) -> None:
        derivatives = original.derivatives
        if examples and _has_slopes_outside_its_domain(original, *examples):
            derivatives = functools.partial(_within_domain, original)
        self.original, self.only = original, Replay("H", derivatives, *examples)
        self.breaks: Sequence[float] = ()
        # Only a traced function is sure to keep no state, and so may run in several threads.
        self.is_traced = self.only.tape is not None
        self.may_use_time = self.only.tape is None or self.only.tape.uses(2)

    @classmethod
    def of(cls, H: Hamiltonian) -> "Derived":
        """H itself if it is derived, and otherwise as it is."""
        return H if isinstance(H, cls) else cls(H)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self.original(x, p, t)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        H, H_x, H_p = self.only((ENERGY, H_X, H_P), x, p, t)
        return H, H_x, H_p
