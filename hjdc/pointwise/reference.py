"""References."""

from typing import NamedTuple

from torch import Tensor

from hjdc.ode.state import State


class Found(NamedTuple):
    """Where u is not `known`, the value and gradient are the fit's."""

    value: Tensor
    gradient: Tensor
    converged: Tensor  # they belong to a characteristic that starts on g
    known: Tensor  # that, or they belong to the path of least action that a descent found

    def take(self, rows: Tensor | slice) -> "Found":
        return Found(*(tensor[rows] for tensor in self))

    def offer(self, rows: Tensor, other: State, wins: Tensor, converged: bool) -> None:
        rows, other = rows[wins], other.take(wins)
        self.value[rows], self.gradient[rows] = other.action, other.p
        self.converged[rows], self.known[rows] = converged, True
