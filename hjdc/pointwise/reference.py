"""A reference finds the true u at given points. It serves `error`, `refine` and the check."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.ode import Fitted, State

if TYPE_CHECKING:
    from hjdc.pointwise.closed_loop import ClosedLoop


class Found(NamedTuple):
    """Where u is not `known`, the value and gradient are those of ψ."""

    value: Tensor
    gradient: Tensor  # it may be NaN where the value is known
    converged: Tensor  # to the tolerance that was asked for
    known: Tensor  # at least well enough to tell the error of ψ

    def take(self, rows: Tensor | slice) -> "Found":
        return Found(*(tensor[rows] for tensor in self))

    def clone(self) -> "Found":
        return Found(*(tensor.clone() for tensor in self))

    def put(self, rows: Tensor, other: "Found") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def accept(self, rows: Tensor, ends: State, where: Tensor, converged: bool) -> None:
        """Take u and ∇u from the ends of some of the paths to these rows."""
        rows, ends = rows[where], ends.take(where)
        self.value[rows] = ends.action
        self.gradient[rows] = ends.p
        self.converged[rows] = converged
        self.known[rows] = True


class Approximation(Protocol):
    """What a reference may ask of ψ. `model.Field` documents each."""

    has_kinks: bool
    step: float | None
    lookahead: float

    @property
    def terms(self) -> int: ...

    @property
    def floor(self) -> float | None: ...

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]: ...

    def in_float64(self) -> Fitted: ...

    def for_rollouts(self, problem: Prepared) -> Fitted: ...

    def closed_loop(self, problem: Prepared) -> "ClosedLoop": ...


class Reference(Protocol):
    """x is (n, d) and t is (n,). With no `tolerance`, u need only be good enough to score ψ."""

    description: str  # completes "scored against …"
    failure: str  # why it may find no u, and what to try then
    uses_rollouts: bool  # then a point costs many evaluations of ψ

    def __init__(self, problem: Prepared, fit: Approximation, accuracy: float) -> None:
        """Paths of this relative `accuracy` are good enough to tell the error of the fit."""

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        """From the locally optimal path that ψ leads to."""

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """The best of `own` and a search that does not trust ψ; and where `own` is clearly beaten.

        With `at_kinks`, the search also tries both sides of any kink near each point.
        """
