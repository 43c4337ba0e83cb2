"""Whether u is a sum along some axes, or depends only on a distance.

Both are guessed from derivatives at a few points, and then tested on the values of H, g and σ.
"""

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared
from hjdc.analysis.structure import agree
from hjdc.functions import linearise
from hjdc.ode import length, momentum_scale, spread

_TOLERANCE = 1e-5  # axes from differences are good to about seven digits
_EXACT = 1e-7  # where six digits of u are at stake; the paths are a hundred times better
_POINTS = 4  # whose second derivatives are summed, since at one they may vanish


def _wide_probe(problem: Prepared) -> tuple[Tensor, Tensor, Tensor]:
    """Also beyond the region, where noise takes paths."""
    x, p, t = problem.probe
    reach = torch.linspace(1, 2, len(x)).to(x)[:, None]
    return x.mean(0) + reach * (x - x.mean(0)), p, t


def _cost_slopes(problem: Prepared, x: Tensor, t: Tensor) -> Tensor:
    """(2n, d): of g, and of the running cost without a control."""
    running = problem.T * problem.hamiltonian.derivatives(x, 0 * x, t)[1]
    return torch.cat([problem.initial(x)[1], running]).nan_to_num(0, 0, 0)


def _diffusion(problem: Prepared, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
    """|σᵀp|² (n,)."""
    if problem.noise is None:
        return 0 * t
    sigma = problem.noise(x, t)
    return (sigma * p if sigma.ndim == 2 else (p[:, None] @ sigma)[:, 0]).square().sum(-1)


def centre_of_symmetry(problem: Prepared) -> Tensor | None:
    """The point (d,) about which a rotation changes nothing, if there is one."""
    (x, p, t), d = _wide_probe(problem), problem.dim
    slopes = _cost_slopes(problem, x, t)
    is_steep = length(slopes) > 1e-6 * length(slopes).max()
    if problem.periodic or d < 2 or not is_steep.any():
        return None
    # The lines along the costs' gradients all pass through it.
    points, units = x.repeat(2, 1)[is_steep], (slopes / length(slopes)[:, None])[is_steep]
    across = len(points) * torch.eye(d).to(x) - units.T @ units
    offsets = points - units * (units * points).sum(-1, True)
    centre = torch.linalg.pinv(across, hermitian=True) @ offsets.sum(0)

    generator = torch.Generator().manual_seed(0)
    random = torch.randn(d, d, generator=generator, dtype=x.dtype).to(x)
    rotation = torch.linalg.matrix_exp(random - random.T)
    here, there = (
        (problem.g(y), problem.hamiltonian(y, q, t), _diffusion(problem, y, q, t))
        for y, q in ((x, p), (centre + (x - centre) @ rotation, p @ rotation))
    )
    is_kept = all(agree(a, b, _TOLERANCE) for a, b in zip(here, there, strict=True))
    return centre if is_kept else None


def uncoupling_axes(problem: Prepared) -> Tensor | None:
    """Orthonormal columns (d, k), along each of which the problem is one in one dimension.

    Those that bear on no cost are left out. None if there are none, or if the coordinates serve.
    """
    own = torch.eye(problem.dim).to(problem.probe[0])
    if problem.periodic or _is_sum_along(problem, own):
        return None
    axes = torch.linalg.eigh(_second_derivatives(problem)).eigenvectors
    if not _is_sum_along(problem, axes):
        return None
    x, _, t = _wide_probe(problem)
    sizes = (_cost_slopes(problem, x, t) @ axes).abs().amax(0)
    return axes[:, sizes > _TOLERANCE * sizes.max()] if sizes.any() else None


def uncoupled(problem: Prepared, axes: Tensor) -> tuple[Tensor, ...]:
    """Single axes (d, 1) with the same span, if u is a sum along them. Else these axes as one."""
    if problem.periodic or axes.shape[1] == 1:
        return (axes,)
    turned = axes @ torch.linalg.eigh(axes.T @ _second_derivatives(problem) @ axes).eigenvectors
    return turned.split(1, 1) if _is_sum_along(problem, turned, _EXACT) else (axes,)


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


def _is_sum_along(problem: Prepared, axes: Tensor, tolerance: float = _TOLERANCE) -> bool:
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
    if not all(
        agree(a + b, c + e, tolerance) for (a, b), (c, e) in zip(before, after, strict=True)
    ):
        return False
    # The variance along an axis must not change with the components along the others.
    along = axes.T[torch.arange(len(x)) % axes.shape[1]]
    moved = x + x_gap - along * (along * x_gap).sum(-1, True)
    return agree(_diffusion(problem, x, along, t), _diffusion(problem, moved, along, t), _TOLERANCE)
