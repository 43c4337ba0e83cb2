"""The check that ends every solve. A method subclasses it, for its own points and findings."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hjdc.base.deadline import TimeLimit
from hjdc.checking.accuracy import Accuracy, Coverage, Integration
from hjdc.checking.arrival import Arrival, has_arrival
from hjdc.checking.finding import Finding
from hjdc.checking.hold import Hold
from hjdc.checking.norms import Table, as_table
from hjdc.checking.scorer import Scorer
from hjdc.checking.views.control import CLOSED_LOOP_STARTS, ClosedLoopCosts, simulated_laws
from hjdc.checking.views.cuts import AT_TIMES, View
from hjdc.checking.views.slices import arrival_view, paths_view
from hjdc.paths import Rollout

LEAST_SECONDS = 15.0  # that a check is allowed
_ARRIVAL_SHARE, _ARRIVAL_TIME = 8, 0.5  # one of so many test points; of the time for the check
_RESIDUAL_POINTS = 256  # at each time: a residual costs five gradients
_LOSS_ROWS = 500
_VISITING_PATHS, _VISITING_STEPS, _VISITED_NUMBERS = 24, 96, 2**17
_NEGLIGIBLE = 1e-5  # for a smaller error, nobody would refine the integrator


@dataclass(frozen=True)
class Scoring:
    """How many test points there are, and what is measured besides the headline."""

    particles: int = 1024
    times: list[float] = field(default_factory=list)
    with_residual: bool = False
    risk: float = 1e-3  # of a reach problem's certificate
    confidence: float = 0.999


class Check(Scorer):
    table: Table  # a row per time. `weight` is its share of [0, T], and so of the headline
    accuracy: Accuracy
    findings: list[Finding]  # in the order of the verdict

    def run(self, scoring: Scoring, seconds: float = math.inf) -> Self:
        """It may take as many `seconds` as the solve took."""
        self.scoring, self.limit = scoring, TimeLimit(max(seconds, LEAST_SECONDS))
        with self.limit.part():
            self.table = self._errors_in_time()
        self.is_beaten = bool(self.table["weight"] @ self.table["share_beaten"])
        self.findings = [*self.measured(), *filter(None, [self.closed_loop, self.hold()])]
        sentences = [text for finding in self.findings for text in finding.sentences()]
        ending = "Nothing is known elsewhere."
        if not self.errors:
            ending = "No point could be checked, so no digit is known to be right."
        text = " ".join([*sentences, ending])
        self.verdict = f"Verdict: {text[0].lower()}{text[1:]}"
        self.warnings = [text for finding in self.findings for text in finding.warnings()]
        return self

    def _errors_in_time(self) -> Table:
        weights, rows = self.weights(self.scoring.particles), []
        times = sorted({*weights, *self.scoring.times})
        for t, x, row in self.scores(self.fewer(self.scoring.particles), times):
            if self.scoring.with_residual:
                residual = self.residual(x[: self.fewer(_RESIDUAL_POINTS)], t)
                row["residual"] = float(residual.nanmean())
            if "gaps" in row:
                self.gaps.append(row.pop("gaps") * [[weights.get(t, 0.0)], [1], [1]])
            unscored = {"t": t, "gradient_error": math.nan, "value_error": math.nan}
            unscored |= {"share_scored": 0.0, "share_beaten": 0.0}
            rows.append(unscored | row | {"headline": t in weights, "weight": weights.get(t, 0.0)})
        return as_table(rows)

    def measured(self) -> list[Finding]:
        """The findings, once the table is there. It also sets `accuracy`."""
        self.accuracy = Accuracy(self, self.table)
        return [self.accuracy, Coverage(self, self.table)]

    def on_the_arrival(self) -> list[Finding]:
        if not has_arrival(self):
            return []
        with self.limit.part(_ARRIVAL_TIME):
            return [Arrival(self, self.fewer(self.scoring.particles // _ARRIVAL_SHARE + 4))]

    def visited(self) -> list[Tensor]:
        """x, p and t on the paths of the law, as far as ψ holds there."""
        field, problem = self.field, self.problem
        starts = self.points(_VISITING_PATHS, self.final_time([0.0, problem.T]))
        run = self.rough_rollout(starts, _VISITING_STEPS)
        states, t = run.states.to(starts), self.law.to_go(run.times.to(starts))
        # Points between the steps, so that a narrow place is met by some of the paths.
        between = torch.linspace(0, 1, len(starts)).to(starts)[:, None]
        x = states[:-1].lerp(states[1:], between).flatten(0, 1)
        t = t[:-1].clamp(0, field.frame.end).repeat_interleave(len(starts))
        rows = (x.isfinite().all(1) & ~field.extrapolates(x.nan_to_num(0, 0, 0), t)).nonzero()[:, 0]
        rows = rows[:: 1 + len(rows) * problem.dim // _VISITED_NUMBERS]
        return [x[rows], field.gradient(x[rows], t[rows]), t[rows].clamp(max=problem.T)]

    def rough_rollout(self, x: Tensor, steps: int) -> Rollout:
        return self.law.rollout(x, steps, None, seed=0)

    def blames_softening(self) -> bool:
        """Whether what the method has smoothed or priced shows in the error."""
        return False

    @property
    def errors(self) -> dict[str, float]:
        """Those that a tolerance bounds, as far as they are known."""
        named = (item for finding in self.findings for item in finding.errors().items())
        return {name: error for name, error in named if error is not None}

    @property
    def metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = {"mean_error": None, "caustic_time": self.fit.caustic_time}
        for finding in self.findings:
            metrics |= finding.numbers()
        for row, t in enumerate(self.table["t"]):
            if t in self.scoring.times and np.isfinite(self.table["gradient_error"][row]):
                metrics[f"mean_square_error_at_{t:g}"] = float(self.table["mean_square_error"][row])
        return metrics

    # The rest is for the command line, which writes tables and figures too.

    def further_findings(self) -> list[Finding]:
        error = self.accuracy.gradient_error or 0.0
        return [self.integration(error if error > _NEGLIGIBLE else math.inf)]

    def integration(self, error: float) -> Integration:
        """Beside this gradient error. The estimate is that of the worst window."""
        return Integration(self.fit.integration_error, self.fit.integration_error > 3 * error)

    @cached_property
    def closed_loop(self) -> ClosedLoopCosts | None:
        problem = self.problem
        if not problem.control_affine:
            return None
        with self.limit.part():
            x = self.points(CLOSED_LOOP_STARTS, self.final_time([0.0, problem.T]))
            return ClosedLoopCosts(self.truths({problem.T: x})[problem.T][0], self.rollouts(x))

    def hold(self) -> Hold | None:
        if not self.closed_loop:
            return None
        learned = self.closed_loop.laws["learned"]
        return Hold(self, learned.states[0], learned.cost)

    def rollouts(self, x: Tensor) -> dict[str, Rollout]:
        """From x, by the name of the law."""
        return simulated_laws(self, x)

    def tables(self) -> dict[str, Table]:
        """Each window's loss is averaged over runs of steps."""
        rows = []
        for window, losses in enumerate(self.fit.losses):
            size = max(1, math.ceil(len(losses) / _LOSS_ROWS))
            for start in range(0, len(losses), size):
                part = losses[start : start + size]
                rows.append((window, start + len(part), float(part.mean())))
        columns = zip(("window", "iteration", "loss"), np.reshape(rows, (-1, 3)).T, strict=True)
        return {"loss": dict(columns), "errors": self.table}

    @property
    def equation(self) -> str:
        """What u is, for the report."""
        terms = "discount·u + " * bool(self.problem.discount) + "H(x, ∇u) = 0"
        return terms if self.field.frame.stationary else f"u_t + {terms}, with u = g at t = 0"

    @property
    def figures(self) -> list[str]:
        """Those that are drawn unless the user chooses, as far as they have a `view`."""
        first = ["loss", "errors", "error_map", "field", "mismatch", "sheets", "density"]
        return first + ["arrival"] * (self.problem.dim > 1) + ["plane", "closed_loop", "cost"]

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        """What the named figure shows; None if it does not apply."""
        if name in AT_TIMES:
            return {"panels": AT_TIMES[name](self, plane, times)}
        if name == "arrival" and has_arrival(self):
            return arrival_view(self, plane)
        if name in ("closed_loop", "cost") and self.closed_loop:
            is_shown = name == "closed_loop" or self.closed_loop.optimum.isfinite().any()
            return self.closed_loop.view() if is_shown else None
        if name == "plane" and self.closed_loop:
            return paths_view(self.problem, plane, self.closed_loop.view()["laws"])
        if name == "loss" and any(map(len, self.fit.losses)):
            return Check.tables(self)["loss"]
        return self.table if name == "errors" else None
