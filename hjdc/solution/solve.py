"""`solve`: from a problem to a checked solution."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from hjdc.analysis import Prepared, tolerating_refusal
from hjdc.base.errors import InputError, SolveError
from hjdc.base.modes import own_modes
from hjdc.base.progress import showing, stage
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.words import short
from hjdc.base.workers import sharing_cores
from hjdc.checking import Check, Scoring
from hjdc.fitting import Monitor
from hjdc.methods import METHODS
from hjdc.problem import Problem
from hjdc.solution.reach import solution_of
from hjdc.solution.solution import Solution
from hjdc.solution.tolerance import Attempt, further_work, settings_for
from hjdc.solving import (
    BRIEF_EFFORT,
    Crossing,
    Method,
    Restart,
    Settings,
    Survey,
    accepted,
    announce,
    expected_work,
    fit_all,
    require_memory,
    settings_from_keywords,
)

log = logging.getLogger(__name__)
_BRIEF_SCORING = Scoring(particles=192, risk=1e-2)  # its error is good to a fifth


@own_modes()
def solve(
    problem: Problem, *, seed: int = 0, recipe: str = "fast", progress: bool = True, **settings: Any
) -> Solution:
    """Solve a problem. Raises `InputError` for bad input, and `SolveError` if it cannot finish.

    `recipe` is fast, precise or paper. Other keywords are the config's keys and groups, such as
    `tolerance=1e-4`, `solution="viscosity"`, `integrator="rk4"` or `train={"iterations": 500}`.
    The solution's `info` holds its measured errors, and a verdict.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: needs an hjdc.Problem, but got {type(problem).__name__}.")
    asked = settings_from_keywords(recipe, settings | {"seed": seed})
    with showing(progress), sharing_cores(), stage("preparing"):
        solution = run(checked(problem, asked), asked, Monitor()).solution
    log.info(solution.info["verdict"])
    for warning in solution.info["warnings"]:
        log.warning(warning)
    return solution


@torch.no_grad()
def run(
    problem: Prepared,
    asked: Settings,
    monitor: Monitor,
    ranks: Ranks = ALONE,
    scoring: Scoring | None = None,
    keep: Callable[[Solution], None] = lambda solution: None,
) -> Attempt:
    """Solve and check, with more work each time until the tolerance is met. Returns the best.

    `keep` is given the first solution before it is checked, and each better one afterwards.
    """
    tolerance = asked.tolerance
    if scoring is None:  # a brief solve gets fewer test points, which would take longer than it
        scoring = (
            _BRIEF_SCORING if asked.train.effort < BRIEF_EFFORT and not tolerance else Scoring()
        )
    solver = _Solver(problem, asked, monitor, ranks, scoring, keep)
    best = solver.attempt(1.0)
    attempts = [best]
    while tolerance and best.error > tolerance:
        keep(best.solution)
        try:
            work = further_work(asked, attempts)
            error = short(best.error)
            log.info("The error is %s. Starting anew with %.3g times the work.", error, work)
            attempt = solver.attempt(work)
        except (InputError, SolveError) as reason:
            if solver.settings.solution not in (None, best.solution.kind):
                raise  # the best so far is not the solution that is wanted
            errors = best.check.errors
            name = max(errors, key=errors.__getitem__, default="gradient error")
            best.solution.info["warnings"].append(
                f"tolerance={tolerance:g} was not reached. The {name} is "
                f"{short(best.error)}, and the solve stopped there: {str(reason).rstrip('.')}."
            )
            break
        attempts = [earlier for earlier in attempts if not attempt.discredits(earlier)] + [attempt]
        best = min(attempts, key=lambda one: one.error)
    keep(best.solution)
    return best


def checked(problem: Problem, settings: Settings) -> Prepared:
    """The problem, ready to be solved with these settings."""
    return accepted(problem, settings, METHODS)


def choose(survey: Survey, ranks: Ranks = ALONE) -> Method:
    """The first method that suits the problem. The cloud suits any that is left."""
    survey.problem.hamiltonian.only.compile()
    return next(filter(None, (method.planned(survey, ranks) for method in METHODS)))


@dataclass
class _Solver:
    problem: Prepared
    settings: Settings
    monitor: Monitor
    ranks: Ranks
    scoring: Scoring
    keep: Callable[[Solution], None]
    fingerprints: list[str] = field(default_factory=list)  # of the plans so far
    has_restarted: bool = False
    shortening: int = 1  # by which windows have been divided

    def attempt(self, work: float) -> Attempt:
        while True:
            try:
                return self._checked(work)
            except Restart as restart:
                log.info(restart)
                self.settings = self.settings.changed(restart.changes)
                self.shortening *= restart.shortening
                self.has_restarted = True

    def _checked(self, work: float) -> Attempt:
        survey = Survey(self.problem, settings_for(self.settings, work), self.shortening)
        with stage("surveying the problem"):
            method = choose(survey, self.ranks)
        solution, check, seconds = self._solved(method, survey)
        if work == 1:
            self.keep(solution)
        check.more_work = survey.settings.more_work
        with stage("checking the solution"), self.monitor.checking():
            check.run(self.scoring, seconds)
        self.monitor.work.error = check.accuracy.gradient_error
        # All ranks must decide alike, however they round.
        largest = max(check.errors.values(), default=math.inf)
        error, is_beaten = self.ranks.gather((largest, check.is_beaten))[0]
        is_refuted = solution.kind == "mean" and is_beaten
        if is_refuted and survey.falls_back:
            raise Crossing("Paths from elsewhere beat some characteristics")
        solution.info |= check.metrics | {"verdict": check.verdict}
        solution.info["warnings"] += check.warnings
        return Attempt(work, error, is_refuted, check, solution)

    def _solved(self, method: Method, survey: Survey) -> tuple[Solution, Check, float]:
        """With the seconds that it took, or would have taken without checkpoints."""
        plan, settings, started = method.plan, survey.settings, time.monotonic()
        if plan.fingerprint in self.fingerprints or (self.fingerprints and _is_all_fixed(settings)):
            raise SolveError("the settings fix every size, so no work can be added")
        may_restart = survey.falls_back or plan.training.newton
        is_only_plan = not (settings.tolerance or may_restart or self.has_restarted)
        self.fingerprints.append(plan.fingerprint)
        self.monitor.begin(plan.fingerprint, is_only_plan)
        used = settings.changed(plan.chosen())
        require_memory(used, self.problem.dim, plan.holds_all_windows)
        cost = method.cost()
        if not self.ranks.rank:
            announce(self.problem, plan, cost)
        self.monitor.work = expected_work(method.steps, cost)
        fit = (check := fit_all(method, self.monitor, self.ranks)).fit
        with tolerating_refusal("they were not tested there"):
            self.problem.audit()
        info = {
            "settings": used.model_dump() | {"M": settings.M or fit.M},
            "steps": [len(losses) for losses in fit.losses],
            "lost_particles": fit.lost,
            "integration_error": fit.integration_error,
            "has_gaps": fit.kind == "mean" and (fit.corners.opens_fan or fit.corners.in_H),
            "warnings": list(fit.warnings),
        }
        solution = solution_of(fit.field, self.problem.original, fit.kind, fit.caustic_time, info)
        return solution, check, max(time.monotonic() - started, cost.labels + cost.training)


def _is_all_fixed(settings: Settings) -> bool:
    """As in the paper's recipe: the network sees x as it is, and no size is open."""
    network, train = settings.network, settings.train
    sizes = (settings.N, settings.M, network.depth, network.width, train.iterations, train.batch)
    return not (network.scaling or network.quadratic or None in sizes)
