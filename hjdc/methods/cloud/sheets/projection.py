"""The minimiser of the paper's loss: the mean momentum m, projected onto gradients.

It solves the weighted Poisson equation div(ρ∇ψ) = div(ρm). A grid would blur the jumps of m, so it
gives only the remainder m − ∇ψ, which is small.
"""

import functools
import math
from itertools import product

import torch
from torch import Tensor

from hjdc.methods.cloud.sheets.tessellation import Tessellation

_SAMPLES = 4  # along an edge of the grid, which a jump may cross anywhere
_EMPTY = 1e-10  # of the mean weight, is that of an edge with no mass: the matrix stays regular


class Remainder:
    """m − ∇ψ as a function of points (n, k), from a staggered grid of `size` cells on an axis."""

    def __init__(self, mesh: Tessellation, size: int) -> None:
        self._mesh, self._periods = mesh, mesh.lattice.reduction.periods
        self._edges = mesh.grid(size)
        self._nodes = [
            e if period == math.inf else e[:-1]
            for e, period in zip(self._edges, self._periods, strict=True)
        ]
        densities, means = zip(*map(self._on_edges, range(len(self._edges))), strict=True)
        self._weights = [self._masses(axis, densities) for axis in range(len(self._edges))]
        self._values = [
            m - slope for m, slope in zip(means, self._nearest_gradient(means), strict=True)
        ]

    def _on_edges(self, axis: int) -> tuple[Tensor, Tensor]:
        """For each edge along this axis, samples of ρ in a last dimension, and the mean of m."""
        edges, shares = self._edges[axis], (torch.arange(_SAMPLES).double() + 0.5) / _SAMPLES
        lines = list(self._nodes)
        lines[axis] = edges[:-1, None].lerp(edges[1:, None], shares).flatten()
        points = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)
        means = self._mesh(points.view(-1, len(lines)))
        density, momentum = (
            v.view(points.shape[:-1]).unflatten(axis, (-1, _SAMPLES)).movedim(axis + 1, -1)
            for v in (means.density, means.momentum[:, axis])
        )
        return density, momentum.sum(-1) / (density > 0).sum(-1).clamp(min=1)

    def _masses(self, axis: int, densities: tuple[Tensor, ...]) -> Tensor:
        """Around each edge along this axis.

        A sample beside a caustic may have any weight, and one that is too heavy would tie ψ to its
        error. So this is the smaller of two estimates: from samples along the edge, and across it.
        """
        along, lengths = densities[axis].mean(-1), self._edges[axis].diff()
        if len(densities) == 1:
            return along * lengths
        other = 1 - axis
        samples = densities[other].transpose(0, other)
        widths = self._around_nodes(torch.ones_like(samples), other)[:, :1]
        at_nodes = self._around_nodes(samples, other)
        across = (at_nodes + at_nodes.roll(-1, 1))[:, : len(lengths)] / 2
        return (across.minimum(along.transpose(0, other) * widths) * lengths).transpose(0, other)

    def _around_nodes(self, samples: Tensor, axis: int) -> Tensor:
        """The integrals over the half cells at each node, from samples (cells, ·, _SAMPLES)."""
        parts = samples * self._edges[axis].diff()[:, None, None] / _SAMPLES
        lower, upper = (half.sum(-1) for half in parts.chunk(2, -1))
        if self._periods[axis] == math.inf:
            lower, upper = (torch.nn.functional.pad(v, (0, 0, 0, 1)) for v in (lower, upper))
        return lower + upper.roll(1, 0)

    def _nearest_gradient(self, means: tuple[Tensor, ...]) -> list[Tensor]:
        from scipy import sparse  # it takes a third of a second, which most runs can spare
        from scipy.sparse.linalg import splu

        slopes = []
        for axis, edges in enumerate(self._edges):
            n, nodes = len(edges) - 1, len(self._nodes[axis])
            ahead = sparse.eye(n, nodes, 1) + sparse.eye(n, nodes, 1 - nodes)
            factors = [sparse.eye(len(own)) for own in self._nodes]
            factors[axis] = sparse.diags(1 / edges.diff().numpy()) @ (ahead - sparse.eye(n, nodes))
            slopes.append(functools.reduce(sparse.kron, factors))
        gradient = sparse.vstack(slopes).tocsr()
        weights, targets = (
            torch.cat([v.flatten() for v in own]).numpy() for own in (self._weights, means)
        )
        weighted = gradient.T @ sparse.diags(weights + _EMPTY * weights.mean())
        matrix = weighted @ gradient
        matrix += 1e-12 * sparse.diags(matrix.diagonal())  # fixes the constant in ψ
        factored = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        potential = factored.solve(weighted @ targets)
        pairs = zip(slopes, means, strict=True)
        return [torch.from_numpy(slope @ potential).view_as(mean) for slope, mean in pairs]

    def __call__(self, x: Tensor) -> Tensor:
        x = self._mesh.wrap(x)
        return torch.stack([self._interpolated(axis, x) for axis in range(x.shape[1])], 1)

    def _interpolated(self, axis: int, x: Tensor) -> Tensor:
        """Linearly between the edges, of which those with no mass have no say."""
        lines = list(self._nodes)
        lines[axis] = (self._edges[axis][1:] + self._edges[axis][:-1]) / 2
        neighbours = []
        for line, v in zip(lines, x.T, strict=True):
            i = torch.bucketize(v.contiguous(), line[1:-1])
            share = ((v - line[i]) / (line[i + 1] - line[i])).clamp(0, 1)
            neighbours.append([(i, 1 - share), (i + 1, share)])
        total, weighted = torch.zeros(2, len(x), dtype=x.dtype)
        for corner in product(*neighbours):
            index, shares = zip(*corner, strict=True)
            weight = self._weights[axis][index] * math.prod(shares)
            total += weight
            weighted += weight * self._values[axis][index]
        return weighted / (total + 1e-300)
