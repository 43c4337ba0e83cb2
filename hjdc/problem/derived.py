"""A Hamiltonian whose derivatives are traced once."""

from collections.abc import Sequence

from torch import Tensor

from hjdc.autodiff import Replay
from hjdc.problem.hamiltonian import Hamiltonian

ENERGY, H_X, H_P = range(3)


class Derived(Hamiltonian):
    """H, traced at the x, p and t of `examples`. `breaks` are times that no step should pass."""

    def __init__(self, original: Hamiltonian, *examples: Tensor) -> None:
        self.original, self.only = original, Replay("H", original.derivatives, *examples)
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
