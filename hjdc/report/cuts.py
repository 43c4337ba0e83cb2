"""Figures of ψ on a plane or on the diagonal, a column for each time."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hjdc.report.style import BLUE, GREEN, GREY, RED, Data, coordinate, legend_above, panels


def _columns(data: Data, rows: int = 1, **options: Any) -> tuple[Figure, np.ndarray]:
    figure, axes = panels(rows, len(data["panels"]), (3.2, 3.0), **options)
    for top, t in zip(axes[0], data["panels"], strict=True):
        top.set_title(f"$t$ = {t:.3g}")
    for one in axes.flat:
        one.set(xlabel=coordinate(data["plane"][0]), ylabel=coordinate(data["plane"][1]))
    return figure, axes


def field(data: Data) -> Figure:
    """The fitted gradient ∇ψ should lie on each particle's momentum. Both are projected onto the
    plane that is shown."""
    figure, (row,) = _columns(data)
    for axes, view in zip(row, data["panels"].values(), strict=True):
        typical = np.nanpercentile(np.hypot(*view["fit"].T), 95)
        style = {"scale": 5.5 * typical or 1, "scale_units": "width", "pivot": "middle"}
        axes.quiver(
            *view["x"].T,
            *view["momentum"].T,
            color=RED,
            width=0.024,
            alpha=0.45,
            label="momentum $p$",
            **style,
        )
        axes.quiver(
            *view["x"].T, *view["fit"].T, color=BLUE, width=0.008, label=r"$\nabla\psi$", **style
        )
        axes.margins(0.12)
        axes.locator_params(nbins=5)
    legend_above(figure)
    return figure


def heat_maps(data: Data) -> Figure:
    """The colours give the residual (above) and the gradient's error (below) on a plane through the
    particles, which are the dots. Other coordinates follow the particles' linear trend."""
    figure, grid = _columns(data, rows=2)
    labels = {"residual": r"$|\nabla(\psi_t + H)|$", "error": r"$|\nabla\psi - \nabla u|$"}
    for row, (name, label) in zip(grid, labels.items(), strict=True):
        values = np.concatenate([view[name].ravel() for view in data["panels"].values()])
        values = values[values > 0]
        norm = LogNorm(*np.percentile(values, [1, 99.5])) if len(values) else LogNorm(1e-16, 1)
        for axes, view in zip(row, data["panels"].values(), strict=True):
            mesh = axes.pcolormesh(view["a"], view["b"], view[name], norm=norm, cmap="YlOrRd")
            axes.scatter(*view["particles"].T, s=2, color="black", alpha=0.6, label="particles")
        figure.colorbar(mesh, ax=row, label=label, extend="both")
    legend_above(figure)
    return figure


def error_map(data: Data) -> Figure:
    """Each dot is a test point, and its colour is the error of the gradient there."""
    figure, (row,) = _columns(data)
    values = np.concatenate([view["error"] for view in data["panels"].values()])
    values, label = values[values > 0], r"$|\nabla\psi - \nabla u|$"
    low, high = (np.percentile(values, 2), 1.01 * values.max()) if len(values) else (1e-16, 1.0)
    norm = LogNorm(low, high)
    is_line = data["plane"][0] == data["plane"][1]
    for axes, view in zip(row, data["panels"].values(), strict=True):
        order = np.argsort(view["error"])  # the worst on top
        (a, b), error = view["x"][order].T, view["error"][order]
        known = np.isfinite(error)
        if is_line:
            b = np.where(known, np.maximum(error, low), high)
            axes.set(yscale="log", ylim=(low / 2, 2 * high), ylabel=label)
        dots = axes.scatter(a[known], b[known], 12, error[known], norm=norm, cmap="viridis")
        if not known.all():
            axes.scatter(a[~known], b[~known], 10, GREY, marker="x", lw=0.6, label="not checked")
    if len(values) and not is_line:
        figure.colorbar(dots, ax=row, label=label)
    if any(axes.get_legend_handles_labels()[0] for axes in row):
        legend_above(figure)
    return figure


