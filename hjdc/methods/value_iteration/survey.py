"""How fast a system moves, which sets the windows and the steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import MOST_DENSE
from hjdc.functions import differentiate, linearise
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.ode import length

_POWERS = 12  # iterations, for a spectral radius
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
