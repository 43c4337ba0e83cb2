"""Paths as collocation takes and gives them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hjdc.paths import Status

STAGES = 3
# Radau's points and weights on an interval of length 1. They give order 5, and suit stiff systems.
POINTS = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
WEIGHTS = np.array([(16 - math.sqrt(6)) / 36, (16 + math.sqrt(6)) / 36, 1 / 9])
FEASIBLE = 1e-5  # of its scale: a constraint that is broken by less is kept


def basis(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Lagrange's polynomials (len(at), len(nodes))."""
    return np.vander(at, len(nodes)) @ np.linalg.inv(np.vander(nodes))


def interpolated(at: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows (len(at), k), linearly between those at the nodes."""
    return np.column_stack([np.interp(at, nodes, column) for column in values.T])


@dataclass
class Guess:
    """States (P, d) and controls (P, m) at rising `shares` (P,) of its duration, from 0 to 1."""

    duration: float
    shares: np.ndarray
    states: np.ndarray
    controls: np.ndarray

    def at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States and controls."""
        states, controls = (
            interpolated(shares, self.shares, v) for v in (self.states, self.controls)
        )
        return states, controls

    def sampled(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, as closely as it is known."""
        return self.at(shares)

    def after(self, share: float) -> "Guess":
        shares = np.r_[share, self.shares[self.shares > share + 1e-9]]
        return Guess(self.duration * (1 - share), (shares - share) / (1 - share), *self.at(shares))

    def lasting(self, duration: float) -> "Guess":
        """At the same pace: cut short, or held at its end."""
        ratio = duration / self.duration if self.duration else 1.0
        shares = np.r_[self.shares[self.shares < ratio - 1e-9], ratio]
        return Guess(duration, shares / ratio, *self.at(shares))

    def moved_to(self, x: np.ndarray, periodic: dict[int, float]) -> "Guess":
        """With this start, and with the same end but for whole turns."""
        turns = np.zeros_like(x)
        for i, period in periodic.items():
            turns[i] = period * round((x[i] - self.states[0, i]) / period)
        states = self.states + turns
        return replace(self, states=states + (1 - self.shares[:, None]) * (x - states[0]))


class Steps(Guess):
    """Each control is held until the next point."""

    def sampled(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.at(shares)[0], self.controls[np.searchsorted(self.shares[1:], shares + 1e-12)]


@dataclass
class Path(Guess):
    """A solved program of N intervals, which has P = 3N + 1. It starts with `t` to go.

    `values` (N,) and `costates` (N, d) are u and ∇u at the start of each interval, if the path is
    optimal. `violations` (k,) are in units of each constraint's scale.
    """

    t: float
    values: np.ndarray
    costates: np.ndarray
    violations: np.ndarray
    status: Status
    iterations: int

    @property
    def intervals(self) -> int:
        return len(self.values)

    @property
    def mesh(self) -> np.ndarray:
        return self.shares[::STAGES]

    @property
    def is_feasible(self) -> bool:
        return self.status == Status.FOUND

    @property
    def is_infeasible(self) -> bool:
        return self.status == Status.INFEASIBLE

    @property
    def is_solved(self) -> bool:
        return self.status <= Status.INFEASIBLE

    @property
    def rank(self) -> tuple[int, float]:
        """The better of two paths has the lower one."""
        return self.status, float(self.values[0] if self.is_feasible else self.violations.sum())

    def sampled(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `at`, but on the polynomials of the collocation. The controls may overshoot."""
        mesh = self.mesh
        k = np.searchsorted(mesh[1:-1], shares + 1e-12)  # at a node, the control that follows it
        within = (shares - mesh[k]) / np.diff(mesh)[k]
        rows = STAGES * k[:, None] + np.arange(STAGES + 1)
        states = np.einsum("nj,njd->nd", basis(np.r_[0, POINTS], within), self.states[rows])
        return states, np.einsum("nj,njm->nm", basis(POINTS, within), self.controls[rows[:, 1:]])

    def means(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Of values (P, k) at its points, between shares (n, K + 1). The result is (n, K, k)."""
        weights = (np.diff(self.mesh)[:, None] * WEIGHTS).ravel()
        sums = np.vstack([0 * values[0], np.cumsum(weights[:, None] * values[1:], 0)])
        at_edges = interpolated(edges.ravel(), np.r_[0, np.cumsum(weights)], sums)
        return np.diff(at_edges.reshape(*edges.shape, -1), axis=1) / (
            np.diff(edges)[..., None] + 1e-300
        )
