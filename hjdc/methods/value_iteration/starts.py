"""Where the rollouts of a window start."""

import math

import torch
from torch import Tensor

from hjdc.base.streams import stream
from hjdc.methods.value_iteration import tuning
from hjdc.methods.value_iteration.plan import ValuePlan
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.ode import Fitted, spread
from hjdc.problem import Problem
from hjdc.solving import FARTHEST_UPSTREAM, UPSTREAM_SHARE, Starts


def window_starts(
    simulator: Simulator, plan: ValuePlan, policy: Fitted, k: int, n: int, seed: int
) -> tuple[Tensor, Tensor]:
    """n points and times for window k."""
    problem = simulator.problem
    x, t = _in_and_around(simulator, plan, k, n * (tuning.POOL if problem.sets else 1), seed)
    rows = _near_zero(simulator, plan, policy, x, t, n, seed) if problem.sets else slice(None)
    return _along_the_policy(simulator, plan, policy, x[rows], t[rows], seed), t[rows]


def _in_and_around(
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
    return _replaced(problem, x, rows, moved), t


def _along_the_policy(
    simulator: Simulator, plan: ValuePlan, policy: Fitted, x: Tensor, t: Tensor, seed: int
) -> Tensor:
    """Some of the starts, moved to where the policy so far takes paths that start earlier.

    In many dimensions no other start comes near those places, such as the middle of a target.
    """
    generator, problem = torch.Generator().manual_seed(stream(seed, "ages")), simulator.problem
    rows = (torch.rand(len(x), generator=generator) < tuning.FOLLOWING).nonzero()[:, 0].to(x.device)
    if not len(rows):
        return x
    end = t[rows]
    earlier = end + (problem.T - end) * torch.rand(len(rows), generator=generator).to(x)
    windows = float((earlier - end).max()) / plan.edges[1]
    steps = math.ceil(windows * plan.steps / tuning.RANDOM_STEP) + 1

    def ends(part: slice) -> tuple[Tensor]:
        path = simulator.rollout(policy, x[rows[part]], earlier[part], end[part], steps)
        return (path.states[-1],)

    return _replaced(problem, x, rows, simulator.in_batches(ends, len(rows), steps)[0])


def beside_misses(
    simulator: Simulator, x: Tensor, t: Tensor, misses: Tensor, n: int, seed: int
) -> tuple[Tensor, Tensor]:
    """n further starts, drawn near these in proportion to the amounts by which ψ missed them.

    So what a deviation has found at one point is sought at its neighbours too.
    """
    generator = torch.Generator().manual_seed(stream(seed, "misses"))
    chances = misses.nan_to_num(0, 0, 0).cpu()
    chances = chances.clamp(max=tuning.MOST_MISS * chances.mean()) + 1e-300
    rows = chances.multinomial(n, replacement=True, generator=generator).to(x.device)
    spacing = min(tuning.NEIGHBOURS * len(x) ** (-1 / x.shape[1]), tuning.FARTHEST_NEIGHBOUR)
    noise = torch.randn(n, x.shape[1], generator=generator).to(x)
    return x[rows] + spacing * simulator.width * noise, t[rows]


def _replaced(problem: Problem, x: Tensor, rows: Tensor, moved: Tensor) -> Tensor:
    """x with these rows moved, unless that takes them far away."""
    centre = x.mean(0)
    for index, period in problem.periodic.items():
        low = centre[index] - period / 2
        moved[:, index] = low + (moved[:, index] - low) % period
    is_near = ((moved - centre).abs() < FARTHEST_UPSTREAM * spread(x)).all(-1)
    return x.index_put((rows[is_near],), moved[is_near])


def _near_zero(
    simulator: Simulator, plan: ValuePlan, policy: Fitted, x: Tensor, t: Tensor, n: int, seed: int
) -> Tensor:
    """n of the rows, mostly where ψ is near 0 beside what it has changed from g.

    Only labels near that level bear on the set, and on g or the floor there is nothing to learn.
    """
    (values,) = simulator.in_batches(lambda rows: policy(x[rows], t[rows])[:1], len(x), 0)
    start = simulator.problem.initial(x)[0]
    change = (values - start).abs() + tuning.LEAST_CHANGE * start.std()
    remoteness = values.abs() / change
    if plan.floor is not None:
        remoteness = remoteness.where(values > plan.floor, math.inf)
    ranks = remoteness.argsort(stable=True).argsort().cpu() / len(x)
    chances = tuning.NEAR_ZERO + (-ranks / tuning.NEAR_ZERO).exp()
    generator = torch.Generator().manual_seed(stream(seed, "near zero"))
    return chances.multinomial(n, generator=generator)[torch.randperm(n, generator=generator)]
