"""Stating a control problem in full: its functions, limits, constraints and names."""

import math

import numpy as np
import pytest
import torch

import hjdc
from hjdc.cli.config.problem_file import read_problem_file
from hjdc.methods.collocation.program.equations import Equations
from hjdc.problem import problem_from_spec, problem_to_spec
from hjdc.reading.relations import Relations
from hjdc.reading.tables import read_points
from hjdc.solution.signature import Signature

BOX = hjdc.Uniform(dim=2)
PLAIN = {"dynamics": "[x[1], c[0]]", "cost": "c@c", "controls": 1, "horizon": 1, "region": BOX}
X, C = torch.tensor([[0.5, -2.0], [1.0, 3.0]]).double(), torch.tensor([[4.0], [-1.0]]).double()
TIME = torch.tensor([0.25, 0.5]).double()


def stated(**changes):
    return hjdc.ControlProblem(**PLAIN | changes)


@pytest.mark.parametrize(
    ("source", "values", "signs"),
    [
        ("x[0] <= 1/4", [0.25], ["<="]),
        ("x[1] ≥ 1", [3], ["<="]),
        ("-1 < x[0] < 2", [-1.5, -1.5], ["<=", "<="]),
        (["x[0] = 1", "x[1]"], [-0.5, -2], ["==", None]),
        ("x == [1, 2] and x[0] >= 0", [-0.5, -4, -0.5], ["==", "==", "<="]),
    ],
)
def test_relations_are_read_as_written(source, values, signs):
    relations = Relations(source, "x", 2)
    assert (relations(X)[0].tolist(), relations.signs) == (values, signs)


def test_names_serve_in_formulas_and_x_may_be_one():
    problem = stated(
        states="x, v", controls=["u"], dynamics="[v, u*x + x[1]]", cost="u*time", periodic=None
    )
    velocity, cost = problem.system.rates(X, C, TIME)
    assert velocity.tolist() == [[-2, 0], [3, 2]] and cost.tolist() == [1, -0.5]
    plain = hjdc.Problem("p@p + cos(b)", "a", BOX, 1, states=["a", "b"], periodic=["b"])
    assert plain.g(X).tolist() == [0.5, 1] and plain.periodic == {1: 2 * math.pi}


def test_a_parameter_called_c_keeps_its_meaning():
    problem = stated(controls=["a"], dynamics="[x[1], c*a]", cost=0, parameters={"c": 3})
    assert problem.system.velocity(X, C, TIME)[:, 1].tolist() == [12, -3]


def test_functions_may_take_the_control_and_the_time_or_not():
    problem = stated(
        dynamics=lambda x, u, t: [x[..., 1], u[..., 0] * t],
        cost=lambda x, c: 1.0,
        constraint=[lambda x: x - 1, lambda x, c, *, time: c[..., 0] + time, "c[0] >= -9"],
        target=lambda x, time: x[..., 0] - time,
    )
    equations = Equations(problem)
    at = ([0.5, -2], 4, 0.25, 0)
    assert np.hstack([v.full().ravel() for v in equations.rates(*at)]).tolist() == [-2, 1, 1]
    assert equations.path(*at).full().ravel().tolist() == [-0.5, -3, 4.25, -13]
    assert equations.is_mixed.tolist() == [False, False, True, True]
    assert float(equations.ending([0.5, -2], 0.25, 0)[1]) == 0.25


def test_only_what_has_no_closed_hamiltonian_is_general():
    affine = {"f": "[x[1], 0]", "B": [0, 1], "q": "x@x", "R": 1, "horizon": 1, "region": BOX}
    for limits, is_general in (
        (None, False),
        ((-1, 1), False),
        ((-math.inf, math.inf), False),
        ((0, math.inf), True),
        (hjdc.Ball(1), True),
    ):
        problem = hjdc.ControlProblem(**affine, limits=limits, controls=["a"])
        assert problem.system.has_hamiltonian != is_general
        velocity, cost = problem.system.rates(X, C, TIME)
        assert velocity.tolist() == [[-2, 4], [3, -1]] and cost.tolist() == [12.25, 10.5]


@pytest.mark.parametrize("limits", [hjdc.Ball([1, 2], centre=0.5), ([0, None], ["inf", "pi"])])
def test_a_problem_survives_as_plain_data(limits):
    problem = stated(
        states=["a", "b"], controls=2, limits=limits, constraint="a <= c[1]", free_time=True
    )
    again = problem_from_spec(problem_to_spec(problem))
    assert Signature.of(problem).difference(again) is None
    assert again.states == ("a", "b") and again.system.path[0].names == ["a <= c[1]"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controls": None}, "controls: is missing"),
        ({"f": "x"}, "either f and B or dynamics"),
        ({"R": 1}, "either q and R or cost"),
        ({"dynamics": "[c[0]]"}, "dynamics: .* must have shape"),
        ({"dynamics": lambda t, x, c: x}, r"write it as dynamics\(x, c\)"),
        ({"cost": lambda x, c: c}, "cost: .* must have shape"),
        ({"cost": "log(c[0] - 5)"}, "cost: is NaN"),
        ({"constraint": "x[0] != 1"}, "needs <=, >= or =="),
        ({"constraint": "x[0] < 1 or x[1] < 1"}, r"min\(a, b\)"),
        ({"controls": ["a"], "cost": 0, "target": "a"}, "'a' is a control"),
        ({"target": "x[0]", "horizon": "inf"}, "an infinite horizon has none"),
        ({"limits": hjdc.Ball(0)}, "positive radius"),
        ({"limits": {"radius": 1, "middle": 0}}, "limits.middle: unknown key"),
        ({"limits": (math.inf, 0)}, "low < high"),
        ({"free_time": "yes"}, "true or false"),
        ({"states": ["a"]}, r"needs 2 names"),
        ({"states": ["a", "time"]}, "cannot be a name"),
        ({"states": ["a", "b"], "controls": ["a"]}, "'a' is also"),
        ({"states": ["a", "b"], "parameters": {"b": 1}}, "'b' is also a parameter"),
        ({"parameters": {"c": 1}}, "c is the control"),
        ({"cost": lambda x, c: x.sort(-1).values[..., 0]}, "cost: .* the operation sort"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(hjdc.InputError, match=message):
        hjdc.solve(stated(**changes), progress=False)


def test_keys_may_stand_in_the_block_or_beside_it(tmp_path):
    keys = [
        "states: [h, v]",
        "controls: 1",
        "dynamics: '[v, c[0]]'",
        "target: h <= 0",
        "horizon: 2",
    ]
    found = []
    for text in ("\n".join(keys), "control:\n  " + "\n  ".join(keys)):
        (tmp_path / "a.yaml").write_text(f"{text}\nregion: uniform")
        found.append(read_problem_file(tmp_path / "a.yaml"))
    assert found[0] == found[1] and found[0][1]["dim"] == 2 and found[0][0]["g"] == "zero"


@pytest.mark.parametrize("header", ["x,T,t", "X (m),T [K],time", "# x T t"])
def test_a_table_may_call_the_states_by_name_in_any_order(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}\n1,2,3\n")
    x, t = read_points(tmp_path / "a.csv", 2, True, ["T", "x"])
    assert (x.tolist(), t.tolist()) == ([[2, 1]], [3])
