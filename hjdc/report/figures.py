"""A run's figures by name. Each function's docstring is its caption."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from hjdc.report import curves, cuts, paths

FIGURES: dict[str, Callable[[dict[str, Any]], Figure]] = {
    draw.__name__: draw
    for draw in (
        *(curves.loss, curves.errors, curves.mismatch, curves.bound, curves.energy),
        *(cuts.field, cuts.heat_maps, cuts.surface, cuts.fronts, cuts.diagonal),
        *(paths.phase, paths.orbits, paths.closed_loop, paths.cost),
    )
}
NEED_A_PLANE = ("field", "heat_maps", "surface", "fronts", "orbits")
