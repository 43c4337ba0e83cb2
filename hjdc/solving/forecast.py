"""Telling the user the plan, and how long it will take. The clock decides nothing else."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from hjdc.analysis import Prepared
from hjdc.base import progress
from hjdc.base.progress import duration
from hjdc.base.workers import thread_count
from hjdc.model.networks import compiled
from hjdc.ode import State
from hjdc.problem import Problem
from hjdc.solving.plan import Plan
from hjdc.solving.sizing import step_cost
from hjdc.solving.tuning import KINK_COST

log = logging.getLogger(__name__)

_LONG_RUN = 600  # seconds: a plan that takes longer says so first
_FUSED_SHARE = 0.45  # of the time of a step in torch
_LEAST_CHECK = 3  # seconds, with the figures
_CHECK_SHARE = 0.15  # of the rest of a solve, unless the method knows better


class Cost(NamedTuple):
    """In seconds."""

    labels: float
    training: float  # of the first round
    check: float | None = None

    @property
    def afterwards(self) -> float:
        return _LEAST_CHECK + (self.check or _CHECK_SHARE * (self.labels + self.training))


def announce(problem: Problem, plan: Plan, cost: Cost) -> None:
    total = cost.labels + cost.training + cost.afterwards
    more = ", and more for further rounds" if plan.rounds.most > 1 and not plan.is_exact else ""
    lines = plan.lines | problem.system.understood() | {"time": f"roughly {duration(total)}{more}"}
    log.info("Plan\n%s", "\n".join(f"  {topic + ':':<10} {line}" for topic, line in lines.items()))
    if total <= _LONG_RUN:
        return
    topic, remedy = "particles", "N, M, integrator.substeps or T, or a looser integrator.tolerance"
    if cost.training > total / 2:
        topic, remedy = "training", "train.effort, train.iterations, train.batch or network.width"
    windows = f" Windows: {plan.lines['windows']}." if plan.windows > 1 else ""
    log.warning(
        f"This run will take roughly {duration(total)}, mostly for the {topic}: "
        f"{plan.lines[topic]}.{windows} For a quicker one, try a smaller {remedy}."
    )


def expected_work(steps: int, cost: Cost) -> progress.Work:
    return progress.expect(steps, cost.labels + cost.training, cost.afterwards)


def timed(function: Callable[[], torch.Tensor]) -> float:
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
    return timed(lambda: rows @ rows[:128]) / (1024 * 128 * 128) / min(thread_count(), 4)


def training_seconds(plan: Plan, runs: float, stack: int = 1, batch: int = 0) -> float:
    """For so many runs of the planned steps, each on a stack of windows."""
    shape, training = plan.network, plan.training
    if plan.is_exact and training.tolerance:
        return 0.0
    cost = step_cost(shape.width, shape.depth, (batch or training.batch) * shape.terms, stack)
    if training.compiles and compiled.covers(shape.activation, plan.device, plan.dtype):
        cost *= _FUSED_SHARE
    if shape.kinks:
        cost *= KINK_COST
    total = runs * training.iterations * cost
    return total * _multiply_add(plan)


def evaluation_seconds(plan: Plan, n: int) -> float:
    """To evaluate the network at n points, which is a fifth of training it on them."""
    shape = plan.network
    return step_cost(shape.width, shape.depth, n * shape.terms, 1) / 5 * _multiply_add(plan)


def integration_seconds(problem: Prepared, plan: Plan, steps: int) -> float:
    """To move N particles over [0, T], from the time for a few and that for the whole probe."""
    integrator, (x, p, t) = plan.integrator, problem.probe

    def one_step(n: int) -> float:
        state = integrator.lift(State(x[:n], p[:n], t[:n]))
        span = torch.full_like(t[:n], problem.T / steps)
        return timed(lambda: integrator.advance(problem.hamiltonian, state, t[:n], span, 2).x) / 2

    few = one_step(8)
    many = one_step(len(x))
    each = max(many - few, 0.1 * many) / len(x) / (thread_count() if problem.is_traced else 1)
    return steps * (few + each * plan.N)
