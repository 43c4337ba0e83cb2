"""Held controls and discrete time, against the discrete Riccati equation."""

import math

import numpy as np
import pytest
from conftest import relative
from scipy import linalg

import hjdc
from hjdc.methods.collocation.pilot import run_pilot
from hjdc.methods.collocation.program.optimiser import Task

LINE = hjdc.Uniform(-1, 1, dim=1)


def riccati(A, B, weights, steps, discount=1.0):
    """P and the gain with so many steps to go. `weights` is the cost of a step in x and c."""
    P, d = np.zeros_like(A), len(A)
    for _ in range(steps):
        Q = weights + discount * np.hstack([A, B]).T @ P @ np.hstack([A, B])
        gain = np.linalg.solve(Q[d:, d:], Q[d:, :d])
        P = Q[:d, :d] - Q[:d, d:] @ gain
    return P, gain


def sampled(A, B, hold):
    """By Van Loan's exponential, for the running cost |x|² + |c|²."""
    d, n = len(A), sum(B.shape)
    whole = np.vstack([np.hstack([A, B]), np.zeros((n - d, n))])
    E = linalg.expm(hold * np.block([[-whole.T, np.eye(n)], [0 * whole, whole]]))
    return E[n : n + d, n : n + d], E[n : n + d, n + d :], E[n:, n:].T @ E[:n, n:]


@pytest.mark.parametrize(("hold", "T"), [(0.5, 1), (0.1, 1), (0.01, 2), (0.1, math.inf)])
def test_paths_are_those_of_the_held_control(hold, T):
    parts = {"dynamics": "[x[1], 4*x[0] + c[0]]", "cost": "x@x + c@c", "controls": 1}
    problem = hjdc.ControlProblem(**parts, sample_time=hold, horizon=T, region=hjdc.Uniform(dim=2))
    pilot = run_pilot(problem, 2e-4, None)
    P, gain = riccati(
        *sampled(np.array([[0, 1], [4.0, 0]]), np.eye(2)[:, 1:], hold), round(min(T, 50) / hold)
    )
    rough = pilot.paths[0]
    x, fine = rough.states[0], pilot.optimiser.refined(rough, 1e-6)[0]
    for path, tolerance in (rough, 2e-3), (fine, 1e-5):
        assert path.values[0] == pytest.approx(x @ P @ x, tolerance)
        assert relative([path.costates[0]], [2 * P @ x]) < tolerance
        assert path.controls[1] == pytest.approx(-gain @ x, 10 * tolerance)


def test_a_step_may_flip_the_state_and_is_discounted():
    parts = {"step": "c - 1.1*x", "cost": "x@x + c@c", "controls": 1, "discount": 0.1}
    pilot = run_pilot(hjdc.ControlProblem(**parts, horizon=5, region=LINE), 1e-4, None)
    path = pilot.optimiser.best(Task(np.array([0.5]), 3.0, pilot.paths[:1]), 10)
    P = [
        riccati(-1.1 * np.eye(1), np.eye(1), np.eye(2), n, math.exp(-0.1))[0].item()
        for n in (3, 2, 1)
    ]
    x = path.states[:-1:3, 0]
    np.testing.assert_allclose([path.values, path.costates[:, 0]], [P * x**2, 2 * x * P], 1e-6)


def test_a_step_may_jump_over_an_obstacle_and_keeps_a_mixed_constraint():
    parts = {
        "step": "x + c",
        "cost": "c@c",
        "constraint": ["x[0]**2 >= 0.04", "c[0] <= 2.5 + x[0]"],
    }
    region = hjdc.Uniform(-1.6, -1.4, dim=1)
    problem = hjdc.ControlProblem(
        **parts, controls=1, terminal_constraint="x == 0.7", horizon=2, region=region
    )
    pilot = run_pilot(problem, 1e-4, None)
    path = pilot.optimiser.best(Task(np.array([-1.5]), 2.0, pilot.paths[:1]), 10)
    # The first step is 2.5 + x, and so u = (2.5 + x)² + (1.8 + 2x)².
    assert path.values[0] == pytest.approx(1 + 1.44, 1e-6) and path.costates[0] == pytest.approx(
        -2.8, 1e-5
    )


@pytest.mark.slow
def test_a_law_in_discrete_time_for_ever():
    """Brock and Mirman's growth without a shock: the best c is (1 − αβ)k."""
    problem = hjdc.ControlProblem(
        step="max(x - c, 1e-6)**0.4",
        cost="-log(c[0])",
        controls=1,
        limits=(0, None),
        constraint="c <= x",
        discount=-math.log(0.8),
        horizon=math.inf,
        region=hjdc.Uniform(0.2, 1, dim=1),
    )
    solution, k = hjdc.solve(problem, train={"effort": 0.2}), np.linspace(0.25, 0.95, 15)[:, None]
    assert relative(solution.control(k), 0.68 * k) < 3e-3
    assert relative(solution.gradient(k), -1 / (0.68 * k)) < 1e-2
    run = solution.rollout([0.5], duration=6)
    np.testing.assert_allclose(run.times, np.arange(7))
    np.testing.assert_allclose(run.states[1:], (run.states - run.controls)[:-1] ** 0.4)
    assert run.cost == pytest.approx(solution.optimize([0.5]).cost, 1e-3)
