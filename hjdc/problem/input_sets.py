"""The set from which inputs are taken: a box, which may be open on some sides, or an ellipsoid."""

import itertools

import torch
from torch import Tensor


class Box:
    """Inputs (..., m) between the lower and upper `limits` (2, m)."""

    is_round = False

    def __init__(self, limits: Tensor) -> None:
        self.limits, self.size = limits, limits.shape[1]
        self.is_bounded, self.is_unlimited = (
            bool(limits.isfinite().all()),
            bool(limits.isinf().all()),
        )
        self.centre, self.radius = limits.mean(0), (limits[1] - limits[0]) / 2

    def inside(self, z: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        """Inputs strictly within it, from any numbers z. z = 0 gives a middle one.

        An input with an open side lies about a `unit` from its limit, or from 0.
        """
        low, high = self.limits.to(z)
        share = z / (1 + z.square().sum(-1, True)).sqrt() if self.is_round else z.tanh()
        between = (low + high) / 2 + share * (high - low) / 2
        one_sided = (low + unit * z.exp()).where(low.isfinite(), high - unit * z.exp())
        unbounded = one_sided.where(low.isfinite() | high.isfinite(), unit * z)
        return between.where(low.isfinite() & high.isfinite(), unbounded)

    # The rest needs finite limits.

    def at(self, z: Tensor) -> Tensor:
        """The input for z in the cube [−1, 1]^m, or the boundary's if z lies further out."""
        low, high = self.limits.to(z)
        return low.lerp(high, (self.within_unit_set(z) + 1) / 2)

    def within_unit_set(self, z: Tensor) -> Tensor:
        return z.clamp(-1, 1)

    def _farthest_in_unit_set(self, z: Tensor) -> Tensor:
        return z.sign()

    def extreme(self, direction: Tensor) -> Tensor:
        """The input c with the greatest direction·c. It lies midway where it has no effect."""
        centre, radius = self.centre.to(direction), self.radius.to(direction)
        return centre + radius * self._farthest_in_unit_set(radius * direction)

    def corners(self) -> Tensor:
        """Directions (K, m) in the unit cube, whose extreme inputs stand for all such inputs."""
        return self.limits.new_tensor(list(itertools.product((-1, 1), repeat=self.size)))

    @property
    def corner_count(self) -> int:
        return int(2**self.size)

    def corner(self, z: Tensor) -> Tensor:
        """The extreme input in the direction z of the unit cube."""
        return self.extreme(z / self.radius.to(z))

    def spec(self) -> Tensor | dict[str, Tensor]:
        return self.limits


class Ellipsoid(Box):
    """The one that fills the box of its `limits`. With equal radii it is a ball."""

    is_round = True

    def within_unit_set(self, z: Tensor) -> Tensor:
        return z / z.square().sum(-1, True).clamp(min=1).sqrt()

    def _farthest_in_unit_set(self, z: Tensor) -> Tensor:
        return z / (z.square().sum(-1, True) + 1e-300).sqrt()

    def corners(self) -> Tensor:
        """Along the axes, and in a plane along the diagonals too."""
        axes = torch.eye(self.size).to(self.limits)
        diagonals = [super().corners()] if self.size == 2 else []
        return torch.cat([axes, -axes, *diagonals])

    @property
    def corner_count(self) -> int:
        return len(self.corners())

    def spec(self) -> dict[str, Tensor]:
        return {"radius": self.radius, "centre": self.centre}
