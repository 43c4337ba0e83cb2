"""The tangent flow: how the end of a characteristic changes with its start."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.functions import NUDGE
from hjdc.ode import Initial, State, flow, rates
from hjdc.problem import Derived


class Tangents(NamedTuple):
    """Where particles end, and the derivatives (n, d, m) of x and p along m directions."""

    x: Tensor
    p: Tensor
    action: Tensor
    dx: Tensor
    dp: Tensor


class _Bundled(Derived):
    """The sum of H over copies of a particle. They share their steps, so they differ smoothly."""

    def __init__(self, H: Derived, copies: int) -> None:
        self._H, self._copies = H, copies
        self.breaks, self.is_traced = H.breaks, H.is_traced

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n, size = x.shape
        # In this order the points stay stored by columns, and nothing is copied.
        y, q = (v.T.reshape(size // self._copies, self._copies * n).T for v in (x, p))
        energy, H_x, H_p = self._H.derivatives(y, q, t.repeat(self._copies))
        return (
            energy.view(self._copies, n).sum(0),
            H_x.T.reshape(size, n).T,
            H_p.T.reshape(size, n).T,
        )


def tangent_flow(
    H: Derived,
    initial: Initial,
    feet: Tensor,
    t: Tensor,
    directions: Tensor,
    tolerance: float | None,
) -> Tangents:
    """From `feet` (n, d) at time 0 to t (n,), by forward differences along `directions` (d, m).

    With no `tolerance`, the paths are straight.
    """
    (n, d), copies = feet.shape, directions.shape[1] + 1
    x = feet[..., None] + NUDGE * torch.nn.functional.pad(directions, (1, 0))
    value, gradient = initial(x.mT.flatten(0, 1))
    start = State(x.flatten(1), gradient.view(n, copies, d).mT.flatten(1), 0 * t)
    bundled = _Bundled(H, copies)
    if tolerance is None:
        end = start.plus(t, rates(bundled, start, t))
    else:
        end = flow(bundled, start, 0.0, t, tolerance)
    x, p = (v.reshape(n, d, copies) for v in end[:2])
    dx, dp = ((v[..., 1:] - v[..., :1]) / NUDGE for v in (x, p))
    return Tangents(x[..., 0], p[..., 0], value[::copies] + end.action / copies, dx, dp)
