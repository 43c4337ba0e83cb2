"""How often a controller must renew the law's control."""

import math
from collections.abc import Iterator
from contextlib import suppress

from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.errors import InputError
from hjdc.checking.finding import Finding
from hjdc.checking.scorer import Scorer
from hjdc.paths import on_a_plant

_STARTS = 16
_ALLOWED = 0.01  # of the mean cost, and of a constraint's scale
_HALVINGS, _BISECTIONS = 12, 2  # of the duration; and then of the last factor of 2
_TIME, _MOST_STEPS = 0.3, 2500  # of the time for the check; and of a trial


class Hold(Finding):
    """From starts x, whose closed loop has this `cost` and `violation` if it is never held."""

    metrics = ("longest_hold",)

    def __init__(self, scorer: Scorer, x: Tensor, cost: Tensor, violation: float = 0.0) -> None:
        rows = cost.isfinite().nonzero()[:_STARTS, 0]
        law, x, cost = scorer.law, x[rows], cost[rows]
        self.longest_hold: float | None = None

        def serves(hold: float) -> bool:
            run = on_a_plant(
                law.problem, law.system, law, x, law.duration, 1, hold, 0.0, _MOST_STEPS
            )
            whole = run.cost
            if scorer.problem.infinite_horizon and not law.system.free_time:
                ends = run.states[-1].nan_to_num(0, 0, 0)
                rest = scorer.fitted(ends, scorer.problem.T)[0] if law.problem.discount else 0
                whole = whole + math.exp(-law.problem.discount * law.duration) * rest
            is_cheap = (whole - cost).mean() <= _ALLOWED * cost.abs().mean()
            return bool(is_cheap and run.violation.max() <= violation + _ALLOWED)

        # An error means that the plant is too stiff for such a trial.
        with scorer.limit.part(_TIME, is_reported=False), suppress(InputError):
            holds = (
                law.duration / 2**k for k in range(2, _HALVINGS) if len(x) and not is_overdue()
            )
            if hold := next(filter(serves, holds), None):
                for k in range(1, _BISECTIONS + 1):
                    hold = longer if serves(longer := hold * 2 ** (0.5**k)) else hold
                self.longest_hold = hold

    def sentences(self) -> Iterator[str]:
        if self.longest_hold:
            yield f"Renew the control at least every {self.longest_hold:.2g}, or it costs 1% more."
        else:
            yield "No sample time was found at which the control may be held."
