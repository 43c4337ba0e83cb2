"""The plan: what it says, and that its automatic choices stay in bounds."""

import dataclasses
import logging
import math

import numpy as np
import pytest
from conftest import chain, relative, solve_fully, surveyed
from scipy.special import erf

import hjdc
from hjdc.methods.march import tuning
from hjdc.solution.solve import choose
from hjdc.solving import announce, rounds

X = np.random.default_rng(0).uniform(-1, 1, (30, 2))


def planned(problem, **keywords):
    return choose(surveyed(problem, **{"solution": "mean"} | keywords))


@pytest.mark.parametrize("where", [{}, {"region": hjdc.Uniform(dim=3)}], ids=["cloud", "march"])
def test_a_plan_is_whole_and_frozen_and_told(where, caplog):
    caplog.set_level(logging.INFO, "hjdc")
    method = planned(chain(**where), train={"effort": 0.01})
    plan = method.plan
    for part in (plan, plan.network, plan.training, plan.rounds):
        assert {name for name, value in vars(part).items() if value is None} <= {"newton"}
        with pytest.raises(dataclasses.FrozenInstanceError):
            part.seed = 1
    announce(method.problem, plan, method.cost())
    for fact in (
        "method:",
        "windows:",
        f"N={plan.N}",
        f"{plan.training.iterations} steps",
        "since",
    ):
        assert fact in caplog.text
    assert "will take" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"train.iterations": 10**7}, "train.iterations"),
        ({"M": 2**4, "N": 2**17, "integrator.substeps": 2**19}, "integrator.substeps"),
    ],
)
def test_a_long_run_says_so_first_with_what_to_change(settings, advice, caplog):
    method = planned(chain(), **settings)
    announce(method.problem, method.plan, method.cost())
    assert "This run will take" in caplog.text and advice in caplog.text


@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_corner_in_a_momentum_that_starts_at_zero_costs_few_windows(unit):
    H = "-cos(x[2]/L)*p[0] - sin(x[2]/L)*p[1] + abs(L*p[2])"
    box = hjdc.Uniform([-2, -2, -3 * unit], [2, 2, 3 * unit])
    car = hjdc.Problem(H, "norm(x[0:2]) - 0.5", T=1, region=box, parameters={"L": unit})
    assert planned(car, solution="viscosity").plan.windows <= 4
    plan = planned(car).plan
    assert plan.windows <= 4 and max(map(max, plan.steps)) == tuning.SWITCHING_STEPS


@pytest.mark.parametrize("where", ["rho0", "region"])
@pytest.mark.slow
def test_a_short_push_is_not_stepped_over(where):
    H = "0.5*p[0]**2 + p[0]*exp(-((t - 0.41)/0.01)**2)/(0.01*sqrt(pi))"
    problem = hjdc.Problem(H, "0.5*x[0]**2", T=1, **{where: hjdc.Uniform(dim=1)})
    solution, x = hjdc.solve(problem, N=512, train={"iterations": 100}), X[:, :1]
    for t in (0.3, 0.9):
        exact = (x[:, 0] - (1 + erf((t - 0.41) / 0.01)) / 2) ** 2 / (2 * (1 + t))
        assert relative(solution.value(x, t), exact) < 1e-2
    np.testing.assert_allclose(solution.refine(x, 0.9).value, exact, atol=1e-7)


@pytest.mark.slow
def test_a_cloud_that_flies_apart_is_solved_on_rho0():
    problem = hjdc.ControlProblem(
        f="[x[1], 0]", B=[0, 1], q="0.5*x@x", R=1, terminal_cost=0, horizon=16,
        rho0=hjdc.Uniform(dim=2),
    )  # fmt: skip
    solution, P = hjdc.solve(problem, N=512), np.array([[math.sqrt(3), 1], [1, math.sqrt(3)]])
    assert relative(solution.value(X, 16), 0.5 * (X @ P * X).sum(1)) < 1e-3
    assert "rho0 is taken as the region" in solution.info["warnings"][0]
    assert solution.problem is problem
    assert solution.extrapolates(X, 16).mean() < 0.1 and solution.extrapolates(X + 5, 16).all()


def test_a_cloud_that_only_spreads_is_followed():
    source = hjdc.Problem("p@p/2", "1e9*x@x/2", hjdc.Gaussian(0, 1e-9, 2), 1)
    assert "cloud" in planned(source, M=4, integrator={"substeps": 1}).plan.lines["method"]


def test_a_march_gets_further_rounds_within_its_spare_steps(monkeypatch):
    monkeypatch.setattr("hjdc.solving.sizing.WORK", 2e10)
    monkeypatch.setattr(rounds, "WORTHWHILE_ROUND", math.inf)
    monkeypatch.setattr(tuning, "POINTS", 1)
    monkeypatch.setattr(tuning, "SMOOTH_GOAL", 0.0)
    points, train = [], rounds.train

    def spy(stage, monitor):
        points.append(tuple(stage.data(0).inputs[0, 0].tolist()))
        return train(stage, monitor)

    monkeypatch.setattr(rounds, "train", spy)
    problem = chain(region=hjdc.Uniform(dim=2))
    solution, _ = solve_fully(problem, partition={"windows": 2}, train={"batch": 32})
    steps = solution.info["settings"]["train"]["iterations"]
    assert solution.info["steps"] == [4 * steps, steps] and len(set(points)) == 5
    assert "held-out error is still" in solution.info["warnings"][0]


def test_the_survey_counts_the_directions_in_which_u_varies():
    ridge = hjdc.Problem("p@p/2", "x@x/2 + cos(sum(x)/4)/2", hjdc.Gaussian(dim=12), 0.3)
    assert "for 1 direction" in planned(ridge, network="dense").plan.lines["network"]
    assert (
        "sized for 8 directions" in planned(chain(8), train={"effort": 0.9}).plan.lines["network"]
    )
