"""Telling the user the plan, and how long it will take. The clock decides nothing else."""

import logging
import math
import time
from collections.abc import Callable

import torch

from hjdc.analysis.prepared import Prepared
from hjdc.model.networks import compiled
from hjdc.ode.state import State
from hjdc.progress import duration
from hjdc.solving import tuning
from hjdc.solving.methods.cloud.plan import CloudPlan
from hjdc.solving.plan import GamePlan, MarchPlan, Plan, PlayPlan
from hjdc.solving.sizing import step_cost
from hjdc.workers import thread_count

log = logging.getLogger(__name__)

_WINDOW_CALLS = 10_000  # of torch, for a marching window's frame, checks and scoring
_USUAL_TRACE_STEPS = 8
# Paths traced for each point of a march, and so evaluations of the earlier window.
_TRACES = {"mean": 4, "viscosity": (tuning.GUESSES + 4) * tuning.DESCENT_STEPS // 3}
_LOOKS = 600  # at ψ, in a usual play and its adjoint
_GAME_CHECK = 50_000  # plays, with those of the certificate
_FUSED_SHARE = 0.55  # of the time of a step in torch


def announce(problem: Prepared, plan: Plan) -> None:
    seconds = {"particles": _particles(problem, plan), "training": _training(plan)}
    more = ", and more for further rounds" if plan.rounds.most > 1 and not plan.is_exact else ""
    lines = plan.lines | {"time": f"roughly {duration(max(1.0, sum(seconds.values())))}{more}"}
    log.info("Plan\n%s", "\n".join(f"  {topic + ':':<11}{line}" for topic, line in lines.items()))
    if sum(seconds.values()) > tuning.LONG_RUN:
        topic = max(seconds, key=seconds.__getitem__)
        remedies = {
            "particles": "a smaller N, M or integrator.substeps, or a looser integrator.tolerance",
            "training": "a smaller train.effort, train.iterations, train.batch or network.width",
        }
        windows = f" Windows: {plan.lines['windows']}." if plan.windows > 1 else ""
        shorter = ", or a shorter T" if isinstance(plan, MarchPlan) else ""
        log.warning(
            "This run will take roughly %s, mostly for the %s: %s.%s For a quicker one, try %s.",
            duration(sum(seconds.values())),
            topic,
            plan.lines[topic],
            windows,
            remedies[topic] + shorter,
        )


def _seconds(function: Callable[[], torch.Tensor]) -> float:
    """The better of two calls. Reading a number makes a GPU finish."""
    times = []
    for _ in range(2):
        started = time.perf_counter()
        float(function().flatten()[0])
        times.append(time.perf_counter() - started)
    return min(times)


def _multiply_add(plan: Plan) -> float:
    """The seconds for one, in matrix products of a network's size on all threads."""
    rows = torch.ones(1024, 128, device=plan.device, dtype=plan.dtype)
    return _seconds(lambda: rows @ rows[:128]) / (1024 * 128 * 128) / min(thread_count(), 4)


def _training(plan: Plan) -> float:
    """Of the first round."""
    shape, training, K = plan.network, plan.training, plan.windows
    if plan.is_exact and training.tolerance:
        return 0.0
    batch, stack, runs = training.batch, 1, K + 1.0
    runs = 1 if isinstance(plan, PlayPlan) else runs
    if isinstance(plan, CloudPlan):
        stack, runs = (K, 1) if plan.together else (1, K)
        if training.batch_of == "trajectories":
            batch = min(batch, plan.N) * plan.M // K
    is_fused = training.compiles and compiled.covers(shape.activation, plan.device, plan.dtype)
    cost = step_cost(shape.width, shape.depth, batch * shape.terms, stack) * (
        _FUSED_SHARE if is_fused else 1
    )
    cost *= tuning.KINK_COST if shape.kinks else 1
    return runs * training.iterations * cost * _multiply_add(plan)


def _looks(plan: Plan, n: int) -> float:
    """The seconds to evaluate the network at n points, which is a fifth of training it on them."""
    shape = plan.network
    return step_cost(shape.width, shape.depth, n * shape.terms, 1) / 5 * _multiply_add(plan)


def _particles(problem: Prepared, plan: Plan) -> float:
    if isinstance(plan, CloudPlan):
        redraws = plan.training.iterations // (plan.training.resample or math.inf)
        steps = plan.M * plan.substeps
        return _step(problem, plan, problem.T / steps) * steps * (1 + redraws)
    if isinstance(plan, PlayPlan):
        plays = sum(max(plan.N * s / plan.shares[-1], tuning.LEAST_PLAYS) for s in plan.shares)
        tries = 1 + plan.sweeps + 2 * (1 + tuning.KICK_SWEEPS) * plan.explores
        looks = int(plays * tries * _LOOKS) * (not plan.is_exact)
        return _looks(plan, looks)
    if isinstance(plan, GamePlan):
        looks = (plan.N * (1 + plan.lookback) + _GAME_CHECK) * plan.steps
        return _looks(plan, looks * plan.windows)
    assert isinstance(plan, MarchPlan)
    usual = 1 if plan.is_straight else _USUAL_TRACE_STEPS * (3 if plan.is_exact else 1)
    steps = sum(min(max(allowed[0], usual), allowed[-1]) for allowed in plan.steps)
    network = _looks(plan, plan.N)
    tracing = _step(problem, plan, problem.T / steps) * steps
    number = problem.probe[2][:1]
    calls = _WINDOW_CALLS * _seconds(lambda: number + number)
    each = calls + (0 if plan.is_exact else _TRACES[plan.solution] * network)
    return _TRACES[plan.solution] * tracing + each * plan.windows


def _step(problem: Prepared, plan: Plan, h: float) -> float:
    """The seconds for one step of N particles, from those for a few and for the whole probe."""
    integrator, (x, p, t) = plan.integrator, problem.probe

    def timed(n: int) -> float:
        state, span = integrator.lift(State(x[:n], p[:n], t[:n])), torch.full_like(t[:n], h)
        return (
            _seconds(lambda: integrator.advance(problem.hamiltonian, state, t[:n], span, 2).x) / 2
        )

    few, many = timed(8), timed(len(x))
    each = max(many - few, 0.1 * many) / len(x) / (thread_count() if problem.is_traced else 1)
    return few + each * plan.N