def surface(data: Data) -> Figure:
    """The surface is the fit ψ over a plane through the particles. The mesh is the true u, where
    that is known. Other coordinates follow the particles' linear trend."""
    figure, (row,) = _columns(data, subplot_kw={"projection": "3d"})
    for axes, view in zip(row, data["panels"].values(), strict=True):
        axes.plot_surface(view["a"], view["b"], view["fit"], color=BLUE, alpha=0.5, label=r"$\psi$")
        if np.isfinite(view["exact"]).any():
            axes.plot_wireframe(
                view["a"],
                view["b"],
                view["exact"],
                color=RED,
                lw=0.6,
                rcount=11,
                ccount=11,
                label="$u$",
            )
        axes.set_box_aspect(None, zoom=0.82)
        axes.tick_params(labelsize=8, pad=0)
        axes.locator_params(nbins=4)
    legend_above(figure)
    return figure


def fronts(data: Data) -> Figure:
    """The colours give the fit ψ. Its front ψ = 0 should lie on the true one, which is dashed.
    Other coordinates follow the linear trend of the test points."""
    figure, (row,) = _columns(data)
    top = max(np.abs(view["fit"]).max() for view in data["panels"].values())
    for axes, view in zip(row, data["panels"].values(), strict=True):
        shading = axes.contourf(
            view["a"], view["b"], view["fit"], np.linspace(-top, top, 25), cmap="RdBu_r"
        )
        for name, colour, dash, label in (
            ("fit", "black", "-", r"$\psi = 0$"),
            ("exact", GREEN, "--", "$u = 0$"),
        ):
            if np.any(view[name] < 0) and np.any(view[name] > 0):
                axes.contour(view["a"], view["b"], view[name], [0], colors=colour, linestyles=dash)
                axes.plot([], [], dash, color=colour, label=label)
    figure.colorbar(shading, ax=row, label=r"$\psi$", format="%.2g")
    legend_above(figure)
    return figure


def diagonal(data: Data) -> Figure:
    """The momentum (above) and the value (below) are shown along the diagonal, on which all
    coordinates change alike. η is its unit vector."""
    figure, (upper, lower) = _columns(data, rows=2, sharex="col")
    for top, bottom, view in zip(upper, lower, data["panels"].values(), strict=True):
        z, is_viscous = view["z"], view["kind"] == "viscosity"
        counts, edges = np.histogram(view["cloud"], 50)
        shade = {"color": GREY, "alpha": 0.2, "transform": top.get_xaxis_transform()}
        top.fill_between(
            edges,
            0.3 * np.append(counts, 0) / counts.max(),
            step="post",
            lw=0,
            label="density",
            **shade,
        )
        if "paths" in view:
            shown = np.where(
                (view["paths"] >= z[0]) & (view["paths"] <= z[-1]), view["paths"], np.nan
            )
            top.plot(shown, view["sheets"], color=GREEN, lw=3, alpha=0.4, label="characteristics")
            bottom.plot(shown, view["actions"], color=GREEN, lw=3, alpha=0.4)
            top.plot(z, view["weighted"], color=RED, lw=1.3, label="weighted mean")
        if np.isfinite(view["exact"]).any() and (is_viscous or "paths" not in view):
            label = "viscosity solution" if is_viscous else "$u$"
            top.plot(z, view["exact"], color="black", lw=1, label=label)
            bottom.plot(z, view["exact_value"], color="black", lw=1)
        top.plot(z, view["fit"], "--", color=BLUE, lw=1.5, label="fit")
        bottom.plot(z, view["fit_value"], "--", color=BLUE, lw=1.5)
        top.set(xlabel="", ylabel=r"$\eta \cdot \nabla\psi$", xlim=(z[0], z[-1]))
        bottom.set(xlabel=r"$z = \eta \cdot x$", ylabel=r"$\psi$")
    legend_above(figure)
    return figure
