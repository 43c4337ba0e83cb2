"""Other coordinates than x for a network to see. A frame takes them in place of its circles."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.functions import Recording, differentiate, trace
from hjdc.model.circles import Circles


@dataclass(kw_only=True)
class Features(Circles):
    """x, and then some `functions` of it, such as the problem's costs.

    Where u is a simple function of those, a network has little left to learn. Nothing is assumed.
    """

    functions: list[Recording]
    examples: Tensor  # points at which they are defined

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_slopes"}

    @functools.cached_property
    def _slopes(self) -> Any:
        """Their values, and then their gradients. Unlike autograd, its record can be exported."""

        def both(x: Tensor) -> tuple[Tensor, ...]:
            pairs = (differentiate(function, x) for function in self.functions)
            return tuple(torch.stack(column, 1) for column in zip(*pairs, strict=True))

        tape = trace(both, self.examples)
        return tape.program([0]), tape.program([1])

    @property
    def features(self) -> int:
        return len(self.functions)

    def lift(self, x: Tensor) -> Tensor:
        return torch.cat([x, *self._slopes[0](x)], -1)

    def lower(self, lifted: Tensor) -> Tensor:
        return lifted[..., : -self.features]

    def chain(self, lifted: Tensor) -> Tensor:
        own = -torch.eye(self.features).to(lifted).expand(len(lifted), -1, -1)
        return torch.cat([*self._slopes[1](self.lower(lifted)), own], -1)

    def pull_back(self, x: Tensor, lifted: Tensor, gradient: Tensor) -> Tensor:
        (slopes,) = self._slopes[1](x)
        return self.lower(gradient) + (gradient[:, -self.features :, None] * slopes).sum(1)


@dataclass(kw_only=True)
class Axes(Circles):
    """The components of x along orthonormal `axes` (d, k)."""

    axes: Tensor

    def lift(self, x: Tensor) -> Tensor:
        return x @ self.axes

    def lower(self, lifted: Tensor) -> Tensor:
        return lifted @ self.axes.T

    def pull_back(self, x: Tensor, lifted: Tensor, gradient: Tensor) -> Tensor:
        return gradient @ self.axes.T


@dataclass(kw_only=True)
class Radius(Circles):
    """The one coordinate √(|x − centre|² + rounding²). Only saved solutions have it, or `Axes`."""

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
