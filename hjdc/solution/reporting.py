"""A solution's figures and its page, for a run and for `Solution.report`."""

import logging
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hjdc.checking import Check, View
from hjdc.problem import all_names
from hjdc.report.names import NEED_A_PLANE
from hjdc.report.page import Section, write_page
from hjdc.report.painter import Drawn, Painter
from hjdc.report.tables import cell, flattened

log = logging.getLogger(__name__)


@contextmanager
def optional(what: str, warnings: list[str]) -> Iterator[None]:
    """A failure in here is reported, and does not fail the run."""
    try:
        yield
    except Exception as error:
        log.debug("%s failed.", what, exc_info=True)
        warnings.append(f"{what} could not be made: {error!r}")


def order_figures(
    folder: Path,
    check: Check,
    painter: Painter,
    warnings: list[str],
    plane: Sequence[int],
    times: Sequence[float] = (),
    show: list[str] | None = None,
) -> dict[Path, Callable[[], Drawn]]:
    """Each is drawn as soon as its data are there. For each file, a function waits for it."""
    problem, plane, orders = check.problem, list(plane), {}
    names = check.figures if show is None else show
    if problem.dim == 1:
        names = list(dict.fromkeys("diagonal" if name in NEED_A_PLANE else name for name in names))
    quarters = (0, 1) if problem.infinite_horizon else (1, 2, 3, 4)
    times = list(times) or [problem.T * k / 4 for k in quarters]
    common: View = {"plane": plane, "caustic_time": check.fit.caustic_time}
    common["names"] = {
        "x": all_names(problem.states, problem.dim, check.field.ranges),
        "c": problem.system.control_names,
    }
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


def _rows(values: dict[str, Any], digits: int) -> list[dict[str, Any]]:
    texts = ((key, cell(v, digits)) for key, v in flattened(values).items() if v is not None)
    return [
        {"key": key, "value": textwrap.shorten(text, 2000, placeholder=" …")} for key, text in texts
    ]


def write_report(
    folder: Path,
    titles: tuple[str, str],
    summary: list[str],
    equation: str,
    figures: dict[Path, str],
    **tables: dict[str, Any],
) -> None:
    """The tables are the `problem`, the `metrics` and the `settings`."""
    metrics = dict(tables["metrics"])
    verdict, _ = metrics.pop("verdict", "It has not been checked."), metrics.pop("warnings", None)
    sections = [
        Section("Result", [verdict, *summary]),
        Section("Problem", [f"{equation}."], _rows(tables["problem"], 6)),
        Section("Figures", figures=figures),
        Section("Numbers", rows=_rows(metrics, 4)),
        Section("Settings", rows=_rows(tables["settings"], 6)),
    ]
    write_page(folder / "report.html", *titles, sections)


def report(folder: Path, check: Check, info: dict[str, Any], plane: list[int]) -> None:
    """The words and numbers are those of `info`. The `check` gives only the figures."""
    problem, warnings = check.problem, list(info.get("warnings", ()))
    figures = collect_figures(order_figures(folder, check, Painter(), warnings, plane), warnings)
    typed = {part.label: part.formula.text if part.formula else "code" for part in problem.parts}
    ranges = {name: f"from {low} to {high}" for name, low, high in check.field.ranges}
    write_report(
        folder,
        ("A solution of hjdc", f"in {check.field.states} dimensions"),
        [f"Warning: {warning}" for warning in warnings],
        check.equation,
        figures,
        problem=typed | {"T": problem.original.T} | ranges | problem.system.understood(),
        metrics={key: value for key, value in info.items() if key != "settings"},
        settings=info.get("settings", {}),
    )
