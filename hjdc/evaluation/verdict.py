"""The check's numbers in words: one verdict, and warnings that name a cause and a remedy."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hjdc.evaluation.norms import Table
from hjdc.evaluation.scorer import Scorer
from hjdc.words import counted, percent, short

_LARGE_ERROR, _LARGE_MEAN_ERROR, _MUCH_UNCHECKED = 1e-2, 2e-2, 0.05
# A dense network resolves about this many directions to three digits; with more, it says so here.
_MANY_DIRECTIONS, _DISAPPOINTING = 12, 3e-3
_NEAR_CAUSTIC = 0.8  # of its time
# Where only the sign of u is wanted: shares of wrong signs, of the value and of the set.
_MANY_SIGNS, _LARGE_VALUE_ERROR, _MUCH_UNCERTIFIED = 0.01, 0.05, 0.1
_VISCOSITY = "solution=viscosity"
_SMOOTH_IT = "Smooth the jump, as tanh(z/width) does for sign(z)."


def digits(error: float) -> str:
    right = math.floor(-math.log10(max(error, 1e-15)))
    count = counted(right, "digit") if right > 0 else "less than a digit"
    return f"{count} ({short(error)})"


def _worst(errors: Table) -> tuple[float, float]:
    """The time of the largest gradient error, and that error."""
    # Where ∇u is nearly zero, its relative error says nothing.
    sizes = errors["mean_gradient"]
    relative = errors["gradient_error"] * np.minimum(1, 5 * sizes / (np.nanmean(sizes) or 1))
    row = np.nanargmax(relative)
    return float(errors["t"][row]), float(errors["gradient_error"][row])


def _is_bad_only_near(caustic: float | None, errors: Table) -> bool:
    time, error = _worst(errors)
    is_near = bool(caustic and time > _NEAR_CAUSTIC * caustic)
    return is_near and error > 3 * float(np.nanmedian(errors["gradient_error"]))


class Verdict:
    def __init__(self, scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> None:
        self.scorer, self.errors, self.metrics = scorer, errors, metrics
        self.fit, self.problem = scorer.fit, scorer.problem
        self.is_mean = scorer.solution.kind == "mean"
        self.is_wide = self.fit.directions > _MANY_DIRECTIONS and scorer.field.terms == 1

    def text(self) -> str:
        text = " ".join([*self._on_the_sets(), *self._on_the_arrival(), *self._on_the_errors()])
        return f"Verdict: {text[0].lower()}{text[1:]}"

    def warnings(self) -> list[str]:
        found = [
            self._inaccurate(),
            self._poor_mean(),
            self._unchecked(),
            self._beaten(),
            self._rough(),
        ]
        found += [self._late(), self._jumps()]
        return [
            text for text in (*found, *self._poor_sets(), self.scorer.truth.failed_search) if text
        ]

    def _on_the_sets(self) -> Iterator[str]:
        if not (own := self.metrics.get("certificate")):
            return
        goal, sizes = self.metrics["goal"], self.problem.system.input_sizes
        share = f"{percent(own['whole'])} of the region"
        yield {
            "avoid": f"The target {'can be' if sizes['control'] else 'is'} avoided from {share}.",
            "reach": f"The target {'can be' if sizes['control'] else 'is'} reached from {share}.",
            "forward": f"From the target the state can get to {share}"
            + ", if the disturbance helps" * ("disturbance" in sizes)
            + ".",
        }[goal]
        wrong = percent(self.metrics["wrong_signs"])
        yield f"Simulations contradict the sign of ψ in {wrong} of the region."
        if own["level"] is None:
            yield f"No set could be certified at a risk of {percent(own['risk'])}."
            return
        where = f"ψ {'>' if goal == 'avoid' else '≤'} {own['level']:.3g}"
        failure = "starts lose" + " against the worst disturbance found" * ("disturbance" in sizes)
        failure = "points are out of reach" if goal == "forward" else failure
        volume = percent(own["volume"])
        yield f"The set where {where} is certified, and covers {volume} of the region."
        yield (
            f"With {100 * own['confidence']:g}% confidence, at most {100 * own['risk']:g}% of its "
            f"{failure}."
        )
        if sizes["control"]:
            yield f"That holds if the control is renewed every {self.metrics['step']:.3g} in time."

    def _on_the_arrival(self) -> Iterator[str]:
        if (error := self.metrics.get("arrival_error")) is not None:
            yield f"The time of arrival is right to {digits(error)}."
        if (share := self.metrics.get("arrival_unchecked", 0)) >= 0.01:
            yield f"The arrival could not be checked at {percent(share)} of the points reached."

    def _on_the_solution(self) -> Iterator[str]:
        problem, gradient = self.problem, self.metrics["gradient_error"]
        where = "in the region" if problem.region else "where the particles from rho0 go"
        when = f"for t from 0 to {self.scorer.folded_from or problem.T:.4g}"
        yield (
            f"On average ∇u is right to {digits(gradient)} and u to "
            f"{digits(self.metrics['value_error'])}, {where}{self.fit.test_points.extent}, "
            f"{'at any time' if problem.infinite_horizon else when}."
        )
        if problem.noise:
            yield (
                "Those errors leave out the standard error of the Monte Carlo reference, which is "
                f"{short(self.metrics['gradient_standard_error'])} in ∇u and "
                f"{short(self.metrics['value_standard_error'])} in u."
            )
        time, worst = _worst(self.errors)
        if worst > 3 * gradient and not problem.infinite_horizon:
            yield f"The gradient error is largest at t={time:.3g}, where it is {short(worst)}."

    def _on_the_mean(self) -> Iterator[str]:
        error, bound = self.metrics["mean_error"], self.metrics["mean_error_bound"]
        amount = {
            None: f"is right to {digits(error)}",
            "upper": f"is right to {digits(error)} or better",
            "lower": f"has an error of at least {short(error)}",
        }[bound]
        yield (
            f"Past the caustic, for t from {self.scorer.folded_from:.4g} to {self.problem.T:.4g}, "
            f"∇ψ stands for the density-weighted mean of the momenta, and {amount}."
        )
        reduction = self.fit.cloud and self.fit.cloud.reduction
        if reduction and reduction.averages_edges and bound is None:
            yield (
                "As in the paper's formula, that mean is taken only along the directions in which "
                "u varies. It ignores the edges of rho0 in the other directions."
            )
        yield f"There ψ is not u: for that use {_VISCOSITY}."

    def _on_the_errors(self) -> Iterator[str]:
        has_u = self.metrics["gradient_error"] is not None
        has_mean = "mean_error_bound" in self.metrics
        if not (has_u or has_mean):
            yield "No point could be checked, so no digit is known to be right."
            return
        yield from self._on_the_solution() if has_u else ()
        yield from self._on_the_mean() if has_mean else ()
        if share := self.metrics["unchecked"]:
            yield f"Of the test points, {percent(share)} could not be checked."
        if (share := self.metrics.get("gradient_unchecked", 0)) >= 0.01:
            yield f"The gradient could not be checked at {percent(share)} of the test points."
        if self.scorer.truth.failed_search:
            yield "The search for better paths could not run."
        if self.scorer.ran_out_of_time:
            yield "The check ran out of time, and may have missed better paths."
        if self.problem.jumps:
            yield "H or g jumps in x, so the errors may be larger than measured."
        if self.is_mean and self.fit.corners.opens_fan:
            yield "It does not hold in the gap that the kink of g opens."
        yield "Nothing is known elsewhere."

    def _inaccurate(self) -> str | None:
        metrics, when = self.metrics, ""
        gradient, value = metrics["gradient_error"], metrics["value_error"]
        if gradient is None:
            return None
        if "wrong_signs" in metrics:
            if value <= _LARGE_VALUE_ERROR:
                return None
        elif max(gradient, value) <= (_DISAPPOINTING if self.is_wide else _LARGE_ERROR):
            # A control problem is wanted most at the final time.
            gradient = metrics.get("final_gradient_error") or 0
            value = metrics.get("final_value_error") or 0
            when = " in the region" if self.problem.infinite_horizon else " at the final time"
            if max(gradient, value) <= 2 * _LARGE_ERROR:
                return None
        return (
            f"The gradient error is {short(gradient)} and the value error {short(value)}{when}, "
            f"probably since {self._cause(gradient, value)} For single points, use solution.refine."
        )

    def _poor_mean(self) -> str | None:
        if "mean_error_bound" not in self.metrics:
            return None
        error, is_upper = self.metrics["mean_error"], self.metrics["mean_error_bound"] == "upper"
        if self.metrics["mean_error_bound"] == "lower":
            cause = "They are too many, or too fine, to be found in the time of a check."
            if not self.problem.density.has_density:
                cause = "rho0 has no density to weigh them by."
            return (
                f"Past the caustic the mean error may be well above {short(error)}, which is only "
                f"what a second fit could gain. The sheets could not be used. {cause}"
            )
        if error <= _LARGE_MEAN_ERROR:
            return None
        excess = " This bound also counts any part of the mean that is no gradient."
        return (
            f"Past the caustic the mean error is {'at most ' * is_upper}{short(error)}, probably "
            f"since the mean jumps at each caustic, which a fit rounds off.{excess * is_upper} "
            f"{self._more_work()} For single points, use solution.sheets."
        )

    def _cause(self, gradient: float, value: float) -> str:
        fit, beaten, more = self.fit, self.metrics["beaten"], self._more_work()
        if self.problem.jumps:
            return f"H or g jumps in x. {_SMOOTH_IT}"
        if self.is_mean and fit.corners.cause:
            return f"{fit.corners.cause}. Use {_VISCOSITY}."
        if self.is_mean and beaten and fit.cloud is None:
            return f"ψ follows characteristics that other paths beat. Use {_VISCOSITY}."
        if fit.integration_error > (value if fit.field.step else gradient) / 2:
            return "the integrator is too coarse. Raise M or integrator.substeps."
        if fit.field.has_kinks and value < gradient / 5:
            return f"∇u jumps at the kinks of u, which a fit rounds off. {more}"
        if self.is_mean and _is_bad_only_near(fit.caustic_time, self.errors):
            return (
                f"∇u steepens without bound towards the caustic. Earlier times are better. {more}"
            )
        if self.is_wide:
            return f"u varies in {fit.directions} directions, too many for a network. {more}"
        if beaten > _LARGE_ERROR and self.scorer.reference.uses_rollouts:
            return f"the policy misses better paths. {fit.if_beaten}"
        if fit.lost and fit.cloud is None and not self.scorer.reference.uses_rollouts:
            return "paths were lost within a window. Try more partition.windows."
        return f"the network has had too little training for this u. {more}"

    def _more_work(self) -> str:
        settings = self.scorer.solution.info["settings"]
        if not settings["network"]["scaling"]:
            return "Use recipe=fast, or raise train.iterations or train.lr."
        if settings["train"]["optimizer"] == "adam":
            return "Use train.optimizer=soap, or a larger train.effort."
        return "Set a tolerance, or a larger train.effort."

    def _unchecked(self) -> str | None:
        share, beaten = self.metrics["unchecked"], self.metrics["beaten"]
        if share <= _MUCH_UNCHECKED:
            return None
        if (
            caustic := self.scorer.folded_from
        ) is not None and "mean_error_bound" not in self.metrics:
            cause = (
                f"Characteristics cross from t={caustic:.4g}. After that ∇ψ is a mean over sheets, "
                "and ψ only its potential, which is offset from u even where one characteristic "
                f"arrives. For u itself use {_VISCOSITY}, or a shorter T."
            )
        elif self.is_mean and (self.fit.corners.cause or beaten):
            cause = f"{self.fit.corners.cause or 'Other paths have less action'}. Use {_VISCOSITY}."
        elif self.scorer.ran_out_of_time:
            cause = "The check ran out of time."
        elif self.scorer.truth.failed_search:
            cause = "Let H and g return NaN where they are not defined, so that a search can run."
        else:
            cause = self.scorer.reference.failure
        return (
            f"{percent(share)} of the test points could not be checked, and the error there may "
            f"be much larger. {cause}"
        )

    def _beaten(self) -> str | None:
        share = self.metrics["beaten"]
        if self.is_mean and share:
            return (
                f"At {percent(share)} of the test points, a path from elsewhere "
                "beats the characteristic that ψ follows, so ψ is not the optimal value there. Use "
                f"{_VISCOSITY}."
            )
        if self.scorer.reference.uses_rollouts and share > _MUCH_UNCHECKED:
            where = f"From {percent(share)} of the test points"
            return f"{where}, another path beats that of the policy. {self.fit.if_beaten}"
        return None

    def _late(self) -> str | None:
        if not self.scorer.ran_out_of_time:
            return None
        return (
            f"The check was stopped after {self.scorer.seconds:.0f} s, so the error may be larger "
            "than it says. solution.error has no time limit, and a longer solve gets more time."
        )

    def _jumps(self) -> str | None:
        if not self.problem.jumps:
            return None
        return (
            "H or g jumps in x. The momentum of a path jumps there too, which neither the solve "
            f"nor its check follows. {_SMOOTH_IT}"
        )

    def _rough(self) -> str | None:
        is_shot = not (
            self.scorer.reference.uses_rollouts or self.scorer.closed_form or self.fit.cloud
        )
        if not is_shot or self.problem.form.has_straight_paths or not self.problem.switches:
            return None
        return (
            "∂H/∂p jumps, so shooting often fails, and a search for the least action stands in for "
            "the true answer. It is rough too: part of the reported error may be its own."
        )

    def _poor_sets(self) -> Iterator[str]:
        if not (own := self.metrics.get("certificate")):
            return
        more = "Try a larger train.effort, or a smaller region."
        if self.fit.integration_error > (self.metrics["final_value_error"] or math.inf):
            more = "The steps of a rollout are too long: try a larger M."
        if (wrong := self.metrics["wrong_signs"]) > _MANY_SIGNS:
            yield f"{percent(wrong)} of the signs are wrong. Rely only on the certified set. {more}"
        elif own["volume"] < (1 - _MUCH_UNCERTIFIED) * own["whole"] - 0.02:
            share = percent(own["volume"] / own["whole"])
            yield f"Only {share} of the set could be certified. {more}"
        if not self.metrics["volume"]:
            yield "ψ is positive at every test point: the set is empty, or tiny in the region."
