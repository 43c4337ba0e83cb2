"""Small networks that are finished by Gauss–Newton steps."""

import logging

import numpy as np
import pytest
import torch
from conftest import relative
from scipy.optimize import newton
from scipy.stats import ortho_group

import hjdc
from hjdc.fitting import Monitor, gauss_newton
from hjdc.model import Architecture
from hjdc.solution.solve import checked, choose, run
from hjdc.solving import Survey, settings_from_keywords, small_networks

Q = ortho_group.rvs(8, random_state=0)


def rotated(g, H="dot(p, p)/2", T=0.5):
    return hjdc.Problem(H, g, hjdc.Gaussian(0, 1, dim=8), T=T, parameters={"Q": Q, "y": "Q @ x"})


def planned(problem, **keywords):
    settings = settings_from_keywords("fast", keywords)
    with torch.no_grad():
        return choose(Survey(checked(problem, settings), settings)).plan


@pytest.mark.parametrize(("depth", "activation"), [(2, "sin"), (4, "sin"), (3, "tanh")])
def test_the_jacobian_is_that_of_autograd(depth, activation):
    network = Architecture(depth, 5, activation, 0.5, "torch", 0).random(3, seed=0)
    inputs, directions = torch.randn(
        2, 1, 7, 3, generator=torch.Generator().manual_seed(0)
    ).double()

    def slopes(change):
        return (gauss_newton._moved(network, change)(inputs).gradient * directions).sum(-1)[0]

    found = network.jacobian(network(inputs), directions).T
    assert torch.allclose(found, torch.autograd.functional.jacobian(slopes, 0 * found[0]))


@pytest.mark.parametrize(
    ("g", "settings", "counts"),
    [
        ("cos(y[0])", {}, [1]),
        ("cos(y[0]) + y[1]**2 - y[2]*y[3]/2", {}, [1]),
        ("cos(y[0]) + 1e-4*sin(y[1])", {}, [1, 1]),
        ("sum(cos(y[:3]))", {}, [1, 1, 1]),
        ("cos(y[0]) + 0.1*y[0]*y[1]", {}, [2]),
        ("cos(y[0]) + cos(y[1]) + 1e-5*sin(y[0] + y[1])", {}, [2]),
        ("0.5*prod(cos(y[:3]))", {}, None),
        ("0.5*prod(cos(y[:3]))", {"tolerance": 1e-5}, [3]),
        ("sum(cos(y[:5]))", {"tolerance": 1e-5}, None),
    ],
)
def test_the_plan_finds_rotated_directions_exactly(g, settings, counts):
    plan = planned(rotated(g), **settings)
    if counts is None:
        assert not hasattr(plan, "terms")
        return
    assert [axes.shape[1] for axes in plan.terms] == counts
    overlaps = Q[: sum(counts)] @ torch.cat(plan.terms, 1).numpy()
    assert np.allclose(np.linalg.svd(overlaps)[1], 1, atol=1e-12)
    if len(counts) > 1:
        assert np.allclose(abs(overlaps).max(0), 1, atol=1e-12)


def test_the_terms_of_a_sum_are_saved_as_one_network(tmp_path):
    problem = rotated("cos(y[0]) + sin(y[1])/2 + y[2]**2/2", T=0.3)
    sizes = {"newton_steps": 60, "iterations": 300}
    hjdc.solve(problem, train=sizes, N=512, progress=False, **{"network.depth": 4}).save(tmp_path)
    solution, x = hjdc.load(tmp_path), np.random.default_rng(0).normal(size=(200, 8))
    a, b, c = Q[:3] @ x.T
    a = newton(lambda s: s - 0.2 * np.sin(s) - a, a, tol=1e-13)
    b = newton(lambda s: s + 0.1 * np.cos(s) - b, b, tol=1e-13)
    exact = np.stack([-np.sin(a), np.cos(b) / 2, c / 1.2], 1) @ Q[:3]
    value = np.cos(a) + np.sin(a) ** 2 / 10 + np.sin(b) / 2 + np.cos(b) ** 2 / 40 + c**2 / 2.4
    assert relative(solution.gradient(x, 0.2), exact) < 2e-3
    assert relative(solution.value(x, 0.2), value) < 2e-3


