"""What all figures share. Only matplotlib's object interface is used, so no backend is chosen."""

import io
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjdc.base.files import write_atomically

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, AMBER, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
COLOURS = (BLUE, RED, GREEN, AMBER, PINK, SKY)
GREY = "#777777"
Data = dict[str, Any]  # what a figure shows


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.5), **options: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    return figure, np.asarray(figure.subplots(rows, columns, squeeze=False, **options))


def legend_above(figure: Figure, columns: int = 5) -> None:
    """One legend for all panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place: Any = "outside upper center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def mark_caustic(axes: Axes, time: float | None) -> None:
    if time is not None:
        axes.axvline(time, color=GREY, linestyle=":", label=f"first caustic, $T_*$ = {time:.4g}")


def log_scale(axes: Axes) -> None:
    """Logarithmic, unless there is nothing positive to show."""
    if any(np.any(np.asarray(line.get_ydata(), float) > 0) for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
        low, high = axes.get_ylim()
        if high > 1e3 * low:  # minor ticks would tell little, and take most of the time to draw
            axes.minorticks_off()
    axes.grid(alpha=0.25)


# The names of the entries of x and c, in the figure that is being drawn.
entry_names: ContextVar[Mapping[str, Sequence[str]]] = ContextVar("entry_names")


def coordinate(index: int, symbol: str = "x") -> str:
    """By its name, or else as in formulas, counting from 0."""
    names = entry_names.get({})
    if own := names.get(symbol):
        return own[index]
    return f"{symbol}[{names['x'][index] if symbol == 'p' and names.get('x') else index}]"


def with_cut(figure: Figure, cut: Mapping[int, float]) -> Figure:
    """It says the values of the coordinates that it does not show."""
    values = [f"{coordinate(i)} = {round(value, 3) + 0.0:.3g}" for i, value in cut.items()]
    if values:
        figure.supxlabel("Cut at " + ", ".join(values[:12]) + " …" * bool(values[12:]), size=9)
    return figure


def save(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically({path: buffer.getvalue()})
