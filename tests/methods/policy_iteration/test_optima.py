"""Problems on which a solve could be sure and wrong, or stall, against their right values."""

import math

import numpy as np
import pytest
import torch
from conftest import relative, surveyed
from hard_cases import (
    by_the_nearer_rest,
    far_rest,
    friction,
    hypersensitive,
    on_a_line,
    saving,
    two_rests,
)
from random_control import random_case, true_value_error

import hjdc
from hjdc.analysis import Prepared
from hjdc.base import deadline
from hjdc.methods.policy_iteration.lqr import start
from hjdc.methods.policy_iteration.lqr.rests import other_rests
from hjdc.methods.policy_iteration.softening import without_jumps

BRIEF = {"progress": False, "train": {"effort": 0.04}}
SHORT = {"progress": False, "train": {"effort": 0.04, "iterations": 1500}}
LINE = np.linspace(-1.5, 2, 141)[:, None]


def warned(solution, words):
    return any(words in warning for warning in solution.info["warnings"])


def test_all_states_of_rest_are_found_and_a_line_of_them_counts_once():
    def found(q, known):
        parts = {"f": "[0, 0]", "B": np.eye(2), "R": 1, "horizon": math.inf}
        problem = Prepared(hjdc.ControlProblem(**parts, q=q, region=hjdc.Uniform(-2, 2, dim=2)))
        centres = other_rests(problem, torch.tensor(known).double(), seed=0).centres
        return sorted(centres.round(decimals=3).tolist())

    assert found("sum((x**2 - 1)**2)", [1, 1]) == [[-1, -1], [-1, 1], [1, -1]]
    assert found("(x[0] - x[1])**2 + (x[0] - x[1])**4", [0, 0]) == []
    assert found("(x[0]**2 - 1)**2 + 0.2*(x[0] - 1)**2 + x[1]**2", [1, 0]) == []  # one is not free


@pytest.mark.slow
def test_an_infinite_horizon_ends_at_the_cheaper_state_of_rest():
    solution = hjdc.solve(two_rests()[0], N=256, **SHORT)
    error = relative(solution.value(LINE), by_the_nearer_rest(LINE))
    assert error < 1e-2 and error < 2 * solution.info["value_error"]
    assert solution.rollout([-1.3]).cost == pytest.approx(by_the_nearer_rest(1.3), rel=0.1)


@pytest.mark.slow
def test_the_check_tries_ends_that_the_solver_did_not(monkeypatch):
    monkeypatch.setattr(start, "other_rests", lambda *_, **__: None)
    solution = hjdc.solve(two_rests()[0], N=128, **BRIEF, network={"kinks": 0})
    error = relative(solution.value(LINE), by_the_nearer_rest(LINE))
    assert error > 1 and solution.info["value_error"] > 1
    assert warned(solution, "misses better paths")
    assert solution.refine([[-1.0], [1.0]], tolerance=1e-4).value == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_it_may_be_cheaper_to_leave_for_ever():
    solution = hjdc.solve(far_rest()[0], N=128, progress=False, train={"effort": 0.049})
    found = solution.refine([[2.0], [1.0]], tolerance=1e-3).value
    assert found == pytest.approx([0.0884, 0.5237], abs=1e-2)
    assert solution.value([2.0]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "q", "value"),
    [
        ("[-x[0], 0.5*x[1]]", "0.5*x[0]**2", 0.20711),
        ("[0, 0.5*x[1] + x[0]**2]", "0.5*x[0]**2*(1 + x[0]**2)", (2**1.5 - 1) / 3),
    ],
)
def test_a_mode_that_costs_nothing_is_left_to_grow(f, q, value):
    parts = {"B": np.eye(2), "R": 1, "horizon": math.inf, "region": hjdc.Uniform(dim=2)}
    solution = hjdc.solve(hjdc.ControlProblem(f=f, q=q, **parts), N=64, **BRIEF)
    assert solution.value([1, 0.7]) == pytest.approx(value, rel=3e-2)
    assert solution.info["unchecked"] == 0 and abs(solution.control([1, 0.7])[1]) < 1e-9


def test_a_check_that_is_out_of_time_says_so_and_counts_its_points(monkeypatch):
    monkeypatch.setattr(deadline.TimeLimit, "part", _with_no_time(deadline.TimeLimit.part))
    solution = hjdc.solve(on_a_line(-1, 1, q="x@x"), **BRIEF)
    assert solution.info["unchecked"] > 0.999 and warned(solution, "The check was stopped")
    assert not deadline.is_overdue() and solution.error([0.5]).value < 1e-5


def _with_no_time(part):
    return lambda self, *_, **options: part(self, -1, **options)


