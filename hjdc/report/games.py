"""Figures of a reach problem, or of a front."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hjdc.report.style import AMBER, BLUE, GREY, RED, Data, coordinate, legend_above, panels

_SHADES = {"target": AMBER, "obstacle": GREY}


def _shade(axes: Axes, data: Data, name: str, values: np.ndarray, alpha: float = 0.4) -> None:
    if values.min() < 0:
        levels, colour = [values.min() - 1, 0], _SHADES[name]
        axes.contourf(data["a"], data["b"], values, levels, colors=[colour], alpha=alpha)
        axes.fill([], [], color=colour, alpha=0.4, lw=0, label=name)


def _label(axes: Axes, data: Data, at: tuple[int, float] | None = None) -> None:
    if at:
        axes.set_title(f"{coordinate(at[0])} = {round(at[1], 2) + 0.0:g}")
    axes.set(xlabel=coordinate(data["plane"][0]), ylabel=coordinate(data["plane"][1]))
    if 0.5 < np.ptp(data["a"]) / np.ptp(data["b"]) < 2:
        axes.set_aspect("equal")


def level_sets(data: Data) -> Figure:
    """Each curve is the edge of the set at one time to go t."""
    figure, (row,) = panels(1, len(data["slices"]), (3.3, 3.3))
    for axes, view in zip(row, data["slices"], strict=True):
        for name, values in view["sets"].items():
            _shade(axes, data, name, values)
        colours = colormaps["viridis"](np.linspace(0.85, 0, len(view["values"])))
        for (t, values), colour in zip(view["values"].items(), colours, strict=True):
            axes.plot([], [], color=colour, label=f"$t$ = {t:.3g}")
            if values.min() < 0 < values.max():
                axes.contour(data["a"], data["b"], values, [0], colors=[colour], linewidths=1.4)
        if values.min() < 0:
            below = [values.min() - 1, 0]
            axes.contourf(data["a"], data["b"], values, below, colors=[colour], alpha=0.1)
            axes.fill(
                [], [], color=colour, alpha=0.1, lw=0, label=rf"$\psi \leq 0$ at $t$ = {t:.3g}"
            )
        _label(axes, data, view["at"])
    legend_above(figure, columns=7)
    return figure


def arrival(data: Data) -> Figure:
    """The colours give the time at which the set or front arrives. It never gets to the white
    parts."""
    figure, (row,) = panels(1, len(data["slices"]), (3.3 + 0.9 / len(data["slices"]), 3.3))
    levels = MaxNLocator(10).tick_values(0, data["T"])
    for axes, view in zip(row, data["slices"], strict=True):
        times = np.ma.masked_invalid(view["values"])
        filled = axes.contourf(data["a"], data["b"], times, levels, cmap="viridis_r")
        if np.ptp(times.filled(0)):
            axes.contour(data["a"], data["b"], times, levels, colors="black", linewidths=0.4)
        for name, values in view["sets"].items():
            _shade(axes, data, name, values, alpha=0.9)
        _label(axes, data, view["at"])
    figure.colorbar(filled, ax=list(row), label="time of arrival")
    if view["sets"]:
        legend_above(figure)
    return figure


def plays(data: Data) -> Figure:
    """These paths start near the edge of the set, at the dots. They follow the learned control
    against the worst disturbance found."""
    figure, ((plane, *others),) = panels(1, 1 + len(data["levels"]), (4.2, 4.0))
    for name, outlines in data["shapes"].items():
        for values in outlines:
            _shade(plane, data, name, values, 0.4 / len(outlines) ** 0.5)
    for k, won in enumerate(data["won"]):
        colour, label = (BLUE, "the control wins") if won else (RED, "the control loses")
        plane.plot(*data["paths"][:, k].T, "o-", c=colour, lw=1, ms=4, markevery=[0], label=label)
        for axes, values in zip(others, data["levels"].values(), strict=True):
            axes.plot(data["times"], values[:, k], color=colour, lw=1)
    for axes, name in zip(others, data["levels"], strict=True):
        axes.axhline(0, color=GREY, lw=0.8)
        axes.set(xlabel="time", ylabel=f"the {name}'s function")
    _label(plane, data)
    legend_above(figure)
    return figure
