"""The set from which inputs are taken: a box, which may be open on some sides, or an ellipsoid."""

import itertools

import torch
from torch import Tensor

_BISECTIONS = 36  # of a multiplier's logarithm, which leave ten digits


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

    def nearest(self, own: Tensor, gains: Tensor, needed: Tensor) -> Tensor:
        """The input c (n, m) nearest to `own` with gains·c ≥ `needed`, or else the most gaining.

        `own` is first brought within the box. From there c moves along `gains`, and each input
        stops at its limit, so the gain is concave and piecewise linear in the distance. Newton's
        method then passes a corner in each step.
        """
        low, high = self.limits.to(own)
        best, c = high.where(gains > 0, low), own.clamp(low, high)
        for _ in range(self.size):
            lacking = (needed - (gains * c).sum(-1)).clamp(min=0)
            if not lacking.any():
                break
            free = gains * (c != best)
            c = c + free * (lacking / (free.square().sum(-1) + 1e-100))[:, None]
            c = c.clamp(low, high)
        return c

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

    def nearest(self, own: Tensor, gains: Tensor, needed: Tensor) -> Tensor:
        """With a multiplier μ for the ellipsoid, the nearest point of the half-space has a closed
        form. The least μ that brings it inside is found by bisection."""
        centre, radius = self.centre.to(own), self.radius.to(own)
        needed = needed - gains @ centre

        def offset(multiplier: Tensor) -> Tensor:
            shrinking = 1 / (1 + multiplier[:, None] * (radius.mean() / radius).square())
            free, along = shrinking * (own - centre), shrinking * gains
            lacking = (needed - (gains * free).sum(-1)).clamp(min=0)
            return free + along * (lacking / ((gains * along).sum(-1) + 1e-100))[:, None]

        def is_inside(multiplier: Tensor) -> Tensor:
            return (offset(multiplier) / radius).square().sum(-1) <= 1

        is_free = is_inside(0 * needed)
        low, high = torch.full_like(needed, -25), torch.full_like(needed, 25)
        for _ in range(0 if is_free.all() else _BISECTIONS):
            middle = (low + high) / 2
            fits = is_inside(middle.exp())
            low, high = low.where(fits, middle), middle.where(fits, high)
        found = (centre + offset(high.exp())).where(
            is_inside(high.exp())[:, None], self.extreme(gains)
        )
        is_kept = is_free & ((gains * (own - centre)).sum(-1) >= needed)
        found = (centre + offset(0 * needed)).where(is_free[:, None], found)
        return own.where(is_kept[:, None], found)

    def spec(self) -> dict[str, Tensor]:
        return {"radius": self.radius, "centre": self.centre}
