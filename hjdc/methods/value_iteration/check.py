"""The check of value iteration."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hjdc.base.words import percent
from hjdc.checking import Check, Coverage, Finding, Fit, PolicyAccuracy, View
from hjdc.methods.value_iteration.certificates.safety import Safety
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.methods.value_iteration.views import level_sets, plays

_USUAL_STEPS, _LEAST_SHARE = 100, 1 / 4  # of a rollout: with more steps, there are fewer points
_LARGE_VALUE_ERROR = 0.05  # where only the sign of u is wanted


class HeldAccuracy(PolicyAccuracy):
    """Held inputs can tell u where they do not tell its gradient."""

    def is_integrator_at_fault(self, gradient: float, value: float) -> bool:
        return self.fit.integration_error > value / 2

    def complaints(self) -> Iterator[str]:
        if not self.problem.sets:
            yield from super().complaints()
        elif self.gradient_error and self.value_error and self.value_error > _LARGE_VALUE_ERROR:
            yield self.complaint(self.gradient_error, self.variation_error or 0)


@dataclass
class GradientCoverage(Finding):
    metrics = ("gradient_unchecked",)
    gradient_unchecked: float

    def sentences(self) -> Iterator[str]:
        if (share := self.gradient_unchecked) >= 0.01:
            yield f"The gradient could not be checked at {percent(share)} of the test points."


class HeldCheck(Check):
    usual_terms, fewer_before = 12, 32

    @property
    def share_of_points(self) -> float:
        by_steps = _USUAL_STEPS * self.field.step / self.problem.T
        return super().share_of_points * min(max(by_steps, _LEAST_SHARE), 1)

    def measured(self) -> list[Finding]:
        table = self.table
        self.accuracy, coverage = HeldAccuracy(self, table), Coverage(self, table)
        lacking = table["weight"] @ np.nan_to_num(
            table.get("share_without_gradient", 0 * table["t"])
        )
        of_gradients = GradientCoverage(min(coverage.unchecked + float(lacking), 1.0))
        return [*self.on_the_sets(), *self.on_the_arrival(), self.accuracy, coverage, of_gradients]

    def on_the_sets(self) -> list[Finding]:
        return []


class GameCheck(HeldCheck):
    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        assert isinstance(self.truth.reference, RolloutReference) and fit.problem.sets
        self.sets, self.reference = fit.problem.sets, self.truth.reference

    def on_the_sets(self) -> list[Finding]:
        return [Safety(self, self.reference, self.sets)]

    @property
    def equation(self) -> str:
        if self.sets.is_forward:
            return "u ≤ 0 where the state can get to from the target, by the time t"
        return "u ≤ 0 where the target can be reached, or cannot be avoided, within the time t"

    @property
    def figures(self) -> list[str]:
        return ["level_sets", "arrival", "plays", "errors", "loss"]

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        if name == "level_sets":
            return level_sets(self, plane, times)
        if name == "plays":
            return plays(self, self.reference, self.sets, plane)
        return super().view(name, plane, times)
