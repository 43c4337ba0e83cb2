"""A level set of ψ from which rollouts bear out that the control wins, but for a stated risk.

Levels are fixed before any rollout. Each gets Wald's sequential test on the fresh starts within its
set, which holds whenever it is stopped. The tests share the chance of being wrong (Bonferroni), so
the largest set that passes may be taken.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.streams import stream
from hjdc.methods.value_iteration.rollouts.reference import TRIES, RolloutReference

# The shares of the set that the levels leave out.
_LEFT_OUT = (*(0.64 / 1.25**k for k in reversed(range(27))), *(1 - 0.2 / 2**k for k in range(7)))
_PILOT = 2048  # points that place the levels, and starts between two looks at the failures
# The long test follows if the short one leaves out this share of the region, and if a start takes
# at most so many steps in all its rollouts.
_MUCH_LEFT_OUT, _CHEAP_STEPS = 0.02, 128
# Shorter steps are tried on starts between these quantiles of the margin. To fail there is what
# keeps a certified set small, and is not yet hopeless.
_BAND, _MOST_HALVINGS = (0.1, 0.35), 2
_DRAW, _MOST_DRAWN = 2**16, 2**22  # points at once; and in all, unless the rollouts are many
LEAST_RISK = 1e-6  # fifteen million starts


class Test(NamedTuple):
    hoped: float  # the rate of failures for which it is quickest, as a share of the risk
    most_failures: int  # at a level
    share: float  # of the chance of being wrong


# The short test takes 12 to 17 starts for each 1/risk. The long one takes up to 85, and passes
# levels at which failures are four times as frequent.
SHORT, LONG = Test(1 / 8, 2, 0.9), Test(1 / 2, 42, 0.1)


@dataclass
class Certificate:
    """The set is ψ(x, T) > `level` to avoid, and ψ(x, T) ≤ `level` to reach.

    `volume` is its share of the region, and `whole` that of the level 0. `plays` counts the
    starts within it, of which `failures` were lost. If no set could be certified, the level
    is infinite and the volume is 0.
    """

    level: float
    volume: float
    whole: float
    risk: float
    confidence: float
    plays: int
    failures: int


def starts_needed(failures: int, risk: float, significance: float, hoped: float) -> int:
    """With so many, the likelihood ratio against `risk` exceeds 1/significance.

    If the true risk is that or more, the chance that this ever happens is at most `significance`
    (Ville's inequality).
    """
    per_success = math.log1p(-hoped * risk) - math.log1p(-risk)
    return failures + math.ceil(
        -(math.log(significance) + failures * math.log(hoped)) / per_success
    )


class _Starts:
    """Fresh points of the region, with their margins ±ψ. It remembers all that it has drawn."""

    def __init__(self, reference: RolloutReference, seed: int, most: int) -> None:
        self.reference, self.seed, self.most = reference, seed, most
        self.sign = reference.simulator.sides[0].sign
        self._margins: list[Tensor] = []

    def is_inside(self, margins: Tensor, floor: float) -> Tensor:
        return margins > floor if self.sign > 0 else margins >= floor

    def share(self, floor: float) -> float:
        """Of the region, within this level."""
        return float(self.is_inside(torch.cat(self._margins), floor).double().mean())

    def within(self, floor: float, n: int) -> tuple[Tensor, Tensor]:
        """n points above `floor` and their margins, or fewer if too many had to be drawn."""
        reference, problem = self.reference, self.reference.problem
        size = min(_DRAW, _MOST_DRAWN // problem.dim, 4 * max(n, _PILOT))
        points, margins = [problem.probe[0][:0]], [problem.probe[2][:0]]
        while sum(map(len, points)) < n and (drawn := sum(map(len, self._margins))) < self.most:
            if drawn >= 2 * _DRAW and not self.share(0.0):
                break
            x = problem.density.draw(size, stream(self.seed, drawn), held_out=True)
            x = x.to(problem.device)

            def margin(rows: slice, x: Tensor = x) -> tuple[Tensor]:
                return (self.sign * reference.value(x[rows], x.new_tensor([problem.T])),)

            (own,) = reference.simulator.in_batches(margin, size, 0)
            self._margins.append(own)
            inside = self.is_inside(own, floor)
            points.append(x[inside])
            margins.append(own[inside])
        return torch.cat(points)[:n], torch.cat(margins)[:n]

    def are_lost(self, x: Tensor, halvings: int = 0) -> Tensor:
        """Against the worst case. To avoid a target, a path must also stay finite."""
        reference, simulator = self.reference, self.reference.simulator
        t = torch.full_like(x[:, 0], reference.problem.T)
        steps = reference.steps(t) * 2**halvings

        def batch(rows: slice) -> tuple[Tensor]:
            path = reference.worst_case(x[rows], t[rows], steps)
            is_sound = path.states[-1].isfinite().all(-1) | (self.sign < 0)
            return (~(self.is_inside(self.sign * simulator.outcome(path), 0.0) & is_sound),)

        return simulator.in_batches(batch, len(x), steps, TRIES if simulator.sides[1:] else 1)[0]


def certify(reference: RolloutReference, risk: float, confidence: float, seed: int) -> Certificate:
    if not LEAST_RISK <= risk < 1:
        raise InputError(f"risk: must be at least {LEAST_RISK:g} and below 1, but got {risk}.")
    if not 0 < confidence < 1:
        raise InputError(f"confidence: must be between 0 and 1, but got {confidence}.")
    most = max(_MOST_DRAWN, 64 * starts_needed(LONG.most_failures, risk, 1e-6, LONG.hoped))
    starts = _Starts(reference, seed, most)
    pilot = starts.within(0.0, _PILOT)[1]
    floors = [0.0, *pilot.quantile(pilot.new_tensor(_LEFT_OUT)).tolist()] if len(pilot) else []
    significance = (1 - confidence) / (1 + len(_LEFT_OUT))
    found = _first_to_pass(SHORT, starts, floors, risk, significance)
    steps = reference.steps(pilot.new_tensor([reference.problem.T]))
    is_cheap = steps <= _CHEAP_STEPS and len(reference.simulator.sides) == 1
    if found and is_cheap and starts.share(0.0) - starts.share(found[0]) > _MUCH_LEFT_OUT:
        wider = [floor for floor in floors if floor < found[0]]
        found = _first_to_pass(LONG, starts, wider, risk, significance) or found
    floor, tried, failures = found or (math.inf, 0, 0)
    level, volume, whole = starts.sign * floor + 0.0, starts.share(floor), starts.share(0.0)
    return Certificate(level, volume, whole, risk, confidence, tried, failures)


def _first_to_pass(
    test: Test, starts: _Starts, floors: list[float], risk: float, significance: float
) -> tuple[float, int, int] | None:
    """The least of these margins that passes on fresh starts; its starts, and their failures."""

    def needed(failures: int) -> int:
        return starts_needed(failures, risk, test.share * significance, test.hoped)

    most = needed(test.most_failures)
    margins = starts.reference.problem.probe[2][:0]
    is_lost = margins > 0
    for floor in floors:
        while True:
            inside = starts.is_inside(margins, floor)
            tried, failures = int(inside.sum()), int(is_lost[inside].sum())
            # To give a level up early costs no confidence, and saves its rollouts for the next.
            on_course = test.most_failures * tried / most
            if failures > min(SHORT.most_failures + on_course + on_course**0.5, test.most_failures):
                break
            if (missing := needed(failures) - tried) <= 0:
                return floor, tried, failures
            # A few to spare, since a higher level may take over and lose some of them.
            x, own = starts.within(floor, min(missing + most // 50, max(_PILOT, most // 8)))
            if not len(x):
                break
            margins = torch.cat([margins, own])
            is_lost = torch.cat([is_lost, starts.are_lost(x)])
    return None


def helpful_halvings(reference: RolloutReference, n: int) -> int:
    """How often to halve the steps: as long as that saves most of n starts' failures."""
    starts = _Starts(reference, stream(0, "steps"), _MOST_DRAWN // 16)
    x, margins = starts.within(0.0, round(n / (_BAND[1] - _BAND[0])))
    low, high = (round(share * len(x)) for share in _BAND)
    x = x[margins.argsort()[low:high]]
    failures = int(starts.are_lost(x).sum()) if len(x) else 0
    for halvings in range(_MOST_HALVINGS):
        if failures <= 1 or (left := int(starts.are_lost(x, halvings + 1).sum())) > failures / 2:
            return halvings
        failures = left
    return _MOST_HALVINGS
