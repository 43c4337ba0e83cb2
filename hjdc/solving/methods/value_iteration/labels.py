"""Where rollouts start, and the deviations that keep their labels from just confirming the policy.

Where two ways are nearly as good, u has a kink, which moves with time. A rollout keeps to the way
of the side of the kink that it starts on, so by itself it would never move that kink. So each side
also tries the inputs that the policy asks for nearby.
"""

import functools
import math

import torch
from torch import Tensor

from hjdc.ode import Fitted, spread
from hjdc.pointwise import Side, Simulator, Trajectory
from hjdc.solving import FARTHEST_UPSTREAM, UPSTREAM_SHARE, Starts
from hjdc.solving.methods.value_iteration import tuning
from hjdc.solving.methods.value_iteration.plan import ValuePlan
from hjdc.streams import stream

_PAIRS, _REACH = 2, 0.25  # of nearby points, and their usual distance in widths
_GAIN = 5e-3  # of the outcomes' spread: less may be the error of the fit that a rollout ends on


def window_starts(
    simulator: Simulator, plan: ValuePlan, k: int, n: int, seed: int
) -> tuple[Tensor, Tensor]:
    """In the region, and where paths that start there earlier can have gone by window k."""
    problem, (start, end) = simulator.problem, plan.edges[k : k + 2]
    starts = Starts(problem, n, seed)
    t = start + (end - start) * starts.phases()
    x = starts.points(t)
    age = starts.uniform() / UPSTREAM_SHARE
    rows = (age < 1).nonzero()[:, 0]
    earlier = t[rows] + (problem.T - t[rows]) * age[rows].sqrt()
    steps = math.ceil(plan.steps * (plan.windows - k) / tuning.RANDOM_STEP)
    moved = simulator.random_ends(x[rows], earlier, t[rows], steps, seed)
    centre = x.mean(0)
    for index, period in problem.periodic.items():
        low = centre[index] - period / 2
        moved[:, index] = low + (moved[:, index] - low) % period
    is_near = ((moved - centre).abs() < FARTHEST_UPSTREAM * spread(x)).all(-1)
    x[rows[is_near]] = moved[is_near]
    return x, t


def near_zero(
    simulator: Simulator, policy: Fitted, x: Tensor, t: Tensor, n: int, seed: int
) -> Tensor:
    """n of the rows, mostly where ψ is near 0: only labels near that level bear on the set."""
    (values,) = simulator.in_batches(lambda rows: policy(x[rows], t[rows])[:1], len(x), 0)
    ranks = values.abs().argsort().argsort().cpu() / len(x)
    chances = tuning.NEAR_ZERO + (-ranks / tuning.NEAR_ZERO).exp()
    generator = torch.Generator().manual_seed(stream(seed, "near zero"))
    return chances.multinomial(n, generator=generator)[torch.randperm(n, generator=generator)]


def with_deviations(
    simulator: Simulator,
    policy: Fitted,
    path: Trajectory,
    ending: Fitted | None,
    window_steps: int,
    seed: int,
) -> Trajectory:
    """Replaces each path by one that does better by holding other inputs at first."""
    x = path.states[0].clone()
    time = path.times[0]
    own = path.inputs[0].clone()
    t = simulator.problem.T - time
    end = simulator.problem.T - path.times[-1]
    generator = torch.Generator().manual_seed(seed)
    other, differs = _nearby_inputs(simulator, policy, path, generator)
    hold = torch.full_like(own[:, :1], math.ceil(window_steps * tuning.DEVIATION_HOLD))
    if not simulator.sets:
        # g may have a second well, which no nearby point knows of: unlike a set's distance, it
        # need not slope towards it. So the other paths try a random corner, for a random time.
        draws = torch.rand(len(x), 1 + own.shape[1], generator=generator).to(x)
        is_idle = ~differs.any(-1, keepdim=True)
        other = (
            simulator.limits[1].where(draws[:, 1:] < 0.5, simulator.limits[0]).where(is_idle, other)
        )
        hold = (len(path.inputs) * 1.5 * draws[:, :1]).where(is_idle, hold)
        differs = differs | is_idle

    def override(rows: Tensor, side: Side, i: int, _: Tensor, asked: Tensor) -> Tensor:
        return other[rows].where(side.inputs & (i < hold[rows]), asked)

    value = simulator.outcome(path, ending)
    best_gain = torch.full_like(value, _GAIN * float(value.nan_to_num(0, 0, 0).std()))
    for side in simulator.sides:
        if len(rows := (differs & side.inputs).any(-1).nonzero()[:, 0]):
            holding = functools.partial(override, rows, side)
            tried = simulator.rollout(
                policy, x[rows], t[rows], end[rows], len(path.inputs), holding
            )
            gain = side.sign * (simulator.outcome(tried, ending) - value[rows])
            wins = gain > best_gain[rows]
            best_gain[rows[wins]] = gain[wins]
            path.put(rows[wins], tried.take(wins))
    return path


def _nearby_inputs(
    simulator: Simulator, policy: Fitted, path: Trajectory, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Inputs (n, m) that the policy asks for near each start, and which differ from the path's."""
    x, time, own = path.states[0], path.times[0], path.inputs[0]
    velocity = simulator.velocity(x, own, time)
    shifts = torch.randn(_PAIRS, *x.shape, generator=generator, dtype=x.dtype).to(x)
    other, differs = own, torch.zeros_like(own, dtype=torch.bool)
    for shift in _REACH * simulator.width * shifts:
        for y in (x + shift, x - shift):
            p = policy(y, simulator.problem.T - time)[1]
            other = other.where(differs, simulator.inputs(x, p, time))
            # Momenta can differ and still steer alike.
            steers_otherwise = (simulator.velocity(x, other, time) != velocity).any(-1, True)
            differs = (other != own) & steers_otherwise
    return other, differs
