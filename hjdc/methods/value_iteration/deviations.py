"""The deviations that keep the labels from just confirming the policy.

Where two ways are nearly as good, u has a kink, which moves with time. A rollout keeps to the way
of the side of the kink that it starts on, so by itself it would never move that kink. So each side
holds some other inputs for a while, and ψ tells which of them is worth a whole rollout.
"""

import functools
import math

import torch
from torch import Tensor

from hjdc.methods.value_iteration import tuning
from hjdc.methods.value_iteration.rollouts.sides import Side
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.ode import Fitted
from hjdc.paths import Trajectory


def with_deviations(
    simulator: Simulator,
    policy: Fitted,
    path: Trajectory,
    ending: Fitted | None,
    hold: int,
    seed: int,
) -> Trajectory:
    """Replaces each path by one that does better by holding other inputs for `hold` steps."""
    x, own = path.states[0].clone(), path.inputs[0].clone()
    t, later, end = simulator.problem.T - path.times[[0, hold, -1]]
    candidates = _candidates(simulator, policy, x, t, seed)
    value = simulator.outcome(path, ending)
    usual = simulator.outcome_at_nodes(path.first(hold), policy)
    best_gain = torch.full_like(value, tuning.DEVIATION_GAIN * float(value.abs().nanmedian()))

    def override(side: Side, held: Tensor, i: int, _: Tensor, asked: Tensor) -> Tensor:
        return held.where(side.inputs, asked) if i < hold else asked

    for side in (side for side in simulator.sides if side.inputs.any()):
        tried = candidates.where(side.inputs, own)
        promises = side.sign * (_held(simulator, policy, tried, x, t, later, hold) - usual)
        is_new = (tried != own).any(-1) & promises.isfinite()
        promise, which = promises.where(is_new, -math.inf).max(0)
        rows = promise.topk(math.ceil(tuning.DEVIATING * len(x))).indices
        holding = functools.partial(override, side, tried[which[rows], rows])
        found = simulator.rollout(policy, x[rows], t[rows], end[rows], len(path.inputs), holding)
        gain = side.sign * (simulator.outcome(found, ending) - value[rows])
        wins = gain > best_gain[rows]
        best_gain[rows[wins]] = gain[wins]
        path.put(rows[wins], found.take(wins))
    return path


def _candidates(simulator: Simulator, policy: Fitted, x: Tensor, t: Tensor, seed: int) -> Tensor:
    """Inputs (K, n, m): those that the policy asks for near each start, and some extreme ones."""
    choices, generator = simulator.choices, torch.Generator().manual_seed(seed)
    shift = (
        tuning.FARTHEST_NEIGHBOUR
        * simulator.width
        * torch.randn(x.shape, generator=generator).to(x)
    )
    costates = (policy(y, t)[1] for y in (x + shift, x - shift))
    nearby = torch.stack([simulator.inputs(x, p, simulator.problem.T - t) for p in costates])
    z = torch.randn(1 + (choices.size > 1), len(x), choices.size, generator=generator).to(x)
    return torch.cat([nearby, choices.corner(z), choices.corner(-z)])


def _held(
    simulator: Simulator,
    policy: Fitted,
    inputs: Tensor,
    x: Tensor,
    t: Tensor,
    later: Tensor,
    steps: int,
) -> Tensor:
    """By ψ, the outcomes (K, n) of holding each of these inputs until `later` is left."""
    held, (x, t, later) = (
        inputs.flatten(0, 1),
        (torch.cat([v] * len(inputs)) for v in (x, t, later)),
    )
    path = simulator.open_loop(lambda _: held, x, t, later, math.ceil(steps / tuning.RANDOM_STEP))
    return simulator.outcome_at_nodes(path, policy).view(len(inputs), -1)
