"""The findings of every check: how accurate ψ is, and how much of it could be judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hjdc.base.words import digits, percent, short
from hjdc.checking.finding import MORE_EFFORT, SMOOTH_IT, VISCOSITY, Finding
from hjdc.checking.norms import Table, pooled, rarely_exceeded
from hjdc.checking.scorer import Scorer

LARGE_ERROR, MUCH_UNCHECKED = 1e-2, 0.05
# A dense network resolves about this many directions to three digits; with more, it says so here.
_MANY_DIRECTIONS, _DISAPPOINTING = 12, 3e-3
_NEAR_CAUSTIC = 0.8  # of its time


class Accuracy(Finding):
    """The errors of the table's rows, pooled. They are None if no point could be scored."""

    metrics: ClassVar[tuple[str, ...]] = (
        *("gradient_error", "value_error", "final_gradient_error", "final_value_error"),
        *("variation_error", "gradient_error_p99", "value_error_p99"),
        *("scored_times", "scored_against", "share_scored", "residual", "stationary"),
    )

    def __init__(self, scorer: Scorer, table: Table, has_final_time: bool = True) -> None:
        self.scorer, self.table, self.fit, self.problem = scorer, table, scorer.fit, scorer.problem
        t, rows = table["t"], table["headline"].astype(bool)
        scored = rows & np.isfinite(table["gradient_error"])
        is_final = (t == scorer.final_time(t.tolist())) & has_final_time
        self.gradient_error, gradient_size = pooled(table, "gradient", rows)
        self.value_error, self._value_size = pooled(table, "value", rows)
        self.variation_error, self.variation = pooled(table, "variation", rows)
        self.final_gradient_error, self.final_value_error, self.final_variation_error = (
            pooled(table, name, is_final)[0] for name in ("gradient", "value", "variation")
        )
        if self.gradient_error is not None:
            shares, gradient_gaps, value_gaps = np.hstack(scorer.gaps)
            self._rarity = min(int((shares > 0).sum()), 100)  # fewer points cannot tell a hundredth
            self.gradient_error_p99 = rarely_exceeded(gradient_gaps, shares) / gradient_size
            self.value_error_p99 = rarely_exceeded(value_gaps, shares) / self._value_size
        self.scored_times = t[scored][[0, -1]].tolist() if scored.any() else None
        self.scored_against = scorer.truth.reference.description
        self.share_scored = float(table["share_scored"][scored].mean()) if scored.any() else 0.0
        self.stationary = scorer.field.frame.stationary
        self._at_the_end = "in the region alone" if self.stationary else "at the final time"
        if "residual" in table:
            self.residual = float(np.nanmean(table["residual"][scored if scored.any() else rows]))
        self.is_wide = self.fit.directions > _MANY_DIRECTIONS and scorer.field.terms == 1

    def errors(self) -> dict[str, float | None]:
        return {"gradient error": self.gradient_error}

    def _worst(self) -> tuple[float, float]:
        """The time of the largest gradient error, and that error."""
        # Where ∇u is nearly zero, its relative error says nothing.
        sizes, errors = self.table["mean_gradient"], self.table["gradient_error"]
        row = np.nanargmax(errors * np.minimum(1, 5 * sizes / (np.nanmean(sizes) or 1)))
        return float(self.table["t"][row]), float(errors[row])

    def scope(self) -> str:
        """Where and when the errors hold."""
        problem = self.problem
        where = "in the region" if problem.region else "where the particles from rho0 go"
        when = f"for t from 0 to {self.scorer.folded_from or problem.T:.4g}"
        return f"{where}{self.scorer.extent}, {'at any time' if problem.infinite_horizon else when}"

    def _of_the_family(self) -> str:
        family = self.problem.family
        return f", over all values of {', '.join(family.parameters)}" if family else ""

    def sentences(self) -> Iterator[str]:
        gradient, value = self.gradient_error, self.variation_error
        if gradient is None or value is None:
            return
        yield (
            f"On average ∇u is right to {digits(gradient)} and u to {digits(value)} of its "
            f"variation, {self.scope()}{self._of_the_family()}. At one point in {self._rarity} "
            f"the gradient error reaches {short(self.gradient_error_p99)}, and u is off by "
            f"{self.value_error_p99 * self._value_size:.2g}."
        )
        if (final := self.final_variation_error or 0) > 2 * value:
            yield f"{self._at_the_end.capitalize()}, u is right only to {digits(final)}."
        time, worst = self._worst()
        if worst > 3 * gradient and not self.stationary:
            yield f"The gradient error is largest at t={time:.3g}, where it is {short(worst)}."

    def summary(self) -> Iterator[str]:
        def both(gradient: Any, value: Any) -> str:
            return f"gradient error is {short(gradient)} and the value error {short(value)}."

        if not self.scored_times:
            return
        first, last = self.scored_times
        when = f"For t from {first:.3g} to {last:.3g}" if first < last else f"At t={last:.3g}"
        errors = both(self.gradient_error, self.value_error)
        yield f"The {errors}" if self.stationary else f"{when}, the {errors}"
        if self.final_gradient_error is not None:
            errors = both(self.final_gradient_error, self.final_value_error)
            yield f"{self._at_the_end.capitalize()}, the {errors}"
        yield f"The true values come from {self.scored_against}."

    def warnings(self) -> Iterator[str]:
        gradient, value, when = self.gradient_error or 0, self.variation_error or 0, ""
        if max(gradient, value) <= (_DISAPPOINTING if self.is_wide else LARGE_ERROR):
            # A control problem is wanted most at the final time.
            gradient, value = self.final_gradient_error or 0, self.final_variation_error or 0
            when = f" {self._at_the_end}"
            if max(gradient, value) <= 2 * LARGE_ERROR:
                return
        yield self.complaint(gradient, value, when)

    def complaint(self, gradient: float, value: float, when: str = "") -> str:
        usual = f"the network has had too little training for this u. {self.scorer.more_work}"
        return (
            f"The gradient error is {short(gradient)} and the value error {short(value)} of the "
            f"variation of u{when}, probably since {next(self.causes(gradient, value), usual)} For "
            "single points, use solution.refine."
        )

    def is_integrator_at_fault(self, gradient: float, value: float) -> bool:
        return self.fit.integration_error > gradient / 2

    def causes(self, gradient: float, value: float) -> Iterator[str]:
        """Of these errors, the likeliest first. Each comes with its remedy."""
        fit, more, is_mean = self.fit, self.scorer.more_work, self.fit.kind == "mean"
        if self.scorer.truth.reference.misses_jumps:
            yield f"H or g jumps in x. {SMOOTH_IT}"
        if is_mean and fit.corners.cause:
            yield f"{fit.corners.cause}. Use {VISCOSITY}."
        if is_mean and self.scorer.is_beaten:
            yield f"ψ follows characteristics that other paths beat. Use {VISCOSITY}."
        if self.is_integrator_at_fault(gradient, value):
            yield "the integrator is too coarse. Raise M or integrator.substeps."
        if fit.field.has_kinks and value < gradient / 5:
            yield f"∇u jumps at the kinks of u, which a fit rounds off. {more}"
        time, worst = self._worst()
        is_near_caustic = fit.caustic_time and time > _NEAR_CAUSTIC * fit.caustic_time
        if is_mean and is_near_caustic and worst > 3 * np.nanmedian(self.table["gradient_error"]):
            yield f"∇u steepens without bound towards the caustic. Earlier times are better. {more}"
        if self.is_wide:
            yield f"u varies in {fit.directions} directions, too many for a network. {more}"


