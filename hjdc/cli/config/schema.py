"""A run's whole config, checked before any work."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from hjdc.analysis import Prepared
from hjdc.base import presets
from hjdc.base.errors import InputError, suggest
from hjdc.base.workers import sharing_cores
from hjdc.cli.config.parameters import unused_parameters
from hjdc.methods.value_iteration.certificates.certificate import LEAST_RISK
from hjdc.problem import Problem, problem_from_spec
from hjdc.reading.names import PROBLEM_KEYS
from hjdc.report.names import NAMES
from hjdc.solution.migrations import upgraded_config
from hjdc.solution.solve import checked
from hjdc.solving import Count, Natural, Real, Section, Settings

_MAX_TEST_NUMBERS = 2**25


class EvaluateSettings(Section):
    particles: Count
    times: list[Real]
    risk: Annotated[Real, Field(ge=LEAST_RISK, lt=1)]
    confidence: Annotated[Real, Field(gt=0, lt=1)]


class FigureSettings(Section):
    plane: tuple[Natural, Natural]
    times: list[Real]
    show: list[str] | None


class Outputs(Section):
    name: Any
    description: Any
    recipe: str
    threads: Annotated[Count, Field(le=4096)] | None
    evaluate: EvaluateSettings
    figures: FigureSettings
    paper: dict[str, Any]


@dataclass
class Job:
    problem: Prepared
    settings: Settings
    outputs: Outputs
    notes: list[str]  # on what was asked for and has no effect


def parse(config: dict[str, Any], folder: Path, slot: int = 0) -> Job:
    """`slot` picks the GPU when the device is automatic and there are several."""
    if "refused" in config:
        raise InputError(config["refused"])
    config = upgraded_config(config)
    solver = {key: value for key, value in config.items() if key in Settings.model_fields}
    others = {k: v for k, v in config.items() if k not in solver and k not in PROBLEM_KEYS}
    settings, outputs = Settings.parse(solver), Outputs.parse(others)
    problem = problem_from_spec(config, folder)
    settings = settings.placed(slot)
    notes = [f"{key}: {reason}" for key, reason in unused_parameters(config).items()]
    if problem.sets and config["g"] != presets.option("g", "zero"):
        notes.append("g: has no effect on a reach problem, whose target takes its place.")
    if outputs.evaluate.particles * problem.dim > _MAX_TEST_NUMBERS:
        most = _MAX_TEST_NUMBERS // problem.dim
        raise InputError(f"evaluate.particles: would not fit in memory. Try at most {most}.")
    outputs = _fitted_to(problem, outputs, notes)
    with sharing_cores():
        return Job(checked(problem, settings), settings, outputs, notes)


def _fitted_to(problem: Problem, outputs: Outputs, notes: list[str]) -> Outputs:
    """Drop a plane or time that does not suit this dim or T, and say so."""
    show, plane, times = outputs.figures.show, outputs.figures.plane, outputs.figures.times
    for name in show or ():
        if name not in NAMES:
            raise InputError(f"figures.show: '{name}' is not a figure. {suggest(name, NAMES)}")
    if max(plane) >= problem.dim or plane[0] == plane[1]:
        asked, plane = list(plane), (0, min(1, problem.dim - 1))
        if asked != [0, 1]:
            notes.append(
                f"figures.plane: {asked} is not two different coordinates from 0 to "
                f"{problem.dim - 1}, so the figures show {list(plane)}."
            )

    def within(times: list[float], key: str) -> list[float]:
        if outside := [f"{t:g}" for t in times if not 0 <= t <= problem.T]:
            notes.append(f"{key}: left out {', '.join(outside)}, outside [0, {problem.T:g}].")
        return [t for t in times if 0 <= t <= problem.T]

    times = within(times, "figures.times")
    scored = within(outputs.evaluate.times, "evaluate.times")
    changes = {
        "figures": FigureSettings(plane=plane, times=times, show=show),
        "evaluate": outputs.evaluate.model_copy(update={"times": scored}),
    }
    return outputs.model_copy(update=changes)
