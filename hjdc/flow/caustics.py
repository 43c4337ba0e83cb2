"""When characteristics cross: zeros of det(∂x_t/∂x_0), from the tangent flow."""

import math

import torch
from torch import Tensor

from hjdc import progress
from hjdc.flow.envelope import Earlier
from hjdc.flow.integrators import RK4
from hjdc.flow.state import State, spread
from hjdc.flow.trajectories import Trajectories
from hjdc.problem.hamiltonian import Hamiltonian

_NUDGE = 1e-6  # of the finite differences, in standard deviations of the initial cloud
_NEAR_ZERO = 1e-3


def crossing_times(
    H: Hamiltonian, initial: Earlier, paths: Trajectories, steps: int, start_time: float = 0.0
) -> Tensor:
    """The time (N,) of each particle's first caustic; from `start_time`; infinite if it has none.

    Each step's Jacobian is taken relative to the step before, which keeps it well conditioned. An
    eigenvalue through zero then marks a caustic of any multiplicity; the determinant's sign would
    miss the even ones.
    """
    start = paths.states.take(0)
    (N, d), h = start.x.shape, paths.T / steps
    unit = spread(start.x)
    identity = torch.eye(d).to(start.x)
    nudges = torch.cat([identity[:1] * 0, identity]) * unit * _NUDGE
    # Wider, central differences here: `initial` may be a network in single precision.
    ahead, behind = (initial((start.x[:, None] + s * nudges).flatten(0, 1))[1] for s in (1e3, -1e3))
    momentum_nudges = (ahead - behind).reshape(N, d + 1, d) / 2e3
    crossing = torch.full_like(start.action, math.inf)
    active = torch.arange(N, device=start.x.device)
    for i in progress.counted("tangents", range(steps)):
        here, there = paths.at(i * h).take(active), paths.at((i + 1) * h).take(active)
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
