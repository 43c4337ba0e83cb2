"""Parameters that vary, and functions that get them."""

import math
import pickle

import casadi
import numpy as np
import pytest
import torch

import hjdc
from hjdc.problem import problem_from_spec, problem_to_spec

BOX, MASS = hjdc.Uniform(-1, 1, dim=2), hjdc.Uniform(0.5, 2, dim=1)
PARAMETERS = {"mass": MASS, "k": 3, "goal": hjdc.Gaussian([0, 1], 0.1)}


def in_casadi(kind):
    x, c, mass, k = kind.sym("x", 2), kind.sym("c"), kind.sym("mass"), kind.sym("k")
    rates = casadi.vertcat(x[1], (c - k * casadi.sin(x[0])) / mass)
    return casadi.Function("F", [x, c, k, mass], [rates], ["x", "c", "k", "mass"], ["rates"])


FORMS = {
    "formula": {"dynamics": "[x[-1], (c[0] - k*sin(x[0]))/mass]"},
    "pieces": {"f": "[x[d - 1], -k*sin(x[0])/mass]", "B": "unit(1)/mass"},
    "torch": {"dynamics": lambda x, c, mass, k: [x[:, -1], (c[:, 0] - k * x[:, 0].sin()) / mass]},
    "torch pieces": {
        "f": lambda x, k, mass=1.0: [x[:, 1], -k * x[:, 0].sin() / mass],
        "B": lambda x, *, mass: [0, 1 / mass],
    },
    "SX": {"dynamics": in_casadi(casadi.SX)},
    "MX": {"dynamics": in_casadi(casadi.MX)},
}


def family(**parts):
    parts = {"cost": "sum((x - goal)**2) + c@c", "parameters": PARAMETERS, "region": BOX} | parts
    return hjdc.ControlProblem(**parts, controls=1, horizon=1)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gets_its_parameters_and_keeps_them_when_saved(form):
    problem = family(**FORMS[form], terminal_cost=lambda x, goal: (x * goal).sum(-1))
    x = problem.density.draw(50, 0)
    y, v, mass, *goal = x.T
    c, still = x[:, :1] ** 2, 0 * y
    wanted = torch.stack([v, (c[:, 0] - 3 * y.sin()) / mass, still, still, still], 1)
    assert 0.5 < mass.min() < 0.7 and 1.8 < mass.max() < 2
    for own in (
        problem,
        problem_from_spec(problem_to_spec(problem)),
        pickle.loads(pickle.dumps(problem)),
    ):
        own.check()
        velocity, cost = own.system.rates(x, c, still)
        torch.testing.assert_close(velocity, wanted)
        torch.testing.assert_close(cost, (y - goal[0]) ** 2 + (v - goal[1]) ** 2 + c[:, 0] ** 2)
        torch.testing.assert_close(own.g(x), y * goal[0] + v * goal[1])
        assert own.system.has_hamiltonian


def test_a_plain_equation_with_noise_and_samples_is_a_family_too():
    problem = hjdc.Problem(
        lambda x, p, mass: (p * p).sum(-1) / mass,
        "x@x",
        BOX.draw(50, 0),
        1,
        noise="0.1*mass",
        parameters={"mass": MASS},
    )
    x = problem.density.draw(20, 0)
    torch.testing.assert_close(problem.hamiltonian(x, x, x[:, 0]), problem.g(x) / x[:, 2])
    torch.testing.assert_close(
        problem.noise.variances(x, x[:, 0]), x[:, 2:] ** 2 * x.new_tensor([0.01, 0.01, 0])
    )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"limits": [0, "mass"]}, "'mass' is a parameter that varies"),
        ({"discount": "mass"}, "'mass' is a parameter that varies"),
        ({"states": ["mass", "v"]}, "'mass' is also a parameter"),
        ({"parameters": {"time": MASS}}, "this name cannot be used"),
        ({"dynamics": lambda x, c, weight: x}, "write it as dynamics"),
        ({"dynamics": "[x[2], 0]"}, "out of range"),
        ({"sample_time": 0.3}, "whole number of steps"),
        ({"sample_time": 0}, "must be positive"),
        ({"sample_time": 0.5, "free_time": True}, "free_time: cannot be used"),
        ({"step": "x"}, "not both"),
    ],
)
def test_what_cannot_be_meant_is_refused(parts, message):
    with pytest.raises(hjdc.InputError, match=message):
        family(**FORMS["formula"] | parts)


def test_casadi_operations_and_matrices_arrive_as_they_are():
    x = casadi.SX.sym("x", 2)
    entries = [
        casadi.if_else(
            casadi.logic_and(x[0] > 0, x[1] <= 0.2), casadi.atan2(x[0], x[1]), 1 / (2 + x[0])
        ),
        casadi.fmax(x[0], x[1]) * casadi.fabs(x[0]) ** 1.5,
        casadi.norm_2(x) + casadi.tanh(x[1]) ** 2,
        7,
        0,
        casadi.solve(x @ x.T + casadi.SX.eye(2), x)[1],
    ]
    B = casadi.Function("B", [x], [casadi.reshape(casadi.vcat(entries), 2, 3)])
    system = hjdc.ControlProblem(f="x", B=B, q="x@x", R=1, horizon=1, region=BOX).system
    y = BOX.draw(40, 0)
    np.testing.assert_allclose(system.dynamics.matrix(y), [B(row).full() for row in y.numpy()])


def test_a_casadi_function_that_is_no_plain_arithmetic_is_refused():
    x = casadi.SX.sym("x", 2)
    table = casadi.interpolant("table", "linear", [[0, 1]], [0, math.pi])
    for results, message in ([x[0], x[1]], "one result"), ([table(x[0])], "a table"):
        with pytest.raises(hjdc.InputError, match=message):
            family(**FORMS["formula"], terminal_cost=casadi.Function("g", [x], results))
