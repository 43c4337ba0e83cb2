"""`solve`: from a problem to a checked solution."""

import logging
from collections.abc import Callable
from typing import Any

import torch

from hjdc import presets
from hjdc.analysis.prepared import Prepared
from hjdc.errors import InputError, SolveError
from hjdc.evaluation.check import Check, Scoring, check
from hjdc.evaluation.scorer import Scorer
from hjdc.fitting.monitor import Monitor
from hjdc.model.loading import solution_of
from hjdc.model.solution import Solution
from hjdc.modes import own_modes
from hjdc.problem.problem import Problem
from hjdc.progress import showing, stage
from hjdc.ranks import ALONE, Ranks
from hjdc.solving import tuning
from hjdc.solving.choice import planned, wants_least_cost
from hjdc.solving.forecast import announce
from hjdc.solving.method import Crossing, Method
from hjdc.solving.methods.cloud.plan import CloudPlan
from hjdc.solving.plan import Plan
from hjdc.solving.refusals import checked, require_memory
from hjdc.solving.rounds import fit_all
from hjdc.solving.settings import Settings, settings_from_keywords
from hjdc.solving.tolerance import Attempt, further_work, settings_for
from hjdc.workers import sharing_cores

log = logging.getLogger(__name__)
_CHECKED = ("gradient_error", "value_error", "unchecked", "beaten", "scored_times")
_OF_GAMES = ("gradient_unchecked", "volume", "wrong_signs", "certificate", "filter_level", "step")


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
    with showing(progress), sharing_cores(), stage("solving"):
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
    tolerance, plans, gives_way = asked.tolerance, list[str](), wants_least_cost(problem, asked)
    is_alone = not (tolerance or gives_way)
    asked = asked if asked.solution else asked.seeking("mean")

    def attempt(work: float) -> tuple[Check, float]:
        nonlocal asked
        try:
            return checked_attempt(work, gives_way and asked.solution == "mean")
        except Crossing as reason:
            log.info("%s, so the least cost is the viscosity solution. Solving for that.", reason)
            asked = asked.seeking("viscosity")
            return checked_attempt(work, False)

    def checked_attempt(work: float, gives_way: bool) -> tuple[Check, float]:
        settings = settings_for(asked, work)
        with stage("survey"):
            problem.hamiltonian.only.compile()
            plan, source = planned(problem, settings, ranks, gives_way)
        is_portable = _is_portable(settings)
        if plan.fingerprint in plans or (plans and is_portable):
            raise SolveError("the settings fix every size, so no work can be added")
        plans.append(plan.fingerprint)
        monitor.begin(plan.fingerprint, is_portable, is_alone)
        scorer = _solved(problem, settings, plan, source, monitor, ranks)
        if work == 1:
            keep(scorer.solution)
        with stage("checking"), monitor.checking():
            result = check(scorer, scoring or _usual_scoring(asked))
        if gives_way and plan.solution == "mean" and ranks.gather(result.metrics["beaten"])[0]:
            raise Crossing("Paths from elsewhere beat some characteristics")
        scorer.solution.info |= {
            k: v for k, v in result.metrics.items() if k in _CHECKED + _OF_GAMES
        }
        scorer.solution.info["verdict"] = result.verdict
        scorer.solution.info["warnings"] += result.warnings
        # All ranks must decide alike, however they round.
        return result, ranks.gather(result.error)[0] if tolerance else result.error

    best, least = attempt(1.0)
    attempts = [Attempt(1.0, least)]
    while tolerance and least > tolerance:
        keep(best.scorer.solution)
        try:
            if isinstance(work := further_work(asked, attempts), str):
                raise SolveError(work)
            log.info("The error is %.1e. Starting anew with %.3g times the work.", least, work)
            result, error = attempt(work)
        except (InputError, SolveError) as reason:
            best.scorer.solution.info["warnings"].append(
                f"tolerance={tolerance:g} was not reached. The gradient error is {least:.1e}, and "
                f"the solve stopped there: {str(reason).rstrip('.')}."
            )
            break
        attempts.append(Attempt(work, error))
        best, least = (result, error) if error < least else (best, least)
    keep(best.scorer.solution)
    return best


def _usual_scoring(asked: Settings) -> Scoring:
    """A brief solve gets fewer test points, so that they take no longer than it."""
    is_brief = asked.train.effort < tuning.FULL_SURVEY_EFFORT and not asked.tolerance
    return Scoring(tuning.BRIEF_TEST_PARTICLES, risk=tuning.BRIEF_RISK) if is_brief else Scoring()


def _solved(
    problem: Prepared,
    settings: Settings,
    plan: Plan,
    source: Method,
    monitor: Monitor,
    ranks: Ranks,
) -> Scorer:
    used = presets.merge(settings.model_dump(), plan.chosen())
    require_memory(Settings.parse(used), problem.dim, not isinstance(plan, CloudPlan))
    if not ranks.rank:
        announce(problem, plan)
    fit = fit_all(source, plan, monitor, ranks)
    info = {
        "settings": used | {"M": settings.M or fit.M},
        "steps": [len(losses) for losses in fit.losses],
        "lost_particles": fit.lost,
        "integration_error": fit.integration_error,
        "has_gaps": plan.solution == "mean" and (fit.corners.opens_fan or fit.corners.in_H),
        "warnings": list(fit.warnings),
    }
    solution = solution_of(fit.field, problem.original, plan.solution, fit.caustic_time, info)
    return Scorer(solution, fit)


def _is_portable(settings: Settings) -> bool:
    """Whether weights mean the same under any plan: they see x as it is, and no size is open."""
    network, train = settings.network, settings.train
    sizes = (settings.N, settings.M, network.depth, network.width, train.iterations, train.batch)
    return not (network.scaling or network.quadratic or None in sizes)
