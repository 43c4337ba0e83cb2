"""The data behind the figures of a reach problem."""

from typing import Any

import torch
from torch import Tensor

from hjdc.evaluation.scorer import Scorer, plain
from hjdc.problem import Sets

_GRID, _SLICES, _SHOWN = 121, 4, 12


def _slice(scorer: Scorer, plane: list[int]) -> tuple[Tensor, Tensor]:
    """A grid (size², d) over the region on the plane, through its middle; and a sample of it."""
    sample = scorer.points(4096, scorer.problem.T)
    low, high = sample.quantile(sample.new_tensor([0.001, 0.999]), dim=0)
    steps = torch.linspace(0, 1, _GRID).to(sample)
    grid = ((low + high) / 2).repeat(_GRID**2, 1)
    grid[:, plane] = low[plane].lerp(high[plane], torch.cartesian_prod(steps, steps))
    return grid, sample


def _sets(sets: Sets, grid: Tensor, time: float) -> dict[str, Any]:
    return {part.label: _square(part(grid, grid.new_tensor(time))) for part in sets.parts}


def _square(values: Tensor) -> Any:
    return plain(values).reshape(_GRID, _GRID)


def level_sets(scorer: Scorer, sets: Sets, plane: list[int], times: list[float]) -> dict[str, Any]:
    """ψ at several times, on slices at several values of the first coordinate off the plane."""
    grid, sample = _slice(scorer, plane)
    T, slices = scorer.problem.T, []
    off = next((i for i in range(scorer.problem.dim) if i not in plane), None)
    for share in (1 / 2, 5 / 8, 3 / 4, 7 / 8)[: 1 if off is None else _SLICES]:
        if off is not None:
            grid[:, off] = sample[:, off].min().lerp(sample[:, off].max(), share)
        values = {t: _square(scorer.fitted(grid, t)[0]) for t in sorted(times)}
        place = None if off is None else (off, float(grid[0, off]))
        slices.append({"at": place, "values": values, "sets": _sets(sets, grid, T)})
    return {"a": _square(grid[:, plane[0]]), "b": _square(grid[:, plane[1]]), "slices": slices}


def rollouts(scorer: Scorer, sets: Sets, plane: list[int], times: list[float]) -> dict[str, Any]:
    """Rollouts from starts that are near the zero level, on either side of it."""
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
    levels = {p.label: plain(p(flat, path.times.flatten()).view_as(path.times)) for p in sets.parts}
    return {
        "a": _square(grid[:, plane[0]]),
        "b": _square(grid[:, plane[1]]),
        "shapes": shapes,
        "levels": levels,
        "times": plain(path.times[:, 0]),
        "paths": plain(path.states[..., plane]),
        "won": plain(sets.sign * reference.simulator.outcome(path) > 0),
    }


VIEWS = {"level_sets": level_sets, "plays": rollouts}
