"""The time of arrival: the least t at which ψ(x, t) ≤ 0."""

import math

import torch
from torch import Tensor

from hjdc.base.workers import chunks, in_batches
from hjdc.model.field import Field

_SCANS = (64, 512)  # the fewest and the most times: a shorter visit of the set can be missed
_BISECTIONS = 18
_POINTS = 2**13  # at once


def arrival_times(field: Field, x: Tensor) -> Tensor:
    """(n,), and inf where ψ stays positive. ψ need not fall steadily, so all of time is scanned."""
    T = field.frame.end
    scans = min(max(math.ceil(T / field.step), _SCANS[0]), _SCANS[1])
    # ψ jumps a little between two windows, so a visit may end or begin there.
    edges = [own.frame.end * side for own in field.windows[:-1] for side in (1 - 1e-9, 1 + 1e-9)]
    times = x.new_tensor(sorted([*edges, *(T * (k / scans) for k in range(scans + 1))]))

    def batch(part: slice) -> tuple[Tensor]:
        y = x[part]
        after = torch.full_like(y[:, 0], math.inf)
        waiting = torch.arange(len(y), device=y.device)
        for t in times:
            has_arrived = field(y[waiting], t[None])[0] <= 0
            after[waiting[has_arrived]] = t
            if not len(waiting := waiting[~has_arrived]):
                break
        rows = ((after > 0) & after.isfinite()).nonzero()[:, 0]
        for halvings in range(1, _BISECTIONS + 1):
            earlier = (after[rows] - T / scans / 2**halvings).clamp(min=0)
            after[rows] = earlier.where(field(y[rows], earlier)[0] <= 0, after[rows])
        return (after,)

    return in_batches(batch, chunks(len(x), 1, _POINTS))[0]
