"""`solve`: from a problem to a solution."""

import logging
from typing import Any

import torch

from hjdc import presets
from hjdc.errors import InputError
from hjdc.evaluation.fit import Fit
from hjdc.fitting.monitor import Monitor
from hjdc.flow.prepared import Prepared
from hjdc.model.field import Field
from hjdc.model.solution import Solution
from hjdc.modes import own_modes
from hjdc.problem.problem import Problem
from hjdc.progress import showing, stage
from hjdc.solving import planning
from hjdc.solving.cloud import Cloud
from hjdc.solving.forecast import announce
from hjdc.solving.march import March
from hjdc.solving.plan import MarchPlan, Plan
from hjdc.solving.ranks import ALONE, Ranks
from hjdc.solving.refusals import checked, must_march, require_memory
from hjdc.solving.rounds import fit_all
from hjdc.solving.settings import Settings, settings_from_keywords
from hjdc.solving.source import Source
from hjdc.solving.survey import survey, survey_region
from hjdc.workers import sharing_cores

log = logging.getLogger(__name__)


@own_modes()
def solve(
    problem: Problem, *, seed: int = 0, recipe: str = "fast", progress: bool = True, **settings: Any
) -> Solution:
    """Solve a problem. Raises `InputError` for bad input, and `SolveError` if it cannot finish.

    `recipe` is fast, precise or paper. Other keywords are the config's keys and groups, such as
    `N=2000`, `solution="viscosity"`, `integrator="rk4"` or `train={"iterations": 500}`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: needs an hjdc.Problem, but got {type(problem).__name__}.")
    asked = settings_from_keywords(recipe, settings | {"seed": seed})
    with showing(progress), sharing_cores(), stage("solving"):
        solution, fit = run(checked(problem, asked), asked, Monitor())
    for warning in fit.warnings:
        log.warning(warning)
    return solution


def run(
    problem: Prepared, settings: Settings, monitor: Monitor, ranks: Ranks = ALONE
) -> tuple[Solution, Fit]:
    with torch.no_grad():
        with stage("survey"):
            problem.hamiltonian.only.compile()
            plan, source = _planned(problem, settings, ranks)
        used = presets.merge(settings.model_dump(), plan.chosen())
        require_memory(Settings.parse(used), problem.dim, isinstance(plan, MarchPlan))
        if not ranks.rank:
            announce(problem, plan)
        monitor.begin(plan.fingerprint, _is_portable(settings))
        fit = fit_all(source, plan, monitor, ranks)
    info = {
        "settings": used | {"M": settings.M or fit.M},
        "steps": [len(losses) for losses in fit.losses],
        "lost_particles": fit.lost,
        "integration_error": fit.integration_error,
        "warnings": fit.warnings,
    }
    field = Field(fit.windows)
    return Solution(field, problem.original, settings.solution, fit.caustic_time, info), fit


def _planned(problem: Prepared, settings: Settings, ranks: Ranks) -> tuple[Plan, Source]:
    quadratic, flight = settings.network.quadratic, planning.flight_time(problem, settings)
    if must_march(problem, settings) or flight is not None:
        region = survey_region(problem, quadratic)
        march = planning.plan_march(problem, settings, region, flight)
        return march, March(problem, march, region, ranks)
    pilot = survey(problem, quadratic, settings.train.effort)
    cloud = planning.plan_cloud(problem, settings, pilot)
    return cloud, Cloud(problem, cloud, pilot)


def _is_portable(settings: Settings) -> bool:
    """Whether weights mean the same under any plan: they see x as it is, and no size is open."""
    network, train = settings.network, settings.train
    sizes = (settings.N, settings.M, network.depth, network.width, train.iterations, train.batch)
    return not (network.scaling or network.quadratic or None in sizes)
