"""`examples` and `table`, from the same configs that runs use."""

import statistics
from pathlib import Path
from typing import Any

from hjdc.base import presets
from hjdc.base.errors import InputError
from hjdc.cli.folder import read_config, read_metrics
from hjdc.report.tables import cell

# Those that make a problem. Older configs lack the last three.
_KEYS = ("dim", "T", "hamiltonian", "g", "rho0", "region", "discount", "periodic", "noise")
# In the paper's order: the column, its key under `paper`, and where a run reads it.
_COLUMNS = (
    ("L", "depth", "network"),
    ("width", "width", "network"),
    ("M", "M", None),
    ("M_T", "windows", "partition"),
    ("N", "N", None),
    ("lr", "lr", "train"),
    ("iterations", "iterations", "train"),
)


def examples() -> str:
    configs = [presets.compose(example=name) for name in presets.options("example")]
    return "".join(f"{c['name']:<16} d={c['dim']:<3} {c['description']}\n" for c in configs)


def table(folder: Path | None) -> list[dict[str, Any]]:
    """A row per example of the paper. Values in brackets are our choices, not the paper's."""
    measured = _measured(folder) if folder else {}
    rows = []
    for name in presets.options("example"):
        config = presets.compose(example=name, recipe="paper")
        chosen, row = config["paper"]["chosen"], {"example": name, "d": config["dim"]}
        if chosen is None and name not in measured:
            continue
        for column, key, section in _COLUMNS:
            text = f"{(config[section] if section else config)[key]:g}".replace("e-0", "e-")
            text = "1e-4" if text == "0.0001" else text
            row[column] = None if chosen is None else f"[{text}]" if key in chosen else text
        rows.append(row | measured.get(name, {}))
    return rows


def _measured(folder: Path) -> dict[str, dict[str, Any]]:
    """Medians over the finished runs of each example, by recipe.

    Runs of a changed problem do not count, and sweeps count only if there is no single run.
    """
    runs: dict[tuple[str, str], dict[bool, list[dict[str, Any]]]] = {}
    for path in sorted(folder.rglob("metrics.json")):
        metrics = read_metrics(path.parent)
        if metrics["status"] != "ok":
            continue
        config = read_config(path.parent)
        if (name := config.get("name")) in presets.options("example"):
            original = presets.compose(example=name)
            usual = ("mean", "viscosity") if "f" in original["hamiltonian"] else ("mean",)
            usual = ("viscosity",) if original["noise"] else usual
            is_alike = config["solution"] in (
                (original["solution"],) if original["solution"] else usual
            )
            if is_alike and all((config.get(k) or 0) == (original[k] or 0) for k in _KEYS):
                is_swept = (path.parent.parent / "sweep.json").exists()
                groups = runs.setdefault((name, config["recipe"]), {})
                groups.setdefault(is_swept, []).append(metrics)
    if not runs:
        raise InputError(f"{folder}: holds no finished run of an unchanged example.")
    columns: dict[str, dict[str, Any]] = {}
    for (name, recipe), groups in runs.items():
        found = groups[min(groups)]
        errors = [run["gradient_error"] for run in found if run["gradient_error"] is not None]
        row = columns.setdefault(name, {})
        row[f"gradient error ({recipe})"] = cell(statistics.median(errors)) if errors else None
        row[f"seconds ({recipe})"] = round(statistics.median(r["seconds"]["total"] for r in found))
    return columns
