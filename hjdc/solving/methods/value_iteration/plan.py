"""The survey of a reach problem, and its plan."""

import math
from typing import NamedTuple

import torch

from hjdc.autodiff.derivatives import differentiate
from hjdc.errors import InputError
from hjdc.ode.state import length, spread
from hjdc.pointwise.rollout import Simulator
from hjdc.solving import tuning
from hjdc.solving.locality import find_locality
from hjdc.solving.plan import GamePlan, as_asked
from hjdc.solving.settings import Settings
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training

_POWERS, _DESCENTS = 12, 200  # iterations: for a spectral radius, and towards the target


class Rates(NamedTuple):
    """Per unit of time."""

    steering: float  # widths of the region by which one input moves the state
    passing: float  # spreads by which the target's and the obstacle's functions usually change
    fastest: float  # the same, at the fastest points
    stiffness: float


def _rates(simulator: Simulator) -> Rates:
    problem, game, (_, p, time) = simulator.problem, simulator.game, simulator.problem.probe
    x = problem.density.draw(len(p), seed=0).to(p)
    width, inputs = simulator.width, game.inputs(x, p, time)
    matrix = torch.cat([channel.matrix(x[:64], time[:64]) for channel in game.channels], -1)
    steering = length(matrix.mT / width) * game.limits.to(x).diff(dim=0) / 2
    # A quick actuator that settles within two widths overshoots nothing, however it is switched.
    b = matrix.mT.flatten(0, 1)
    y, held, when = (v[:64].repeat_interleave(inputs.shape[1], 0) for v in (x, inputs, time))
    damping = -(simulator.pull(y, held, b / width**2, when) * b).sum(-1) / length(b / width) ** 2
    steering = steering * (2 * damping.view_as(steering) < steering)
    velocity, changes = simulator.velocity(x, inputs, time), []
    for part in game.sets.parts:
        value, slope, rate = differentiate(part, x, time)
        changes.append(((slope * velocity).sum(-1) + rate).abs() / (value.std() + 1e-300))
    passing, growth = torch.stack(changes).nan_to_num(0, 0, 0).amax(0), []
    for _ in range(_POWERS):
        p = simulator.pull(x, inputs, p / (length(p * width)[:, None] + 1e-300), time)
        growth.append(length(p * width).nan_to_num(0, 0, 0).log())
    return Rates(
        float(steering.nan_to_num(0, 0, 0).amax(1).quantile(0.9)),
        float(passing.median()),
        float(passing.quantile(0.95)),
        float(torch.stack(growth[_POWERS // 2 :]).mean(0).exp().quantile(0.98)),
    )


def _require_a_target(simulator: Simulator, steps: int) -> None:
    """Samples miss a small target, so the best of them descend, well beyond where paths go."""
    problem, sets = simulator.problem, simulator.game.sets
    x = problem.density.draw(1024, seed=0).to(problem.device)
    time = problem.T * torch.linspace(0, 1, len(x)).to(x).clamp(min=not sets.tube)
    t = torch.full_like(time, problem.T)
    greedy = simulator.play(lambda y, _: problem.initial(y), x, t, t - time, steps).states[-1]
    ends = torch.cat([greedy, simulator.roamed(x, t, t - time, steps, 0)])
    ends = ends.where(ends.isfinite(), x.repeat(2, 1))
    moved, every = (ends - x.repeat(2, 1)).abs().amax(0), torch.cat([x, ends])
    low, high = every.amin(0) - moved - 0.1 * spread(x), every.amax(0) + moved + 0.1 * spread(x)
    values = sets.target(every, time := time.repeat(3)).nan_to_num(math.inf)
    least, rows = values.topk(64, largest=False)
    y, time, size = every[rows], time[rows], torch.full_like(least, 0.1)[:, None]
    for _ in range(_DESCENTS):
        if least.min() <= 0:
            return
        slope = differentiate(lambda z: sets.target(z, time), y)[1].nan_to_num() * (high - low)
        heading = slope / (length(slope)[:, None] + 1e-300)
        trial = (y - size * (high - low) * heading).clamp(low, high)
        is_better = (value := sets.target(trial, time)) < least
        y, least = trial.where(is_better[:, None], y), value.where(is_better, least)
        size = (size * torch.where(is_better, 1.2, 0.9)[:, None]).clamp(max=1)
    raise InputError(
        "target: is nowhere negative within reach of the region; the least value found is "
        f"{float(least.min()):.3g}. It must be negative inside the set, as norm(x - centre) - "
        "radius is. If it is so further away, give a longer horizon or another region."
    )


def plan_game(settings: Settings, simulator: Simulator) -> GamePlan:
    problem, sets, rates, T = (
        simulator.problem,
        simulator.game.sets,
        _rates(simulator),
        simulator.problem.T,
    )
    care = tuning.OBSTACLE_PACE if sets.obstacle else 1
    pace = care * max(rates.steering, rates.passing)
    wanted = min(math.ceil(T * pace / tuning.GAME_GROWTH), tuning.MOST_GAME_WINDOWS)
    K = settings.partition.windows or min(max(wanted, tuning.LEAST_GAME_WINDOWS), settings.M or 99)
    needs = {
        "the inputs steer quickly": rates.steering / tuning.STEERING_STEP,
        "the dynamics are stiff": rates.stiffness / tuning.STIFF_STEP,
        "paths pass the sets quickly": rates.fastest / tuning.PASSING_STEP * sets.counts_always,
    }
    cause = max(needs, key=needs.__getitem__)
    total = settings.M or max(T * needs[cause], care * tuning.LEAST_GAME_STEPS)
    if total > tuning.MOST_GAME_STEPS and not settings.M:
        raise InputError(
            f"horizon: a play would need {total:.3g} steps, since {cause}, and the run would take "
            "hours. Try a shorter horizon, a smaller region or a model without its fastest "
            "parts; or set M, the number of steps, to go on."
        )
    steps = math.ceil(total / K) * (settings.integrator.substeps or 1)
    _require_a_target(simulator, max(math.ceil(T * rates.stiffness / tuning.STIFF_STEP), 32))
    directions = max(int(problem.matters.sum()), tuning.KINK_DIRECTIONS)
    locality = find_locality(problem, settings).given(directions, settings)
    work = tuning.GAME_WORK * (K + 1) * max(1, directions / tuning.KINK_DIRECTIONS) ** 0.5
    work *= tuning.OBSTACLE_WORK if sets.obstacle else 1
    work = tuning.LOCAL_GAME_WORK if locality.graph else min(work, tuning.MOST_GAME_WORK)
    shape, training = size_training(settings, directions, locality, 1, work, K + 1, has_kinks=True)
    spare = round(tuning.MARCH_SPARE_WORK * (K + 1) * training.iterations)
    # Labels of the gradient chatter, so its held-out error tells only whether terms must widen.
    most, effort = tuning.ROUNDS if locality.graph else 1, settings.train.effort
    rounds = size_rounds(settings, tuning.GAME_GOAL, shape, directions, most, spare, False)
    points = tuning.GAME_POINTS * min(effort, tuning.MOST_EFFORT_ON_POINTS) * work / (K + 1)
    points *= min(1, tuning.USUAL_GAME_STEPS / steps) ** 0.5 / tuning.GAME_WORK
    points = min(points, most_points(shape, effort, tuning.PLAYED_SHARE))
    N = settings.N or max(int(points), tuning.LEAST_WINDOW_POINTS)
    why = f"since the inputs move the state, or paths pass the sets, at a rate of {pace:.2g}"
    lines = {
        "method": "both sides play the policy, window after window, since this is a reach problem",
        "windows": f"{K}, {'as asked' if settings.partition.windows else why}",
        "particles": f"N={N} plays of {steps} steps in each window, after a rough round of fewer",
        **describe_training(shape, training, rounds, directions, locality, False),
    }
    return GamePlan(
        **as_asked(settings.seeking("viscosity")),
        edges=tuple(T * (k / K) for k in range(K + 1)),
        N=N,
        scheme="rk4",
        is_exact=False,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=(),
        shares=tuning.GAME_SHARES,
        steps=steps,
        lookback=0 if sets.obstacle else K if locality.graph else tuning.LOOKBACK,
    )
