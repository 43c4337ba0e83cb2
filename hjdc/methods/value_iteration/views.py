"""The data behind the figures of a reach problem."""

from typing import Any

import torch
from torch import Tensor

from hjdc.checking import Scorer, View, as_square, axes_of, grid_on, in_slices, outlines_on, plain
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.problem import Sets

_SHOWN = 12


def level_sets(scorer: Scorer, plane: list[int], times: list[float]) -> View:
    """ψ at several times."""

    def view(grid: Tensor) -> dict[float, Any]:
        return {t: as_square(scorer.fitted(grid, t)[0]) for t in sorted(times)}

    return in_slices(scorer, plane, view)


def plays(scorer: Scorer, reference: RolloutReference, sets: Sets, plane: list[int]) -> View:
    """Rollouts from starts that are near the zero level, on either side of it."""
    grid, sample = grid_on(scorer, plane)
    T = scorer.problem.T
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
    outlines = [outlines_on(sets, grid, T * k / 4) for k in range(5)]
    shapes = {  # a set that depends on other coordinates too has no shape on the plane
        part.label: [one[part.label] for one in outlines[0 if part.takes_time else -1 :]]
        for part in sets.parts
        if part(own, start).allclose(part(sample, start))
    }
    clock = sets.physical(path.times)
    levels = {part.label: plain(part(flat, clock.flatten()).view_as(clock)) for part in sets.parts}
    return axes_of(grid, plane) | {
        "cut": {},  # its shapes do not depend on that
        "shapes": shapes,
        "levels": levels,
        "times": plain(clock[:, 0]),
        "paths": plain(path.states[..., plane]),
        "won": plain(sets.sign * reference.simulator.outcome(path) > 0),
    }
