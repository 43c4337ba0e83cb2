"""The `Solution`: besides the queries of ψ, its law, its paths and its files."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hjdc.base import progress
from hjdc.base.errors import InputError
from hjdc.base.interrupts import interruptible
from hjdc.base.modes import own_modes
from hjdc.base.workers import sharing_cores
from hjdc.checking import Fit, Law, Scoring, plain
from hjdc.functions import Expression
from hjdc.methods import CHECKS
from hjdc.methods.cloud.sheets.search import Sheets, SheetSearch
from hjdc.methods.collocation.answer import path_finder
from hjdc.methods.collocation.reference import OptimalPaths
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer
from hjdc.paths import Rollout, on_a_plant
from hjdc.problem import problem_to_spec
from hjdc.reading.formula import count, number
from hjdc.solution import reporting, storage
from hjdc.solution.arguments import in_form_of
from hjdc.solution.export.function import for_users, with_derivatives
from hjdc.solution.queries import Queries, working
from hjdc.solution.solved import Solved


class Solution(Queries):
    """ψ ≈ u on [0, T], from `hjdc.solve` or `hjdc.load`.

    x is (n, d) or (d,), and t is a number or (n,). NumPy in gives NumPy out; torch in gives
    differentiable torch out. If u does not depend on t, that may be left out. `kind` is mean or
    viscosity, `caustic_time` is None if no characteristics were seen to cross, and `info` holds the
    measured errors, a verdict and the settings used.
    """

    def __repr__(self) -> str:
        return f"Solution(dim={self.dim}, T={self.T}, kind={self.kind!r})"

    def control(self, x: Any, time: Any = None) -> Any:
        """A control problem's feedback law (n, m) at physical `time`, which is T − t."""
        law, time = self._feedback(), self._time(time, 0.0)
        if one := self._one_point(x, time):
            point, now, export = one
            return export(law.at_a_point(point, now if math.inf > self.T else 0.0))
        with own_modes():
            points, times, export = self._arguments(x, time)
            return export(law.inputs(points, times))

    @own_modes()
    def rollout(
        self,
        x: Any,
        steps: int | None = None,
        duration: float | None = None,
        *,
        seed: int = 0,
        hold: float | None = None,
        delay: float = 0.0,
        plant: Any = None,
    ) -> Rollout:
        """Run the feedback law from x at physical time 0 to the horizon, and give `steps` steps.

        Those are 400, or one for each sample time. An infinite horizon is shown for `duration`, or
        until it settles; the cost is the whole. With noise each row of x gets a sample path of its
        own, which the `seed` decides.

        To try the law as it will be used, `hold` each control for so long, let it act after a
        `delay`, or give a `plant` in place of the dynamics. The cost is then of the time shown.
        """
        law = (
            self._law("rollout") if self._require("rollout").problem.is_random else self._feedback()
        )
        points, _, export = self._arguments(x, 0.0)
        steps = None if steps is None else count(steps, "steps")
        duration = None if duration is None else number(duration, "duration")
        if duration is not None and (math.inf > self.T or duration <= 0):
            raise InputError("duration: is a positive time, and only for an infinite horizon.")
        with sharing_cores():
            if hold is None and not delay and plant is None:
                paths = law.rollout(points, steps, duration, count(seed, "seed", 0))
            else:
                problem = self._without_noise("hold, delay or plant").problem
                system = problem.system if plant is None else problem.system.with_dynamics(plant)
                timing = None if hold is None else number(hold, "hold"), number(delay, "delay")
                span = duration or law.duration
                paths = on_a_plant(problem, system, law, points.detach(), span, steps, *timing)
        return in_form_of(export, paths, self.dim)

    @working()
    def stops(self, x: Any, t: Any = None) -> Any:
        """Whether to stop now (n,), with the time t to go. It needs `free_time` and noise."""
        field, (points, times, export) = self._psi, self._detached(x, t)
        if not (isinstance(field, NoisyAnswer) and field.may_stop):
            raise InputError("stops needs a problem with free_time, and with noise or a shock.")
        return export(field.stops(points, times))

    @working()
    def optimize(self, x: Any, steps: int | None = None) -> OptimalPaths:
        """The optimal paths from x at physical time 0, at `steps` equal steps. Not differentiable.

        Each is the best that collocation finds, from the law's path and from other guesses.
        """
        (points, _, export), solved = self._detached(x, 0.0), self._without_noise("optimize")
        steps = None if steps is None else count(steps, "steps")
        if solved.problem.sets or not solved.problem.system.controls:
            raise InputError("optimize needs a control problem: see hjdc.ControlProblem.")
        with progress.showing(), progress.stage("optimising"):
            finder = solved.tool(
                "finder", lambda: path_finder(solved.prepared, self._field, self._joint().rollout)
            )
            return in_form_of(export, finder.from_the_start(plain(points), steps), self.dim)

    @working()
    def sheets(self, x: Any, t: Any = None) -> Sheets:
        """All characteristics from ρ₀ that reach (x, t). They owe nothing to ψ."""
        return self._search("sheets").sheets(*self._detached(x, t))

    @working()
    def density(self, x: Any, t: Any = None) -> Any:
        """The particles' ρ (n,): the sum of ρ₀/|det ∂x/∂x₀| over the sheets. Not differentiable."""
        points, times, export = self._detached(x, t)
        return export(self._search("density").density(points, times))

    @own_modes()
    @interruptible()
    def to_casadi(self) -> Expression:
        """A `casadi.Function` of x (d) and t, with exact derivatives of any order.

        It gives the `value`, the `gradient` and, if the problem has one, the `control`. Here t is
        the time to go also for the control. A t outside [0, T] is taken to be the nearer end.
        A family has a further input for each parameter, unless `at` has fixed them.
        """
        return for_users(self._field, Solution._exported(self)["hjdc_evaluate"], self._values)

    def _exported(self) -> dict[str, Expression]:
        """Functions of all coordinates and t, by their names in C."""
        has_inputs = self.problem and self._require("to_casadi").problem.system.input_sizes
        law = self._law("to_casadi") if has_inputs else None
        return {"hjdc_evaluate": with_derivatives(self._field, law)}

    @own_modes()
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write solution.json and solution.safetensors. Python functions are kept as graphs.

        A member of a family saves the whole family.
        """
        solved = self._solved
        spec = problem_to_spec(solved.problem) if solved and not solved.changed() else None
        content: dict[str, Any] = {"problem": spec, "signature": self._signature}
        content |= {"kind": self.kind, "caustic_time": self.caustic_time, "info": self.info}
        storage.write(folder, content | self._psi.saved(solved.problem if solved else None))

    @working()
    def report(self, folder: str | os.PathLike[str], plane: Sequence[int] = (0, 1)) -> None:
        """Write report.html and its figures, which show this `plane` and fresh test points."""
        solved, field = self._require("report"), self._field
        plane = [min(count(i, "plane", 0), solved.problem.dim - 1) for i in plane]
        if len(plane) != 2 or len(set(plane)) < min(solved.problem.dim, 2):
            raise InputError(f"plane: needs two different coordinates, but got {plane}.")
        problem = solved.prepared.looked_at_for(field.frame.end)
        problem = problem.on_its_density() if field.frame.onset is not None else problem
        error = self.info.get("integration_error", 0.0)
        fit = Fit(problem, field, self.kind, [], 0, error, 0, problem.dim, self.caustic_time)
        Path(folder).mkdir(parents=True, exist_ok=True)
        with progress.showing(), progress.stage("making the report"):
            check = CHECKS[field.name](fit).run(
                Scoring(particles=128, with_residual=True, risk=0.1)
            )
            reporting.report(Path(folder), check, self.info, plane)

    def _feedback(self) -> Law:
        if not (law := self._law("a feedback law")).system.input_sizes:
            raise InputError("a feedback law needs a control problem: see hjdc.ControlProblem.")
        return law

    def _without_noise(self, purpose: str) -> Solved:
        if (solved := self._require(purpose)).problem.is_random:
            raise InputError(
                f"{purpose} needs a problem without noise, in which a start has one path. For "
                "sample paths, use rollout(x, seed=0)."
            )
        return solved

    def _search(self, purpose: str) -> SheetSearch:
        solved = self._without_noise(purpose)
        return solved.tool("sheets", lambda: SheetSearch(solved.prepared, purpose))
