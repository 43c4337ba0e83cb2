"""The state of particles, and the characteristic equations that move it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjdc.functions import by_columns
from hjdc.problem import Hamiltonian, Problem

Fitted = Callable[[Tensor, Tensor], tuple[Tensor, ...]]  # x, t -> ψ, ∇ψ
Initial = Callable[[Tensor], tuple[Tensor, ...]]  # x -> the value and gradient at a starting time


class State(NamedTuple):
    """Positions (..., d), momenta (..., d) and the action (...), which is u before a caustic."""

    x: Tensor
    p: Tensor
    action: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "State":
        """From points (x, p) of phase space, (..., 2d), with no action yet."""
        x, p = z.chunk(2, -1)
        return cls(x, p, torch.zeros_like(z[..., 0]))

    def phase(self) -> Tensor:
        return torch.cat([self.x, self.p], -1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(*map(function, self))

    def by_columns(self) -> "State":
        return State(by_columns(self.x), by_columns(self.p), self.action)

    def take(self, index: Any) -> "State":
        return State(self.x[index], self.p[index], self.action[index])

    def along(self, axes: Tensor) -> "State":
        """In the coordinates of these orthonormal axes (d, k)."""
        return State(self.x @ axes, self.p @ axes, self.action)

    def put(self, index: Any, other: "State") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[index] = theirs

    def plus(self, h: Tensor, rate: "State") -> "State":
        """self + h·rate, with a step h (n,) per particle."""
        column = h[..., None]
        x, p = self.x.addcmul(column, rate.x), self.p.addcmul(column, rate.p)
        return State(x, p, self.action.addcmul(h, rate.action))

    def finite(self) -> Tensor:
        return (self.x.sum(-1) + self.p.sum(-1) + self.action).isfinite()


def join(states: Iterable[State], how: Callable[..., Tensor] = torch.cat, dim: int = 0) -> State:
    return State(*(how(parts, dim) for parts in zip(*states, strict=True)))


def combine(weights: Iterable[float], states: Iterable[State]) -> State:
    """A linear combination."""
    (weight, first), *rest = zip(weights, states, strict=True)
    total = first.map(lambda tensor: weight * tensor)
    for weight, state in rest:
        for mine, theirs in zip(total, state, strict=True):
            mine.add_(theirs, alpha=weight)
    return total


def launch(problem: Problem, x: Tensor) -> State:
    """Particles at t = 0: p = ∇g and the action is g."""
    value, gradient = problem.initial(x)
    return State(x, gradient, value)


def rates(H: Hamiltonian, state: State, t: Tensor) -> State:
    """ẋ = ∂H/∂p, ṗ = −∂H/∂x, and the action's rate p·∂H/∂p − H."""
    energy, H_x, H_p = H.derivatives(state.x, state.p, t)
    return State(H_p, -H_x, (state.p * H_p).sum(-1) - energy)


def length(vectors: Tensor) -> Tensor:
    """As `norm(dim=-1)`, which is slow on points that are stored by columns."""
    return (vectors * vectors).sum(-1).sqrt()


def spread(points: Tensor) -> Tensor:
    """Each coordinate's standard deviation (d,) over points (..., d), never zero."""
    std = points.flatten(0, -2).std(0, correction=0)
    return torch.where(std > 0, std, std.max().where(std.max() > 0, 1.0))


def unexplained(x: Tensor, values: Tensor) -> Tensor:
    """What no affine function of x explains of the values."""
    basis = torch.linalg.qr((x - x.mean(0)) / spread(x)).Q
    centred = values - values.mean(0)
    return centred - basis @ (basis.T @ centred)


def momentum_scale(width: Tensor, p: Tensor) -> Tensor:
    """Each coordinate's size (d,) of p, also of one that is zero so far.

    All coordinates share one size of the action, p times `width`, whatever their units.
    """
    action = (p * width).square().nanmean().sqrt()
    return action.where(action > 0, 1.0) / width


def phase_units(width: Tensor, p: Tensor) -> Tensor:
    """Sizes (2d,) of x and p that respect each coordinate's units."""
    return torch.cat([width, momentum_scale(width, p)])
