"""What a finished run writes and prints."""

import logging
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hjdc import progress
from hjdc.cli.config.problem_file import as_typed
from hjdc.cli.config.schema import FigureSettings
from hjdc.evaluation import Evaluation, Scorer, figure_data
from hjdc.files import write_atomically
from hjdc.reading.names import PROBLEM_KEYS
from hjdc.report.page import Section, write_page
from hjdc.report.painter import Drawn, Painter
from hjdc.report.tables import as_csv, cell, flattened
from hjdc.words import percent, short

log = logging.getLogger(__name__)


@contextmanager
def optional(what: str, warnings: list[str]) -> Iterator[None]:
    """A failure in here is reported, and does not fail the run."""
    try:
        yield
    except Exception as error:
        log.debug("%s failed.", what, exc_info=True)
        warnings.append(f"{what} could not be made: {error!r}")


def write_tables(folder: Path, evaluation: Evaluation) -> None:
    for name, table in evaluation.tables.items():
        lists = [column.tolist() for column in table.values()]
        rows = [dict(zip(table, map(float, row), strict=True)) for row in zip(*lists, strict=True)]
        write_atomically({folder / f"{name}.csv": as_csv(rows, list(table))})


class Figures:
    """A run's figures. Each is drawn once its data are there, while the evaluation goes on."""

    def __init__(
        self, folder: Path, scorer: Scorer, options: FigureSettings, painter: Painter
    ) -> None:
        self._scorer, self._options, self._painter = scorer, options, painter
        self._paths = {name: folder / "figures" / f"{name}.png" for name in options.show or []}
        self._orders: dict[str, Callable[[], Drawn] | None] = {}
        self.warnings: list[str] = []

    def order(self, evaluation: Evaluation) -> None:
        """Those that can be made by now."""
        plane, problem = list(self._options.plane), self._scorer.problem
        quarters = (0, 1) if problem.infinite_horizon else (1, 2, 3, 4)
        times = self._options.times or [problem.T * k / 4 for k in quarters]
        for name in [n for n in self._paths if n not in self._orders]:
            self._orders[name] = None  # one that fails is not tried again
            with optional(f"The figure '{name}'", self.warnings):
                if (data := figure_data(name, self._scorer, evaluation, plane, times)) is None:
                    del self._orders[name]
                else:
                    data = data | {
                        "names": {"x": problem.states, "c": problem.system.control_names}
                    }
                    self._orders[name] = self._painter.order(name, data, self._paths[name])

    def collect(self) -> dict[Path, str]:
        """The figures' files, with their captions."""
        captions = {}
        for name, path in self._paths.items():
            if wait := self._orders.get(name):
                if (drawn := wait()).failure:
                    log.debug("The figure '%s' failed.\n%s", name, drawn.details)
                    self.warnings.append(f"The figure '{name}' could not be made: {drawn.failure}")
                else:
                    captions[path] = drawn.caption
        return captions


def findings(metrics: dict[str, Any]) -> list[str]:
    """The result in sentences."""
    warnings = [f"Warning: {warning}" for warning in metrics["warnings"]]
    return [*_on_the_errors(metrics), *_on_the_paths(metrics), *warnings]


def _on_the_errors(metrics: dict[str, Any]) -> Iterator[str]:
    def both(prefix: str) -> str:
        gradient, value = (short(metrics[f"{prefix}{n}_error"]) for n in ("gradient", "value"))
        return f"gradient error is {gradient} and the value error {value}"

    is_stationary = metrics.get("stationary")
    if metrics["scored_times"]:
        first, last = metrics["scored_times"]
        when = f"For t from {first:.3g} to {last:.3g}" if first < last else f"At t={last:.3g}"
        yield f"{'The' if is_stationary else f'{when}, the'} {both('')}."
        if metrics.get("final_gradient_error") is not None:
            where = "In the region alone" if is_stationary else "At the final time"
            yield f"{where}, the {both('final_')}."
        yield f"The true values come from {metrics['scored_against']}."
    elif "mean_error_bound" not in metrics:
        yield "No error could be measured: the true solution is known at none of the test times."


def _on_the_paths(metrics: dict[str, Any]) -> Iterator[str]:
    if "value_standard_error" not in metrics:  # with noise, the steps leave no error of their own
        drift = metrics["energy_drift"]
        energy = "" if drift is None else f", and their energy drifts by {short(drift)}"
        error = short(metrics["integration_error"])
        yield f"The paths have an integration error of {error}{energy}."
    if metrics["caustic_time"] is not None and "share_past_caustic" in metrics:
        yield (
            f"The first caustic is at t={metrics['caustic_time']:.4g}. Later times hold the "
            "density-weighted solution, not the viscosity solution."
        )
    if "mean_error_bound" in metrics:
        bound = {"lower": "at least ", "upper": "at most ", None: ""}[metrics["mean_error_bound"]]
        yield (
            f"There the mean error, from the minimiser of the paper's loss, is "
            f"{bound}{short(metrics['mean_error'])}."
        )
    # Under constraints a cost says nothing by itself, and the verdict gives both.
    if "closed_loop_excess" in metrics and "violation" not in metrics:
        excess = metrics["closed_loop_excess"]  # below zero only by the error of integration
        side = "above" if excess >= 0 else "from"
        yield f"The closed-loop cost is {percent(abs(excess))} {side} the optimum."


def closing_lines(metrics: dict[str, Any], folder: Path) -> str:
    seconds = metrics["seconds"]
    parts = ", ".join(
        f"{name} {progress.duration(seconds[name])}" for name in ("data", "train", "evaluate")
    )
    return "\n".join(
        [
            *findings(metrics),
            metrics["verdict"],
            f"The run took {progress.duration(seconds['total'])} ({parts}).",
            f"Results: {folder}",
        ]
    )


def write_report(
    folder: Path, config: dict[str, Any], metrics: dict[str, Any], figures: dict[Path, str]
) -> None:
    def rows(values: dict[str, Any], digits: int) -> list[dict[str, Any]]:
        texts = ((key, cell(v, digits)) for key, v in flattened(values).items() if v is not None)
        rest = " … (the rest is in config.yaml)"
        return [
            {"key": key, "value": textwrap.shorten(text, 2000, placeholder=rest)}
            for key, text in texts
        ]

    unused = ("name", "description", "paper", *PROBLEM_KEYS)
    numbers = {key: value for key, value in metrics.items() if key not in ("warnings", "verdict")}
    right = "½ tr(σσᵀ∇²u), where σ is the noise" if "value_standard_error" in metrics else "0"
    terms = "discount·u + " * bool(config.get("discount")) + f"H(x, ∇u) = {right}"
    equation = terms if metrics.get("stationary") else f"u_t + {terms}, with u = g at t = 0"
    if "certificate" in metrics:
        equation = "u ≤ 0 where the target can be reached, or cannot be avoided, within the time t"
    if metrics.get("goal") == "forward":
        equation = "u ≤ 0 where the state can get to from the target, by the time t"
    if "violation" in metrics:
        equation = "u is the least cost from x with the time t to go, among paths that are allowed"
    sections = [
        Section("Result", [metrics["verdict"], *findings(metrics)]),
        Section("Problem", [f"{equation}."], rows(as_typed(config), 6)),
        Section("Figures", figures=figures),
        Section("Numbers", rows=rows(numbers, 4)),
        Section("Settings", rows=rows({k: v for k, v in config.items() if k not in unused}, 6)),
    ]
    write_page(folder / "report.html", str(config["name"]), str(config["description"]), sections)
