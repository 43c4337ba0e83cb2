"""Figures of numbers against time or steps."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hjdc.report.style import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    RED,
    Data,
    legend_above,
    log_scale,
    mark_caustic,
    panels,
)


def loss(data: Data) -> Figure:
    """Each curve is the training loss of one time window."""
    figure, ((axes,),) = panels()
    windows = np.unique(data["window"])
    shades = ScalarMappable(Normalize(0, max(*windows, 1)), colormaps["viridis"])
    for k in windows:
        rows = data["window"] == k
        colour = {"color": shades.to_rgba(k)} if len(windows) > 6 else {}
        axes.plot(
            data["iteration"][rows], data["loss"][rows], lw=1, label=f"window {k:.0f}", **colour
        )
    if len(windows) > 6:
        figure.colorbar(shades, ax=axes, label="window")
    else:
        axes.legend()
    axes.set(xlabel="iteration", ylabel="loss")
    log_scale(axes)
    return figure


def errors(data: Data) -> Figure:
    """The relative errors (left) and the equation's residual (right) are measured on fresh points.
    Past a caustic there is no single u, and the mean error compares ∇ψ with the mean momentum."""
    figure, ((left, right),) = panels(1, 2, sharex=True)
    left.plot(data["t"], data["gradient_error"], ".-", color=BLUE, label="gradient error")
    left.plot(data["t"], data["value_error"], ".-", color=RED, label="value error")
    if "mean_error" in data:
        left.plot(data["t"], data["mean_error"], ".-", color=AMBER, label="mean error")
    right.plot(data["t"], data["residual"], ".-", color=GREEN, label="residual")
    left.set(xlabel="$t$", ylabel="relative error")
    right.set(xlabel="$t$", ylabel="mean residual")
    for axes in (left, right):
        log_scale(axes)
        mark_caustic(axes, data["caustic_time"])
    legend_above(figure)
    return figure


def mismatch(data: Data) -> Figure:
    """The distance from ∇ψ to the momenta (left) rises once particles cross (right), since several
    momenta then meet at one point."""
    figure, ((left, right),) = panels(1, 2, sharex=True)
    left.plot(data["t"], data["mean_square_mismatch"], ".-", color=BLUE)
    left.set(xlabel="$t$", ylabel=r"mean $|\nabla\psi - p|^2$")
    log_scale(left)
    right.plot(data["t"], 100 * data["share_past_caustic"], ".-", color=RED)
    right.set(xlabel="$t$", ylabel="particles past a caustic (%)")
    right.grid(alpha=0.25)
    if data["caustic_time"] is not None:
        for axes in (left, right):
            mark_caustic(axes, data["caustic_time"])
        legend_above(figure)
    return figure


def bound(data: Data) -> Figure:
    """The paper's Theorem 3.1 bounds the mean residual by these terms. ε is the mean of |∇ψ − p|
    on the training particles, and δ that of its rate of change."""
    figure, ((axes,),) = panels(size=(7, 3.8))
    for name, colour, label in (
        ("l1_residual", "black", "$L^1$ residual"),
        ("epsilon", BLUE, r"$\varepsilon_i$"),
        ("delta", RED, r"$\delta_i$"),
        ("hoeffding_estimate", AMBER, "Hoeffding term (estimate)"),
    ):
        axes.plot(data["t"], data[name], color=colour, label=label)
    axes.set(xlabel="$t_i$", ylabel="size")
    log_scale(axes)
    mark_caustic(axes, data["caustic_time"])
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def energy(data: Data) -> Figure:
    """The particles' mean energy should stay the same if ∇ψ takes the place of their momenta."""
    figure, ((axes,),) = panels(size=(6.5, 3.5))
    axes.axhline(data["energy"][0], color=GREY, lw=0.8, label="initial")
    axes.plot(data["t"], data["energy"], color=RED, label="$H(x, p)$")
    axes.plot(data["t"], data["fitted_energy"], "--", color=BLUE, label=r"$H(x, \nabla\psi)$")
    axes.set(xlabel="$t$", ylabel="mean energy")
    mark_caustic(axes, data["caustic_time"])
    legend_above(figure)
    return figure
