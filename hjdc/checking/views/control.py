"""A control problem in closed loop: the learned law beside the optimum and beside LQR."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from hjdc.base.words import percent
from hjdc.checking.finding import Finding
from hjdc.checking.norms import plain
from hjdc.checking.scorer import Scorer
from hjdc.checking.views.cuts import View
from hjdc.functions import differentiate, linearise
from hjdc.ode import Leg, spread
from hjdc.paths import Rollout, simulate
from hjdc.problem import Problem, System

CLOSED_LOOP_STARTS, SHOWN_STEPS = 64, 200
_STEPS_PER_WINDOW = 12  # at least, or over a long horizon the cost would show the error of RK4


class ClosedLoopCosts(Finding):
    """By how much each law's mean cost exceeds the mean `optimum`, as a fraction of its size."""

    def __init__(self, optimum: Tensor, laws: dict[str, Rollout]) -> None:
        self.optimum, self.laws = optimum, laws
        known = optimum.isfinite()
        self.excess = {
            name: float((law.cost - optimum)[known].mean() / optimum[known].abs().mean())
            for name, law in laws.items()
            if optimum[known].any()
        }

    def numbers(self) -> dict[str, Any]:
        keys = {"learned": "closed_loop_excess", "LQR": "lqr_excess"}
        return {key: self.excess[name] for name, key in keys.items() if name in self.excess}

    def summary(self) -> Iterator[str]:
        if (excess := self.excess.get("learned")) is not None:
            side = "above" if excess >= 0 else "from"  # below only by the error of integration
            yield f"The closed-loop cost is {percent(abs(excess))} {side} the optimum."

    def view(self) -> View:
        laws = {name: as_arrays(law) for name, law in self.laws.items()}
        return {"optimum": plain(self.optimum), "laws": laws}


def as_arrays(rollout: Rollout) -> View:
    return {name: plain(tensor) for name, tensor in vars(rollout).items()}


def rests_at_origin(system: System, x: Tensor) -> bool:
    """Then LQR is a rival. The points x set the scale."""
    drift = system.dynamics.drift
    return not system.takes_time and bool(drift(0 * x[:1]).norm() <= 1e-9 * drift(x).norm())


def simulated_laws(scorer: Scorer, x: Tensor) -> dict[str, Rollout]:
    """In equal steps."""
    problem, system = scorer.problem, scorer.problem.system
    steps = max(SHOWN_STEPS, _STEPS_PER_WINDOW * len(scorer.field.windows))
    y, _, t = problem.probe
    rates = problem.replay("The dynamics", system.rates, y, system.inputs(*problem.probe), t)

    def rollout(law: Callable[[Tensor, Tensor], Tensor]) -> Rollout:
        def guarded(y: Tensor, time: Tensor) -> Tensor:
            """One path that escapes must not stop the rest."""
            return law(y.nan_to_num(0, 0, 0), time.clamp(max=problem.T))

        return simulate(functools.partial(rates, (0, 1)), problem, guarded, x, steps)

    laws = {"learned": rollout(scorer.law.inputs)}
    if rests_at_origin(system, x) and not system.cost.has_free_controls:
        S = linearised_hessian(problem, x)
        laws["LQR"] = rollout(lambda y, time: system.inputs(0 * y, y @ S, time))
    return laws


def linearised_hessian(problem: Problem, x: Tensor) -> Tensor:
    """∇²u(T) of the problem linearised at the origin. The points x set the scale."""
    dynamics, cost = problem.system.dynamics, problem.system.cost
    origin, steps = 0 * x[:1], 1e-4 * spread(x)
    A, B = linearise(dynamics.drift, origin, steps), dynamics.matrix(origin)
    Q = linearise(lambda y: differentiate(cost.q, y)[1], origin, steps)
    terminal = linearise(lambda y: problem.initial(y)[1], origin, steps)
    gain = B @ torch.linalg.solve(cost.R.to(B), B.mT)
    return Leg.of((A, gain, Q), x.new_tensor([problem.T])).before(terminal)[0][0]
