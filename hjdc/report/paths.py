"""Figures of particles' paths, and of a control problem in closed loop."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hjdc.report.style import AMBER, BLUE, GREY, RED, Data, coordinate, legend_above, panels

_LAWS = {"learned": (BLUE, "-"), "optimal": (RED, "--"), "LQR": (AMBER, ":")}
_SHOWN = 6


def _coloured_by_time(figure: Figure, axes: Axes, t: np.ndarray, points: np.ndarray) -> None:
    segments = np.stack([points[:-1], points[1:]], 2).reshape(-1, 2, 2)
    lines = LineCollection(list(segments), array=t[1:].repeat(points.shape[1]), linewidths=0.9)
    axes.add_collection(lines)
    axes.autoscale()
    figure.colorbar(lines, ax=axes, label="$t$")


def phase(data: Data) -> Figure:
    """Each curve follows the position and momentum of a particle in one coordinate."""
    figure, ((axes,),) = panels(size=(5.5, 4))
    _coloured_by_time(figure, axes, data["t"], np.stack([data["x"][..., 0], data["p"][..., 0]], -1))
    axes.set(xlabel=coordinate(data["plane"][0]), ylabel=coordinate(data["plane"][0], "p"))
    return figure


def orbits(data: Data) -> Figure:
    """Each curve is the path of a particle, as the run's integrator moved it."""
    figure, ((axes,),) = panels(size=(5.5, 4))
    _coloured_by_time(figure, axes, data["t"], data["x"])
    axes.set(xlabel=coordinate(data["plane"][0]), ylabel=coordinate(data["plane"][1]))
    return figure