@pytest.mark.parametrize(
    "settings",
    [{"train.newton_steps": 0}, {"network.width": 20}, {"train.effort": 0.5}, {"tolerance": 1e-3}],
)
def test_given_sizes_keep_the_usual_network(settings):
    assert not hasattr(planned(rotated("cos(y[0])"), **settings), "terms")


@pytest.mark.parametrize(
    ("T", "settings", "message"),
    [
        (2, {}, "a caustic"),
        (0.5, {"network.width": 200}, "at most 5000 weights"),
        (0.5, {"solution": "viscosity"}, "train.newton_steps"),
    ],
)
def test_steps_that_cannot_be_taken_are_refused(T, settings, message):
    with pytest.raises(hjdc.InputError, match=message):
        planned(rotated("cos(y[0])", T=T), **settings, **{"train.newton_steps": 5})


@pytest.mark.slow
def test_a_ridge_gets_digits_that_the_first_steps_do_not_reach(tmp_path):
    problem, x = rotated("cos(y[0]) + y[1]**2/2"), np.random.default_rng(0).normal(size=(200, 8))
    hjdc.solve(problem, train={"newton_steps": 50}, progress=False).save(tmp_path)
    solution, (z, other) = hjdc.load(tmp_path), Q[:2] @ x.T
    foot = newton(lambda s: s - 0.4 * np.sin(s) - z, z, tol=1e-13)
    exact = np.outer(-np.sin(foot), Q[0]) + np.outer(other / 1.4, Q[1])
    value = np.cos(foot) + 0.2 * np.sin(foot) ** 2 + other**2 / 2.8
    error = relative(solution.gradient(x, 0.4), exact)
    assert error < 5e-5 and relative(solution.value(x, 0.4), value) < 5e-5
    assert solution.info["gradient_error"] > error / 3  # its test points reach further out


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [[], [0]])
def test_a_smooth_solution_on_a_region_gets_them_too(periodic):
    region = hjdc.Uniform(-np.pi, np.pi, dim=1)
    problem = hjdc.Problem("p@p/2", "cos(x[0])", region=region, T=0.4, periodic=periodic)
    solution, x = hjdc.solve(problem, progress=False), np.linspace(-3, 3, 101)
    assert solution.info["settings"]["train"]["newton_steps"]
    foot = newton(lambda s: s - 0.3 * np.sin(s) - x, x, tol=1e-13)
    value = np.cos(foot) + 0.15 * np.sin(foot) ** 2
    assert relative(solution.gradient(x[:, None], 0.3), -np.sin(foot)[:, None]) < 1e-5
    assert relative(solution.value(x[:, None], 0.3), value) < 1e-5


@pytest.mark.slow
def test_a_network_that_is_too_small_is_replaced(monkeypatch, caplog):
    monkeypatch.setattr(small_networks, "SIZES", (small_networks.Sizes(2, 6, 10, 1e-5, 1, 1),) * 3)
    monkeypatch.setattr("hjdc.solving.sizing.WORK", 4e10)
    with caplog.at_level(logging.INFO, "hjdc"):
        solution = hjdc.solve(rotated("cos(2*y[0])", T=0.15), progress=False, N=1024)
    assert "Starting anew with a larger one" in caplog.text
    assert solution.info["settings"]["network"]["width"] == 48


def test_an_interrupted_finish_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    problem = rotated("cos(y[0])")
    sizes = {"newton_steps": 30, "iterations": 20}
    settings = settings_from_keywords("fast", {"train": sizes, "network.width": 5, "N": 256})

    def solved(folder):
        solution = run(checked(problem, settings), settings, Monitor(folder)).solution
        return solution.gradient(np.ones(8), 0.3)

    wanted, step, calls = solved(None), gauss_newton.step, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(gauss_newton, "step", failing)
    monkeypatch.setattr(Monitor, "is_due", lambda self: True)
    with pytest.raises(KeyboardInterrupt):
        solved(tmp_path)
    assert np.array_equal(solved(tmp_path), wanted) and len(calls) == 15 + 18
