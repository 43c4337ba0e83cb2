"""What a finished run writes and prints."""

from pathlib import Path
from typing import Any

from hjdc.base import progress
from hjdc.base.files import write_atomically
from hjdc.checking import Check
from hjdc.cli.config.problem_file import as_typed
from hjdc.reading.names import PROBLEM_KEYS
from hjdc.report.tables import as_csv
from hjdc.solution import reporting


def write_tables(folder: Path, check: Check) -> None:
    for name, table in check.tables().items():
        lists = [column.tolist() for column in table.values()]
        rows = [dict(zip(table, map(float, row), strict=True)) for row in zip(*lists, strict=True)]
        write_atomically({folder / f"{name}.csv": as_csv(rows, list(table))})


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
    unused = ("name", "description", "paper", *PROBLEM_KEYS)
    reporting.write_report(
        folder,
        (str(config["name"]), str(config["description"])),
        summary,
        equation,
        figures,
        problem=as_typed(config),
        metrics=metrics,
        settings={key: value for key, value in config.items() if key not in unused},
    )
