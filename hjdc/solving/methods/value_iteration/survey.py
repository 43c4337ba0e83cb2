"""How fast a system moves, which sets the windows and the steps; and whether it has a target."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.errors import InputError
from hjdc.ode import length, spread
from hjdc.pointwise import Simulator
from hjdc.problem import Sets

_POWERS, _DESCENTS = 12, 200  # iterations: for a spectral radius, and towards the target
_STEERED = 64  # points at which each input is tried


class Rates(NamedTuple):
    """Per unit of time."""

    steering: float  # widths of the region by which one input moves the state
    passing: float  # spreads by which g, or the functions of the sets, usually change
    fastest: float  # the same, at the fastest points
    stiffness: float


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
    )
    return Rates(*map(float, usual))


def _pulled(simulator: Simulator, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
    """pᵀ∂ẋ/∂x: the adjoint, without the running cost's part."""
    return simulator.adjoint(x, inputs, p, time) - simulator.adjoint(x, inputs, 0 * p, time)


def _steering(simulator: Simulator, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
    """At each point, the widths per unit of time by which the strongest input moves the state."""
    width, (n, m) = simulator.width, inputs.shape
    x, inputs, time = (v.repeat_interleave(m, 0) for v in (x, inputs, time))
    is_tried = torch.eye(m, dtype=torch.bool, device=x.device).repeat(n, 1)
    low, high = (
        simulator.velocity(x, end.where(is_tried, inputs), time) for end in simulator.limits
    )
    push = (high - low) / 2
    speed = length(push / width)
    # A quick actuator that settles within two widths overshoots nothing, however it is switched.
    damping = -(_pulled(simulator, x, inputs, push / width**2, time) * push).sum(-1) / speed**2
    return (speed * (2 * damping < speed)).nan_to_num(0, 0, 0).view(n, m).amax(1)


def require_a_target(simulator: Simulator, sets: Sets, steps: int) -> None:
    """Samples can miss a small target, so the best of them descend on its function."""
    problem = simulator.problem
    x = problem.density.draw(1024, seed=0).to(problem.device)
    time = problem.T * torch.linspace(0, 1, len(x)).to(x).clamp(min=not sets.tube)
    t = torch.full_like(time, problem.T)
    greedy = simulator.rollout(lambda y, _: problem.initial(y), x, t, t - time, steps).states[-1]
    ends = torch.cat([greedy, simulator.random_ends(x, t, t - time, steps, 0)])
    ends = ends.where(ends.isfinite(), x.repeat(2, 1))
    moved = (ends - x.repeat(2, 1)).abs().amax(0)
    every = torch.cat([x, ends])
    low = every.amin(0) - moved - 0.1 * spread(x)
    high = every.amax(0) + moved + 0.1 * spread(x)
    time = time.repeat(3)
    values = sets.target(every, time).nan_to_num(math.inf)
    least, rows = values.topk(64, largest=False)
    y, time, size = every[rows], time[rows], torch.full_like(least, 0.1)[:, None]
    for _ in range(_DESCENTS):
        if least.min() <= 0:
            return
        slope = differentiate(lambda z: sets.target(z, time), y)[1].nan_to_num() * (high - low)
        heading = slope / (length(slope)[:, None] + 1e-300)
        trial = (y - size * (high - low) * heading).clamp(low, high)
        is_better = (value := sets.target(trial, time)) < least
        y = trial.where(is_better[:, None], y)
        least = value.where(is_better, least)
        size = (size * torch.where(is_better, 1.2, 0.9)[:, None]).clamp(max=1)
    raise InputError(
        "target: is nowhere negative within reach of the region; the least value found is "
        f"{float(least.min()):.3g}. It must be negative inside the set, as norm(x - centre) - "
        "radius is. If it is so further away, give a longer horizon or another region."
    )
