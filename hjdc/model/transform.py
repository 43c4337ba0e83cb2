"""From what a network gives to ψ, where more is known of u than its equation.

    ψ = φ⁻¹(β(t)·φ(l) + network), held above the floor and within the bounds of the sets.

- l is the target's function, whose kinks so stay sharp where u equals it. Where u soon has nothing
  in common with l, β(t) = exp(−(t/fading)²) lets it go. Otherwise β = 1.
- The floor is the least of g. Without a running cost no path does better, so u is flat wherever a
  path gets there. The network need not learn that plateau, nor its edge.
- φ(u) = knee·asinh(u/knee) compresses large values. It moves no level set, and lets a fit resolve
  a target that is shallow beside the range of l. Otherwise φ(u) = u.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.functions import differentiate
from hjdc.problem import Sets


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()


@dataclass(frozen=True)
class Transform:
    """Each of its parts may be missing. x is (n, d), and t is the time to go."""

    sets: Sets | None = None
    floor: float | None = None
    knee: float | None = None
    fading: float | None = None

    def numbers(self) -> dict[str, float | None]:
        """What is saved of it, besides the sets."""
        return {"floor": self.floor, "knee": self.knee, "fading": self.fading}

    def floored(self, value: Tensor) -> Tensor:
        return value if self.floor is None else value.clamp(min=self.floor)

    def compressed(self, value: Tensor) -> Tensor:
        """φ, by operations that every export has."""
        if self.knee is None:
            return value
        z = value / self.knee
        sign = 1 - 2 * (z < 0).to(z.dtype)
        return self.knee * sign * (sign * z + (z * z + 1).sqrt()).log()

    def _expanded(self, value: Tensor) -> Tensor:
        return value if self.knee is None else self.knee * (value / self.knee).sinh()

    def _base(self, x: Tensor, t: Tensor) -> Tensor:
        if not self.sets:
            return torch.zeros_like(x[..., 0])
        base = self.compressed(self.sets.base(x, t))
        return base if self.fading is None else base * (-((t / self.fading) ** 2)).exp()

    def bounded(self, x: Tensor, t: Tensor, rest: Tensor) -> Tensor:
        """ψ, from the network's `rest`."""
        value = self.floored(self._expanded(self._base(x, t) + rest))
        return self.sets.clamped(value, x, self.sets.horizon - t) if self.sets else value

    def around(self, x: Tensor, t: Tensor, rest: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
        """ψ; and its gradient, from that of `rest`."""
        keeps = torch.is_grad_enabled() and (x.requires_grad or t.requires_grad)
        with torch.enable_grad():
            y, free = (v + 0 if keeps and v.requires_grad else _leaf(v) for v in (x, rest))
            value = self.bounded(y, t, free)
            own, share = torch.autograd.grad(
                value.sum(), (y, free), create_graph=keeps, materialize_grads=True
            )
        return value if keeps else value.detach(), own + share[:, None] * slope

    def rest(self, x: Tensor, t: Tensor, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """What the network should give for this u and ∇u."""
        base, base_slope = differentiate(lambda y: self._base(y, t), x)
        compressed, factor = differentiate(self.compressed, value)
        return compressed - base, factor[:, None] * gradient - base_slope
