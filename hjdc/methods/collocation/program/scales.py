"""The usual sizes in a control problem, by which its programs are scaled and its errors judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjdc.functions import evaluated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.paths import Guess, Path

_SAMPLES = 33  # of each path
_SHALLOWEST = 1e-7  # of its size far away: in smaller units, a constraint would drown in rounding
_ANGLE = 0.5  # radians, over which a sine is about linear


@dataclass
class Scales:
    """Its fields are saved."""

    centre: np.ndarray  # (d,)
    width: np.ndarray  # (d,)
    control: np.ndarray  # (m,)
    constraints: np.ndarray  # (k,): the largest size of each along a usual path, or its depth
    cost: float  # by which u varies, whatever constant it holds
    duration: float  # of a usual path; or for which an endless one is followed
    rate: float  # of the fastest mode of the dynamics


def _positive(sizes: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(sizes) & (sizes > 1e-6 * otherwise), sizes, otherwise)


def measured_scales(
    equations: Equations, paths: Sequence[Guess], before: Scales | None = None
) -> Scales:
    """Along these paths from physical time 0. What does not vary keeps its size `before`."""
    # Even shares of a path's points, which crowd where it changes.
    shares = [np.quantile(path.shares, np.linspace(0, 1, _SAMPLES)) for path in paths]
    x, c = map(np.vstack, zip(*map(Guess.at, paths, shares), strict=True))
    times = np.array([path.duration * own for path, own in zip(paths, shares, strict=True)])
    time = times.ravel()
    width = _positive(x.std(0), before.width if before else 1.0)
    low, high = equations.limits
    size = _positive(c.std(0) + 0.1 * np.abs(c).mean(0), before.control if before else 1.0)
    # A limit may be far beyond any control that is used.
    control = np.where(equations.is_angle, _ANGLE, np.minimum((high - low) / 2, 2 * size))

    def by_path(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(len(paths), _SAMPLES, -1)

    g, e = evaluated(equations.ending, x, time, 0.0)
    h = np.hstack([evaluated(equations.path, x, c, time, 0.0)[0], e])
    far = np.median(np.abs(by_path(h)).max(1), 0)
    far = _positive(far, before.constraints if before else 1.0)
    running = by_path(evaluated(equations.rates, x, c, time, 0.0)[1])[..., 0]
    if equations.is_endless and equations.discount:  # what is paid for ever is only an offset
        running = running - np.median(running[:, -1])
    running = np.abs(running) * np.exp(-equations.discount * times)
    costs = ((running[:, 1:] + running[:, :-1]) / 2 * np.diff(times)).sum(1)
    costs += by_path(g)[:, -1].std()
    costs += [
        np.abs(p.costates[0]) @ width / len(width) if isinstance(p, Path) else 0 for p in paths
    ]
    slopes = by_path(evaluated(equations.jacobian, x, c, time)[0])[:8, ::4]
    rates = np.abs(np.linalg.eigvals(slopes.reshape(-1, len(width), len(width)))).max(1)
    return Scales(
        x.mean(0),
        width,
        control,
        np.clip(equations.depths, _SHALLOWEST * far, far),
        float(_positive(np.median(costs), before.cost if before else 1.0)),
        float(_positive(np.quantile(times[:, -1], 0.7), before.duration if before else 1.0)),
        float(rates.max()),
    )
