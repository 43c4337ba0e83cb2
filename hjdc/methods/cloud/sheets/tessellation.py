"""The mean over all sheets in one or two dimensions, from a mesh of particles that has folded.

Each simplex of the mesh lies on one sheet, so those that cover a point give all its sheets.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjdc.base.workers import chunks, concatenated
from hjdc.methods.cloud.sheets.lattice import Lattice
from hjdc.ode import State

_CELLS_PER_SIMPLEX = 24  # on average, at most: the largest are torn apart, and hold little mass
_TAIL = 1e-4  # of the mass lies outside a grid
_POINTS = 2**13  # at once, to stay near the cache


class Means(NamedTuple):
    density: Tensor  # (n,), up to a factor
    momentum: Tensor  # (n, k); 0 where the density is


class Tessellation:
    """A lattice at one time, when the particles from its `starts` have these states on its axes."""

    def __init__(self, lattice: Lattice, particles: State) -> None:
        self.lattice, self._nodes = (
            lattice,
            particles.map(lambda v: lattice.refined(v.cpu().contiguous())),
        )
        x, p, _ = self._nodes
        k = x.shape[1]
        slopes = torch.gradient(x.view(*lattice.shape, k), dim=list(range(k)))
        volumes = torch.linalg.det(torch.stack(slopes, -1)).view(-1, 1)
        self._values = torch.cat([lattice.feet, p, volumes], 1)
        corners = lattice.corners[
            (self._values.sum(1) + x.sum(1)).isfinite()[lattice.corners].all(1)
        ]
        places = x[corners]
        for axis, period in enumerate(lattice.reduction.periods):
            if period < math.inf:
                corners, places = _wrapped(corners, places, axis, period)
        self._corners = corners
        # A row for each number, since gathering single numbers is many times faster.
        self._origins = places[:, 0].T.contiguous()
        inverses = torch.linalg.inv_ex(places[:, 1:] - places[:, :1]).inverse
        self._inverses = inverses.permute(2, 1, 0).contiguous()
        self._edges = self.grid(lattice.shape[0])
        self._sort_into_cells(places)

    def particles(self, feet: Tensor) -> State:
        """As the mesh moves them, so that none is on the wrong side of the mesh's caustics."""
        k = feet.shape[1]
        x, p, action = self.lattice.interpolate(torch.column_stack(self._nodes), feet).split(k, 1)
        return State(x, p, action[:, 0])

    def caustics(self) -> Tensor:
        """Points (n, k) on them: the middles of the simplices in which the determinant is 0."""
        volumes = self._values[self._corners, -1]
        turns = (volumes.amin(1) < 0) & (volumes.amax(1) > 0)
        turns &= self.lattice.masses[self._corners[:, 0]] > _TAIL * self.lattice.masses.max()
        return self.wrap(self._nodes.x[self._corners[turns]].mean(1))

    def wrap(self, x: Tensor) -> Tensor:
        periods = x.new_tensor(self.lattice.reduction.periods)
        return x.where(periods.isinf(), x % periods)

    def grid(self, size: int) -> list[Tensor]:
        """The edges of `size` cells on each axis. They are narrower where there is more mass."""
        is_sound = self._nodes.x.isfinite().all(1) & (self.lattice.masses > 0)
        masses, periods = self.lattice.masses[is_sound], self.lattice.reduction.periods
        pairs = zip(self.wrap(self._nodes.x[is_sound]).T, periods, strict=True)
        return [_graded(x, masses, period, size) for x, period in pairs]

    def _cells(self, x: Tensor) -> Tensor:
        pairs = zip(x.T, self._edges, strict=True)
        return torch.stack([torch.bucketize(v.contiguous(), e[1:-1]) for v, e in pairs], 1)

    def _flat(self, cells: Tensor) -> Tensor:
        return (
            cells[:, 0] if cells.shape[1] == 1 else cells[:, 0] * len(self._edges[1]) + cells[:, 1]
        )

    def _sort_into_cells(self, places: Tensor) -> None:
        """For each cell of a grid, list the simplices whose bounding boxes meet it."""
        first = self._cells(places.amin(1))
        sides = self._cells(places.amax(1)) - first + 1
        counts = sides.prod(1)
        if counts.sum() > (most := _CELLS_PER_SIMPLEX * len(counts)):
            rising, order = counts.sort()
            counts[order[rising.cumsum(0) > most]] = 0
        simplex, rank = _ranges(counts)
        height = sides[simplex, -1]
        offsets = torch.stack([rank // height, rank % height], 1)[:, -places.shape[2] :]
        cells, order = self._flat(first[simplex] + offsets).int().sort()
        self._listed = simplex[order]
        self._counts = cells.bincount(minlength=len(self._edges[0]) ** len(self._edges))
        self._starts = self._counts.cumsum(0) - self._counts

    def __call__(self, x: Tensor) -> Means:
        return concatenated([self._means(x[rows]) for rows in chunks(len(x), 1, _POINTS)])

    def _means(self, x: Tensor) -> Means:
        point, density, p = self.sheets(x)
        parts = torch.column_stack([density, density[:, None] * p])
        sums = parts.new_zeros(len(x), parts.shape[1]).index_add(0, point, parts)
        return Means(sums[:, 0], sums[:, 1:] / (sums[:, :1] + 1e-300))

    def sheets(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each sheet at the points: the index of its point, its density and its momentum."""
        x = self.wrap(x.nan_to_num(0, 0, 0))
        k, cells = x.shape[1], self._flat(self._cells(x))
        point, rank = _ranges(self._counts[cells])
        simplex = self._listed.index_select(0, self._starts[cells].index_select(0, point) + rank)
        offsets = [
            v.contiguous().index_select(0, point).sub_(origin.index_select(0, simplex))
            for v, origin in zip(x.T, self._origins, strict=True)
        ]
        shares = [_dot(offsets, row, simplex) for row in self._inverses]
        shares.insert(0, 1 - functools.reduce(torch.add, shares))
        covers = (functools.reduce(torch.minimum, shares) >= 0).nonzero()[:, 0]
        corners = self._values[self._corners[simplex[covers]]]
        values = (torch.stack([share[covers] for share in shares], 1)[..., None] * corners).sum(1)
        feet, p, volume = values.split([k, k, 1], 1)
        # On a caustic the density is infinite, but a simplex holds only its own mass.
        least = (corners[..., -1:].amax(1) - corners[..., -1:].amin(1)) / 4 + 1e-300
        density = self.lattice.reduction.density(feet) / volume.abs().maximum(least)[:, 0]
        return point[covers], density, p


def _dot(vectors: list[Tensor], table: Tensor, columns: Tensor) -> Tensor:
    """Of each vector, given by its coordinates, with its column of the table."""
    products = (row.index_select(0, columns).mul_(v) for v, row in zip(vectors, table, strict=True))
    return functools.reduce(torch.Tensor.add_, products)


def _graded(x: Tensor, masses: Tensor, period: float, size: int) -> Tensor:
    """Edges between which a cell's share of the length and of the mass have the same sum."""
    places, order = (v.numpy() for v in x.sort())
    shares = masses.numpy()[order].cumsum() / float(masses.sum())
    low, high = np.interp([_TAIL, 1 - _TAIL], shares, places)
    margin = 0.02 * (high - low)
    low, high = (0, period) if period < math.inf else (low - margin, high + margin)
    even = np.linspace(low, high, size + 1)
    levels = np.linspace(0, 1, size + 1) + np.interp(even, places, shares)
    return torch.from_numpy(np.interp(np.linspace(levels[0], levels[-1], size + 1), levels, even))


def _ranges(counts: Tensor) -> tuple[Tensor, Tensor]:
    """All pairs (i, j) with j < counts[i]."""
    owner = torch.repeat_interleave(counts)
    return owner, torch.arange(len(owner)) - (counts.cumsum(0) - counts).index_select(0, owner)


def _wrapped(corners: Tensor, places: Tensor, axis: int, period: float) -> tuple[Tensor, Tensor]:
    """Each simplex moved into the first period. One that juts out is there twice."""
    turn = period * torch.eye(places.shape[2]).to(places)[axis]
    places = places - (places[..., axis].amin(1) / period).floor()[:, None, None] * turn
    juts = places[..., axis].amax(1) > period
    return torch.cat([corners, corners[juts]]), torch.cat([places, places[juts] - turn])
