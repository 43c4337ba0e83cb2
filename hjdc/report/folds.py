"""Figures of a cloud that folds, a column for each time."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hjdc.report.style import BLUE, GREEN, GREY, RED, Data, coordinate, legend_above, panels


def sheets(data: Data) -> Figure:
    """The upper row shows the momenta of all sheets along a line across the caustics, fainter where
    they carry less mass. ∇ψ follows their mean wherever that is a gradient. The lower row shows the
    particles' density."""
    figure, (upper, lower) = panels(2, len(data["panels"]), (3.2, 2.5), sharex="col")
    place = "position on the line" if data["axis"] is None else coordinate(data["axis"])
    for top, bottom, (t, view) in zip(upper, lower, data["panels"].items(), strict=True):
        z, shades = view["z"], 0.08 + 0.7 * np.sqrt(view["weight"])
        top.scatter(view["sheet_z"], view["sheet_p"], 9, GREEN, alpha=shades, lw=0)
        top.plot([], [], color=GREEN, lw=3, alpha=0.6, label="sheets")
        top.plot(z, view["mean"], color=RED, lw=1.3, label="their mean")
        top.plot(z, view["fit"], "--", color=BLUE, lw=1.5, label=r"$\nabla\psi$")
        top.set_title(f"$t$ = {t:.3g}")
        bottom.fill_between(z, view["density"], color=GREY, alpha=0.4, lw=0, label="density")
        for caustic in view["caustics"]:
            bottom.axvline(caustic, color="black", linestyle=":", lw=1, label="caustic")
        highest = min(view["density"].max(), 1.5 * np.percentile(view["density"], 99))
        bottom.set(xlabel=place, xlim=(z[0], z[-1]), ylim=(0, 1.05 * highest))
    upper[0].set_ylabel("momentum along the line")
    lower[0].set_ylabel("density on the line")
    legend_above(figure)
    return figure


def density(data: Data) -> Figure:
    """The particles' density is shown on the plane in which they cross, with its caustics."""
    figure, (row,) = panels(1, len(data["panels"]), (3.2, 3.0))
    values = np.concatenate([view["density"].ravel() for view in data["panels"].values()])
    highest = np.percentile(values[values > 0], 99.5)
    norm = LogNorm(highest / 100, highest)
    pairs = zip(("first direction", "second direction"), data["axes"], strict=True)
    xlabel, ylabel = (name if index is None else coordinate(index) for name, index in pairs)
    for axes, (t, view) in zip(row, data["panels"].items(), strict=True):
        mesh = axes.pcolormesh(view["a"], view["b"], view["density"], norm=norm, cmap="Blues")
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), xlabel=xlabel, ylabel=ylabel)
        axes.scatter(*view["caustics"].T, 1, RED, lw=0)
        axes.plot([], [], color=RED, lw=1, label="caustics")
        axes.set_title(f"$t$ = {t:.3g}")
    figure.colorbar(mesh, ax=row, label="density", extend="both")
    legend_above(figure)
    return figure