class Coverage(Finding):
    """The shares of the test points that could not be judged, and at which ψ's path is beaten."""

    metrics: ClassVar[tuple[str, ...]] = ("unchecked", "beaten")

    def __init__(self, scorer: Scorer, table: Table, checked: np.ndarray | None = None) -> None:
        """`checked` is each row's share, if that is not the one that was scored."""
        self.scorer, self.is_mean = scorer, scorer.fit.kind == "mean"
        checked = table["share_scored"] if checked is None else checked
        self.unchecked = min(float(table["weight"] @ (1 - checked)), 1.0)
        if scorer.truth.failed_search and not self.is_mean:
            self.unchecked = 1.0  # each point is scored against a path that may not be the best
        self.beaten = float(table["weight"] @ table["share_beaten"])
        self.folded_from = scorer.folded_from  # from then on, nothing was judged

    def sentences(self) -> Iterator[str]:
        scorer = self.scorer
        if self.unchecked:
            yield f"Of the test points, {percent(self.unchecked)} could not be checked."
        if scorer.truth.failed_search:
            yield "The search for better paths could not run."
        if scorer.limit.ran_out:
            yield "The check ran out of time, and may have missed better paths."
        if scorer.truth.reference.misses_jumps:
            yield "H or g jumps in x, so the errors may be larger than measured."
        if self.is_mean and scorer.fit.corners.opens_fan:
            yield "It does not hold in the gap that the kink of g opens."

    def warnings(self) -> Iterator[str]:
        scorer = self.scorer
        if self.unchecked > MUCH_UNCHECKED:
            yield (
                f"{percent(self.unchecked)} of the test points could not be checked, and the "
                f"error there may be much larger. {self._cause()}"
            )
        if self.is_mean and self.beaten:
            yield (
                f"At {percent(self.beaten)} of the test points, a path from elsewhere beats the "
                "characteristic that ψ follows, so ψ is not the optimal value there. Use "
                f"{VISCOSITY}."
            )
        if scorer.limit.ran_out:
            yield (
                f"The check was stopped after {scorer.limit.seconds:.0f} s, so the error may be "
                "larger than it says. solution.error has no time limit, and a longer solve gets "
                "more time."
            )
        if scorer.truth.reference.misses_jumps:
            yield (
                "A function of the problem jumps in x. The momentum of a path jumps there too, "
                f"which neither the solve nor its check follows. {SMOOTH_IT}"
            )
        if scorer.truth.failed_search:
            yield scorer.truth.failed_search

    def _cause(self) -> str:
        scorer, corner = self.scorer, self.scorer.fit.corners.cause
        if self.folded_from is not None:
            return (
                f"Characteristics cross from t={self.folded_from:.4g}. After that ∇ψ is a mean "
                "over sheets, and ψ only its potential, which is offset from u even where one "
                f"characteristic arrives. For u itself use {VISCOSITY}, or a shorter T."
            )
        if self.is_mean and (corner or self.beaten):
            return f"{corner or 'Other paths have less action'}. Use {VISCOSITY}."
        if scorer.limit.ran_out:
            return "The check ran out of time."
        if scorer.truth.failed_search:
            return "Let H and g return NaN where they are not defined, so that a search can run."
        return scorer.truth.reference.failure


