"""A level set of ψ from which rollouts bear out that the control wins, but for a stated risk.

Levels are fixed before any rollout. Each gets an exact binomial test on the fresh points within its
set, and the tests share the chance of being wrong (Bonferroni), so the best of them may be taken.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.pointwise.deviations import TRIES, RolloutReference
from hjdc.pointwise.rollout import Side
from hjdc.streams import stream

# The shares of the set that the levels leave out. If none passes, the last is divided up in turn.
_LEFT_OUT, _STAGES = (0.0, *(0.64 / 1.6**k for k in reversed(range(15)))), 3
_SURPLUS = 2  # times the rollouts that would do if none failed, so that a few may fail
# The disturbance also deviates where the control wins by less than this share of the spread of
# g, and than the level of this number, which leaves out 6%.
_CLOSE, _CLOSEST = 0.1, -6
_DRAW, _MOST_DRAWN = 2**16, 2**22  # points at once; and in all, unless the rollouts are many
LEAST_RISK = 1e-6  # thirty million rollouts


@dataclass
class Certificate:
    """The set is ψ(x, T) > `level` to avoid, and ψ(x, T) ≤ `level` to reach.

    `volume` is its share of the region, and `whole` that of the level 0. `plays` counts the
    rollouts from within it, of which `failures` were lost. If no set could be certified, the level
    is infinite and the volume is 0.
    """

    level: float
    volume: float
    whole: float
    risk: float
    confidence: float
    plays: int
    failures: int


def chance_of_at_most(failures: int, trials: int, risk: float) -> float:
    """The binomial distribution function."""
    k = torch.arange(failures + 1, dtype=torch.float64)
    n = float(trials)
    ways = math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
    return float((ways + k * math.log(risk) + (n - k) * math.log1p(-risk)).exp().sum())


def certify(reference: RolloutReference, risk: float, confidence: float, seed: int) -> Certificate:
    if not LEAST_RISK <= risk < 1:
        raise InputError(f"risk: must be at least {LEAST_RISK:g} and below 1, but got {risk}.")
    if not 0 < confidence < 1:
        raise InputError(f"confidence: must be between 0 and 1, but got {confidence}.")
    sign = reference.simulator.sides[0].sign
    significance = (1 - confidence) / (_STAGES * len(_LEFT_OUT))
    n = math.ceil(_SURPLUS * math.log(significance) / math.log1p(-risk))
    floor = whole = 0.0
    for stage in range(_STAGES):
        _, pilot, _ = _within(reference, floor, 2048, stream(seed, "levels", stage))
        if not len(pilot):
            break
        levels = [floor, *pilot.quantile(pilot.new_tensor(_LEFT_OUT[1:])).tolist()]
        x, margins, share = _within(reference, floor, n, stream(seed, "plays", stage))
        whole = whole if stage else share
        narrow = min(_CLOSE * reference.scale, levels[_CLOSEST])
        is_lost = _lost(reference, x, narrow) if len(x) else margins > 0
        for floor in levels:
            inside = _is_inside(margins, floor, sign)
            tried = int(inside.sum())
            failures = int(is_lost[inside].sum())
            if chance_of_at_most(failures, tried, risk) <= significance:
                level = sign * floor + 0.0
                volume = share * tried / len(x)
                return Certificate(level, volume, whole, risk, confidence, tried, failures)
    return Certificate(sign * math.inf, 0.0, whole, risk, confidence, 0, 0)


def _is_inside(margins: Tensor, floor: float, sign: int) -> Tensor:
    return margins > floor if sign > 0 else margins >= floor


def _within(
    reference: RolloutReference, floor: float, n: int, seed: int
) -> tuple[Tensor, Tensor, float]:
    """Up to n fresh points whose margin ±ψ is above `floor`; their margins; the share of such."""
    problem, sign = reference.problem, reference.simulator.sides[0].sign
    points, margins, drawn, found = [], [], 0, 0
    size = min(_DRAW, _MOST_DRAWN // problem.dim, 4 * n)
    while found < n and (drawn < max(_MOST_DRAWN, 8 * n) if found else drawn < 2 * _DRAW):
        x = problem.density.draw(size, stream(seed, drawn), held_out=True).to(problem.device)

        def margin(rows: slice, x: Tensor = x) -> tuple[Tensor]:
            return (sign * reference.fit(x[rows], x.new_tensor([problem.T]))[0],)

        (own,) = reference.simulator.in_batches(margin, size, 0)
        inside = _is_inside(own, floor, sign)
        points.append(x[inside])
        margins.append(own[inside])
        drawn += size
        found += int(inside.sum())
    return torch.cat(points)[:n], torch.cat(margins)[:n], found / drawn


def _lost(reference: RolloutReference, x: Tensor, narrow: float) -> Tensor:
    """Where the control loses. To avoid a target, a path must also stay finite."""
    simulator = reference.simulator
    control, *disturbances = simulator.sides
    t = torch.full_like(x[:, 0], reference.problem.T)
    steps = reference.steps(t)

    def margins(starts: Tensor, deviating: Side | None) -> Tensor:
        def batch(rows: slice) -> tuple[Tensor]:
            at = (starts[rows], t[: len(starts)][rows], steps)
            path = reference.deviation(*at, deviating) if deviating else reference.rollout(*at)
            is_sound = path.states[-1].isfinite().all(-1) | (control.sign < 0)
            return ((control.sign * simulator.outcome(path)).where(is_sound, math.nan),)

        return simulator.in_batches(batch, len(starts), steps, TRIES if deviating else 1)[0]

    own = margins(x, None)
    is_won = _is_inside(own, 0.0, control.sign)
    close = (is_won & (own < narrow)).nonzero()[:, 0]
    if len(close) and disturbances:
        is_won[close] = _is_inside(margins(x[close], disturbances[0]), 0.0, control.sign)
    return ~is_won
