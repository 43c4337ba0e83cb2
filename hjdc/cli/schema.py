"""A run's whole config, checked before any work."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from hjdc.errors import InputError, suggest
from hjdc.flow.prepared import Prepared
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.problem import Problem
from hjdc.problem.spec import PROBLEM_KEYS, problem_from_spec
from hjdc.report.names import NAMES, NEED_A_PLANE
from hjdc.solving.refusals import checked
from hjdc.solving.settings import Count, Natural, Real, Section, Settings
from hjdc.workers import sharing_cores

_MAX_TEST_NUMBERS = 2**25


class EvaluateSettings(Section):
    particles: Count
    times: list[Real]


class FigureSettings(Section):
    plane: tuple[Natural, Natural]
    times: list[Real]
    show: list[str] | None


class Outputs(Section):
    name: Any
    description: Any
    recipe: str
    threads: Count | None
    evaluate: EvaluateSettings
    figures: FigureSettings
    paper: dict[str, Any]


@dataclass
class Job:
    problem: Prepared
    settings: Settings
    outputs: Outputs


def parse(config: dict[str, Any], folder: Path, slot: int = 0) -> Job:
    """`slot` picks the GPU when the device is automatic and there are several."""
    if "refused" in config:
        raise InputError(config["refused"])
    solver = {key: value for key, value in config.items() if key in Settings.model_fields}
    others = {k: v for k, v in config.items() if k not in solver and k not in PROBLEM_KEYS}
    settings, outputs = Settings.parse(solver), Outputs.parse(others)
    if settings.device == "auto" and (gpus := torch.cuda.device_count()) > 1:
        settings = settings.model_copy(update={"device": f"cuda:{slot % gpus}"})
    problem = problem_from_spec(config, folder)
    if outputs.evaluate.particles * problem.dim > _MAX_TEST_NUMBERS:
        most = _MAX_TEST_NUMBERS // problem.dim
        raise InputError(f"evaluate.particles: would not fit in memory. Try at most {most}.")
    with sharing_cores():
        return Job(checked(problem, settings), settings, _fitted_to(problem, outputs))


def _fitted_to(problem: Problem, outputs: Outputs) -> Outputs:
    """An example's planes and times give way when dim or T is changed."""
    show, plane, times = outputs.figures.show, outputs.figures.plane, outputs.figures.times
    if show is None:
        is_control = isinstance(problem.hamiltonian, ControlHamiltonian)
        show = ["loss", "errors", "field", "mismatch", *["closed_loop", "cost"] * is_control]
    for name in show:
        if name not in NAMES:
            raise InputError(f"figures.show: '{name}' is not a figure. {suggest(name, NAMES)}")
    if problem.dim == 1:
        show = list(dict.fromkeys("diagonal" if name in NEED_A_PLANE else name for name in show))
    if max(plane) >= problem.dim or plane[0] == plane[1]:
        plane = (0, min(1, problem.dim - 1))
    if not times or not all(0 <= t <= problem.T for t in times):
        times = [problem.T * k / 4 for k in (1, 2, 3, 4)]
    scored = [t for t in outputs.evaluate.times if 0 <= t <= problem.T]
    changes = {
        "figures": FigureSettings(plane=plane, times=times, show=show),
        "evaluate": EvaluateSettings(particles=outputs.evaluate.particles, times=scored),
    }
    return outputs.model_copy(update=changes)
