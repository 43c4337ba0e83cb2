"""The data behind the figures of a set or a front: slices through the region."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.checking.norms import plain
from hjdc.checking.scorer import Scorer
from hjdc.checking.views.cuts import View
from hjdc.model import arrival_times
from hjdc.problem import Problem, Sets

_GRID = 121
_SHARES, _SHARES_OF_A_PERIOD = (1 / 2, 5 / 8, 3 / 4, 7 / 8), (1 / 2, 2 / 3, 5 / 6, 1)  # for slices


def grid_on(scorer: Scorer, plane: list[int]) -> tuple[Tensor, Tensor]:
    """A grid (size², d) over the region on the plane, through its middle; and a sample of it."""
    sample = scorer.points(4096, scorer.problem.T)
    low, high = sample.quantile(sample.new_tensor([0.001, 0.999]), dim=0)
    steps = torch.linspace(0, 1, _GRID).to(sample)
    grid = scorer.problem.density.central((low + high).cpu() / 2).to(low).repeat(_GRID**2, 1)
    grid[:, plane] = low[plane].lerp(high[plane], torch.cartesian_prod(steps, steps))
    return grid, sample


def outlines_on(sets: Sets, grid: Tensor, time: float) -> dict[str, Any]:
    levels = zip(sets.parts, sets.levels(grid, grid.new_tensor(time)), strict=True)
    return {part.label: as_square(values) for part, values in levels}


def as_square(values: Tensor) -> Any:
    return plain(values).reshape(_GRID, _GRID)


def in_slices(scorer: Scorer, plane: list[int], view: Callable[[Tensor], Any]) -> dict[str, Any]:
    """A view of the plane at several values of the first coordinate off it."""
    grid, sample = grid_on(scorer, plane)
    problem, slices = scorer.problem, []
    off = next((i for i in range(problem.dim) if i not in plane), None)
    shares = _SHARES_OF_A_PERIOD if off in problem.periodic else _SHARES
    for share in shares[: 1 if off is None else None]:
        if off is not None:
            low, high = _ends(sample[:, off])
            grid[:, off] = low + share * (high - low)
        place = None if off is None else (off, float(grid[0, off]))
        sets = outlines_on(problem.sets, grid, problem.T) if problem.sets else {}
        slices.append({"at": place, "values": view(grid), "sets": sets})
    return axes_of(grid, plane, off) | {"slices": slices}


def axes_of(grid: Tensor, plane: list[int], varied: int | None = None) -> View:
    """The grid's two coordinates, and the values of the others, at which it is `cut`."""
    cut = {i: value for i, value in enumerate(grid[0].tolist()) if i not in (*plane, varied)}
    return {"a": as_square(grid[:, plane[0]]), "b": as_square(grid[:, plane[1]]), "cut": cut}


def paths_view(problem: Problem, plane: list[int], laws: dict[str, View]) -> View | None:
    """Closed loops on a plane, and where the constraints on the state forbid it."""
    states = torch.from_numpy(laws["learned"]["states"]).flatten(0, 1)
    if problem.dim == 1 or not len(states := states[states.isfinite().all(1)]):
        return None
    low, high = states[:, plane].aminmax(dim=0)
    steps, grid = (
        torch.linspace(-0.1, 1.1, _GRID).double(),
        states.median(0).values.repeat(_GRID**2, 1),
    )
    grid[:, plane] = low.lerp(high, torch.cartesian_prod(steps, steps))
    system, depths = problem.system, [grid[:, :1] - math.inf]
    for part in system.path:
        own, other = (
            part(grid, None, c.expand(len(grid), -1)) for c in (system.usual, system.usual + 1)
        )
        depths.append(own[:, (own == other).all(0) & ~torch.tensor(part.is_equality)])
    view = axes_of(grid, plane) | {
        "laws": laws,
        "clearance": as_square(-torch.cat(depths, 1).amax(1)),
    }
    return view if system.path else view | {"cut": {}}


def _ends(values: Tensor) -> tuple[float, float]:
    """Of the range from which they were drawn, rounded to what so many can tell."""
    low, high = float(values.min()), float(values.max())
    places = 2 - math.floor(math.log10(high - low or 1))
    return round(low, places), round(high, places)


def arrival_view(scorer: Scorer, plane: list[int]) -> View:
    view = in_slices(scorer, plane, lambda grid: as_square(arrival_times(scorer.field, grid)))
    return view | {"T": scorer.problem.T}
