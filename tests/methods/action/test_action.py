"""ψ as the action of a guessed path."""

import copy
import pickle
from dataclasses import replace

import dense_problems as known
import numpy as np
import pytest
import torch
from conftest import relative

import hjdc
from hjdc.solution.export.onnx_model import export_onnx


@pytest.fixture(scope="module")
def solution():
    return hjdc.solve(known.chain(5), progress=False)


def error(field, problem):
    times = np.array([0.2, 0.45, 0.6])
    pairs = zip(times, torch.tensor(known.particles(problem, 100, times)), strict=True)
    return np.mean([relative(field(x, x.new_tensor([t]))[1], p) for t, (x, p) in pairs])


def test_it_is_chosen_and_reports_its_error(solution):
    found = error(solution._field, solution.problem)
    assert solution.info["settings"]["network"]["action"] and not solution.info["warnings"]
    assert found < 5e-5 and 0.2 < solution.info["gradient_error"] / found < 2


def test_nodes_and_steps_both_gain_digits(solution):
    def with_sizes(nodes, steps):
        return error(replace(solution._field.action, nodes=nodes, steps=steps), solution.problem)

    assert with_sizes(3, 16) > 30 * with_sizes(4, 16) > 900 * with_sizes(5, 16)
    assert with_sizes(7, 1) > 10 * with_sizes(7, 3) > 100 * with_sizes(7, 5)


def test_the_value_has_that_gradient_and_starts_at_g(solution):
    x = solution.problem.density.draw(6, seed=3).requires_grad_()
    t = torch.linspace(0, 0.6, 6, dtype=torch.float64)
    value = solution.value(x, t)
    assert relative(torch.autograd.grad(value.sum(), x)[0], solution.gradient(x, t).detach()) < 1e-4
    assert value[0].item() == pytest.approx(x[0].square().sum().item() / 4, rel=1e-9)
    assert solution.residual(x.detach(), t).max() < 1e-2


def test_it_is_saved_copied_and_exported(solution, tmp_path):
    solution.save(tmp_path)
    loaded, x = hjdc.load(tmp_path), np.linspace(-1, 1, 5)
    wanted = solution.gradient(x, 0.41)
    for twin in (loaded, copy.deepcopy(solution), pickle.loads(pickle.dumps(loaded))):
        assert relative(twin.gradient(x, 0.41), wanted) < 1e-9
    exported = loaded.to_casadi()(x=x, t=0.41)
    assert relative(exported["gradient"].full()[:, 0], wanted) < 1e-7
    assert float(exported["value"]) == pytest.approx(solution.value(x, 0.41))


@pytest.mark.slow
def test_it_becomes_an_onnx_model(solution, tmp_path):
    solution.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "model.onnx")  # which holds the model against the solution
    assert (tmp_path / "model.onnx").exists()


def test_a_point_whose_steps_do_not_contract_is_flagged():
    problem = hjdc.Problem("p@p/2", "x[0]**4/12", region=hjdc.Uniform(-1, 1, dim=1), T=0.5)
    action = hjdc.solve(problem, progress=False)._field.action
    action.support.box *= 100
    action.support.anchors *= 100
    action.support.radius *= 100
    x, t = torch.tensor([[0.5], [6.0]]).double(), torch.tensor([0.5]).double()
    assert action.extrapolates(x, t).tolist() == [False, True]
    assert action(x, t)[1].isfinite().all()


@pytest.mark.slow
def test_a_long_horizon_meets_a_boundary_value_solver():
    problem = known.flock(6)
    solution = hjdc.solve(problem, network="action", progress=False)
    for t, (x, p) in zip((2.0, 10.0), known.by_collocation(problem, 2, (2.0, 10.0)), strict=True):
        assert relative(solution.gradient(x, t), p) < 3e-4
    assert np.allclose(solution.control(x[0], 0.0), -p[0, 3:], atol=1e-3)


@pytest.mark.slow
def test_past_a_caustic_a_network_takes_over(caplog):
    problem = hjdc.Problem("p@p/2", "cos(x[0])", hjdc.Uniform(-3, 3, dim=1), T=2)
    solution = hjdc.solve(problem, network="action", train={"effort": 0.01}, progress=False)
    assert not solution.info["settings"]["network"]["action"] and solution.caustic_time
    assert "do not contract" in caplog.text


def test_what_it_cannot_take_is_refused():
    problem = hjdc.Problem("p@p/2", "cos(x[0])", region=hjdc.Uniform(-3, 3, dim=1), T=1, noise=1)
    with pytest.raises(hjdc.InputError, match="network=action cannot be used with noise"):
        hjdc.solve(problem, network="action")
