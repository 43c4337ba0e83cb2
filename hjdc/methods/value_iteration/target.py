"""What a problem's target, or its g, is like where paths from the region can go."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.functions import differentiate
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.ode import length, spread

_POINTS = 1024
_DESCENTS, _SHRINKING = 400, 0.97  # steps towards the least value, and each one's share of the last
_FIRST_STEPS = (0.1, 0.02, 4e-3, 1e-3)  # in widths of the box that is searched
_SETTLED = 1e-2  # of g's spread: if a wider search lowers g by more, it has no least value
_MOSTLY = 0.75  # of the region: a distance is never flat on so much of it


class Levels(NamedTuple):
    floor: float | None  # the least of g, if it has one and no running cost lets u fall below that
    spread: float  # of g in the region
    later_spread: float  # of the outcomes of paths from there, which an unstable flow makes wider


def _reachable(simulator: Simulator, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points of the region and points that paths from there get to; their times; a box around."""
    problem, sets = simulator.problem, simulator.sets
    x = problem.density.draw(_POINTS, seed=0).to(problem.device)
    time = problem.T * torch.linspace(0, 1, len(x)).to(x).clamp(min=not (sets and sets.tube))
    t = torch.full_like(time, problem.T)
    greedy = simulator.rollout(lambda y, _: problem.initial(y), x, t, t - time, steps).states[-1]
    ends = torch.cat([greedy, simulator.random_ends(x, t, t - time, steps, 0)])
    ends = ends.where(ends.isfinite(), x.repeat(2, 1))
    room = (ends - x.repeat(2, 1)).abs().amax(0) + 0.1 * spread(x)
    every = torch.cat([x, ends])
    return every, time.repeat(3), torch.stack([every.amin(0) - room, every.amax(0) + room])


def _least(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, time: Tensor, box: Tensor
) -> float:
    """Within the box. Samples can miss a small well, so the best of them descend.

    Steps shrink steadily and are taken even uphill, since a descent would stall on a kink.
    """
    low, high = box
    # An unstable flow makes the box vast, so half of the points step in the region's own units.
    widths = torch.stack([high - low, 4 * spread(x[:_POINTS])]).repeat_interleave(4, 0).repeat(8, 1)
    least, rows = function(x, time).nan_to_num(math.inf).topk(64, largest=False)
    y, time = x[rows], time[rows]
    size = y.new_tensor(_FIRST_STEPS).repeat(len(y) // len(_FIRST_STEPS))[:, None]
    for k in range(_DESCENTS):
        value, slope = differentiate(lambda z: function(z, time), y)
        least, slope = least.fmin(value), slope.nan_to_num(0, 0, 0) * widths
        heading = slope / (length(slope)[:, None] + 1e-300)
        y = (y - size * _SHRINKING**k * widths * heading).clamp(low, high)
    return float(least.min())


def levels_of(simulator: Simulator, steps: int) -> Levels:
    """From paths of so many steps. It also refuses a target that is empty."""
    problem, sets = simulator.problem, simulator.problem.sets

    def g(y: Tensor, now: Tensor) -> Tensor:
        return sets.clamped(None, y, now) if sets else problem.g(y)

    x, time, box = _reachable(simulator, steps)
    first, later = g(x, time).nan_to_num(0, 0, 0).tensor_split([_POINTS])
    if sets and sets.tube:
        later = later.minimum(first.repeat(2))
    usual = float(first.std()) or 1.0
    levels = Levels(None, usual, max(usual, float((later - first.median()).abs().quantile(0.8))))
    if sets and (least := _least(lambda *at: sets.levels(*at)[0], x, time, box)) > 0:
        raise InputError(
            "target: is nowhere negative within reach of the region; the least value found is "
            f"{least:.3g}. It must be negative inside the set, as norm(x - centre) - "
            "radius is. If it is so further away, give a longer horizon or another region."
        )
    if not problem.is_front:
        return levels
    floor, further = (_least(g, x, time, box.mean(0).lerp(box, size)) for size in (1.0, 4.0))
    return (
        levels._replace(floor=min(floor, further))
        if floor - further <= _SETTLED * usual
        else levels
    )


def warnings_on_the_sets(problem: Prepared) -> Iterator[str]:
    if not (sets := problem.sets):
        return
    x, time = problem.density.draw(4096, seed=0).to(problem.device), problem.probe[2].repeat(8)
    for part in sets.parts:
        value, slope, _ = differentiate(part, x, time)
        if value.std() > 0 and (slope == 0).all(-1).double().mean() > _MOSTLY:
            yield (
                f"The {part.label}'s function is flat on most of the region, as a map of occupied "
                "cells is, so it shows the policy no way. Give a signed distance, which "
                "scipy.ndimage.distance_transform_edt can compute from such a map."
            )
        elif part is sets.obstacle and value.min() >= 0:
            yield "The obstacle's function is negative nowhere in the region. It must be, inside."
    if sets.is_forward and sets.tube and not problem.form.autonomous:
        yield (
            "The dynamics depend on time, and in a forward tube the state may leave the target at "
            "any time. If it must leave at time 0, set tube: false; arrival then gives the tube."
        )
