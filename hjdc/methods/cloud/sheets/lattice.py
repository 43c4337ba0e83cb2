"""A regular mesh of feet that covers ρ₀, in the one or two coordinates of a reduction."""

import math

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.methods.cloud.sheets.reduction import Reduction
from hjdc.ode import flow, launch, length

RESOLVED = 0.02  # of the usual momentum: a mesh must give a particle's own this well
_PROBES, _LEAST_RESOLVED = 256, 0.93  # the edges of a box take a few in a hundred
_STENCIL = 6  # nodes behind an interpolated one
_LONGEST_STRIDE = 4  # at which that is still far more accurate than the flat simplices


class Lattice:
    """About `size` cells on each axis. All is on the CPU.

    A particle costs as much as it has dimensions. So in many, only every few nodes get one.
    """

    def __init__(self, reduction: Reduction, size: int) -> None:
        (low, high), (d, k) = reduction.bounds, reduction.axes.shape
        stride = min(round(math.sqrt(d / k)), _LONGEST_STRIDE)
        self._coarse = max(math.ceil(size / stride), _STENCIL)
        size = self._coarse * stride
        self.reduction, self.shape, self._step = reduction, [size + 1] * k, (high - low) / size
        steps = torch.arange(size + 1, dtype=torch.float64)
        self.feet = low + torch.cartesian_prod(*[steps] * k).view(-1, k) * self._step
        self.masses = reduction.density(self.feet)
        index = torch.arange(len(self.feet)).view(self.shape)
        self.starts = reduction.lift(self.feet[index[(slice(None, None, stride),) * k].flatten()])
        corners = _simplices(index)
        self.corners = corners[(self.masses[corners] > 0).any(1)]  # (m, k + 1)
        self._neighbours, self._weights = _lagrange(steps / stride, self._coarse)

    def refined(self, values: Tensor) -> Tensor:
        """From the `starts` to all the nodes."""
        if len(values) == len(self.feet):
            return values
        k = len(self.shape)
        grid = values.reshape(*[self._coarse + 1] * k, -1)
        for _ in range(k):
            rows = torch.einsum("ns,ns...->n...", self._weights, grid[self._neighbours])
            grid = rows.transpose(0, k - 1)
        return grid.reshape(-1, *values.shape[1:])

    def interpolate(self, values: Tensor, feet: Tensor) -> Tensor:
        """Linearly on each simplex, from values (N, ·) at the nodes to the feet (n, k)."""
        place = ((feet - self.feet[0]) / self._step).clamp(0, self.shape[0] - 1 - 1e-9)
        strides = torch.tensor([self.shape[0], 1][-feet.shape[1] :])
        node = place.long() @ strides
        shares, axes = place.frac().sort(descending=True)
        result = values[node]
        for share, axis in zip(shares.T, axes.T, strict=True):
            following = node + strides[axis]
            result = result + share[:, None] * (values[following] - values[node])
            node = following
        return result


def resolves(problem: Prepared, reduction: Reduction, size: int) -> bool:
    """Whether the momenta at T and ρ₀ are nearly linear over a cell, for nearly all particles.

    They are not after very many folds, or if heavy tails make the cells wide.
    """
    (low, high), axes = reduction.bounds, reduction.axes
    feet, half = reduction.rho0.draw(_PROBES, seed=0) @ axes, (high - low) / size / 2
    points = torch.cat([feet - half, feet, feet + half])
    start = launch(problem, reduction.lift(points).to(problem.device))
    p = flow(problem.hamiltonian, start, 0.0, problem.T, 1e-6).p.cpu() @ axes
    before, middle, after = p.chunk(3)
    is_linear = length((before + after) / 2 - middle) < RESOLVED * length(middle).nanmean()
    before, middle, after = reduction.density(points).chunk(3)
    is_linear &= (before + after - 2 * middle).abs() < middle / 2
    return float(is_linear.double().mean()) > _LEAST_RESOLVED


def _simplices(index: Tensor) -> Tensor:
    """The corners of the intervals, or of two triangles in each square."""
    if index.ndim == 1:
        return torch.stack([index[:-1], index[1:]], 1)
    diagonal = index[:-1, :-1], index[1:, 1:]
    halves = [torch.stack([*diagonal, third], -1) for third in (index[1:, :-1], index[:-1, 1:])]
    return torch.cat(halves).view(-1, 3)


def _lagrange(places: Tensor, last: int) -> tuple[Tensor, Tensor]:
    """For each place among the nodes 0 to `last`: the nearest few, and their weights."""
    first = (places.long() - _STENCIL // 2 + 1).clamp(0, last + 1 - _STENCIL)
    nodes = torch.arange(_STENCIL)
    inverse = torch.linalg.inv(torch.linalg.vander(nodes.double()))
    return first[:, None] + nodes, torch.linalg.vander(places - first, N=_STENCIL) @ inverse
