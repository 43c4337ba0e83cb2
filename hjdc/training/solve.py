"""`solve`: from a problem to a solution."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from hjdc.errors import InputError
from hjdc.flow.structure import Structure, structure
from hjdc.model.field import Field
from hjdc.model.solution import Solution
from hjdc.problem.problem import Problem
from hjdc.training import plan
from hjdc.training.coupling import fit_cloud
from hjdc.training.marching import march, require_marching_support
from hjdc.training.monitor import Monitor
from hjdc.training.result import Fit
from hjdc.training.settings import Settings, settings_from_keywords

log = logging.getLogger(__name__)


def solve(
    problem: Problem, *, seed: int = 0, recipe: str = "fast", progress: bool = True, **settings: Any
) -> Solution:
    """Solve a problem. Raises `InputError` for bad input, and `SolveError` if it cannot finish.

    `recipe` is fast, precise or paper. Other keywords are the config's keys and groups, such as
    `N=2000`, `solution="viscosity"`, `integrator="rk4"` or `train={"iterations": 500}`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: needs an hjdc.Problem, but got {type(problem).__name__}.")
    chosen = settings_from_keywords(recipe, settings | {"seed": seed})
    solution, fit = run(problem, chosen, Monitor(progress=progress))
    for warning in fit.warnings:
        log.warning(warning)
    return solution


def _marches(problem: Problem, settings: Settings) -> bool:
    return problem.region is not None or settings.solution == "viscosity"


def check(problem: Problem, settings: Settings) -> Structure:
    """All that can be refused before any work."""
    settings.check()
    plan.require_memory(settings, problem.dim)
    problem.check(settings.torch_device())
    form = structure(problem, settings.torch_device())
    plan.require_fitting_integrator(settings, form)
    if _marches(problem, settings):
        require_marching_support(settings, form)
    elif settings.train.loss == "bregman" and not form.convex:
        raise InputError("train.loss: bregman needs an H that is convex in p. Try squares.")
    return form


def run(problem: Problem, settings: Settings, monitor: Monitor) -> tuple[Solution, Fit]:
    form = check(problem, settings)
    settings = settings.model_copy(deep=True)
    method = march if _marches(problem, settings) else fit_cloud
    try:
        with torch.no_grad(), _full_precision():
            fit = method(problem, settings, form, monitor)
    finally:
        monitor.close()
    if fit.lost:
        fit.warnings.append(
            f"{fit.lost} particles blew up or went astray, and were not trained on."
        )
    info = {
        "settings": settings.model_dump(),
        "steps": [len(losses) for losses in fit.losses],
        "lost_particles": fit.lost,
        "integration_error": fit.integration_error,
        "warnings": fit.warnings,
    }
    return Solution(Field(fit.windows), problem, settings.solution, fit.caustic_time, info), fit


@contextmanager
def _full_precision() -> Iterator[None]:
    """TF32 has three digits, fewer than the fit."""
    backend = torch.backends.cuda.matmul
    before, backend.fp32_precision = backend.fp32_precision, "ieee"
    try:
        yield
    finally:
        backend.fp32_precision = before
