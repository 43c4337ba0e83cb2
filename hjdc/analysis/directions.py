"""In which directions u varies, beyond the quadratic that a frame takes up."""

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared
from hjdc.ode import State, spread, unexplained

_WEAKEST = 3e-3**0.5  # of the strongest direction: weaker ones need no wider network
_EXACT = 1e-7  # where six digits of u are at stake; the paths are a hundred times better


def _varying(clouds: list[State], widths: list[Tensor], quadratic: bool, weakest: float) -> Tensor:
    """Rows (k, d), in units of the widths: where the momenta leave an affine function of x."""
    rests = (unexplained(x, p) if quadratic else p - p.mean(0) for x, p, _ in clouds)
    slopes = torch.cat([rest * width for rest, width in zip(rests, widths, strict=True)])
    _, strengths, rows = torch.linalg.svd(slopes, False)
    return rows[: max(int((strengths > weakest * strengths[0]).sum()), 1)]


def count_directions(clouds: list[State], quadratic: bool) -> int:
    """Those that a network must resolve. Without a `quadratic`, it also has to fit that."""
    usable = [cloud for cloud in clouds if len(cloud.x) > 1]
    if not (usable and all(cloud.finite().all() for cloud in usable)):
        return clouds[0].x.shape[1]
    return len(_varying(usable, [spread(cloud.x) for cloud in usable], quadratic, _WEAKEST))


def count_curved(problem: Prepared) -> int:
    """In how many coordinates the derivatives of H or g are not affine."""
    x, p, t = (v[:64] for v in problem.probe)

    def slopes(y: Tensor, q: Tensor) -> Tensor:
        return torch.cat([*problem.hamiltonian.derivatives(y, q, t)[1:], problem.initial(y)[1]])

    ends = slopes(x, p), slopes(x.roll(1, 0), p.roll(1, 0))
    bend = slopes(x.lerp(x.roll(1, 0), 0.5), p.lerp(p.roll(1, 0), 0.5)) - (ends[0] + ends[1]) / 2
    return max(1, int((bend.abs() > 1e-9 * ends[0].abs().nanmean()).any(0).sum()))


def active_axes(problem: Prepared, clouds: State) -> Tensor:
    """Orthonormal columns (d, k). u is a function along them, plus a quadratic along the others.

    The momenta (times, n, d) of such a u leave an affine function of x only along those axes.
    """
    x, p, _ = clouds
    width, whole = spread(x[0]), torch.eye(problem.dim).to(x)
    if problem.periodic or x.shape[1] < problem.dim + 4:
        return whole
    k = len(rows := _varying([*map(State, *clouds)], [width] * len(x), True, _EXACT))
    axes, others = torch.linalg.qr((rows / width).T, "complete").Q.tensor_split([k], 1)
    coupling = torch.cat([*map(unexplained, x @ others, p @ others)]) if others.numel() else 0 * p
    return axes if k < problem.dim and coupling.norm() <= _EXACT * p.norm() else whole
