"""How fast a system moves, which sets the windows and the steps; and what its target is like."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import MOST_DENSE, Prepared
from hjdc.autodiff import differentiate, linearise
from hjdc.errors import InputError
from hjdc.ode import length, spread
from hjdc.pointwise import Simulator

_POWERS, _DESCENTS = 12, 400  # iterations: for a spectral radius, and towards the target
_FIRST_STEPS, _SHRINKING = (0.1, 0.02, 4e-3, 1e-3), 0.97  # of that descent, in widths of its box
_SETTLED = 1e-2  # of g's spread: if a wider search lowers g by more, it has no least value
_MOSTLY = 0.75
_STEERED = 64  # points at which each input is tried


class Rates(NamedTuple):
    """Per unit of time."""

    steering: float  # widths of the region by which one input moves the state
    passing: float  # spreads by which g, or the functions of the sets, usually change
    fastest: float  # the same, at the fastest points
    stiffness: float
    turning: float  # e-foldings by which paths part, or radians by which they swing


def rates_of(simulator: Simulator) -> Rates:
    problem, width = simulator.problem, simulator.width
    _, p, time = problem.probe
    x = problem.density.draw(len(p), seed=0).to(p)
    inputs = simulator.inputs(x, p, time)
    velocity, changes = simulator.velocity(x, inputs, time), []
    for function in problem.sets.parts if problem.sets else [lambda y, _: problem.g(y)]:
        value, slope, rate = differentiate(function, x, time)
        changes.append(((slope * velocity).sum(-1) + rate).abs() / (value.std() + 1e-300))
    passing = torch.stack(changes).nan_to_num(0, 0, 0).amax(0)
    growth = []
    for _ in range(_POWERS):
        p = _pulled(simulator, x, inputs, p / (length(p * width)[:, None] + 1e-300), time)
        growth.append(length(p * width).nan_to_num(0, 0, 0).log())
    stiffness = torch.stack(growth[_POWERS // 2 :]).mean(0).exp()
    steering = _steering(simulator, x[:_STEERED], inputs[:_STEERED], time[:_STEERED])
    usual = (
        steering.quantile(0.9),
        passing.median(),
        passing.quantile(0.95),
        stiffness.quantile(0.98),
        _turning(simulator, *(v[:_STEERED] for v in (x, inputs, time))).quantile(0.9),
    )
    return Rates(*map(float, usual))


def _pulled(simulator: Simulator, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
    """pᵀ∂ẋ/∂x: the adjoint, without the running cost's part."""
    return simulator.adjoint(x, inputs, p, time) - simulator.adjoint(x, inputs, 0 * p, time)


def _turning(simulator: Simulator, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
    """At each point, from the eigenvalues of ∂ẋ/∂x. Modes that only decay do not count."""
    d = x.shape[1]
    if d > MOST_DENSE:
        return 0 * time
    inputs, time = (v.repeat_interleave(d, 0) for v in (inputs, time))
    jacobians = linearise(lambda y: simulator.velocity(y, inputs, time), x, 1e-5 * simulator.width)
    values = torch.linalg.eigvals(jacobians.nan_to_num(0, 0, 0).cpu())
    return values.real.maximum(values.imag.abs() + values.real.clamp(max=0)).amax(1).clamp(min=0)


def _steering(simulator: Simulator, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
    """At each point, the widths per unit of time by which the strongest input moves the state."""
    width, (n, m) = simulator.width, inputs.shape
    x, inputs, time = (v.repeat_interleave(m, 0) for v in (x, inputs, time))
    is_tried = torch.eye(m, dtype=torch.bool, device=x.device).repeat(n, 1)
    low, high = (
        simulator.velocity(x, end.where(is_tried, inputs), time) for end in simulator.choices.limits
    )
    push = (high - low) / 2
    speed = length(push / width)
    # A quick actuator that settles within two widths overshoots nothing, however it is switched.
    damping = -(_pulled(simulator, x, inputs, push / width**2, time) * push).sum(-1) / speed**2
    return (speed * (2 * damping < speed)).nan_to_num(0, 0, 0).view(n, m).amax(1)


def _reachable(simulator: Simulator, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points of the region and points that paths from there get to; their times; a box around."""
    problem, sets = simulator.problem, simulator.sets
    x = problem.density.draw(1024, seed=0).to(problem.device)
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
    (low, high), widths = box, box[1] - box[0]
    least, rows = function(x, time).nan_to_num(math.inf).topk(64, largest=False)
    y, time = x[rows], time[rows]
    size = y.new_tensor(_FIRST_STEPS).repeat(len(y) // len(_FIRST_STEPS))[:, None]
    for k in range(_DESCENTS):
        value, slope = differentiate(lambda z: function(z, time), y)
        least, slope = least.fmin(value), slope.nan_to_num(0, 0, 0) * widths
        heading = slope / (length(slope)[:, None] + 1e-300)
        y = (y - size * _SHRINKING**k * widths * heading).clamp(low, high)
    return float(least.min())


def floor_of(simulator: Simulator, steps: int) -> float | None:
    """The least of g, if it has one and no running cost lets u fall below that.

    It also refuses a target that is empty.
    """
    problem, sets = simulator.problem, simulator.problem.sets
    if not problem.is_front:
        return None
    x, time, box = _reachable(simulator, steps)
    if sets and (least := _least(lambda *at: sets.levels(*at)[0], x, time, box)) > 0:
        raise InputError(
            "target: is nowhere negative within reach of the region; the least value found is "
            f"{least:.3g}. It must be negative inside the set, as norm(x - centre) - "
            "radius is. If it is so further away, give a longer horizon or another region."
        )

    def g(y: Tensor, now: Tensor) -> Tensor:
        return sets.clamped(None, y, now) if sets else problem.g(y)

    floor, further = (_least(g, x, time, box.mean(0).lerp(box, size)) for size in (1.0, 4.0))
    is_least = floor - further <= _SETTLED * float(g(x, time).nan_to_num(0, 0, 0)[:1024].std())
    return min(floor, further) if is_least else None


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
