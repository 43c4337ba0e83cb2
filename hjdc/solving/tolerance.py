"""How much more work a `tolerance` calls for, and when to give up."""

import math
from typing import NamedTuple

from hjdc import presets
from hjdc.solving import tuning
from hjdc.solving.settings import Settings


class Attempt(NamedTuple):
    work: float  # times the effort that was asked for
    error: float


def settings_for(asked: Settings, work: float) -> Settings:
    """With this many times the effort, and no other error in the way of the tolerance."""
    if asked.tolerance is None:
        return asked
    # With more effort the fit's error falls, and the others must stay below it.
    least = asked.tolerance / work**0.25
    integrator = {"tolerance": min(asked.integrator.tolerance, tuning.INTEGRATOR_SHARE * least)}
    train = {
        "lr": asked.train.lr / work**tuning.EFFORT_ON_RATE,
        "effort": asked.train.effort * work,
        "tolerance": min(asked.train.tolerance, least / 2),
    }
    changes = {"integrator": integrator, "train": train}
    return Settings.parse(presets.merge(asked.model_dump(), changes))


def further_work(asked: Settings, attempts: list[Attempt]) -> float | str:
    """The work of the next attempt, or the reason why there is none."""
    assert asked.tolerance is not None
    last, power = attempts[-1], tuning.EFFORT_ON_ERROR
    if not math.isfinite(last.error):
        return "no point could be checked"
    if len(attempts) > 1:
        before = attempts[-2]
        growth = last.work / before.work
        power = min(math.log(before.error / last.error) / math.log(growth), 1.0)
        if power < tuning.LEAST_EFFORT_ON_ERROR:
            return f"{growth:.0f} times the work no longer helped"
    needed = last.work * (last.error / asked.tolerance / tuning.TOLERANCE_MARGIN) ** (1 / power)
    most = max(tuning.MOST_EFFORT / asked.train.effort, tuning.MOST_WORK)
    if needed > tuning.HOPELESS * most or last.work >= most / tuning.LEAST_GROWTH:
        if len(attempts) > 1:
            return (
                f"at the rate seen it would take train.effort={needed * asked.train.effort:.2g}. "
                "Set that to go on, or use solution.refine for single points"
            )
        return tuning.TRIAL_GROWTH  # to see the rate, since small runs often gain faster
    return min(max(needed, tuning.LEAST_GROWTH * last.work), tuning.MOST_GROWTH * last.work, most)
