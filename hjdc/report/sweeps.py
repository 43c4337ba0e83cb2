"""Figures that compare the jobs of a sweep."""

import itertools

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from hjdc.report.style import COLOURS, panels
from hjdc.report.trends import Trend


def trend_figure(key: str, by_metric: dict[str, list[Trend]]) -> Figure:
    """Median and 25–75% range over seeds: log–log for a number, side by side for a choice."""

    def literal(text: object) -> str:
        return str(text).replace("$", r"\$")

    with rc_context({"legend.fontsize": 9}):
        figure, (row,) = panels(1, len(by_metric), (4.6, 3.7))
        for axes, (metric, lines) in zip(row, by_metric.items(), strict=True):
            is_numeric = any(line.slope is not None for line in lines)
            choices = list(dict.fromkeys(value for line in lines for value in line.values))
            for i, (line, colour) in enumerate(zip(lines, itertools.cycle(COLOURS))):
                low, median, high = line.quartiles
                slope = "" if line.slope is None else f"slope {line.slope:.2f}"
                seeds = f"median of {line.seeds} seeds" if line.seeds > 1 else "one seed"
                label = literal(", ".join(filter(None, [line.label, seeds, slope])))
                style = {"color": colour, "label": label}
                if is_numeric:
                    axes.plot(line.values, median, "o-", **style)
                    axes.fill_between(line.values, low, high, color=colour, alpha=0.2, lw=0)
                else:
                    shift = 0.5 * ((i + 0.5) / len(lines) - 0.5)
                    at = np.array([choices.index(value) for value in line.values]) + shift
                    axes.errorbar(
                        at, median, [median - low, high - median], fmt="o", capsize=4, **style
                    )
            if is_numeric:
                axes.set_xscale("log", base=2)
                axes.set_xticks(
                    choices, [f"{value:g}" for value in choices], rotation=45 * (len(choices) > 6)
                )
            else:
                axes.set_xticks(
                    range(len(choices)), map(literal, choices), rotation=30 * (len(choices) > 4)
                )
                axes.set_xlim(-0.5, len(choices) - 0.5)
            axes.set(
                xlabel=literal(key),
                ylabel=metric.replace("_at_", " at t = ").replace("_", " "),
                yscale="log",
            )
            axes.grid(alpha=0.25)
            axes.legend()
    return figure