class PolicyAccuracy(Accuracy):
    """Of a ψ that is the cost of its own policy, which other paths may beat."""

    def __init__(self, scorer: Scorer, table: Table, remedy: str = MORE_EFFORT) -> None:
        super().__init__(scorer, table)
        self.beaten, self.remedy = float(table["weight"] @ table["share_beaten"]), remedy

    def causes(self, gradient: float, value: float) -> Iterator[str]:
        yield from super().causes(gradient, value)
        if self.beaten > LARGE_ERROR:
            yield f"the policy misses better paths. {self.remedy}"

    def complaints(self) -> Iterator[str]:
        return super().warnings()

    def warnings(self) -> Iterator[str]:
        yield from self.complaints()
        if self.beaten > MUCH_UNCHECKED:
            where = f"From {percent(self.beaten)} of the test points"
            yield f"{where}, another path beats that of the policy. {self.remedy}"


@dataclass
class Integration(Finding):
    """The error of the paths that gave the labels."""

    metrics = ("integration_error", "energy_drift")
    integration_error: float
    limits_the_fit: bool
    energy_drift: float | None = None

    def summary(self) -> Iterator[str]:
        drift = self.energy_drift
        energy = "" if drift is None else f", and their energy drifts by {short(drift)}"
        yield f"The paths have an integration error of {short(self.integration_error)}{energy}."

    def warnings(self) -> Iterator[str]:
        if self.limits_the_fit:
            yield (
                f"The integration error of {short(self.integration_error)}, and not the fit, "
                "limits the accuracy. Raise M or integrator.substeps, or choose an integrator of "
                "higher order."
            )
