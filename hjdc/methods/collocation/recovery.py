"""The closed loop from starts that cannot keep the constraints."""

import math
from collections.abc import Iterator

import numpy as np

from hjdc.base.deadline import is_overdue
from hjdc.base.words import percent
from hjdc.base.workers import in_parallel
from hjdc.checking import MORE_EFFORT, Finding
from hjdc.methods.collocation.law.correction import KEPT
from hjdc.methods.collocation.program.paths import Path
from hjdc.methods.collocation.reference import CollocationReference

_MOST_STARTS = 16
_COSTLY, _DEEPER = 2, 0.1  # times the best recovery's cost; and of a constraint's scale


class Recovery(Finding):
    """Beside the paths that break the constraints least, from the starts of the `lost` ones.

    It comes back if it ends as far within the constraints as that path does.
    """

    metrics = ("recovered", "further_violation", "worst_recovery_excess")

    def __init__(self, reference: CollocationReference, lost: list[Path]) -> None:
        optimiser, self.count = reference.finder.optimiser, 0
        equations, sizes = optimiser.equations, optimiser.scales.constraints
        if equations.comes_back and not is_overdue():
            lost = in_parallel(
                lambda path: optimiser.recovery(path, reference.finder.intervals),
                lost[:_MOST_STARTS],
            )
        if not (best := [path for path in lost[:_MOST_STARTS] if path.is_solved]):
            return
        run = reference.controller.rollouts(np.array([path.states[0] for path in best]))
        own, least = (
            np.array([equations.along(path, 0, sizes)[1][-1].max(initial=0) for path in paths])
            for paths in (run.paths, best)
        )
        cost = np.array([path.values[0] for path in best])
        excess = (run.cost - cost) / np.maximum(np.abs(cost), optimiser.scales.cost)
        self.count, self.worst_recovery_excess = len(best), float(excess.max())
        self.recovered = float(((own <= least + KEPT) & (run.cost < math.inf)).mean())
        deepest = np.array([path.violations.max() for path in best])
        self.further_violation = max(float((run.violations.max(1) - deepest).max()), 0.0)

    def sentences(self) -> Iterator[str]:
        if self.count:
            yield (
                f"Of {self.count} starts that cannot keep the constraints, the closed loop comes "
                f"back from {percent(self.recovered)}. At worst it breaks one by "
                f"{percent(self.further_violation)} of its scale more than it must, and costs "
                f"{percent(max(self.worst_recovery_excess, 0))} more than the best recovery."
            )

    def warnings(self) -> Iterator[str]:
        if self.count and not (
            self.recovered == 1
            and self.further_violation <= _DEEPER
            and self.worst_recovery_excess <= _COSTLY
        ):
            yield f"Do not rely on the law once a constraint must be broken. {MORE_EFFORT}"
