"""A run's figures by name. Each function's docstring is its caption."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hjdc.report import curves, cuts, folds, games, paths
from hjdc.report.names import NAMES

FIGURES: dict[str, Callable[[dict[str, Any]], Figure]] = {
    name: (vars(curves) | vars(cuts) | vars(folds) | vars(games) | vars(paths))[name]
    for name in NAMES
}


def warm_up() -> None:
    """Load the fonts and the parser of formulas, which the first figure would wait for."""
    t = np.array([1e-9, 1.0])
    data = {"t": t, "gradient_error": t, "value_error": t, "residual": t, "caustic_time": None}
    curves.errors(data).draw_without_rendering()