def closed_loop(data: Data) -> Figure:
    """The states and controls under the learned law are shown beside those of a reference, in
    physical time. Paths start in the region. If rho0 was given instead, they end in it."""
    learned = data["laws"]["learned"]
    d, m = learned["states"].shape[-1], learned["controls"].shape[-1]
    shown = range(d) if d <= 12 else np.linspace(0, d - 1, 10).round().astype(int)[1:-1].tolist()
    series = [("states", i, coordinate(i)) for i in shown]
    series += [("controls", j, coordinate(j, "c")) for j in range(min(m, 4))]
    portraits = [(i, i + 1) for i in range(0, d - 1, 2)] if d <= 4 else []
    total = len(series) + len(portraits)
    columns = 3 if total % 3 == 0 or total == 5 else min(total, 4)
    figure, grid = panels(-(-total // columns), columns, (3.3, 2.5))
    cells = list(grid.flat)
    for name, law in data["laws"].items():
        style = {
            "color": _LAWS[name][0],
            "linestyle": _LAWS[name][1],
            "lw": 1.8 if name == "learned" else 1.1,
            "label": f"{name} control",
        }
        for axes, (kind, index, label) in zip(cells, series, strict=False):
            axes.plot(law["times"], law[kind][:, :_SHOWN, index], **style)
            axes.set(xlabel="time", ylabel=label)
        for axes, (i, j) in zip(cells[len(series) :], portraits, strict=False):
            axes.plot(law["states"][:, :_SHOWN, i], law["states"][:, :_SHOWN, j], **style)
            axes.set(xlabel=coordinate(i), ylabel=coordinate(j))
    for axes in cells[total:]:
        axes.remove()
    legend_above(figure)
    return figure


def plane(data: Data) -> Figure:
    """The closed loop runs from the dots, beside a reference. Only two coordinates are shown."""
    figure, ((axes,),) = panels(size=(6, 4.5))
    if (clearance := data["clearance"]).min() < 0:
        axes.contourf(
            data["a"], data["b"], clearance, [clearance.min(), 0], colors=[GREY], alpha=0.4
        )
        axes.fill([], [], color=GREY, alpha=0.4, lw=0, label="forbidden")
    for name, law in data["laws"].items():
        a, b = (law["states"][:, :16, i] for i in data["plane"])
        colour, dash = _LAWS[name]
        axes.plot(a, b, dash, color=colour, lw=1.2, label=f"{name} control")
        axes.plot(a[0], b[0], "o", color=BLUE, ms=4)
    axes.set(xlabel=coordinate(data["plane"][0]), xlim=data["a"][[0, -1], 0])
    axes.set(ylabel=coordinate(data["plane"][1]), ylim=data["b"][0, [0, -1]])
    legend_above(figure)
    return figure


def fan(data: Data) -> Figure:
    """All these sample paths follow the learned law from one start. The bands hold half and nine
    tenths of the paths at each time, and the thick line is their median."""
    times, states, controls = data["times"], data["states"], data["controls"]
    d = states.shape[-1]
    shown = np.unique(np.linspace(0, d - 1, 4).round().astype(int)).tolist()
    series = [(states[..., i], coordinate(i)) for i in shown]
    series += [(controls[..., j], coordinate(j, "c")) for j in range(min(controls.shape[-1], 2))]
    columns = 2 if len(series) == 4 else min(len(series), 3)
    figure, grid = panels(-(-len(series) // columns), columns, (3.6, 2.6))
    for axes, (values, label) in zip(grid.flat, series, strict=False):
        low, lower, median, upper, high = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], 1)
        axes.fill_between(times, low, high, color=BLUE, alpha=0.15, lw=0, label="90% of the paths")
        axes.fill_between(times, lower, upper, color=BLUE, alpha=0.3, lw=0, label="50%")
        axes.plot(times, values[:, :3], color=GREY, lw=0.6, label="single paths")
        axes.plot(times, median, color=BLUE, lw=1.8, label="median")
        axes.set(xlabel="time", ylabel=label)
    for axes in list(grid.flat)[len(series) :]:
        axes.remove()
    legend_above(figure)
    return figure


def policy(data: Data) -> Figure:
    """The law's control, and the region in which it stops, on a cut through the middle."""
    controls, axes_shown = np.moveaxis(data["controls"], -1, 0), data["axes"]
    is_a_curve = len(axes_shown) == 1 and data["t"] is None
    figure, (row,) = panels(1, max(len(controls), 1), (4.6, 3.6))
    for j, axes in enumerate(row):
        a, b, stops = data["a"], data["b"], data["stops"]
        other = coordinate(axes_shown[1]) if axes_shown[1:] else "time to go"
        if is_a_curve:
            other = coordinate(j, "c") if len(controls) else ""
            axes.plot(a[:, 0], controls[j][:, 0] if len(controls) else 0 * a[:, 0], color=BLUE)
            whole = axes.get_xaxis_transform()
            axes.fill_between(a[:, 0], 0, 1, stops[:, 0], color=AMBER, alpha=0.6, transform=whole)
        else:
            if len(controls):
                figure.colorbar(
                    axes.contourf(a, b, controls[j], 16), ax=axes, label=coordinate(j, "c")
                )
            axes.contourf(a, b, stops.astype(float), [0.5, 1.5], colors=[AMBER], alpha=0.8)
        if axes_shown[1:] and data["t"] is not None:
            axes.set_title(f"time to go {data['t']:.3g}")
        axes.set(xlabel=coordinate(axes_shown[0]), ylabel=other)
    if data["may_stop"]:
        row[0].fill([], [], color=AMBER, label="stop here")
        legend_above(figure)
    return figure


def cost(data: Data) -> Figure:
    """Each dot compares the closed-loop cost from one fresh start with the optimal cost."""
    figure, ((left, right),) = panels(1, 2)
    optimum = data["optimum"]
    left.axline((np.nanmean(optimum),) * 2, slope=1, color=GREY, lw=0.8, label="optimum")
    for name in ("LQR", "learned"):
        if name in data["laws"]:
            found, colour = data["laws"][name]["cost"], _LAWS[name][0]
            left.scatter(optimum, found, s=14, color=colour, label=f"{name} control")
            right.scatter(optimum, np.abs(found / optimum - 1), s=14, color=colour)
    left.set(xlabel="optimal cost", ylabel="closed-loop cost")
    right.set(xlabel="optimal cost", ylabel="relative distance from the optimum", yscale="log")
    for axes in (left, right):
        axes.locator_params(axis="x", nbins=4)
    right.grid(alpha=0.25)
    legend_above(figure)
    return figure


def starts(data: Data) -> Figure:
    """Each dot is a test start, coloured by the error of its value. From a cross, no path was
    found that keeps the constraints. From a ring, the closed loop breaks them."""
    figure, ((axes,),) = panels(size=(6, 4.2))
    x, error, (i, j) = data["x"], np.maximum(data["error"], 1e-12), data["plane"]
    height = x[:, j] if i != j else data["value"]
    is_known = np.isfinite(error)
    dots = axes.scatter(x[is_known, i], height[is_known], s=18, c=error[is_known], norm="log")
    figure.colorbar(dots, ax=axes, label=r"$|\psi - u|$")
    marks: dict[str, Data] = {
        "infeasible": {"marker": "x", "color": GREY},
        "violating": {"s": 70, "facecolor": "none", "edgecolor": RED},
    }
    for name, style in marks.items():
        if (rows := data[name]).any():
            axes.scatter(x[rows, i], height[rows], label=name, **style)
    axes.set(xlabel=coordinate(i), ylabel=coordinate(j) if i != j else r"$\psi$")
    if data["infeasible"].any() or data["violating"].any():
        legend_above(figure)
    return figure
