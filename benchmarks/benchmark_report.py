"""The benchmark's measurements as tables and curves."""

import re
import statistics

from hjdc.report import style
from hjdc.report.tables import as_markdown

METHODS = ("fast", "precise", "physics-informed", "paper", "grid")
_COLOURS = (style.BLUE, style.SKY, style.GREEN, style.RED, style.AMBER)
_OF_USE = 0.1  # a larger error is no answer, so the time to reach it says nothing


def summarize(rows):
    """A row for each case, method and setting: medians over the seeds, and the error's range."""
    groups = {}
    for row in rows:
        groups.setdefault((row["case"], row["method"], row["setting"]), []).append(row)
    table = []
    for (name, method, setting), runs in groups.items():
        row = {"case": name, "method": method, "setting": setting, "seeds": len(runs)}
        for key, value in runs[0].items():
            if isinstance(value, float):
                row[key] = statistics.median(run[key] for run in runs)
        if "error" in row:
            errors = [run["error"] for run in runs]
            row |= {"best error": min(errors), "worst error": max(errors)}
        table.append(row)
    return sorted(table, key=lambda row: (row["case"], row["method"], row.get("seconds", 0)))


def speedups(table):
    """For each full run of the paper's recipe, the quickest `fast` that beats it on every seed."""
    for paper in (row for row in table if (row["method"], row["setting"]) == ("paper", "default")):
        rivals = _curve(table, paper["case"], "fast")
        better = [row for row in rivals if row["worst error"] <= paper["error"]]
        if better and paper["error"] <= _OF_USE:
            ratio = paper["seconds"] / better[0]["seconds"]
            yield {"case": paper["case"], "fast at": better[0]["setting"], "times sooner": ratio}


def as_text(table, machines):
    scored = [
        {key.replace("in full", "in full (extrapolated)"): value for key, value in row.items()}
        for row in table
        if "error" in row
    ]
    speeds = [
        {"quantity": key, "value": value}
        for row in table
        for key, value in row.items()
        if "error" not in row and isinstance(value, float)
    ]
    tables = [as_markdown(rows) for rows in (scored, list(speedups(table)), speeds) if rows]
    return "\n".join([*(f"{machine}\n" for machine in sorted(machines)), *tables])


def _curve(table, name, method):
    return [row for row in table if (row["case"], row["method"]) == (name, method)]


def draw_curves(table, names, path):
    """A panel for each of `names` that has measurements. Bars span the seeds."""
    names = [name for name in names if any(_curve(table, name, method) for method in METHODS)]
    if not names:
        return
    size = (11 / max(len(names), 2), 3.2)
    figure, (panels,) = style.panels(1, len(names), size, sharex=True, sharey=True)
    for axes, name in zip(panels, names, strict=True):
        for method, colour in zip(METHODS, _COLOURS, strict=True):
            rows = _curve(table, name, method)
            seconds, error, best, worst = (
                [row[key] for row in rows]
                for key in ("seconds", "error", "best error", "worst error")
            )
            if rows:
                axes.loglog(seconds, error, "o-", markersize=4, color=colour, label=method)
                axes.vlines(seconds, best, worst, color=colour)
            for row in rows:
                if "seconds in full" in row:
                    label = "paper's full time, extrapolated"
                    axes.axvline(row["seconds in full"], color=colour, linestyle=":", label=label)
        axes.set(title=name, xlabel="seconds")
        axes.tick_params("x", which="minor", labelbottom=False)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("gradient error")
    style.legend_above(figure)
    style.save(figure, path)


def draw_dimensions(table, path):
    """The chain's error and time against its dimension. Of several grids, the finest counts."""
    labels = {"local": "local", "dense": "dense", "rotated": "rotated coordinates", "grid": "grid"}
    if not any(row["method"] == "local" for row in table):
        return
    figure, (panels,) = style.panels(1, 2, (4.6, 3.3))
    colours = (style.BLUE, style.RED, style.GREEN, style.AMBER)
    for (method, label), colour in zip(labels.items(), colours, strict=True):
        own = (row for row in table if row["method"] == method)
        rows = {int(re.search(r"\d+", row["case"])[0]): row for row in own}
        for axes, key in zip(panels, ("error", "seconds"), strict=True) if rows else ():
            points = sorted((dim, row[key]) for dim, row in rows.items())
            axes.loglog(*zip(*points, strict=True), "o-", markersize=4, color=colour, label=label)
    for axes, label in zip(panels, ("gradient error", "seconds"), strict=True):
        axes.set(xlabel="dimension", ylabel=label)
        axes.grid(alpha=0.25)
    style.legend_above(figure)
    style.save(figure, path)
