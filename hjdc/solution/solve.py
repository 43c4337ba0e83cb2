"""`solve`: from a problem to a checked solution."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from hjdc.analysis import Lessons, Prepared, prepare, tolerating_refusal
from hjdc.base.errors import InputError, SolveError
from hjdc.base.modes import own_modes
from hjdc.base.progress import showing, stage
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.words import short
from hjdc.base.workers import sharing_cores
from hjdc.checking import Check, Scoring
from hjdc.fitting import Monitor
from hjdc.methods import METHODS, successors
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
_POOR = 0.05  # of the variation of u: with a larger error, another method has a try
_WILD = 10  # times the size of u: with a larger error, a fit is a failure
_SHARPENING, _SHARPEST = 8, 64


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
    keep: Callable[[Solution | None], None] = lambda solution: None,
) -> Attempt:
    """Solve and check, with more work each time until the tolerance is met. Returns the best.

    `keep` is given the first solution before it is checked, and each better one afterwards. It is
    given None if the first turns out to be a failure.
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


def _value_error(check: Check) -> float:
    """Of the variation of u: over all times or at the final one, whichever is worse."""
    errors = (check.accuracy.variation_error, check.accuracy.final_variation_error)
    return max((error for error in errors if error is not None), default=math.inf)


@dataclass
class _Solver:
    problem: Prepared
    asked: Settings
    monitor: Monitor
    ranks: Ranks
    scoring: Scoring
    keep: Callable[[Solution | None], None]
    fingerprints: list[str] = field(default_factory=list)  # of the plans so far
    tried: set[type[Method]] = field(default_factory=set)
    restarts: int = 0
    shortening: int = 1  # by which windows have been divided

    def __post_init__(self) -> None:
        self.settings = self.asked

    def attempt(self, work: float) -> Attempt:
        """The best of one solve, and of any that what it shows calls for."""
        done, failures = list[Attempt](), list[SolveError]()
        while True:
            try:
                done.append(self._checked(work, is_first=work == 1 and not done))
                if work > 1 or not self._can_improve(done[-1].check):
                    break
            except Restart as restart:
                log.info(restart)
                self.settings = self.settings.changed(restart.changes)
                self.shortening *= restart.shortening
            except SolveError as failure:
                failures.append(failure)
                if done:
                    log.info("That failed, so the earlier answer stands. %s", failure)
                if work > 1 or not self._handed_over(str(failure)):
                    break
            self.restarts += 1
        if not done:
            raise failures[0]
        return done[self._agreed(min(range(len(done)), key=lambda i: _value_error(done[i].check)))]

    def _agreed(self, decision: Any) -> Any:
        """All ranks must decide alike, however they round."""
        return self.ranks.gather(decision)[0]

    def _can_improve(self, check: Check) -> bool:
        """If so, it is set up for that."""
        error, lessons = self._agreed(_value_error(check)), self.problem.lessons
        if self.asked.train.effort < 1 or self.asked.train.iterations is not None:
            return False  # a short training has a large error for its own reasons
        reason = f"The error is {short(error)} of the variation of u."
        if error > _POOR and self._handed_over(reason):
            return True
        if lessons.sharpness >= _SHARPEST or not self._agreed(check.blames_softening()):
            return False
        log.info("A smoothed jump or a price shows in the error. Starting anew with less of it.")
        self._learn(replace(lessons, sharpness=_SHARPENING * lessons.sharpness))
        return True

    def _learn(self, lessons: Lessons) -> None:
        self.problem = prepare(self.problem.original, self.problem.device, lessons)
        self.fingerprints.clear()

    def _handed_over(self, reason: str) -> bool:
        """To the next method that can take the problem, unless the settings are for this one."""
        if self.asked.method or not self.asked.leaves_sizes_open:
            return False
        for method in successors(self.problem):
            settings = self.settings.changed({"method": method.name})
            if method not in self.tried:
                self.tried.add(method)
                with suppress(InputError):
                    self.problem, self.settings = checked(self.problem, settings), settings
                    log.info("%s Starting anew with method=%s.", reason, method.name)
                    return True
        return False

    def _checked(self, work: float, is_first: bool) -> Attempt:
        survey = Survey(self.problem, settings_for(self.settings, work), self.shortening)
        started = time.monotonic()
        with stage("surveying the problem"):
            method = choose(survey, self.ranks)
        self.tried.add(type(method))
        solution, check, forecast = self._solved(method, survey)
        seconds = max(time.monotonic() - started, forecast)  # checkpoints must not hurry the check
        if is_first:
            self.keep(solution)
        check.more_work = survey.settings.more_work
        with stage("checking the solution"), self.monitor.checking():
            self._retest(check)
            check.run(self.scoring, seconds)
        self.monitor.work.error = check.accuracy.gradient_error
        largest = max(check.errors.values(), default=math.inf)
        error, is_beaten, off = self._agreed((largest, check.is_beaten, check.accuracy.value_error))
        if (off or 0) > _WILD:
            if is_first:
                self.keep(None)
            raise SolveError(f"The fit is off by {off:.3g} times the size of u.")
        is_refuted = solution.kind == "mean" and is_beaten
        if is_refuted and survey.falls_back:
            raise Crossing("Paths from elsewhere beat some characteristics")
        solution.info |= check.metrics | {"verdict": check.verdict}
        solution.info["warnings"] += check.warnings
        return Attempt(work, error, is_refuted, check, solution)

    def _retest(self, check: Check) -> None:
        """What was inferred from samples around the starts must hold along the paths too."""
        lessons = None
        with tolerating_refusal("their form was not tested there"):
            lessons = self.problem.taught(check.visited())
        if lessons := self._agreed(lessons):
            self._learn(lessons)
            self.tried.clear()
            reason = "Further along the paths the problem differs. Starting anew."
            raise Restart(reason, {"method": self.asked.method})

    def _solved(self, method: Method, survey: Survey) -> tuple[Solution, Check, float]:
        """With the seconds that it was forecast to take."""
        plan, settings = method.plan, survey.settings
        if plan.fingerprint in self.fingerprints or (self.fingerprints and _is_all_fixed(settings)):
            raise SolveError("the settings fix every size, so no work can be added")
        is_only_plan = not (settings.tolerance or survey.falls_back or self.restarts)
        self.fingerprints.append(plan.fingerprint)
        self.monitor.begin(plan.fingerprint + "r" * self.restarts, is_only_plan)
        used = settings.changed(plan.chosen())
        require_memory(used, self.problem.dim, plan.holds_all_windows)
        cost = method.cost()
        if not self.ranks.rank:
            announce(self.problem, plan, cost)
        self.monitor.work = expected_work(method.steps, cost)
        fit = (check := fit_all(method, self.monitor, self.ranks)).fit
        with tolerating_refusal("they were not tested there"):
            self.problem.audit()
        family = self.problem.family
        fit.field.lessons, fit.field.ranges = self.problem.lessons, family.ranges if family else ()
        info = {
            "settings": used.model_dump() | {"M": settings.M or fit.M},
            "steps": [len(losses) for losses in fit.losses],
            "lost_particles": fit.lost,
            "integration_error": fit.integration_error,
            "has_gaps": fit.kind == "mean" and (fit.corners.opens_fan or fit.corners.in_H),
            "warnings": list(fit.warnings),
        }
        solution = solution_of(fit.field, self.problem.original, fit.kind, fit.caustic_time, info)
        return solution, check, cost.labels + cost.training


def _is_all_fixed(settings: Settings) -> bool:
    """As in the paper's recipe: the network sees x as it is, and no size is open."""
    network, train = settings.network, settings.train
    sizes = (settings.N, settings.M, network.depth, network.width, train.iterations, train.batch)
    return not (network.scaling or network.quadratic or None in sizes)
