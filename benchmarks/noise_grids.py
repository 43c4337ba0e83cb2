"""Stochastic control on a grid, by Markov chains (Kushner and Dupuis), with none of hjdc."""

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve


class Grid:
    """`drift(x, c)` and `sigma(x, c)` give a list of arrays, one for each axis. The walls reflect.

    `tries(x, forward, backward)` lists controls, from the one-sided slopes along the first axis.
    """

    def __init__(self, axes, drift, sigma, cost, tries, is_allowed=None):
        self.axes, self.x = axes, np.meshgrid(*axes, indexing="ij")
        self.drift, self.sigma, self.cost, self.tries = drift, sigma, cost, tries
        self.is_allowed = is_allowed or (lambda x, c: True)
        self.index = np.arange(self.x[0].size).reshape(self.x[0].shape)

    def _moves(self, c):
        """Rates and their destinations: central differences where monotone, or else upwind."""
        parts = zip(self.axes, self.drift(self.x, c), self.sigma(self.x, c), strict=True)
        for k, (axis, b, sigma) in enumerate(parts):
            up, down = (np.clip(np.arange(len(axis)) + side, 0, len(axis) - 1) for side in (1, -1))
            shape = [-1 if i == k else 1 for i in range(len(self.axes))]
            gaps = np.diff(axis)
            ahead, behind = (
                np.append(gaps, gaps[-1]).reshape(shape),
                np.append(gaps[0], gaps).reshape(shape),
            )
            spread = np.maximum(sigma**2, np.maximum(b * ahead, -b * behind)) + 0 * self.x[0]
            yield (spread + b * behind) / ahead / (ahead + behind), self.index.take(up, k)
            yield (spread - b * ahead) / behind / (ahead + behind), self.index.take(down, k)

    def best(self, u):
        slopes = np.diff(u, axis=0) / np.diff(self.x[0], axis=0)
        sides = np.concatenate([slopes, slopes[-1:]]), np.concatenate([slopes[:1], slopes])
        tries = np.array([c + 0 * u for c in self.tries(self.x, *sides)])
        values = [
            np.where(
                self.is_allowed(self.x, c),
                self.cost(self.x, c) + sum(r * (u.flat[to] - u) for r, to in self._moves(c)),
                np.inf,
            )
            for c in tries
        ]
        return np.take_along_axis(tries, np.argmin(values, 0)[None], 0)[0]

    def implicit_step(self, u, discount, h):
        c, size = self.best(u), u.size
        matrix = (discount + 1 / h) * sparse.identity(size)
        for rate, to in self._moves(c):
            moves = sparse.csr_matrix(
                (rate.ravel(), (self.index.ravel(), to.ravel())), (size, size)
            )
            matrix = matrix + sparse.diags(rate.ravel()) - moves
        return spsolve(matrix.tocsc(), (self.cost(self.x, c) + u / h).ravel()).reshape(u.shape)

    def stationary(self, u, discount):
        for h in np.geomspace(1, 1e9, 40):
            u = self.implicit_step(u, discount, h)
        return lambda x, t: self.at(u, x)

    def in_time(self, u, T, steps):
        """Two step sizes are extrapolated to 0. Times are rounded to a step."""

        def run(u, finer):
            found = [u]
            for _ in range(steps * finer):
                found.append(self.implicit_step(found[-1], 0, T / steps / finer))
            return np.array(found[::finer])

        table = 2 * run(u, 2) - run(u, 1)
        return lambda x, t: self.at(table[round(t / T * steps)], x)

    def at(self, u, x):
        """u, ∇u and the control."""
        slopes = [np.gradient(u, axis, axis=k) for k, axis in enumerate(self.axes)]
        found = RegularGridInterpolator(self.axes, np.stack([u, *slopes, self.best(u)], -1))(x)
        return found[:, 0], found[:, 1:-1], found[:, -1:]
