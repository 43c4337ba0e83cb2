"""Other coordinates than x in which u is simpler. A frame takes them in place of its circles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.model.circles import Circles
from hjdc.ode import State


@dataclass(kw_only=True)
class Axes(Circles):
    """The components of x along orthonormal `axes` (d, k)."""

    axes: Tensor

    @property
    def basis(self) -> Tensor:
        return torch.linalg.qr(self.axes, "complete")[0]

    def lift(self, x: Tensor) -> Tensor:
        return x @ self.axes

    def lower(self, lifted: Tensor) -> Tensor:
        return lifted @ self.axes.T

    def pull_back(self, x: Tensor, lifted: Tensor, gradient: Tensor) -> Tensor:
        return gradient @ self.axes.T

    def lift_state(self, state: State) -> State:
        return State(self.lift(state.x), self.lift(state.p), state.action)


@dataclass(kw_only=True)
class Radius(Circles):
    """The one coordinate √(|x − centre|² + rounding²), which is smooth at the centre too."""

    centre: Tensor
    rounding: float

    def lift(self, x: Tensor) -> Tensor:
        y = x - self.centre
        return ((y * y).sum(-1, keepdim=True) + self.rounding**2).sqrt()

    def lower(self, lifted: Tensor) -> Tensor:
        """A point on the diagonal through the centre."""
        squares = (lifted.square() - self.rounding**2).clamp(min=0)
        return self.centre + (squares / len(self.centre)).sqrt()

    def pull_back(self, x: Tensor, lifted: Tensor, gradient: Tensor) -> Tensor:
        return gradient / lifted * (x - self.centre)

    def lift_state(self, state: State) -> State:
        """With the part of its momentum that points away from the centre."""
        y, lifted = state.x - self.centre, self.lift(state.x)
        slope = lifted * (state.p * y).sum(-1, True) / y.square().sum(-1, True)
        return State(lifted, torch.nan_to_num(slope, 0, 0, 0), state.action)
