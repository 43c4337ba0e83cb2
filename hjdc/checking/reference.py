"""A reference finds the true u at given points. It serves `error`, `refine` and the check."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.ode import Rows, State


@dataclass
class Found(Rows):
    """Where u is not `known`, the value and gradient are those of ψ."""

    value: Tensor
    gradient: Tensor  # it may be NaN where the value is known
    converged: Tensor  # to the tolerance that was asked for
    known: Tensor  # at least well enough to tell the error of ψ

    def accept(self, rows: Tensor, ends: State, where: Tensor, converged: bool) -> None:
        """Take u and ∇u from the ends of some of the paths to these rows."""
        rows, ends = rows[where], ends.take(where)
        self.value[rows] = ends.action
        self.gradient[rows] = ends.p
        self.converged[rows] = converged
        self.known[rows] = True


class Reference:
    """x is (n, d) and t is (n,). With no `tolerance`, u need only be good enough to score ψ."""

    description: ClassVar[str]  # completes "scored against …"
    failure: ClassVar[str]  # why it may find no u, and what to try then
    usual_tolerance: ClassVar[float] = 1e-8  # of `refine`
    problem: Prepared  # the one whose u it finds

    @property
    def misses_jumps(self) -> bool:
        """Whether its problem has any that it does not follow."""
        return self.problem.jumps

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        """From the locally optimal path that ψ leads to."""
        raise NotImplementedError

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """The best of `own` and a search that does not trust ψ; and where `own` is clearly beaten.

        With `at_kinks`, the search also tries both sides of any kink near each point. By default
        there is no search, which suits a `nearest` that has one of its own.
        """
        return own, t < 0

    def is_in_gap(self, x: Tensor, t: Tensor) -> Tensor:
        """Where no path arrives."""
        return t < 0
