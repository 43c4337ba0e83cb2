"""A sweep's summary, from the files on disk alone."""

import logging
import re
from pathlib import Path
from typing import Any

from hjdc.base.files import write_atomically
from hjdc.cli.folder import read_metrics
from hjdc.cli.sweep import read_plan
from hjdc.report import style
from hjdc.report.sweeps import trend_figure
from hjdc.report.tables import as_csv, as_markdown, columns, flattened
from hjdc.report.trends import trends

log = logging.getLogger(__name__)
_SHOWN = ("status", "gradient_error", "value_error", "residual", "seconds.total")


def job_rows(folder: Path) -> tuple[list[str], list[dict[str, Any]]]:
    """The swept keys, and a row for each job."""
    plan, rows = read_plan(folder), []
    for job in plan["jobs"]:
        metrics = flattened(read_metrics(folder / job["folder"]))
        numbers = {k: v for k, v in metrics.items() if not k.startswith(("versions.", "steps"))}
        rows.append(job["values"] | numbers | job["values"] | {"folder": job["folder"]})
    return plan["keys"], rows


def summarize(folder: Path) -> list[dict[str, Any]]:
    """Write summary.csv and the figures, and print the table."""
    keys, rows = job_rows(folder)
    write_atomically({folder / "summary.csv": as_csv(rows)})
    at_times = [name for name in columns(rows) if name.startswith("mean_square_error_at")]
    for key in [key for key in keys if key != "seed"] or keys:
        by_metric = {
            m: trends(rows, key, keys, m)
            for m in ("gradient_error", *(at_times or ["value_error"]))
        }
        if by_metric := {metric: lines for metric, lines in by_metric.items() if lines}:
            path = folder / "figures" / f"error_vs_{re.sub(r'[^A-Za-z0-9_.]', '_', key)}.png"
            try:
                style.save(trend_figure(key, by_metric), path)
            except Exception as error:
                log.warning("%s could not be drawn: %r", path, error)
    print(as_markdown([{name: row.get(name) for name in (*keys, *_SHOWN)} for row in rows]), end="")
    for row in rows:
        if row["status"] == "failed":
            print(f"Job {row['folder']} failed: {row['reason']}")
    print(f"Summary: {folder / 'summary.csv'}")
    return rows
