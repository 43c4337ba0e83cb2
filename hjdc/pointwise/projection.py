"""The minimiser of the paper's loss: the mean momentum m, projected onto gradients.

It solves the weighted Poisson equation div(ρ∇ψ) = div(ρm). A grid would blur the jumps of m, so it
gives only the remainder m − ∇ψ, which is small.
"""

import functools
import math
from itertools import product

import torch
from torch import Tensor

from hjdc.pointwise.tessellation import Tessellation

_SAMPLES = 4  # along an edge of the grid, which a jump may cross anywhere
_EMPTY = 1e-10  # of the largest weight, is that of an edge with no mass: the matrix stays regular


class Remainder:
    """m − ∇ψ as a function of points (n, k), from a staggered grid of `size` cells on an axis."""

    def __init__(self, mesh: Tessellation, size: int) -> None:
        self._mesh, self._periods = mesh, mesh.lattice.reduction.periods
        self._edges = mesh.grid(size)
        self._nodes = [
            e if P == math.inf else e[:-1] for e, P in zip(self._edges, self._periods, strict=True)
        ]
        self._weights, means = zip(*map(self._on_edges, range(len(self._edges))), strict=True)
        self._values = [
            m - slope for m, slope in zip(means, self._nearest_gradient(means), strict=True)
        ]

    def _on_edges(self, axis: int) -> tuple[Tensor, Tensor]:
        """For each edge along this axis, the mass around it and the mean of m along it."""
        edges, shares = self._edges[axis], (torch.arange(_SAMPLES).double() + 0.5) / _SAMPLES
        lines, widths = list(self._nodes), list(map(self._around_nodes, range(len(self._edges))))
        lines[axis] = edges[:-1, None].lerp(edges[1:, None], shares).flatten()
        widths[axis] = edges.diff()
        points = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)
        means = self._mesh(points.view(-1, len(lines)))
        density, momentum = (
            v.view(points.shape[:-1]).unflatten(axis, (-1, _SAMPLES))
            for v in (means.density, means.momentum[:, axis])
        )
        along = momentum.sum(axis + 1) / (density > 0).sum(axis + 1).clamp(min=1)
        return density.mean(axis + 1) * functools.reduce(torch.outer, widths), along

    def _around_nodes(self, axis: int) -> Tensor:
        steps = self._edges[axis].diff()
        steps = steps if self._periods[axis] < math.inf else torch.nn.functional.pad(steps, (0, 1))
        return (steps + steps.roll(1)) / 2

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
        options = {"SymmetricMode": True}
        potential = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve(
            weighted @ targets
        )
        return [
            torch.from_numpy(D @ potential).view_as(m) for D, m in zip(slopes, means, strict=True)
        ]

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
