"""A condition means what it says wherever it stands, or is refused."""

import math
import random
from collections import Counter

import pytest
import torch

import hjdc
from hjdc.functions import differentiate
from hjdc.reading.formula import Formula

BOX = hjdc.Uniform(-2, 2, dim=2)
X = BOX.draw(400, seed=0)


def stated(**changes):
    parts = {"states": ["h", "v"], "controls": ["a"], "dynamics": "[v, a]", "cost": "a**2"}
    return hjdc.ControlProblem(**parts | changes, horizon=1, region=BOX)


def holds(problem):
    return torch.cat([part(X) for part in problem.system.path], 1).amax(1) <= 0


def random_condition(rng, parameters, depth):
    """Its text, and where it holds."""
    kind = rng.choice(["relation", "not", "and", "and", "or", "name"]) if depth else "relation"
    if kind == "relation":
        i, bound, sign = rng.randrange(2), rng.choice([-1, -0.5, 1]), rng.choice(["<", "<=", ">="])
        if rng.random() < 0.5:
            return f"{bound} {sign} {'hv'[i]}", (X[:, i] > bound) == (sign[0] == "<")
        return f"{'hv'[i]} {sign} {bound}", (X[:, i] < bound) == (sign[0] == "<")
    text, truth = random_condition(rng, parameters, depth - 1)
    if kind == "name":
        parameters[name := f"k{len(parameters)}"] = text
        return name, truth
    if kind == "not":
        return rng.choice(["not ({})", "~({})"]).format(text), ~truth
    other, also = random_condition(rng, parameters, depth - 1)
    forms = (
        ["({}) and ({})", "({}) & ({})", "{}\n{}"]
        if kind == "and"
        else ["({}) or ({})", "({}) | ({})"]
    )
    # Lines are separate only outside brackets.
    form = rng.choice(forms[: 3 if depth == 3 else 2])
    return form.format(text, other), truth & also if kind == "and" else truth | also


def test_random_conditions_mean_what_they_say_or_are_refused():
    rng, outcomes = random.Random(0), Counter()
    for _ in range(400):
        text, truth = random_condition(rng, parameters := {}, 3)
        try:
            problem = stated(constraint=text, parameters=parameters)
        except hjdc.InputError:
            outcomes["refused"] += 1
            continue
        assert holds(problem).equal(truth), (text, parameters)
        outcomes["read"] += 1
    assert outcomes["read"] > 150 and outcomes["refused"] > 50


@pytest.mark.parametrize(
    ("constraint", "names"),
    [
        ("above", ["h >= 0"]),
        ("not h < 0", ["h >= 0"]),
        ("(h >= -1) & (h <= 1)", ["h >= -1", "h <= 1"]),
        ("v <= 1\n-1 <= h", ["v <= 1", "-1 <= h"]),
        ("h\n + v <= 1", ["h + v <= 1"]),
        (["both", "not (v != 0)"], ["h >= 0", "v <= 1", "v == 0"]),
        ("x <= [inf, 1]", ["entry 1 of x <= [inf, 1]"]),
    ],
)
def test_each_relation_is_found(constraint, names):
    parameters = {"above": "h >= 0", "both": ["above", "v <= 1"]}
    assert stated(constraint=constraint, parameters=parameters).system.path[0].names == names


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"constraint": "1*(h >= 0)"}, "condition used as a number"),
        ({"constraint": "where(h >= 0, 1, 0)"}, "condition used as a number"),
        ({"constraint": "(x >= 0)[0] == 1"}, "condition used as a number"),
        ({"constraint": "not 0 <= h <= 1"}, "one of several"),
        ({"constraint": "not x <= 1"}, "one of several"),
        ({"constraint": "0 <= h\n + v <= 1"}, "ambiguous"),
        ({"constraint": "h - 1\n-v - 2"}, "ambiguous"),
        ({"constraint": "h >= inf"}, "cannot hold"),
        ({"constraint": "k", "parameters": {"k": "not k"}}, "in terms of itself"),
        ({"constraint": "h <= arange(2000)"}, "at most 1000"),
        ({"constraint": lambda x: x[:, 0] >= 0}, "got a comparison"),
        ({"target": lambda x: (x[:, 0] >= 0).double()}, "got a comparison"),
        ({"controls": 1e9}, "at most 2000"),
        ({"limits": {"a": (0, 1), "b": (0, 1)}}, "limits.b: is no control"),
    ],
)
def test_what_could_be_misread_is_refused(changes, reason):
    with pytest.raises(hjdc.InputError, match=reason):
        stated(**changes)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"target": "1*(x[0] > 1)"}, "got a comparison"),
        ({"obstacle": lambda x: x.norm(dim=-1) < 1}, "got a comparison"),
        ({"disturbances": 1e9}, "at most 2000"),
    ],
)
def test_so_it_is_in_a_reach_problem(changes, reason):
    parts = {"dynamics": "[x[1], w[0]]", "disturbance": (-1, 1), "target": "x[0]"}
    with pytest.raises(hjdc.InputError, match=reason):
        hjdc.ReachProblem(**parts | changes, horizon=1, region=BOX)


@pytest.mark.parametrize(
    ("text", "value", "slope"),
    [
        ("log(sum(exp(1000*x)))/1000", 2, [0, 1]),
        ("log(mean(exp(1000*x)))", 2000 - math.log(2), [0, 1000]),
        ("log(exp(900*x[0]) + 2*exp(-900*x[1]))", 900, [900, 0]),
        ("log(1 + exp(1000*x[0])) + log1p(exp(1000*x[1]))", 3000, [1000, 1000]),
        ("log(3 + exp(x[0]))", math.log(3 + math.e), [math.e / (3 + math.e), 0]),
        ("sum(clip(x, -inf, [inf, 1.5]))", 2.5, [1, 0]),
        ("solve([[x[0], 1], [0, x[1]]], [3, 4])[0]", 1, [-1, 1]),
        ("solve([[2, 0], [0, 4]], outer(x, x))[1, 0]", 0.5, [0.5, 0.25]),
    ],
)
def test_soft_maxima_infinite_bounds_and_linear_systems(text, value, slope):
    found = differentiate(Formula(text, "x", 2), torch.tensor([[1.0, 2.0]] * 3).double())
    assert float(found[0][0]) == pytest.approx(value) and found[1][0].tolist() == pytest.approx(
        slope
    )


def test_a_limit_may_be_infinite_through_a_parameter():
    problem = stated(limits={"a": (0, "top")}, parameters={"top": math.inf})
    assert problem.system.limits.tolist() == [[0], [math.inf]]
