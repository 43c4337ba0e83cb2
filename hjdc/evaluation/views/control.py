"""A control problem in closed loop: the learned law beside the optimum and beside LQR."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.autodiff import Replay, differentiate, linearise
from hjdc.evaluation.known import Riccati
from hjdc.evaluation.scorer import Scorer, plain
from hjdc.ode import spread
from hjdc.pointwise import simulate
from hjdc.problem import ControlHamiltonian, Problem

_STARTS, _STEPS, _FAN_PATHS = 64, 200, 400
_STEPS_PER_WINDOW = 12  # at least, or over a long horizon the cost would show the error of RK4
_ROUGH = (3e-4, 600)  # the tolerance and the most steps of a rollout: five digits of its cost
Law = Callable[[Tensor, Tensor], Tensor]


def closed_loop(scorer: Scorer, H: ControlHamiltonian) -> dict[str, Any]:
    """Paths and costs from fresh states at physical time 0, by the name of the law."""
    problem, T = scorer.problem, scorer.problem.T
    x = scorer.points(_STARTS, 0.0 if problem.infinite_horizon else T)
    view: dict[str, Any] = {"optimum": plain(scorer.truths({T: x})[T][0])}
    laws = _adaptive(scorer, H, x) if scorer.field.may_be_stiff else _simulated(scorer, H, x)
    names = ("times", "states", "controls", "cost")
    return view | {
        "laws": {k: dict(zip(names, map(plain, v), strict=True)) for k, v in laws.items()}
    }


def fan(scorer: Scorer) -> dict[str, Any]:
    """Many sample paths from one start in the region."""
    problem = scorer.problem
    x = scorer.points(1, problem.T).expand(_FAN_PATHS, -1)
    shown = 2 * problem.T if problem.infinite_horizon else None
    paths = scorer.solution.rollout(plain(x), _STEPS // 2, shown)
    count = None if problem.system.input_sizes else 0  # the inputs of a plain H are no controls
    return {"times": paths.times, "states": paths.states, "controls": paths.controls[..., :count]}


def _has_lqr(H: ControlHamiltonian, x: Tensor) -> bool:
    """Whether the origin is an equilibrium."""
    return not H.takes_time and bool(H.f(0 * x[:1]).norm() <= 1e-9 * H.f(x).norm())


def _adaptive(scorer: Scorer, H: ControlHamiltonian, x: Tensor) -> dict[str, tuple[Tensor, ...]]:
    frame, fits = scorer.field.frame, dict[str, Any](learned=scorer.field)
    if _has_lqr(H, x) and not frame.rest.any():
        fits["LQR"] = lambda y, t: frame.bare(y, t.new_tensor([frame.end]))
    loops = {name: scorer.field.closed_loop(scorer.problem, fit) for name, fit in fits.items()}
    shown = scorer.problem.T * (1 + scorer.problem.infinite_horizon)
    return {name: loop.sampled(x, _STEPS, shown, *_ROUGH) for name, loop in loops.items()}


def _simulated(scorer: Scorer, H: ControlHamiltonian, x: Tensor) -> dict[str, tuple[Tensor, ...]]:
    problem, T = scorer.problem, scorer.problem.T
    steps = max(_STEPS, _STEPS_PER_WINDOW * len(scorer.field.windows))

    def following(u: Callable[[Tensor, float], tuple[Tensor, ...]]) -> Law:
        return lambda y, time: H.inputs(y, u(y, max(T - float(time), 0.0))[1], time)

    laws = {"learned": following(scorer.fitted)}
    if (answer := scorer.closed_form) is not None:
        laws["optimal"] = following(answer)
    elif _has_lqr(H, x) and not H.has_free_controls:
        S = linearised_hessian(problem, H, x)
        laws["LQR"] = lambda y, time: H.inputs(0 * y, y @ S, time)
    rates = Replay("f", H.rates, problem.probe[0], H.inputs(*problem.probe), problem.probe[2])
    rates.compile()
    results: dict[str, tuple[Tensor, ...]] = {}
    for name, law in laws.items():

        def guarded(y: Tensor, time: Tensor, law: Law = law) -> Tensor:
            return law(y.nan_to_num(0, 0, 0), time)  # one path that escapes must not stop the rest

        results[name] = simulate(functools.partial(rates, (0, 1)), problem, guarded, x, steps)
    return results


def excess_costs(view: dict[str, Any]) -> dict[str, float]:
    """By how much a law's mean cost exceeds the mean optimum, as a fraction of its size."""
    known = np.isfinite(view["optimum"])
    optimum = view["optimum"][known]
    names = {"learned": "closed_loop_excess", "LQR": "lqr_excess"}
    return {
        names[name]: float((law["cost"][known] - optimum).mean() / abs(optimum).mean())
        for name, law in view["laws"].items()
        if name in names and optimum.any()
    }


def linearised_hessian(problem: Problem, H: ControlHamiltonian, x: Tensor) -> Tensor:
    """∇²u(T) of the problem linearised at the origin. The points x set the scale."""
    origin = 0 * x[:1]
    steps = 1e-4 * spread(x)
    A = linearise(H.f, origin, steps)[0]
    B = H.B.matrix(origin)[0]
    Q = linearise(lambda y: differentiate(H.q, y)[1], origin, steps)[0]
    terminal = linearise(lambda y: problem.initial(y)[1], origin, steps)[0]
    gain = B @ torch.linalg.solve(H.R.to(B), B.T)
    generator = torch.cat([torch.cat([-A, gain], 1), torch.cat([Q, A.T], 1)])
    return Riccati(generator.nan_to_num(0, 0, 0), terminal, problem.T)(problem.T)
