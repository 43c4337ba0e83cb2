"""The verdict on a control problem in full. It never gives a cost while a constraint is broken."""

import math
from collections.abc import Iterator

from hjdc.evaluation.optimal_paths import KEPT
from hjdc.evaluation.verdict import Verdict, digits
from hjdc.words import percent, short

_LARGE_ERROR, _LARGE_EXCESS = 1e-2, 2e-2  # of the amount by which the cost varies


class PathVerdict(Verdict):
    def warnings(self) -> list[str]:
        found = (self._inaccurate(), self._poor_loop(), self._unchecked(), self._late())
        return [text for text in (*found, self._jumps()) if text]

    def _on_the_solution(self) -> Iterator[str]:
        metrics, when = self.metrics, "with the whole horizon to go"
        if self.scorer.field.frame.stationary:
            when = "at any time" if self.problem.infinite_horizon else "given enough time"
        elif len(self.fit.test_points.weights or ()) > 1:
            when = f"for t from 0 to {self.problem.T:.4g}"
        yield (
            f"On average u is right to {digits(metrics['value_error'])} and ∇u to "
            f"{digits(metrics['gradient_error'])}, in the region, {when}."
        )
        if metrics["violation"] is not None:
            errors = (short(metrics[f"path_{name}_error"]) for name in ("value", "gradient"))
            yield f"Along the optimal paths from it, their errors are {' and '.join(errors)}."
        if metrics["infeasible"]:
            yield (
                f"From {percent(metrics['infeasible'])} of the region no path was found that "
                f"keeps the constraints. The one that fails most is '{metrics['infeasible_by']}'."
            )
        if metrics["violation"] is not None:
            yield self._on_the_loop()

    def _on_the_loop(self) -> str:
        metrics = self.metrics
        excess, violation = metrics["closed_loop_excess"], metrics["violation"]
        if not math.isfinite(excess + violation):
            return "The closed loop blows up from some starts."
        if violation > KEPT:
            name = metrics["violated_most"]
            return (
                f"From {percent(metrics['violating'])} of the feasible starts the closed loop "
                f"breaks a constraint, so its cost cannot be judged. The worst is '{name}', by "
                f"{metrics['violations'][name]:.3g}, which is {percent(violation)} of its scale."
            )
        # Below the optimum only by what the constraints give way, and by the error of integration.
        cost = f"{percent(excess)} above" if excess >= 0 else f"within {percent(-excess)} of"
        if not metrics["violations"]:
            return f"The closed loop's mean cost is {cost} the optimum."
        kept = f"to {percent(violation)} of their scale" if violation else "exactly"
        return f"The closed loop keeps the constraints {kept}, at a mean cost {cost} the optimum."

    def _inaccurate(self) -> str | None:
        error, variation = self.metrics["value_error"], self.metrics.get("cost_variation", 1)
        if error is None or error <= _LARGE_ERROR * min(variation, 1):
            return None
        part = f", which is {short(error / variation)} of its variation" * (variation < 0.5)
        return (
            f"The value error is {short(error)}{part}. Most likely u has jumps or steep edges, or "
            f"there were too few paths. {self._more_work()} For single starts, use "
            "solution.optimize."
        )

    def _poor_loop(self) -> str | None:
        metrics, remedy = self.metrics, "Try a larger train.effort, or a smaller region."
        if metrics["violation"] is None:
            return "No test start is feasible, so neither ψ nor the law could be checked."
        if not metrics["violation"] <= KEPT:
            return f"Do not rely on the law to keep '{metrics['violated_most']}'. {remedy}"
        if not metrics["closed_loop_excess"] <= _LARGE_EXCESS * min(metrics["cost_variation"], 1):
            return f"The closed loop costs clearly more than the optimal paths. {remedy}"
        return None

    def _jumps(self) -> str | None:
        if not self.problem.jumps:
            return None
        return (
            "A function of the problem jumps in x, which neither collocation nor its check sees. "
            "Smooth the jump, as tanh(z/width) does for sign(z)."
        )
