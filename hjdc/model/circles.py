"""Periodic coordinates as points on circles, so that any function of them is exactly periodic."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc.ode import State


@dataclass
class Circles:
    """A lifted point (..., d + k) holds the other coordinates, then k cosines, then k sines.

    A circle's length is its period, so that distances and gradients keep their units.
    """

    indices: list[int] = field(default_factory=list)
    periods: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, periodic: dict[int, float]) -> "Circles":
        return cls(list(periodic), list(periodic.values()))

    @property
    def features(self) -> int:
        """The number of last coordinates that are functions of the others."""
        return 0

    def chain(self, lifted: Tensor) -> Tensor:
        """(n, features, ·): each one's gradient in the others, and −1 in itself."""
        return lifted[:, None][:, :0]

    def order(self, dim: int) -> list[int]:
        """The coordinates, with the periodic ones last."""
        return [i for i in range(dim) if i not in self.indices] + self.indices

    def _radii(self, like: Tensor) -> Tensor:
        return like.new_tensor([period / (2 * math.pi) for period in self.periods])

    def _split(self, lifted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        k = len(self.indices)
        return lifted[..., : -2 * k], lifted[..., -2 * k : -k], lifted[..., -k:]

    def _in_order(self, plain: Tensor, periodic: Tensor) -> Tensor:
        order = self.order(plain.shape[-1] + periodic.shape[-1])
        return _picked(
            torch.cat([plain, periodic], -1), [order.index(i) for i in range(len(order))]
        )

    def lift(self, x: Tensor) -> Tensor:
        if not (k := len(self.indices)):
            return x
        x, radii = _picked(x, self.order(x.shape[-1])), self._radii(x)
        angles = x[..., -k:] / radii
        return torch.cat([x[..., :-k], radii * angles.cos(), radii * angles.sin()], -1)

    def lower(self, lifted: Tensor) -> Tensor:
        if not self.indices:
            return lifted
        plain, cos, sin = self._split(lifted)
        return self._in_order(plain, sin.atan2(cos) * self._radii(lifted))

    def pull_back(self, x: Tensor, lifted: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in the lifted coordinates, as one in x."""
        if not self.indices:
            return gradient
        (_, cos, sin), (plain, by_cos, by_sin) = self._split(lifted), self._split(gradient)
        return self._in_order(plain, (cos * by_sin - sin * by_cos) / self._radii(lifted))

    def lift_state(self, state: State) -> State:
        """Its momentum lies along the circles."""
        if not (k := len(self.indices)):
            return state
        x, p = self.lift(state.x), state.p[..., self.order(state.p.shape[-1])]
        cos, sin = self.normals(x).chunk(2, -1)
        p = torch.cat([p[..., :-k], -sin * p[..., -k:], cos * p[..., -k:]], -1)
        return State(x, p, state.action)

    def normals(self, lifted: Tensor) -> Tensor:
        """(..., 2k): the cosines and the sines."""
        first = lifted.shape[-1] - 2 * len(self.indices)
        return lifted[..., first:] / self._radii(lifted).repeat(2)

    def evened(self, sizes: Tensor) -> Tensor:
        """With one size for both coordinates of a circle."""
        if not self.indices:
            return sizes
        plain, cos, sin = self._split(sizes)
        return torch.cat([plain, (cos + sin) / 2, (cos + sin) / 2], -1)


def _picked(x: Tensor, order: list[int]) -> Tensor:
    """The periodic coordinates often come last as it is, and then need no copy."""
    return x if order == sorted(order) else x[..., order]


def tangential(vectors: Tensor, normals: Tensor) -> Tensor:
    """Lifted vectors without their parts across the circles, on which ∇ψ does not depend."""
    if not (size := normals.shape[-1]):
        return vectors
    first, second = (vectors[..., -size:] * normals).chunk(2, -1)
    across = torch.cat([first + second] * 2, -1) * normals
    return torch.cat([vectors[..., :-size], vectors[..., -size:] - across], -1)