@pytest.mark.slow
def test_a_long_horizon_dwells_at_its_turnpike():
    solution = hjdc.solve(hypersensitive()[0], N=128, **BRIEF)
    assert solution.value([1.0], 1e4) == pytest.approx(6.28178, rel=1e-2)
    assert solution.refine([1.0], 1e4, 1e-4).value == pytest.approx(6.28178, rel=1e-3)


@pytest.mark.slow
def test_dry_friction():
    solution = hjdc.solve(friction()[0], N=256, **SHORT)
    assert solution.value([[-0.75], [-0.5]], 1) == pytest.approx([4.125, 3.9], rel=3e-2)
    assert solution.rollout([-0.75]).cost == pytest.approx(4.125, rel=1e-2)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: -x.sign(),
        lambda x: torch.where(x > 0, -1.0, 1.0),
        lambda x: 1 - 2 * ((x > 0) & (x < 9)).double(),
        lambda x: 1 - 2 * torch.heaviside(x.detach(), 0 * x.detach()),
    ],
)
def test_a_jump_is_smoothed_however_it_is_written(f):
    problem = Prepared(on_a_line(-1, 1, f=f, q="x@x", terminal_cost=0, horizon=1))
    x = torch.tensor([[-0.3], [0.0], [0.3]], dtype=torch.float64)
    assert problem.jumps and not without_jumps(problem).jumps
    assert without_jumps(problem).system.dynamics.drift(x)[:, 0].tolist() == pytest.approx(
        [1, 0, -1], abs=0.02
    )


@pytest.mark.parametrize("V", ["abs(x[0])", "1/x[0]", "tanh(x[0]/0.001)", "log(abs(x[0]))"])
def test_kinks_poles_and_slopes_are_no_jumps(V):
    assert not Prepared(hjdc.Problem(f"p@p + {V}", "x@x", hjdc.Uniform(dim=1), 1)).jumps


@pytest.mark.slow
def test_a_jump_that_stays_is_named_and_nothing_there_is_called_converged():
    problem = hjdc.Problem("p@p/2 + 0.2*sign(x[0])", "x[0]", T=0.5, region=hjdc.Uniform(dim=1))
    solution = hjdc.solve(problem, N=1024, **BRIEF)
    assert warned(solution, "jumps in x") and not warned(solution, "too little training")
    assert not solution.refine([0.1], 0.5).converged


def test_an_h_that_needs_positive_momenta_is_concave():
    assert surveyed(saving()[0], solution="viscosity").problem.form.concave


@pytest.mark.slow
def test_windows_in_which_paths_leave_the_domain_are_shortened():
    half = {"N": 4096, "progress": False, "train": {"effort": 0.5}}
    solution, x = hjdc.solve(saving()[0], **half), np.linspace(10, 100, 30)[:, None]
    assert relative(solution.gradient(x, 10), (1 + math.expm1(0.2) / 0.02) / x) < 0.1
    where = {"region": hjdc.Uniform(0.18, 8.9, dim=1), "parameters": {"rho": 0.05}}
    H = "2*exp(rho*t/2)*sqrt(p[0]) - p[0]*(0.5*x[0]**0.3 - 0.05*x[0])"
    growth = hjdc.solve(hjdc.Problem(H, "-1/(rho*0.5*x[0]**0.3)", T=40, **where), **half)
    assert growth.value([1.0], 40) == pytest.approx(-314.974, rel=5e-3)


@pytest.mark.slow
def test_refine_finds_the_head_wave():
    H, box = "(4 + tanh((abs(x[0]) - 1)/0.2))*norm(p)", hjdc.Uniform(-10, 10, dim=2)
    problem = hjdc.Problem(H, "norm(x) - 0.3", T=2, region=box)
    solution = hjdc.solve(problem, solution="viscosity", N=2048, **BRIEF)
    assert solution.refine([0, 8], 2).value == pytest.approx(0.171, abs=0.03)


def test_a_result_that_is_far_worse_than_the_fit_is_not_converged():
    def problem(g):
        return hjdc.Problem("p@p/2", g, T=1, region=hjdc.Uniform(dim=1))

    solution = hjdc.solve(problem("x@x"), solution="viscosity", **BRIEF)
    assert solution.refine([0.5], 1).converged
    solution.problem = problem("x@x + 1")
    assert not solution.refine([0.5], 1).converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 5, 10, 15])
def test_no_random_control_problem_is_much_worse_than_it_says(seed):
    case = random_case(seed)
    solution = hjdc.solve(case.problem(), N=1024 if case.goal else 256, **BRIEF)
    grid_error = 3e-3 if len(case.f) == 1 else 1e-2
    assert solution.info["unchecked"] < 0.05
    assert true_value_error(case, solution) < 2 * solution.info["value_error"] + grid_error
