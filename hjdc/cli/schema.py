"""A run's whole config, checked before any work."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hjdc.errors import InputError, suggest
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.problem import Problem
from hjdc.problem.spec import PROBLEM_KEYS, problem_from_spec
from hjdc.report.figures import FIGURES, NEED_A_PLANE
from hjdc.training.settings import Count, Natural, Real, Section, Settings
from hjdc.training.solve import check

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
    problem: Problem
    settings: Settings
    outputs: Outputs


def parse(config: dict[str, Any], folder: Path) -> Job:
    if "refused" in config:
        raise InputError(config["refused"])
    solver = {key: value for key, value in config.items() if key in Settings.model_fields}
    others = {k: v for k, v in config.items() if k not in solver and k not in PROBLEM_KEYS}
    settings, outputs = Settings.parse(solver), Outputs.parse(others)
    problem = problem_from_spec(config, folder)
    check(problem, settings)
    if outputs.evaluate.particles * problem.dim > _MAX_TEST_NUMBERS:
        most = _MAX_TEST_NUMBERS // problem.dim
        raise InputError(f"evaluate.particles: would not fit in memory. Try at most {most}.")
    _fit_to_problem(outputs, problem)
    return Job(problem, settings, outputs)


def _fit_to_problem(outputs: Outputs, problem: Problem) -> None:
    """An example's planes and times give way when dim or T is changed."""
    figures, T = outputs.figures, problem.T
    if figures.show is None:
        is_control = isinstance(problem.hamiltonian, ControlHamiltonian)
        figures.show = ["loss", "errors", "field", "mismatch"] + [
            "closed_loop",
            "cost",
        ] * is_control
    for name in figures.show:
        if name not in FIGURES:
            raise InputError(f"figures.show: '{name}' is not a figure. {suggest(name, FIGURES)}")
    if problem.dim == 1:
        figures.show = list(
            dict.fromkeys("diagonal" if n in NEED_A_PLANE else n for n in figures.show)
        )
    if max(figures.plane) >= problem.dim or figures.plane[0] == figures.plane[1]:
        figures.plane = (0, min(1, problem.dim - 1))
    if not figures.times or not all(0 <= t <= T for t in figures.times):
        figures.times = [T * k / 4 for k in (1, 2, 3, 4)]
    outputs.evaluate.times = [t for t in outputs.evaluate.times if 0 <= t <= T]
