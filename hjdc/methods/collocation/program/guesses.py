"""Paths from which an optimisation can start, and which owe nothing to ψ."""

import math
from dataclasses import replace

import numpy as np

from hjdc.functions import casadi, evaluated
from hjdc.methods.collocation.program.equations import SHARP, Equations
from hjdc.methods.collocation.program.paths import Guess, Path
from hjdc.methods.collocation.program.scales import Scales, measured_scales

_SHARES = np.linspace(0, 1, 17)
_CROSSINGS = 4  # times the time in which a path crosses the region: a first guess of its duration
_SLOWEST, _SHORT_CUT = 2, 0.2  # times slower than its usual pace; and the share that it skips
_NEWTON_STEPS, _RETREATS = 8, 8


def rough_scales(equations: Equations, x: np.ndarray) -> Scales:
    """Before any path is known: along straight lines from the starts (n, d) to their ends."""
    width = np.where(x.std(0) > 0, x.std(0), 1) + 0.1 * np.abs(x).mean(0)
    c = equations.within(np.random.default_rng(0).normal(size=(len(x), 2, equations.controls)))
    ends = np.array([_nearest_end(equations, start, width, 0.0) for start in x])
    speeds = evaluated(equations.rates, x, c[:, 0], 0.0, 0.0)[0] / (width + np.abs(ends - x))
    duration = equations.longest
    if equations.free_time or equations.is_endless:
        duration = min(duration, _CROSSINGS / (np.median(np.abs(speeds).max(1)) or 1))
        duration = equations.snapped(duration)
    lines = zip(np.stack([x, ends], 1), c, strict=True)
    scales = measured_scales(equations, [Guess(duration, _SHARES[::16], *line) for line in lines])
    return replace(scales, width=np.maximum(scales.width, width))


def _nearest_end(equations: Equations, x: np.ndarray, width: np.ndarray, time: float) -> np.ndarray:
    """A point near x that meets the constraints on the end, by Newton's method."""
    if not equations.has_ending:
        return x
    y = casadi.SX.sym("x", len(x))
    e = equations.ending(y, time, SHARP)[1]
    linearised = casadi.Function("ending", [y], [e, casadi.jacobian(e, y)])
    for _ in range(_NEWTON_STEPS):
        values, slopes = (array.full() for array in linearised(x))
        rows = equations.is_equality[equations.path_size :] | (values[:, 0] > 0)
        if not (rows.any() and np.isfinite(slopes).all() and np.isfinite(values).all()):
            break
        x = x - width * np.linalg.lstsq(slopes[rows] * width, values[rows, 0], rcond=None)[0]
    return x


def cold_guess(
    equations: Equations, scales: Scales, x: np.ndarray, t: float, attempt: int, seed: int
) -> Guess:
    """A line from x to an allowed end. Every attempt after the first is bent at random."""
    generator, time = np.random.default_rng([seed, attempt]), float(equations.time_at(t))
    duration = scales.duration if equations.is_endless else t
    if equations.free_time:
        # From too short a guess, a path may shrink to nothing and never reach its end.
        stretch = math.exp(0.5 + 0.7 * generator.normal()) if attempt else 1
        duration = min(t, stretch * scales.duration)
    end = _nearest_end(equations, x, scales.width, time + duration)
    line = x + _SHARES[:, None] * (end - x)
    waves = np.cos(np.pi * _SHARES[:, None] * np.arange(3)) / np.arange(1, 4)
    boldness = 1.0 if attempt else 0.1  # never 0, since a symmetric guess may be a saddle
    z = boldness * waves @ generator.normal(size=(3, equations.controls))
    unit = np.where(equations.is_angle, math.pi / 2, scales.control)
    controls = equations.within(z, unit)
    bend = (
        boldness * np.sin(np.pi * _SHARES[:, None]) * generator.normal(size=len(x)) * scales.width
    )
    for _ in range(_RETREATS):  # the dynamics may not be defined everywhere
        rates = evaluated(equations.rates, line + bend, controls, time + duration * _SHARES, 0.0)
        if np.isfinite(np.hstack(rates)).all():
            break
        bend = bend / 2
    return Guess(duration, _SHARES, line + bend, controls)


def nudged(
    equations: Equations, scales: Scales, path: Path, start: float, end: float, change: np.ndarray
) -> Guess:
    """The rest of a path, if its control had been off by `change` (m,) between two shares.

    It starts on the path's polynomials. Near the end, a chord's error would need wild controls.
    """
    span, time = (end - start) * path.duration, equations.time_at(path.t) + start * path.duration
    x, c = path.sampled(np.array([start, (start + end) / 2, end]))
    step = equations.step(2 + equations.substeps(span, scales.rate))
    controls = equations.allowed(np.stack([c[1], c[1] + change]))
    own, other = evaluated(step, x[[0, 0]], controls, time, span)[0]
    offset = np.clip(np.nan_to_num(other - own), -scales.width, scales.width)
    return path.after(end).moved_to(x[2] + offset, {})


def mirrored(path: Guess, width: np.ndarray) -> Guess:
    """On the other side of the line from its start to its end, where a second way often lies."""
    moves = (path.states - path.states[0]) / width
    along = np.outer(moves @ moves[-1], moves[-1]) / (moves[-1] @ moves[-1] + 1e-300)
    states = path.states[0] + (2 * along - moves) * width
    return Guess(path.duration, path.shares, states, path.controls)


def hurried(path: Guess, width: np.ndarray) -> Guess:
    """It waits only at its end. No optimiser moves a wait that costs nearly nothing."""
    moves = np.linalg.norm(np.diff(path.states, axis=0) / width, axis=1) + 1e-6
    gaps = np.diff(path.shares)
    pace = moves @ (moves / gaps) / moves.sum()
    times = np.r_[0, np.cumsum(np.minimum(gaps, _SLOWEST * moves / pace))]
    brisk = Guess(path.duration * times[-1], times / times[-1], path.states, path.controls)
    return brisk.after(_SHORT_CUT).moved_to(path.states[0], {}).lasting(path.duration)
