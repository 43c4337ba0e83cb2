"""ψ as a terminal cost lets a short model predictive controller do as well as a long one.

usage: mpc.py [EFFORT]

A pendulum is to be held upright by a weak motor, and must not turn faster than a limit.
"""

import sys

import casadi as ca
import numpy as np

import hjdc

STEP, SHORT, LONG, STEPS = 0.05, 3, 80, 120
TORQUE, SPEED = 6.0, 0.8
STARTS = [[0.9, 0.0], [-0.7, -0.5], [0.5, 0.7], [-0.95, 0.6]]


def solved(effort):
    problem = hjdc.ControlProblem(
        states=["theta", "omega"],
        controls=["torque"],
        dynamics="[omega, 4*sin(theta) + torque]",
        cost="theta**2 + 0.1*omega**2 + 0.05*torque**2",
        limits=(-TORQUE, TORQUE),
        constraint=f"-{SPEED} <= omega <= {SPEED}",
        horizon="inf",
        region=hjdc.Uniform([-1.2, -SPEED], [1.2, SPEED]),
    )
    return hjdc.solve(problem, train={"effort": effort})


def one_step():
    """The next state and the cost on the way, under a torque that is held."""
    x, c = ca.SX.sym("x", 2), ca.SX.sym("c")
    rates = {"ode": ca.vertcat(x[1], 4 * ca.sin(x[0]) + c), "x": x, "u": c}
    rates["quad"] = x[0] ** 2 + 0.1 * x[1] ** 2 + 0.05 * c**2
    integrator = ca.integrator("rk", "rk", rates, 0, STEP, {"number_of_finite_elements": 2})
    x, c = ca.MX.sym("x", 2), ca.MX.sym("c")
    result = integrator(x0=x, u=c)
    return ca.Function("step", [x, c], [result["xf"], result["qf"]])


def controller(step, horizon, terminal_cost):
    opti = ca.Opti()
    x, c, now = opti.variable(2, horizon + 1), opti.variable(1, horizon), opti.parameter(2)
    later, costs = step.map(horizon)(x[:, :-1], c)
    opti.minimize(ca.sum2(costs) + terminal_cost(x[:, -1]))
    opti.subject_to([x[:, 0] == now, ca.vec(x[:, 1:] - later) == 0])
    opti.subject_to([opti.bounded(-TORQUE, c, TORQUE), opti.bounded(-SPEED, x[1, 1:], SPEED)])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return opti.to_function("controller", [now], [c[0]])


def closed_loop_cost(step, law, x):
    total = 0.0
    for _ in range(STEPS):
        x, cost = step(x, law(x))
        total += float(cost)
    return total


def compare(effort=0.3, starts=STARTS):
    """The mean cost of each controller's closed loop."""
    psi, step = solved(effort).to_casadi(), one_step()
    laws = {
        f"{LONG} steps": controller(step, LONG, lambda x: 0),
        f"{SHORT} steps": controller(step, SHORT, lambda x: 0),
        f"{SHORT} steps and ψ": controller(step, SHORT, lambda x: psi(x=x, t=0)["value"]),
    }
    return {
        name: np.mean([closed_loop_cost(step, law, x) for x in starts])
        for name, law in laws.items()
    }


if __name__ == "__main__":
    for name, cost in compare(*map(float, sys.argv[1:])).items():
        print(f"{name}: {cost:.4f}")
