"""The mean over the sheets and the minimiser of the paper's loss, with NumPy and SciPy alone.

In each problem here, one or two coordinates move on their own, and the others do not matter.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.integrate import solve_ivp

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Line:
    """ż = speed(p) and ṗ = force(z), from z = ξ and p = slope(ξ), for ξ between the `ends`."""

    slope: Function
    ends: tuple[float, float]
    speed: Function = np.positive
    force: Function = np.zeros_like

    def branches(self, t: float) -> list[np.ndarray]:
        """Rows z, ξ, p and |∂ξ/∂z| for each stretch of ξ on which z is monotone, by rising z."""
        return _branches(self, t)


@functools.lru_cache(8)
def _branches(line: Line, t: float) -> list[np.ndarray]:
    feet = np.linspace(*line.ends, 200_001)

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        z, p = np.split(state, 2)
        return np.concatenate([line.speed(p), line.force(z)])

    start = np.concatenate([feet, line.slope(feet)])
    end = solve_ivp(rates, (0, t), start, "DOP853", [t], rtol=1e-11, atol=1e-11).y[:, -1]
    z, p = np.split(end, 2)
    rows = np.stack([z, feet, p, 1 / (np.abs(np.gradient(z, feet)) + 1e-12)])
    turns = 1 + np.flatnonzero(np.diff(np.diff(z) > 0))
    parts = (rows[:, a : b + 1] for a, b in pairwise([0, *turns, len(z) - 1]))
    return [part if part[0, 0] < part[0, -1] else part[:, ::-1] for part in parts]


@dataclass
class Separable:
    """The coordinates x·axes move along `lines`. `density` is ρ₀ in them, one argument for each."""

    lines: list[Line]
    axes: np.ndarray  # (d, k), orthonormal
    density: Callable[..., np.ndarray]

    def moved(self, feet: np.ndarray, t: float) -> np.ndarray:
        """Where the particles that start at these points (n, d) are at t."""
        moves = []
        for line, foot in zip(self.lines, (feet @ self.axes).T, strict=True):
            rows = np.concatenate(line.branches(t), 1)
            rows = rows[:, np.argsort(rows[1])]
            moves.append(np.interp(foot, rows[1], rows[0]) - foot)
        return feet + np.stack(moves, 1) @ self.axes.T

    def sheets(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Feet and momenta (n, K, k), and |det ∂ξ/∂z| (n, K), which is 0 for padding."""
        own = []
        for line, z in zip(self.lines, (x @ self.axes).T, strict=True):
            own.append([])
            for places, feet, p, factors in line.branches(t):
                is_inside = (places[0] <= z) & (z <= places[-1])
                foot = np.interp(z, places, feet)
                order = np.argsort(feet)
                factor = 1 / np.interp(foot, feet[order], 1 / factors[order])
                own[-1].append((foot, np.interp(z, places, p), is_inside * factor))
        table = np.array(list(product(*own)))  # sheet, coordinate, quantity, point
        return (
            table[:, :, 0].transpose(2, 0, 1),
            table[:, :, 1].transpose(2, 0, 1),
            (table[:, :, 2].prod(1).T),
        )

    def mean(self, x: np.ndarray, t: float) -> np.ndarray:
        feet, p, factors = self.sheets(x, t)
        weights = factors * self.density(*np.moveaxis(feet, -1, 0))
        return np.einsum("ns,nsk->nk", weights, p) / weights.sum(1)[:, None] @ self.axes.T

    def minimiser(self, x: np.ndarray, t: float, cells: int = 512) -> np.ndarray:
        """The gradient field nearest to the mean, by a weighted Poisson solve on a 2D grid.

        The grid only gives what the mean has beyond a gradient, so jumps stay sharp.
        """
        if len(self.lines) == 1:
            return self.mean(x, t)
        edges = []
        for line in self.lines:
            places = np.concatenate([branch[0] for branch in line.branches(t)])
            edges.append(np.linspace(places.min() - 1e-9, places.max() + 1e-9, 2 * cells + 1))
        rests = _beyond_a_gradient(*self._deposit(edges, t), [2 * (e[1] - e[0]) for e in edges])
        i, j = (np.searchsorted(e, z) - 1 for e, z in zip(edges, (x @ self.axes).T, strict=True))
        rest = np.stack([rests[0][i // 2, (j + 1) // 2], rests[1][(i + 1) // 2, j // 2]], 1)
        return self.mean(x, t) - rest @ self.axes.T

    def _deposit(self, edges: list[np.ndarray], t: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mass in each half cell, and its two momenta."""
        own = []
        for line, edge in zip(self.lines, edges, strict=True):
            own.append([])
            for places, feet, p, _ in line.branches(t):
                ends = np.interp(edge, places, feet)
                middles = (ends[1:] + ends[:-1]) / 2
                order = np.argsort(feet)
                momenta = np.interp(middles, feet[order], p[order])
                own[-1].append((middles, np.abs(np.diff(ends)), momenta))
        mass, first, second = np.zeros((3, len(edges[0]) - 1, len(edges[1]) - 1))
        for (a, width, p), (b, height, q) in product(*own):
            part = np.outer(width, height) * self.density(a[:, None], b[None])
            mass += part
            first += part * p[:, None]
            second += part * q[None]
        return mass, [first, second]


def _beyond_a_gradient(
    mass: np.ndarray, momenta: list[np.ndarray], steps: list[float]
) -> list[np.ndarray]:
    """On the edges of a staggered grid: the mean momentum, less the nearest gradient."""
    n = len(mass) // 2

    def on_edges(halves: np.ndarray, axis: int) -> np.ndarray:
        padded = np.pad(halves, [(0, 0), (1, 1)] if axis == 0 else [(1, 1), (0, 0)])
        return padded.reshape(len(padded) // 2, 2, -1, 2).sum((1, 3))

    difference = scipy.sparse.eye(n, n + 1, 1) - scipy.sparse.eye(n, n + 1)
    identity = scipy.sparse.eye(n + 1)
    slopes = [
        scipy.sparse.kron(difference, identity) / steps[0],
        scipy.sparse.kron(identity, difference) / steps[1],
    ]
    weights = [on_edges(mass, axis) + 1e-12 * mass.max() for axis in (0, 1)]
    fluxes = [on_edges(momenta[axis], axis) for axis in (0, 1)]
    matrix = sum(
        D.T @ scipy.sparse.diags(w.ravel()) @ D for D, w in zip(slopes, weights, strict=True)
    )
    load = sum(D.T @ flux.ravel() for D, flux in zip(slopes, fluxes, strict=True))
    matrix = matrix + 1e-12 * scipy.sparse.diags(matrix.diagonal())
    potential = scipy.sparse.linalg.spsolve(matrix.tocsc(), load, "MMD_AT_PLUS_A", False)
    parts = zip(slopes, weights, fluxes, strict=True)
    return [flux / w - (D @ potential).reshape(w.shape) for D, w, flux in parts]


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def caustic2d(dim: int = 2, lower_mass: float = 0.5) -> Separable:
    """With `lower_mass` 1/11 it is `caustic2d_step`."""
    ridge = Line(lambda foot: -np.sin(foot), (-math.pi, math.pi))

    def halves(foot: np.ndarray) -> np.ndarray:
        return np.where(foot < 0, lower_mass, 1 - lower_mass)

    if dim == 1:
        return Separable([ridge], np.ones((1, 1)), lambda foot: halves(foot) / math.pi)
    return Separable(
        [ridge, Line(np.zeros_like, (-math.pi, math.pi))],
        np.array([[1, 1], [1, -1]]) / math.sqrt(2),
        lambda foot, across: halves(foot) * (np.abs(foot) + np.abs(across) < math.pi) / math.pi**2,
    )


def sinusoid20d() -> Separable:
    """The paper's weighted momentum, whose weights are the density of η·x alone."""
    d, root = 20, math.sqrt(3)
    side = np.full(2001, 1.0)
    side[[0, -1]] = 0.5
    masses = functools.reduce(np.convolve, [side / side.sum()] * d)
    sums = np.linspace(-4.5, 4.5, len(masses)) * math.sqrt(d)
    ridge = Line(lambda foot: -root * np.sin(root * foot), (-16, 16), lambda p: p + 3)
    eta = np.full((d, 1), d**-0.5)
    return Separable([ridge], eta, lambda foot: np.interp(foot, sums, masses / (sums[1] - sums[0])))


def potential30d() -> Separable:
    line = Line(lambda foot: np.cos(foot + 0.15), (-7, 7), force=lambda z: 2 * np.sin(2 * z + 0.4))

    def density(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (
            sum(_normal(a - mean) * _normal(b - mean) for mean in (math.pi / 2, -math.pi / 2)) / 2
        )

    return Separable([line, line], np.eye(30)[:, [9, 19]], density)
