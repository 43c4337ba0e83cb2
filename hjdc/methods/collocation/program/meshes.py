"""The edges of a path's intervals, as shares of its duration."""

import numpy as np

from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.paths import Guess
from hjdc.methods.collocation.program.scales import Scales

_NEARLY_ACTIVE = 0.02  # of a constraint's scale
_MARK = 0.03  # the mass of a break in time, and of an e-folding of a state or of a clearance
_SINGLE = 1 / 3  # of the intervals, if there are fewer than sample times, are single ones at first


def _laid(
    equations: Equations, scales: Scales, guess: Guess, time: float, intervals: int
) -> np.ndarray:
    """Its intervals crowd where the guess or the problem changes fast, and at constraints."""
    breaks = (np.array(equations.breaks) - time) / (guess.duration or 1)
    breaks = np.r_[0, breaks[(breaks > 0) & (breaks < 1)], 1]
    shares = np.unique(np.r_[guess.shares, np.linspace(0, 1, 65), breaks])
    if not equations.is_mixed.all():
        line = Guess(guess.duration, shares, *guess.at(shares))
        shares, h = equations.along(line, time, scales.constraints)
    (x, c), gaps = guess.at(shares), np.diff(shares)
    masses = [gaps, _MARK * np.diff(np.interp(shares, breaks, np.arange(len(breaks))))]
    # The root keeps a jump, whose place is known only roughly, from taking all intervals.
    for values in (x / scales.width, c / scales.control):
        masses.append(np.sqrt(gaps * np.linalg.norm(np.diff(values, axis=0), axis=1)))
    if not equations.is_mixed.all():
        closeness = np.exp(np.minimum(h.max(1), 0) / _NEARLY_ACTIVE)
        masses.append(20 * gaps * (closeness[1:] + closeness[:-1]))
    # A long interval would damp a state that is still small, but grows exponentially.
    growth = np.diff(np.log(np.abs(x) + 1e-9 * scales.width), axis=0)
    growth = growth[:, (x >= 0).all(0) | (x <= 0).all(0)].max(1, initial=0)
    masses.append(_MARK * np.minimum(growth, scales.rate * guess.duration * gaps))
    if equations.is_curved.any():  # or a path would slip through an obstacle between two nodes
        clearance = np.abs(h[:, equations.is_curved].max(1)) + _NEARLY_ACTIVE
        masses.append(_MARK * np.abs(np.diff(np.log(clearance))))
    weights = np.exp(-equations.discount * guess.duration * shares[:-1] / 3)
    masses = [mass * weights / max(mass @ weights, 0.3 * gaps @ weights) for mass in masses]
    total = np.r_[0, np.cumsum(sum(masses))]
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, shares)


def mesh_for(
    equations: Equations, scales: Scales, guess: Guess, time: float, intervals: int
) -> np.ndarray:
    """If the control is held, they lie on its steps, and the first intervals are single steps.

    Later a control changes so little in a step that a longer interval may treat it as smooth. In
    discrete time no interval is longer, and those that are left over have the length 0.
    """
    if not equations.hold:
        return _laid(equations, scales, guess, time, intervals)
    steps, k = equations.steps_in(guess.duration), np.arange(intervals + 1)
    if equations.is_discrete:
        return np.minimum(k / steps, 1)
    if steps <= intervals:
        return np.interp(
            k, np.linspace(0, intervals, steps + 1).round(), np.linspace(0, 1, steps + 1)
        )
    single = 1 + int(_SINGLE * (intervals - 1)) * (intervals > 1)
    rest = guess.after(single / steps)
    later = _laid(equations, scales, rest, time + single * equations.hold, intervals - single)
    edges = np.r_[k[:single], single + (later * (steps - single)).round()]
    return (k + np.maximum.accumulate((edges - k).clip(0, steps - intervals))) / steps


def is_instant(equations: Equations, shares: np.ndarray, duration: float) -> np.ndarray:
    """Where the control may change."""
    steps = shares * equations.steps_in(duration)
    return (np.abs(steps - steps.round()) < 1e-6) | (not equations.hold)
