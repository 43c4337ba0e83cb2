"""An exponential Runge–Kutta step for stiff dynamics (Krogstad, 2005), of order 4.

One linear part is followed exactly, mode by mode, and the rest explicitly. Any linear part gives
the right answer, a good one allows long steps, and with none the step is that of RK4.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_SLOW = 0.02  # rate times step: slower modes are left to RK4, as their φ would lose digits
_MILD = 0.6  # likewise for Heun's method, which then needs no change of basis
_WORST_BASIS = 1e6  # a condition number, beyond which a matrix is nudged to part its eigenvectors


def phis(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ₁, φ₂ and φ₃, where φₖ(z) = Σ zʲ/(j + k)!. Each z is zero, or else not small."""
    is_zero = z == 0
    inverse = 1 / z.where(~is_zero, 1)
    first = ((z.exp() - 1) * inverse).where(~is_zero, 1)
    second = ((first - 1) * inverse).where(~is_zero, 1 / 2)
    return first, second, ((second - 1 / 2) * inverse).where(~is_zero, 1 / 6)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    rows = rows.to(matrix.dtype)
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None] * matrix).sum(1)


class Step(NamedTuple):
    """Each is (n, d)."""

    middle: Tensor
    end: Tensor
    error: Tensor  # of a step of order 2, and so far above this one's unless the path has a corner


@dataclass
class Modes:
    """The linear part y ↦ y·dual·diag(rates)·basis. All may be complex."""

    rates: Tensor
    dual: Tensor
    basis: Tensor

    @classmethod
    def of(cls, jacobian: Tensor, width: Tensor) -> "Modes":
        """From ∂ẏ/∂y, (d, d) or one for each path, and the sizes (d,) of y. Growth is left out."""
        matrix = (jacobian.nan_to_num(0, 0, 0) * width / width[:, None]).cpu()
        noise = torch.randn(matrix.shape[-2:], generator=torch.Generator().manual_seed(0))
        noise = noise.to(matrix) * matrix.abs().amax((-2, -1), True)
        for size in (0, 1e-7, 1e-5, 1e-3):
            rates, vectors = torch.linalg.eig(matrix + size * noise)
            inverse = torch.linalg.inv_ex(vectors).inverse
            if inverse.abs().max() < _WORST_BASIS:
                break
        rates = rates - rates.real.clamp(min=0)
        parts = (rates, inverse.mT, vectors.mT)
        rates, dual, basis = (
            v.to(width.device) if rates.imag.any() else v.real.to(width) for v in parts
        )
        return cls(rates, dual / width[:, None], basis * width)

    def adjoint(self, discount: float) -> "Modes":
        """Of the costate, on its way back."""
        return Modes(self.rates - discount, self.basis.mT, self.dual.mT)

    def step(
        self, velocity: Callable[[Tensor, int], Tensor], y: Tensor, slope: Tensor, h: Tensor
    ) -> Step:
        """Over h (n,), from y with ẏ = `slope`. `velocity` takes y and the half steps passed."""
        h = h[:, None]
        rates = self.rates * (h * self.rates.abs() > _SLOW)
        half_1, half_2, half_3 = phis(z := h * rates / 2)
        phi_1 = half_1 * (1 + z * half_1 / 2)
        phi_2 = half_1 * half_1 / 4 + half_2 / 2
        phi_3 = (half_1 * half_2 + half_2 + 2 * half_3) / 8
        start = _times(slope, self.dual)

        def plain(change: Tensor) -> Tensor:
            return _times(change, self.basis).real

        def rest(change: Tensor, halves: int) -> Tensor:
            """What the linear part does not explain of the velocity, so far from y."""
            return _times(velocity(y + plain(change), halves), self.dual) - start - rates * change

        to_middle = h / 2 * half_1 * start
        to_end = h * phi_1 * start
        first = rest(to_middle, 1)
        second = rest(to_middle + h * half_2 * first, 1)
        last = rest(to_end + 2 * h * phi_2 * second, 2)
        # The rest is rise·s + bend·s² over the step's share s.
        rise = h * (2 * (first + second) - last)
        bend = 2 * h * (last - first - second)
        return Step(
            middle=y + plain(to_middle + (half_2 * rise + half_3 * bend) / 4),
            end=y + plain(to_end + phi_2 * rise + 2 * phi_3 * bend),
            error=plain((2 * phi_3 - phi_2) * bend),
        )

    def _exponents(self, h: Tensor) -> Tensor:
        z = h[:, None] * self.rates
        return z * (z.abs() > _MILD)

    def euler(self, slope: Tensor, h: Tensor, kick: Tensor) -> Tensor:
        """The change of y over h (n,), with ẏ = `slope` at the start and the noise σΔW as `kick`.

        Each mode of the noise gets the variance that it has in the linear part's own process.
        """
        z = self._exponents(h)
        turning = ((z - z.real) / 2).exp() if z.is_complex() else 1
        change = h[:, None] * phis(z)[0] * _times(slope, self.dual)
        change = change + turning * phis(2 * z.real)[0].sqrt() * _times(kick, self.dual)
        return _times(change, self.basis).real

    def linear(self, change: Tensor) -> Tensor:
        """What the linear part adds to ẏ, along a change of y."""
        return _times(self.rates * _times(change, self.dual), self.basis).real

    def heun(self, change: Tensor, rise: Tensor, h: Tensor) -> Tensor:
        """What to add to Euler's `change`, along which ẏ grew by `rise`, for a step of order 2.

        With additive noise that is its weak order (Cox and Matthews, 2002; Kloeden and Platen).
        """
        z = self._exponents(h)
        rest = h[:, None] * _times(rise, self.dual) - z * _times(change, self.dual)
        return _times(phis(z)[1] * rest, self.basis).real


def discounted_sum(start: Tensor, middle: Tensor, end: Tensor, h: Tensor, rate: float) -> Tensor:
    """The integral over h of exp(−rate·s) times the parabola through three values."""
    z = -rate * h
    simpson = h / 6 * (start + 4 * (z / 2).exp() * middle + z.exp() * end)
    if not rate:
        return simpson
    phi_1, phi_2, phi_3 = phis(z.where(z < -_SLOW, 0))
    rise, bend = 4 * middle - 3 * end - start, 2 * (start + end) - 4 * middle  # from the end back
    return simpson.where(z >= -_SLOW, h * (phi_1 * end + phi_2 * rise + 2 * phi_3 * bend))
