"""`solve`: from a problem to a checked solution."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from hjdc import presets
from hjdc.analysis import Prepared, tolerating_refusal
from hjdc.errors import InputError, SolveError
from hjdc.evaluation import Check, Scorer, Scoring, check
from hjdc.fitting import Monitor, NewtonTraining
from hjdc.model import Solution, solution_of
from hjdc.modes import own_modes
from hjdc.problem import Problem
from hjdc.progress import showing, stage
from hjdc.ranks import ALONE, Ranks
from hjdc.solving.forecast import announce, expected_work
from hjdc.solving.method import Crossing, Method, NetworkTooSmall, WindowTooLong
from hjdc.solving.methods import METHODS
from hjdc.solving.refusals import checked, require_memory
from hjdc.solving.rounds import fit_all
from hjdc.solving.settings import Settings, settings_from_keywords
from hjdc.solving.survey import Survey
from hjdc.solving.tolerance import Attempt, further_work, settings_for
from hjdc.solving.tuning import BRIEF_EFFORT
from hjdc.words import short
from hjdc.workers import sharing_cores

log = logging.getLogger(__name__)
_IN_INFO = (
    *("gradient_error", "value_error", "unchecked", "beaten", "scored_times", "gradient_unchecked"),
    *("mean_error", "mean_error_bound"),
    *("volume", "wrong_signs", "certificate", "filter_level", "step"),
    *("final_value_error", "arrival_error", "arrival_unchecked"),
    *("violation", "violations", "violating", "infeasible", "closed_loop_excess"),
    *("path_value_error", "path_gradient_error"),
    *("value_standard_error", "gradient_standard_error"),
)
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
        solution = run(checked(problem, asked), asked, Monitor()).scorer.solution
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
) -> Check:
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
            best.solution.info["warnings"].append(
                f"tolerance={tolerance:g} was not reached. The {best.check.error_name} is "
                f"{short(best.error)}, and the solve stopped there: {str(reason).rstrip('.')}."
            )
            break
        attempts = [earlier for earlier in attempts if not attempt.discredits(earlier)] + [attempt]
        best = min(attempts, key=lambda one: one.error)
    keep(best.solution)
    return best.check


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
    has_fallen_back: bool = False
    shortening: int = 1  # by which windows have been divided

    def attempt(self, work: float) -> Attempt:
        while True:
            try:
                return self._checked(work)
            except Crossing as reason:
                log.info(
                    "%s, so the least cost is the viscosity solution. Solving for that.", reason
                )
                self.settings = self.settings.seeking("viscosity")
            except WindowTooLong as reason:
                log.info("%s. Starting anew with windows of half the length.", reason)
                self.shortening *= 2
            except NetworkTooSmall as reason:
                log.info("%s. Starting anew with a larger one.", reason)
                self.settings = self.settings.without_newton_steps()
            self.has_fallen_back = True

    def _checked(self, work: float) -> Attempt:
        survey = Survey(self.problem, settings_for(self.settings, work), self.shortening)
        with stage("surveying the problem"):
            method = choose(survey, self.ranks)
        scorer = self._solved(method, survey)
        if work == 1:
            self.keep(scorer.solution)
        with stage("checking the solution"), self.monitor.checking():
            result = check(scorer, self.scoring)
        self.monitor.work.error = result.metrics["gradient_error"]
        # All ranks must decide alike, however they round.
        error, beaten = self.ranks.gather((result.error, result.metrics["beaten"]))[0]
        is_refuted = scorer.solution.kind == "mean" and beaten > 0
        if is_refuted and survey.falls_back:
            raise Crossing("Paths from elsewhere beat some characteristics")
        info = scorer.solution.info
        info |= {key: result.metrics[key] for key in _IN_INFO if key in result.metrics}
        info["verdict"] = result.verdict
        info["warnings"] += result.warnings
        return Attempt(work, error, is_refuted, result)

    def _solved(self, method: Method, survey: Survey) -> Scorer:
        plan, settings, started = method.plan, survey.settings, time.monotonic()
        is_portable = _is_portable(settings)
        if plan.fingerprint in self.fingerprints or (self.fingerprints and is_portable):
            raise SolveError("the settings fix every size, so no work can be added")
        may_fall_back = survey.falls_back or isinstance(plan.training, NewtonTraining)
        is_only_plan = not (settings.tolerance or may_fall_back or self.has_fallen_back)
        self.fingerprints.append(plan.fingerprint)
        self.monitor.begin(plan.fingerprint, is_portable, is_only_plan)
        used = presets.merge(settings.model_dump(), plan.chosen())
        require_memory(Settings.parse(used), self.problem.dim, plan.holds_all_windows)
        cost = method.cost()
        if not self.ranks.rank:
            announce(plan, cost)
        self.monitor.work = expected_work(method.steps, cost)
        fit = fit_all(method, self.monitor, self.ranks)
        with tolerating_refusal("they were not tested there"):
            self.problem.audit()
        info = {
            "settings": used | {"M": settings.M or fit.M},
            "steps": [len(losses) for losses in fit.losses],
            "lost_particles": fit.lost,
            "integration_error": fit.integration_error,
            "has_gaps": plan.solution == "mean" and (fit.corners.opens_fan or fit.corners.in_H),
            "warnings": list(fit.warnings),
        }
        original = self.problem.original
        solution = solution_of(fit.field, original, plan.solution, fit.caustic_time, info)
        # A solve that goes on from checkpoints is quick, but its check is not.
        return Scorer(solution, fit, max(time.monotonic() - started, cost.labels + cost.training))


def _is_portable(settings: Settings) -> bool:
    """Whether weights mean the same under any plan: they see x as it is, and no size is open."""
    network, train = settings.network, settings.train
    sizes = (settings.N, settings.M, network.depth, network.width, train.iterations, train.batch)
    return not (network.scaling or network.quadratic or None in sizes)
