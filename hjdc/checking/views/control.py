"""A control problem in closed loop: the learned law beside the optimum and beside LQR."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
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


class Excess(Finding):
    """A closed loop's costs (n,) above the `optimum`, as a share of the optimum's mean size."""

    metrics: ClassVar[tuple[str, ...]] = ("closed_loop_excess", "worst_closed_loop_excess")

    def __init__(self, cost: np.ndarray, optimum: np.ndarray) -> None:
        known = np.isfinite(optimum)
        self.cost, self.least = np.where(np.isnan(cost), np.inf, cost)[known], optimum[known]
        if known.any():
            excess = (self.cost - self.least) / (np.abs(self.least).mean() or 1)
            self.closed_loop_excess = float(excess.mean())
            self.worst_closed_loop_excess = float(excess.max())

    def sentences(self) -> Iterator[str]:
        if not np.isfinite(self.cost).all():
            yield "The closed loop blows up, or does not settle, from some starts."
        elif len(self.cost):
            excess, worst = self.closed_loop_excess, (self.cost - self.least).argmax()
            side = "above" if excess >= 0 else "from"  # below only by the error of integration
            yield (
                f"The closed loop's mean cost is {percent(abs(excess))} {side} the optimum, and "
                f"the worst of {len(self.cost)} costs {self.cost[worst]:.5g} in place of "
                f"{self.least[worst]:.5g}."
            )


class ClosedLoopCosts(Excess):
    """Of the learned law, and perhaps of LQR beside it."""

    def __init__(self, optimum: Tensor, laws: dict[str, Rollout]) -> None:
        super().__init__(plain(laws["learned"].cost), plain(optimum))
        self.optimum, self.laws = optimum, laws

    def numbers(self) -> dict[str, Any]:
        if "LQR" not in self.laws or not len(self.cost):
            return super().numbers()
        rival = Excess(plain(self.laws["LQR"].cost), plain(self.optimum))
        return super().numbers() | {"lqr_excess": rival.closed_loop_excess}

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
