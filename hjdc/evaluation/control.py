"""A control problem in closed loop: the learned law beside the optimum and beside LQR."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.evaluation.judge import Judge, plain
from hjdc.evaluation.known import linearise, riccati
from hjdc.flow.closed_loop import simulate
from hjdc.flow.state import spread
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.hamiltonian import differentiate
from hjdc.problem.problem import Problem

_STARTS, _STEPS = 64, 200
Law = Callable[[Tensor, Tensor], Tensor]


def closed_loop(judge: Judge, H: ControlHamiltonian) -> dict[str, Any]:
    """Paths and costs from fresh states at physical time 0, by the name of the law."""
    problem, T = judge.problem, judge.problem.T
    x = judge.points(_STARTS, T)
    laws: dict[str, Law] = {"learned": lambda y, time: judge.solution.control(y, time[0])}
    if (answer := judge.closed_form) is not None:
        laws["optimal"] = lambda y, time: H.control(y, answer(y, max(T - float(time), 0.0))[1])
    elif H.f(0 * x[:1]).norm() <= 1e-9 * H.f(x).norm():  # the origin is an equilibrium
        S = linearised_hessian(problem, H, x)
        laws["LQR"] = lambda y, time: H.control(0 * y, y @ S)
    view: dict[str, Any] = {"optimum": plain(judge.truth(x, T)[0]), "laws": {}}
    for name, law in laws.items():

        def guarded(y: Tensor, time: Tensor, law: Law = law) -> Tensor:
            return law(y.nan_to_num(0, 0, 0), time)  # one path that escapes must not stop the rest

        results = map(plain, simulate(H, problem.g, guarded, x, T, _STEPS))
        view["laws"][name] = dict(
            zip(("times", "states", "controls", "cost"), results, strict=True)
        )
    return view


def excess_costs(view: dict[str, Any]) -> dict[str, float]:
    """By how much a law's mean cost exceeds the mean optimum, as a fraction of it."""
    known = view["optimum"] > 0
    names = {"learned": "closed_loop_excess", "LQR": "lqr_excess"}
    return {
        names[name]: float(law["cost"][known].mean() / view["optimum"][known].mean() - 1)
        for name, law in view["laws"].items()
        if name in names and known.any()
    }


def linearised_hessian(problem: Problem, H: ControlHamiltonian, x: Tensor) -> Tensor:
    """∇²u(T) of the problem linearised at the origin. The points x set the scale."""
    origin, steps = 0 * x[:1], 1e-4 * spread(x)
    A, B = linearise(H.f, origin, steps), H.B(origin)[0]
    Q = linearise(lambda y: differentiate(H.q, y)[1], origin, steps)
    terminal = linearise(lambda y: problem.initial(y)[1], origin, steps)
    gain = B @ torch.linalg.solve(H.R.to(B), B.T)
    generator = torch.cat([torch.cat([-A, gain], 1), torch.cat([Q, A.T], 1)])
    return riccati(generator.nan_to_num(0, 0, 0), terminal, problem.T)
