"""What a finished run writes and prints."""

import logging
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hjdc.base import progress
from hjdc.base.files import write_atomically
from hjdc.checking import Check, View
from hjdc.cli.config.problem_file import as_typed
from hjdc.cli.config.schema import FigureSettings
from hjdc.reading.names import PROBLEM_KEYS
from hjdc.report.names import NEED_A_PLANE
from hjdc.report.page import Section, write_page
from hjdc.report.painter import Drawn, Painter
from hjdc.report.tables import as_csv, cell, flattened

log = logging.getLogger(__name__)


@contextmanager
def optional(what: str, warnings: list[str]) -> Iterator[None]:
    """A failure in here is reported, and does not fail the run."""
    try:
        yield
    except Exception as error:
        log.debug("%s failed.", what, exc_info=True)
        warnings.append(f"{what} could not be made: {error!r}")


def write_tables(folder: Path, check: Check) -> None:
    for name, table in check.tables().items():
        lists = [column.tolist() for column in table.values()]
        rows = [dict(zip(table, map(float, row), strict=True)) for row in zip(*lists, strict=True)]
        write_atomically({folder / f"{name}.csv": as_csv(rows, list(table))})


def order_figures(
    folder: Path, check: Check, options: FigureSettings, painter: Painter, warnings: list[str]
) -> dict[Path, Callable[[], Drawn]]:
    """Each is drawn as soon as its data are there. For each file, a function waits for it."""
    problem, plane, orders = check.problem, list(options.plane), {}
    names = check.figures if options.show is None else options.show
    if problem.dim == 1:
        names = list(dict.fromkeys("diagonal" if name in NEED_A_PLANE else name for name in names))
    quarters = (0, 1) if problem.infinite_horizon else (1, 2, 3, 4)
    times = options.times or [problem.T * k / 4 for k in quarters]
    common: View = {"plane": plane, "caustic_time": check.fit.caustic_time}
    common["names"] = {"x": problem.states, "c": problem.system.control_names}
    for name in names:
        with optional(f"The figure '{name}'", warnings), check.limit.part():
            if (view := check.view(name, plane, times)) is not None:
                path = folder / "figures" / f"{name}.png"
                orders[path] = painter.order(name, common | view, path)
    return orders


def collect_figures(
    orders: dict[Path, Callable[[], Drawn]], warnings: list[str]
) -> dict[Path, str]:
    """The figures' files, with their captions."""
    captions = {}
    for path, wait in orders.items():
        if (drawn := wait()).failure:
            log.debug("The figure '%s' failed.\n%s", path.stem, drawn.details)
            warnings.append(f"The figure '{path.stem}' could not be made: {drawn.failure}")
        else:
            captions[path] = drawn.caption
    return captions


def closing_lines(metrics: dict[str, Any], summary: list[str], folder: Path) -> str:
    seconds = metrics["seconds"]
    parts = ", ".join(
        f"{name} {progress.duration(seconds[name])}" for name in ("data", "train", "evaluate")
    )
    return "\n".join(
        [
            *summary,
            metrics["verdict"],
            f"The run took {progress.duration(seconds['total'])} ({parts}).",
            f"Results: {folder}",
        ]
    )


def write_report(
    folder: Path,
    config: dict[str, Any],
    metrics: dict[str, Any],
    summary: list[str],
    equation: str,
    figures: dict[Path, str],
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
    sections = [
        Section("Result", [metrics["verdict"], *summary]),
        Section("Problem", [f"{equation}."], rows(as_typed(config), 6)),
        Section("Figures", figures=figures),
        Section("Numbers", rows=rows(numbers, 4)),
        Section("Settings", rows=rows({k: v for k, v in config.items() if k not in unused}, 6)),
    ]
    write_page(folder / "report.html", str(config["name"]), str(config["description"]), sections)
