"""When characteristics cross: zeros of det(∂x_t/∂x_0), from the tangent flow."""

import math

import torch
from torch import Tensor

from hjdc.analysis.stiffness import MOST_DENSE, ritz_values
from hjdc.ode import RK4, Characteristics, Initial, State, spread
from hjdc.problem import Hamiltonian

_NUDGE = 1e-6  # of the finite differences, in standard deviations of the initial cloud
_NEAR_ZERO = 1e-3
_STEPS_PER_LOOK, _REFINEMENTS = 4, 2  # between two looks at the least eigenvalue; secant steps


def crossing_times(
    H: Hamiltonian,
    initial: Initial,
    paths: Characteristics,
    steps: int,
    start_time: float = 0.0,
    is_local: bool = False,
) -> Tensor:
    """The time (N,) of each particle's first caustic; from `start_time`; infinite if it has none.

    Each step's Jacobian is taken relative to the step before, which keeps it well conditioned. An
    eigenvalue through zero then marks a caustic of any multiplicity; the determinant's sign would
    miss the even ones.
    """
    start = paths.states.take(0)
    if start.x.shape[1] > MOST_DENSE and is_local:
        return _by_products(H, initial, paths, steps, start_time)
    (N, d), h = start.x.shape, paths.T / steps
    unit = spread(start.x)
    identity = torch.eye(d).to(start.x)
    nudges = torch.cat([identity[:1] * 0, identity]) * unit * _NUDGE
    # Wider, central differences here: `initial` may be a network in single precision.
    ahead, behind = (initial((start.x[:, None] + s * nudges).flatten(0, 1))[1] for s in (1e3, -1e3))
    momentum_nudges = (ahead - behind).reshape(N, d + 1, d) / 2e3
    crossing = torch.full_like(start.action, math.inf)
    active = torch.arange(N, device=start.x.device)
    for i in range(steps):
        here = paths.at(i * h).take(active)
        there = paths.at((i + 1) * h).take(active)
        action = here.action[:, None].expand(-1, d + 1)
        bundle = State(here.x[:, None] + nudges, here.p[:, None] + momentum_nudges, action)
        span = torch.full_like(action, h)
        bundle = RK4().step(H, bundle.by_columns(), start_time + i * span, span)
        jacobian = (bundle.x[:, 1:] - bundle.x[:, :1]) / (unit * _NUDGE)
        # A step that cannot follow its particle, as in a near collision, proves nothing.
        stride = (there.x - here.x).norm(dim=-1)
        miss = (bundle.x[:, 0] - there.x).norm(dim=-1)
        followed = (miss <= 0.1 * stride + 1e-3 * unit.norm()) & bundle.finite().all(-1)
        shifted = (jacobian + jacobian.mT) / 2 - _NEAR_ZERO * identity
        suspect = followed & (torch.linalg.cholesky_ex(shifted).info != 0)
        least = torch.ones_like(stride)
        least[suspect] = torch.linalg.eigvals(jacobian[suspect]).real.amin(-1)
        crossed = least < _NEAR_ZERO
        crossing[active[crossed]] = (i + 1 / (1 - least[crossed])) * h
        goes_on = followed & ~crossed
        if not goes_on.any():
            break
        active, change = active[goes_on], (bundle.p - bundle.p[:, :1])[goes_on]
        change[:, 1:] = torch.linalg.solve(jacobian[goes_on], change[:, 1:])
        momentum_nudges = change
    return crossing.where(crossing <= paths.T, math.inf)


def _by_products(
    H: Hamiltonian, initial: Initial, paths: Characteristics, steps: int, start_time: float
) -> Tensor:
    """The same with no Jacobian, from the least eigenvalue of ∂x_t/∂x_0 at a few times."""
    x, unit = paths.states.x[0], spread(paths.states.x[0])

    def least(starts: Tensor, t: Tensor) -> Tensor:
        p = initial(starts)[1]
        size = max(4, math.ceil(steps * float(t.max()) / paths.T / 4))

        def end(y: Tensor, q: Tensor) -> Tensor:
            return RK4().advance(H, State(y, q, 0 * t), start_time + 0 * t, t, size).x

        def product(vector: Tensor) -> Tensor:
            nudge = _NUDGE * unit * vector
            ahead, behind = (initial(starts + s * nudge)[1] for s in (1e4, -1e4))
            return (end(starts + nudge, p + (ahead - behind) / 2e4) - base) / (_NUDGE * unit)

        base = end(starts, p)
        values = ritz_values(product, starts)
        # A path that cannot be followed proves nothing.
        return values.real.amin(-1).where(base.isfinite().all(-1), math.inf)

    crossing = torch.full_like(x[:, 0], math.inf)
    rows = torch.arange(len(x), device=x.device)
    before = torch.ones_like(crossing)
    looks = max(steps // _STEPS_PER_LOOK, 1)
    for i in range(looks):
        late = torch.full_like(before, paths.T * (i + 1) / looks)
        crossed = (now := least(x[rows], late)) < 0
        a, b, at_a, at_b = (v[crossed] for v in (late - paths.T / looks, late, before, now))
        for _ in range(_REFINEMENTS if crossed.any() else 0):
            is_before = (there := least(x[rows[crossed]], t := a.lerp(b, at_a / (at_a - at_b)))) > 0
            a, at_a = t.where(is_before, a), there.where(is_before, at_a)
            b, at_b = b.where(is_before, t), at_b.where(is_before, there)
        crossing[rows[crossed]] = a.lerp(b, (at_a / (at_a - at_b)).nan_to_num(1))
        if not len(rows := rows[~crossed]):
            break
        before = now[~crossed]
    return crossing
