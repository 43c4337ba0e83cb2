"""Whether u is a sum along some axes.

They are guessed from derivatives at a few points, and then tested on the values of H and g.
"""

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared
from hjdc.analysis.structure import agree
from hjdc.functions import linearise
from hjdc.ode import momentum_scale, spread

_EXACT = 1e-7  # where six digits of u are at stake; the paths are a hundred times better
_POINTS = 4  # whose second derivatives are summed, since at one they may vanish


def _wide_probe(problem: Prepared) -> tuple[Tensor, Tensor, Tensor]:
    """Also beyond the region."""
    x, p, t = problem.probe
    reach = torch.linspace(1, 2, len(x)).to(x)[:, None]
    return x.mean(0) + reach * (x - x.mean(0)), p, t


def uncoupled(problem: Prepared, axes: Tensor) -> tuple[Tensor, ...]:
    """Single axes (d, 1) with the same span, if u is a sum along them. Else these axes as one."""
    if problem.periodic or axes.shape[1] == 1:
        return (axes,)
    turned = axes @ torch.linalg.eigh(axes.T @ _second_derivatives(problem) @ axes).eigenvectors
    return turned.split(1, 1) if _is_sum_along(problem, turned) else (axes,)


def _second_derivatives(problem: Prepared) -> Tensor:
    """A sum of those of g and H, which is diagonal along such axes, with distinct entries."""
    x, p, t = problem.probe
    width = spread(x)
    ratio = momentum_scale(width, p).mean() / width.mean()
    starts, momenta, times = (v[:_POINTS].repeat_interleave(problem.dim, 0) for v in (x, p, t))

    def slope(y: Tensor) -> Tensor:
        _, H_x, H_p = problem.hamiltonian.derivatives(y, momenta + ratio * (y - starts), times)
        return problem.initial(y)[1] + problem.T * (H_x + ratio * H_p)

    total = linearise(slope, x[:_POINTS], 1e-5 * width).nan_to_num(0, 0, 0).sum(0)
    return total + total.T


def _is_sum_along(problem: Prepared, axes: Tensor) -> bool:
    """Then two points can swap some of their components, and keep the sum of their values."""
    x, p, t = _wide_probe(problem)
    generator = torch.Generator().manual_seed(0)
    is_swapped = (torch.rand(len(x), axes.shape[1], generator=generator) < 0.5).to(x.device)
    x_gap, p_gap = ((v.roll(1, 0) - v) @ axes * is_swapped @ axes.T for v in (x, p))

    def values(y: Tensor, q: Tensor) -> tuple[Tensor, ...]:
        return problem.g(y), problem.hamiltonian(y, q, t)

    before = zip(values(x, p), values(x.roll(1, 0), p.roll(1, 0)), strict=True)
    after = zip(
        values(x + x_gap, p + p_gap),
        values(x.roll(1, 0) - x_gap, p.roll(1, 0) - p_gap),
        strict=True,
    )
    return all(agree(a + b, c + e, _EXACT) for (a, b), (c, e) in zip(before, after, strict=True))
