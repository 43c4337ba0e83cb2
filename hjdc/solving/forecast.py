"""Telling the user the plan, and how long it will take. The clock decides nothing else."""

import logging
import time
from collections.abc import Callable

import torch

from hjdc.fitting import fused
from hjdc.flow.prepared import Prepared
from hjdc.progress import duration
from hjdc.solving import tuning
from hjdc.solving.plan import CloudPlan, MarchPlan, Plan
from hjdc.solving.sizing import step_cost
from hjdc.workers import thread_count

log = logging.getLogger(__name__)

_STEP_BESIDE_H = 2  # a step's own arithmetic takes about as long as its evaluations of H
_USUAL_TRACE_STEPS = 8
# Paths traced for each point of a march, and so evaluations of the earlier window.
_TRACES = {"mean": 4, "viscosity": (tuning.GUESSES + 4) * tuning.DESCENT_STEPS // 3}
_FUSED_SHARE = 0.55  # of the time of a step in torch


def announce(problem: Prepared, plan: Plan) -> None:
    seconds = {"particles": _particles(problem, plan), "training": _training(plan)}
    lines = plan.lines | {"time": f"roughly {duration(max(1.0, sum(seconds.values())))}"}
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
    if isinstance(plan, CloudPlan):
        stack, runs = (K, 1) if plan.together else (1, K)
        if training.batch_of == "trajectories":
            batch = min(batch, plan.N) * plan.M // K
    is_fused = training.compiles and fused.covers(shape.activation, plan.device, plan.dtype)
    cost = step_cost(shape.width, shape.depth, batch, stack) * (_FUSED_SHARE if is_fused else 1)
    cost *= tuning.KINK_COST if shape.kinks else 1
    return runs * training.iterations * cost * _multiply_add(plan)


def _particles(problem: Prepared, plan: Plan) -> float:
    H, n = problem.hamiltonian, 8
    few = _seconds(lambda: H.derivatives(*(v[:n] for v in problem.probe))[1])
    many = _seconds(lambda: H.derivatives(*problem.probe)[1])
    each = max(many - few, 0.1 * many) / len(problem.probe[0])
    each /= thread_count() if problem.is_traced else 1
    step = _STEP_BESIDE_H * plan.integrator.cost * (few + each * plan.N)
    if isinstance(plan, CloudPlan):
        redraws = (
            plan.training.iterations // plan.training.resample if plan.training.resample else 0
        )
        return step * plan.M * plan.substeps * (1 + redraws)
    assert isinstance(plan, MarchPlan)
    usual = 1 if plan.is_straight else _USUAL_TRACE_STEPS
    steps = sum(min(max(allowed[0], usual), allowed[-1]) for allowed in plan.steps)
    # Evaluating a network is a third of training it.
    network = step_cost(plan.network.width, plan.network.depth, plan.N, 1) / 3 * _multiply_add(plan)
    return _TRACES[plan.solution] * (step * steps + network * plan.windows)
