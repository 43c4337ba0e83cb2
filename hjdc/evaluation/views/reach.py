"""The data behind the figures of a reach problem, or of a front."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.evaluation.arrival import has_arrival
from hjdc.evaluation.scorer import Scorer, plain
from hjdc.model import arrival_times
from hjdc.problem import Sets

_GRID, _SHOWN = 121, 12
_SHARES, _SHARES_OF_A_PERIOD = (1 / 2, 5 / 8, 3 / 4, 7 / 8), (1 / 2, 2 / 3, 5 / 6, 1)  # for slices


def _slice(scorer: Scorer, plane: list[int]) -> tuple[Tensor, Tensor]:
    """A grid (size², d) over the region on the plane, through its middle; and a sample of it."""
    sample = scorer.points(4096, scorer.problem.T)
    low, high = sample.quantile(sample.new_tensor([0.001, 0.999]), dim=0)
    steps = torch.linspace(0, 1, _GRID).to(sample)
    grid = scorer.problem.density.central((low + high).cpu() / 2).to(low).repeat(_GRID**2, 1)
    grid[:, plane] = low[plane].lerp(high[plane], torch.cartesian_prod(steps, steps))
    return grid, sample


def _sets(sets: Sets, grid: Tensor, time: float) -> dict[str, Any]:
    levels = zip(sets.parts, sets.levels(grid, grid.new_tensor(time)), strict=True)
    return {part.label: _square(values) for part, values in levels}


def _square(values: Tensor) -> Any:
    return plain(values).reshape(_GRID, _GRID)


def _slices(scorer: Scorer, plane: list[int], view: Callable[[Tensor], Any]) -> dict[str, Any]:
    """A view of the plane at several values of the first coordinate off it."""
    grid, sample = _slice(scorer, plane)
    problem, slices = scorer.problem, []
    off = next((i for i in range(problem.dim) if i not in plane), None)
    shares = _SHARES_OF_A_PERIOD if off in problem.periodic else _SHARES
    for share in shares[: 1 if off is None else None]:
        if off is not None:
            low, high = _ends(sample[:, off])
            grid[:, off] = low + share * (high - low)
        place = None if off is None else (off, float(grid[0, off]))
        sets = _sets(problem.sets, grid, problem.T) if problem.sets else {}
        slices.append({"at": place, "values": view(grid), "sets": sets})
    return {"a": _square(grid[:, plane[0]]), "b": _square(grid[:, plane[1]]), "slices": slices}


def _ends(values: Tensor) -> tuple[float, float]:
    """Of the range from which they were drawn, rounded to what so many can tell."""
    low, high = float(values.min()), float(values.max())
    places = 2 - math.floor(math.log10(high - low or 1))
    return round(low, places), round(high, places)


def level_sets(scorer: Scorer, plane: list[int], times: list[float]) -> dict[str, Any] | None:
    """ψ at several times."""

    def view(grid: Tensor) -> dict[float, Any]:
        return {t: _square(scorer.fitted(grid, t)[0]) for t in sorted(times)}

    return _slices(scorer, plane, view) if scorer.problem.sets else None


def arrival(scorer: Scorer, plane: list[int], times: list[float]) -> dict[str, Any] | None:
    if not has_arrival(scorer):
        return None
    view = _slices(scorer, plane, lambda grid: _square(arrival_times(scorer.field, grid)))
    return view | {"T": scorer.problem.T}


def rollouts(scorer: Scorer, plane: list[int], times: list[float]) -> dict[str, Any] | None:
    """Rollouts from starts that are near the zero level, on either side of it."""
    if not (sets := scorer.problem.sets):
        return None
    grid, sample = _slice(scorer, plane)
    T, reference = scorer.problem.T, scorer.rollouts
    value = scorer.fitted(sample, T)[0]
    start = sample.new_zeros(())
    is_plain = sets.clamped(None, sample, start) <= 0  # decided before it begins
    gap = (sets.sign * value - 0.05 * reference.scale).abs() + is_plain
    x = sample[gap.argsort()[: len(sample) // 10 : len(sample) // 10 // _SHOWN + 1]]
    t = torch.full_like(x[:, 0], T)
    path = reference.worst_case(x, t, reference.steps(t))
    flat = path.states.flatten(0, 1)
    own = grid[: len(sample)].clone()
    own[:, plane] = sample[:, plane]
    outlines = [_sets(sets, grid, T * k / 4) for k in range(5)]
    shapes = {  # a set that depends on other coordinates too has no shape on the plane
        part.label: [one[part.label] for one in outlines[0 if part.takes_time else -1 :]]
        for part in sets.parts
        if part(own, start).allclose(part(sample, start))
    }
    clock = sets.physical(path.times)
    levels = {part.label: plain(part(flat, clock.flatten()).view_as(clock)) for part in sets.parts}
    return {
        "a": _square(grid[:, plane[0]]),
        "b": _square(grid[:, plane[1]]),
        "shapes": shapes,
        "levels": levels,
        "times": plain(clock[:, 0]),
        "paths": plain(path.states[..., plane]),
        "won": plain(sets.sign * reference.simulator.outcome(path) > 0),
    }


VIEWS = {"level_sets": level_sets, "arrival": arrival, "plays": rollouts}
