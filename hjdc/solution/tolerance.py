"""How much more work a `tolerance` calls for, and when to give up."""

import math
from typing import NamedTuple

from hjdc.base.errors import SolveError
from hjdc.checking import Check
from hjdc.solution.solution import Solution
from hjdc.solving import Settings

# A tolerance: attempts with ever more work, each of which costs more than all before it.
TOLERANCE_MARGIN = 0.9  # is aimed for, since the check and the held-out points differ by a tenth
INTEGRATOR_SHARE = 0.1  # of the tolerance: errors add up, and the integrator's is cheap to lower
EFFORT_ON_ERROR, LEAST_EFFORT_ON_ERROR = 0.6, 0.08  # powers: a hopeful one, and the least of use
EFFORT_ON_RATE = 0.4  # a power: a longer training ends better at a lower rate
LEAST_GROWTH, TRIAL_GROWTH, MOST_GROWTH = 2.0, 4.0, 32.0  # of the work, between two attempts
MOST_EFFORT, MOST_WORK = 128, 4  # half an hour to an hour; or this many times a larger one given
HOPELESS = 4  # times the most work: the rate is too uncertain to give up on less


class Attempt(NamedTuple):
    work: float  # times the effort that was asked for
    error: float  # the largest of the check's, or infinite if it has none
    is_refuted: bool  # it follows characteristics that other paths beat
    check: Check
    solution: Solution

    def discredits(self, earlier: "Attempt") -> bool:
        """Whether the earlier one's error was measured against a u that has since proved wrong."""
        is_news = self.is_refuted and not earlier.is_refuted
        return is_news or self.solution.kind != earlier.solution.kind


def settings_for(asked: Settings, work: float) -> Settings:
    """With this many times the effort, and no other error in the way of the tolerance."""
    if asked.tolerance is None:
        return asked
    # With more effort the fit's error falls, and the others must stay below it.
    least = asked.tolerance / work**0.25
    integrator = {"tolerance": min(asked.integrator.tolerance, INTEGRATOR_SHARE * least)}
    train = {
        "lr": asked.train.lr / work**EFFORT_ON_RATE,
        "effort": asked.train.effort * work,
        "tolerance": min(asked.train.tolerance, least / 2),
    }
    return asked.changed({"integrator": integrator, "train": train})


def further_work(asked: Settings, attempts: list[Attempt]) -> float:
    """The work of the next attempt. A `SolveError` gives the reason if there is to be none."""
    assert asked.tolerance is not None
    last, power = attempts[-1], EFFORT_ON_ERROR
    if not math.isfinite(last.error):
        raise SolveError("no point could be checked")
    if len(attempts) > 1:
        before = attempts[-2]
        growth = last.work / before.work
        power = min(math.log(before.error / last.error) / math.log(growth), 1.0)
        if power < LEAST_EFFORT_ON_ERROR:
            raise SolveError(f"{growth:.0f} times the work no longer helped")
    needed = last.work * (last.error / asked.tolerance / TOLERANCE_MARGIN) ** (1 / power)
    most = max(MOST_EFFORT / asked.train.effort, MOST_WORK)
    if needed > HOPELESS * most or last.work >= most / LEAST_GROWTH:
        if len(attempts) > 1:
            raise SolveError(
                f"at the rate seen it would take train.effort={needed * asked.train.effort:.2g}. "
                "Set that to go on, or use solution.refine for single points"
            )
        return TRIAL_GROWTH  # to see the rate, since small runs often gain faster
    return min(max(needed, LEAST_GROWTH * last.work), MOST_GROWTH * last.work, most)
