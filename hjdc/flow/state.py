"""The state of particles, and the characteristic equations that move it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.problem import Problem


class State(NamedTuple):
    """Positions (..., d), momenta (..., d) and the action (...), which is u before a caustic."""

    x: Tensor
    p: Tensor
    action: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(*map(function, self))

    def take(self, index: Any) -> "State":
        return State(self.x[index], self.p[index], self.action[index])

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
    return State(H_p, -H_x, torch.linalg.vecdot(state.p, H_p) - energy)


def spread(points: Tensor) -> Tensor:
    """Each coordinate's standard deviation (d,) over points (..., d), never zero."""
    std = points.flatten(0, -2).std(0, correction=0)
    return torch.where(std > 0, std, std.max().where(std.max() > 0, 1.0))


def chunks(n: int, width: int, budget: int = 2**18) -> list[slice]:
    """Slices of n rows of `width` numbers each, small enough to stay near the cache."""
    size = max(1, budget // width)
    return [slice(start, start + size) for start in range(0, max(n, 1), size)]
