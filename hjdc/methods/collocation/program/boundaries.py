"""A constraint on the state as a surface: how deep it is, how far a point is from it, and where a
path comes closest to it between its nodes."""

import math
from collections.abc import Callable

import numpy as np

from hjdc.functions import Expression, casadi, evaluated

_CLIMBS, _CANDIDATES = 40, 128
_NEWTON_STEPS, _POINTS = 24, 512
_HALVINGS = 14  # of a gap between two nodes
_BENT, _NEAR = 0.1, 1e-3  # of a constraint's value, and of its scale


class Boundary:
    """`function` gives h and ∇h, of x and the time. The states with h ≤ 0 are allowed."""

    def __init__(self, h: Expression, x: Expression, time: Expression) -> None:
        self.function = casadi.Function("h", [x, time], [h, casadi.densify(casadi.gradient(h, x))])
        self.is_curved = not casadi.is_linear(h, casadi.vertcat(x, time))
        self.depends = casadi.which_depends(h, x, 1)  # on each coordinate

    def depth(self, x: np.ndarray, time: float) -> float:
        """The largest h in an obstacle, or −h in an enclosure, by random steps from x (n, d)."""
        generator, width, depth = np.random.default_rng(0), x.std(0) + np.abs(x).mean(0), math.inf
        for sign in (1, -1) if self.is_curved else ():
            tried = x
            for _ in range(_CLIMBS):
                values = np.nan_to_num(
                    sign * evaluated(self.function, tried, time)[0], nan=-math.inf
                )
                lengths = np.r_[0, np.logspace(-5, 1, _CANDIDATES)][:, None] * width
                tried = tried[values.argmax()] + lengths * generator.normal(size=lengths.shape)
            if values.max() > 0:
                depth = min(depth, values.max())
        return depth

    def _projected(self, x: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        """Points (n, d), moved onto the surface by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            h, slope = evaluated(self.function, x, time)
            x = x - h * slope / (np.square(slope).sum(1, keepdims=True) + 1e-300)
        return x

    def distance(self, x: np.ndarray, time: float) -> float:
        """From x (d,) to the surface."""
        return float(np.linalg.norm(self._projected(x[None], time) - x))

    def surface(self, x: np.ndarray, T: float) -> tuple[np.ndarray, np.ndarray]:
        """Points and times all over it, by random steps from the side that x (n, d) faces."""
        generator, width = np.random.default_rng(0), x.std(0) + np.abs(x).mean(0)
        time, lengths = T * generator.uniform(size=_POINTS), np.logspace(-3, 1, _POINTS)[:, None]
        near = self._projected(np.resize(x, (_POINTS, len(width))), time)
        steps = lengths * width * generator.normal(size=near.shape)
        return self._projected(near + steps, time), time

    def closest(self, path: Callable[[Expression], tuple[Expression, Expression]]) -> Expression:
        """The share at which h peaks along a `path` of x and the time; or 1, if at no inner one."""
        share = casadi.SX.sym("share")
        rise = casadi.gradient(self.function(*path(share))[0], share)

        def rises(at: Expression) -> Expression:
            return casadi.substitute(rise, share, casadi.SX(at)) > 0

        peak = 0.5
        for k in range(2, _HALVINGS):
            peak += 0.5**k * (2 * rises(peak) - 1)
        return casadi.if_else(rises(0) > rises(1), peak, 1)


def scanned(
    function: Callable[[np.ndarray], np.ndarray], shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rising shares (n,), and scaled constraints (n, k) there, with no peak left between them.

    A gap is halved while its middle differs from the mean of its ends, by a part of the clearance.
    """
    values, gaps = function(shares), np.arange(len(shares) - 1)
    for _ in range(_HALVINGS):
        middles = (shares[gaps] + shares[gaps + 1]) / 2
        three = np.stack([values[gaps], found := function(middles), values[gaps + 1]])
        bend = np.abs(found - (three[0] + three[2]) / 2)
        is_bent = (bend > _BENT * np.abs(three).min(0) + _NEAR).any(1)
        shares, values = np.insert(shares, gaps + 1, middles), np.insert(values, gaps + 1, found, 0)
        left = (gaps + np.arange(len(gaps)))[is_bent]
        if not len(gaps := np.union1d(left, left + 1)):
            break
    return shares, values
