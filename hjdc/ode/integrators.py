"""Fixed-step integrators of the characteristic equations.

Each has its own time t (n,) and step h (n,) per particle. Costs are in evaluations of ∇H a step.
Unless another source is named, see Hairer, Lubich and Wanner, Geometric Numerical Integration.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjdc.ode.state import State, combine, length, rates
from hjdc.problem import ENERGY, H_P, H_X, Derived, Hamiltonian

Rate = Callable[[Sequence[Tensor], float], Sequence[Tensor]]


def rk4(rate: Rate, y: Sequence[Tensor], h: Tensor) -> list[Tensor]:
    """One step h (n,) of the classical Runge–Kutta method, for tensors y of shape (n,) or (n, d).

    `rate` gives their derivatives from y and from the share of the step that has passed.
    """
    steps = [h if part.ndim == h.ndim else h[..., None] for part in y]

    def moved(fraction: int, slope: Sequence[Tensor]) -> list[Tensor]:
        return [a.addcmul(b / fraction, c) for a, b, c in zip(y, steps, slope, strict=True)]

    k1 = rate(y, 0.0)
    k2 = rate(moved(2, k1), 0.5)
    k3 = rate(moved(2, k2), 0.5)
    k4 = rate(moved(1, k3), 1.0)
    stages = zip(k1, k2, k3, k4, strict=True)
    return moved(6, [a.add(b, alpha=2).add_(c, alpha=2).add_(d) for a, b, c, d in stages])


class Integrator:
    order: int
    cost: int
    needs_separable = False

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        raise NotImplementedError

    def lift(self, state: State) -> State:
        """The state that `step` works on."""
        return state

    def project(self, state: State) -> State:
        return state

    def advance(self, H: Hamiltonian, state: State, t: Tensor, span: Tensor, steps: int) -> State:
        state = state.by_columns()
        h = span / steps
        for i in range(steps):
            state = self.step(H, state, t + i * h, h)
        return state


class Euler(Integrator):
    """Forward Euler. Order 1, cost 1, not symplectic."""

    order, cost = 1, 1

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        return state.plus(h, rates(H, state, t))


class RK4(Integrator):
    """The classical Runge–Kutta method. Order 4, cost 4, not symplectic."""

    order, cost = 4, 4

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        return State(*rk4(lambda y, share: rates(H, State(*y), t.add(h, alpha=share)), state, h))


class Verlet(Integrator):
    """Störmer–Verlet, for H = K(p) + V(x). Order 2, cost 2, symplectic."""

    order, cost = 2, 2
    needs_separable = True

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        return self.advance(H, state, t, h, 1)

    def advance(self, H: Hamiltonian, state: State, t: Tensor, span: Tensor, steps: int) -> State:
        H = Derived.of(H)
        x, p, action = state.by_columns()
        h = span / steps
        whole, half = h[..., None], h / 2
        kick, (H_x,) = -half[..., None], H.only((H_X,), x, p, t)
        for _ in range(steps):
            p = p.addcmul(kick, H_x)
            middle = t + half
            t = t + h
            before, velocity = H.only((ENERGY, H_P), x, p, middle)
            x = x.addcmul(whole, velocity)
            if H.may_use_time:
                (after,), (H_x,) = H.only((ENERGY,), x, p, middle), H.only((H_X,), x, p, t)
            else:
                after, H_x = H.only((ENERGY, H_X), x, p, t)
            # With the mean of H at both ends, the action is the step's own generating function:
            # its gradient is then the momentum.
            action = action.addcmul(h, (p * velocity).sum(-1) - before.lerp(after, 0.5))
            p = p.addcmul(kick, H_x)
        return State(x, p, action)


class Tao(Integrator):
    """Tao's explicit scheme (Phys. Rev. E 94, 043303) on two copies of phase space, bound by ω.

    Order 2, cost 4, symplectic in the doubled space.
    """

    order, cost = 2, 4

    def __init__(self, omega: float = 10.0) -> None:
        self.omega = omega

    def lift(self, state: State) -> State:
        return State(state.x.tile(2), state.p.tile(2), state.action)

    def project(self, state: State) -> State:
        return State(state.x.chunk(2, -1)[0], state.p.chunk(2, -1)[0], state.action)

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        x = list(state.x.chunk(2, -1))
        p = list(state.p.chunk(2, -1))
        action = state.action
        angle = 2 * self.omega * h[..., None]
        for stage, (a, b) in enumerate([(0, 1), (1, 0), (1, 0), (0, 1)]):
            if stage == 2:
                gap_x, gap_p = (x[0] - x[1]) / 2, (p[0] - p[1]) / 2
                move_x = (angle.cos() - 1) * gap_x + angle.sin() * gap_p
                move_p = (angle.cos() - 1) * gap_p - angle.sin() * gap_x
                x, p = [x[0] + move_x, x[1] - move_x], [p[0] + move_p, p[1] - move_p]
            rate = rates(H, State(x[a], p[b], action), t + h / 2)
            x[b], p[a] = x[b] + h[..., None] / 2 * rate.x, p[a] + h[..., None] / 2 * rate.p
            action = action + h / 4 * rate.action  # each copy carries half of the action
        return State(torch.cat(x, -1), torch.cat(p, -1), action)


class Collocation(Integrator):
    """An implicit Runge–Kutta method, solved to rounding error by fixed-point iteration.

    A particle for which the iteration fails becomes NaN, and so is counted as lost.
    """

    matrix: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def step(self, H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> State:
        slopes = [rates(H, state, t + h / 2)] * len(self.weights)
        end = state
        for _ in range(50):
            slopes = [
                rates(H, state.plus(h, combine(row, slopes)), t + sum(row) * h)
                for row in self.matrix
            ]
            previous, end = end, state.plus(h, combine(self.weights, slopes))
            change = torch.maximum(
                _relative(end.x, previous.x, state.x), _relative(end.p, previous.p, state.p)
            )
            if not (change > 1e-13).any():
                break
        return end._replace(action=end.action.where(change < 1e-8, math.nan))


def _relative(new: Tensor, old: Tensor, start: Tensor) -> Tensor:
    return length(new - old) / (length(new) + length(start) + 1e-300)


class Midpoint(Collocation):
    """The implicit midpoint rule. Order 2, cost about 8, symplectic for any H."""

    order, cost = 2, 8
    matrix = ((0.5,),)
    weights = (1.0,)


class Gauss4(Collocation):
    """Two-stage Gauss–Legendre. Order 4, cost about 15, symplectic for any H."""

    order, cost = 4, 15
    matrix = ((0.25, 0.25 - 3**0.5 / 6), (0.25 + 3**0.5 / 6, 0.25))
    weights = (0.5, 0.5)


INTEGRATORS: dict[str, type[Integrator]] = {
    "euler": Euler,
    "verlet": Verlet,
    "rk4": RK4,
    "tao": Tao,
    "midpoint": Midpoint,
    "gauss4": Gauss4,
}


def named(scheme: str, omega: float) -> Integrator:
    return Tao(omega) if scheme == "tao" else INTEGRATORS[scheme]()
