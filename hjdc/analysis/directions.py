"""In which directions u varies, beyond the quadratic that a frame takes up."""

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared
from hjdc.ode import State, spread, unexplained

_WEAKEST = 3e-3**0.5  # of the strongest direction: weaker ones need no wider network


def count_directions(clouds: list[State], quadratic: bool) -> int:
    """Those that a network must resolve. Without a `quadratic`, it also has to fit that."""
    usable = [cloud for cloud in clouds if len(cloud.x) > 1]
    if not (usable and all(cloud.finite().all() for cloud in usable)):
        return clouds[0].x.shape[1]
    rests = ((unexplained(x, p) if quadratic else p - p.mean(0)) * spread(x) for x, p, _ in usable)
    strengths = torch.linalg.svdvals(torch.cat(list(rests)))
    return max(int((strengths > _WEAKEST * strengths[0]).sum()), 1)


def count_curved(problem: Prepared) -> int:
    """In how many coordinates the derivatives of H or g are not affine."""
    x, p, t = (v[:64] for v in problem.probe)

    def slopes(y: Tensor, q: Tensor) -> Tensor:
        return torch.cat([*problem.hamiltonian.derivatives(y, q, t)[1:], problem.initial(y)[1]])

    ends = slopes(x, p), slopes(x.roll(1, 0), p.roll(1, 0))
    bend = slopes(x.lerp(x.roll(1, 0), 0.5), p.lerp(p.roll(1, 0), 0.5)) - (ends[0] + ends[1]) / 2
    return max(1, int((bend.abs() > 1e-9 * ends[0].abs().nanmean()).any(0).sum()))
