"""Optimal paths by collocation, the corrected law, and the verdict on both."""

import json
import math
import os
import pickle
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path

import casadi
import constrained_references as references
import numpy as np
import psutil
import pytest
import torch
from conftest import RELEASED, relative, solve_fully
from scipy.optimize import minimize

import hjdc
from hjdc.base import presets, processes
from hjdc.base.workers import sharing_cores
from hjdc.checking import Scoring
from hjdc.fitting.vectors import Vectors, _gradients
from hjdc.methods.collocation.law.projection import projection
from hjdc.methods.collocation.law.simulation import simulated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.guesses import rough_scales
from hjdc.methods.collocation.program.optimiser import Optimiser, Task
from hjdc.methods.collocation.program.scales import measured_scales
from hjdc.model import Architecture
from hjdc.problem import problem_from_spec

BRIEF = {"train.effort": 0.04, "N": 120, "network.width": 32, "progress": False}
LINE = {"controls": 1, "region": hjdc.Uniform(dim=1)}
MASS = {"dynamics": "[x[1], c[0]]", "controls": 1, "region": hjdc.Uniform(dim=2)}


def example(name):
    return problem_from_spec(presets.compose(example=name))


def optimiser_for(problem, x):
    equations = Equations(problem)
    rough = Optimiser(equations, rough_scales(equations, problem.density.draw(16, 0).numpy()), 10)
    path = rough.best(Task(np.array(x, float), problem.T, cold=2), 10)
    return Optimiser(equations, measured_scales(equations, [path], rough.scales), 10), path


def optimal(problem, x):
    optimiser, path = optimiser_for(problem, x)
    return optimiser.refined(optimiser.best(Task(path.states[0], problem.T, [path]), 10), 2e-5)


@pytest.mark.parametrize("name", [name for name in references.MODELS if "quad" not in name])
def test_the_textbooks_optima_are_found_from_cold_guesses(name):
    start, least = references.MODELS[name].textbook
    path, is_settled = optimal(example(name), start)
    assert is_settled and path.is_feasible and path.values[0] == pytest.approx(least, rel=2e-5)


def test_the_cost_converges_with_order_five():
    # The Riccati equation of this problem is solved by tanh.
    problem = hjdc.ControlProblem(dynamics="c", cost="x@x + c@c", horizon=3, **LINE)
    optimiser, path = optimiser_for(problem, [1])
    errors = [abs(optimiser.program(n)(path, 3).values[0] - math.tanh(3)) for n in (2, 4, 8)]
    assert np.polyfit(np.log([2, 4, 8]), np.log(errors), 1)[0] < -4.5


def test_every_node_labels_u_and_its_gradient_under_a_discount():
    problem = hjdc.ControlProblem(dynamics="c", cost="x@x + c@c", discount=1, horizon=40, **LINE)
    (optimiser, path), gain = optimiser_for(problem, [1]), (5**0.5 - 1) / 2
    path = optimiser.program(200)(path, 40)
    early = path.mesh[:-1] < 0.1
    x = path.states[:-1:3, 0][early]
    np.testing.assert_allclose(path.values[early], gain * x**2, rtol=1e-4)
    np.testing.assert_allclose(path.costates[early, 0], 2 * gain * x, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "x", "least"),
    [
        # Full thrust, a coast and full thrust; and the same along the diagonal, within a ball.
        (MASS | {"cost": "abs(c[0])", "limits": (-1, 1)}, [1, 0], 3 - 5**0.5),
        (
            {"dynamics": "[x[2], x[3], c[0], c[1]]", "cost": "norm(c)", "limits": hjdc.Ball(1)}
            | {"controls": 2, "region": hjdc.Uniform(dim=4)},
            [0.6, 0.8, 0, 0],
            3 - 5**0.5,
        ),
        (MASS | {"cost": "1e6*c[0]**2"}, [1, 0], 12e6 / 27),
    ],
)
def test_kinks_balls_and_large_costs(changes, x, least):
    path, _ = optimal(hjdc.ControlProblem(terminal_constraint="x", horizon=3, **changes), x)
    assert path.is_feasible and path.values[0] == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize("x", [[0.04, 0], [0.003, 0.01], [-0.12, 0.5]])
def test_a_near_miss_is_not_taken_for_an_infeasible_start(x):
    optimiser, _ = optimiser_for(example("least_time"), [1, 0.5])
    path = optimiser.best(Task(np.array(x, float), 6.0, cold=1), 20)
    assert path.is_feasible
    assert path.values[0] == pytest.approx(references.MODELS["least_time"].exact(*x), rel=2e-3)


def test_an_infeasible_start_shows_its_constraint():
    optimiser, _ = optimiser_for(example("moon_lander"), [10, -2])
    path = optimiser.best(Task(np.array([5.0, -5]), 10.0, cold=1), 10)
    assert path.is_infeasible and optimiser.equations.names[path.violations.argmax()] == "h >= 0"


@pytest.mark.parametrize("substeps", [8, 100])
def test_explicit_and_implicit_steps_have_their_order(substeps):
    problem = hjdc.ControlProblem(dynamics="c*time - x**2", cost="x[0]", horizon=1, **LINE)
    step, spans = Equations(problem).step(substeps), np.array([0.4, 0.2, 0.1])
    errors = [abs(float(step(1, 0, 0, span)[0]) - 1 / (1 + span)) for span in spans]
    assert np.polyfit(np.log(spans), np.log(errors), 1)[0] > (4.3 if substeps == 8 else 2.5)


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("seed", range(6))
def test_the_projection_agrees_with_scipy(seed, rows):
    random, is_equality = np.random.default_rng(seed), np.arange(rows) < 2
    target, A = random.normal(size=6), random.normal(size=(rows, 6))
    b = 2 * random.normal(size=rows) + 3 * (np.arange(rows) >= 5)

    def cost(z):
        excess = np.where(is_equality, A @ z - b, np.maximum(A @ z - b, 0))
        return np.square(z - target).sum() + np.square(excess / 0.1).sum()

    wanted = minimize(cost, 0 * target, bounds=[(-1, 1)] * 6, tol=1e-15)
    nearest = projection(casadi.Sparsity.dense(rows, 6), is_equality)
    found = nearest(target, A, b, 0.1, -1, 1).full()[:, 0]
    assert cost(found) <= wanted.fun + 1e-6 and abs(found - wanted.x).max() < 1e-3


def test_the_projection_grows_linearly_with_its_rows():
    def size(rows):
        nearest = projection(casadi.Sparsity.dense(rows, 6), np.zeros(rows, bool))
        return len(nearest.serialize())

    assert size(200) < 5 * size(50)


def test_the_laws_gradient_is_that_of_autograd():
    network, generator = Architecture(4, 8, "sin", 0.5, "torch", 2).random(3, 0), torch.Generator()
    inputs, targets, weights = torch.rand(3, 20, 3, generator=generator, dtype=torch.float64)
    sides = torch.randint(-1, 2, (20, 3), generator=generator).double()
    first, hidden, last = (
        network.weights[k].clone().requires_grad_() for k in ("first", "hidden", "last")
    )
    y = (inputs @ first[0, :-1] + first[0, -1]).sin()
    for A in hidden[0]:
        y = (y + 0.5 * (y @ A[:-1] + A[-1])).sin()
    gaps = y @ last[0] - targets
    loss = (weights * gaps.abs().where(gaps * sides <= 0, 0)).sum() / 20
    found = _gradients(network, Vectors(inputs, targets, weights, sides))
    torch.testing.assert_close(
        [*found.values()], [*torch.autograd.grad(loss, (first, hidden, last))]
    )


def test_a_further_process_gives_the_same_and_may_die():
    optimiser, path = optimiser_for(example("bryson_denham"), [0, 1])
    solve = optimiser.program(10)
    wanted = solve(path, 1.0).values
    with processes._here:  # as if another thread were solving
        assert (solve(path, 1.0).values == wanted).all()
        worker = processes._idle[os.getpid()][-1].submit(os.getpid).result()
        assert (
            not processes._idle[os.getpid()][-1]
            .submit(eval, "'torch' in __import__('sys').modules")
            .result()
        )
        psutil.Process(worker).kill()
    with pytest.raises(BrokenExecutor):
        processes._elsewhere(solve._solver, {})
    assert not processes._idle[os.getpid()]


@pytest.fixture(scope="module")
def lander():
    return hjdc.load(RELEASED / "v6-constrained")


def test_the_law_lands_in_a_loop_of_our_own(lander):
    model, x = references.MODELS["moon_lander"], np.array([[10.0, -2], [6, -0.5], [14, -4.5]])
    least, run = [model.optimum(start) for start in x], lander.rollout(x, 50)
    cost, seen = references.closed_loop(model, lander.control, x, run.duration, 300)
    assert abs(seen[-1]).max() < 0.03 and seen[:, 0].max() < 0.03
    np.testing.assert_allclose([cost, run.cost], [least, least], rtol=5e-3)
    assert run.times[-1] == run.duration.max() and abs(run.states[-1]).max() < 0.03
    assert run.controls.shape == (51, 3, 1) and run.violation.max() < 1e-2


@pytest.mark.slow
def test_infeasible_points_are_flagged_and_have_no_value(lander):
    x = np.array([[10.0, -2], [5.2, -4.9], [-0.5, 0]])
    assert lander.extrapolates(x).tolist() == [False, True, True]
    assert lander.extrapolates(x[0], 2.0)  # too little time is left
    paths, refined = lander.optimize(x, 10), lander.refine(x)
    assert paths.converged.tolist() == refined.converged.tolist() == [True, False, False]
    np.testing.assert_allclose([paths.cost, refined.value], [[68**0.5, np.inf, np.inf]] * 2, 2e-5)
    np.testing.assert_allclose(refined.gradient[0], np.array([3, -4]) / 68**0.5, 1e-2)
    assert lander.error(x[0]).value == pytest.approx(abs(lander.value(x[0]) - 68**0.5), abs=1e-3)


def test_every_form_of_a_query_gives_the_same(lander):
    x = np.array([[9.0, -1], [5, -3.8]])
    wanted = lander.control(x)
    assert wanted.shape == (2, 1) and lander.control(x[:0]).shape == (0, 1)
    assert (lander.control(x[1], 0.0) == wanted[1]).all()
    assert lander.control(torch.tensor(x), torch.zeros(2)).tolist() == wanted.tolist()
    assert (pickle.loads(pickle.dumps(lander)).control(x) == wanted).all()
    assert lander.value(x).tolist() == lander.value(x, 7).tolist() and lander.T == 10
    assert lander.residual(x).max() < 0.3


def test_a_query_has_the_names_and_needs_no_time(cli, lander):
    Path("points.csv").write_text("v,h\n-2,10\n")
    code, output = cli("query", RELEASED / "v6-constrained", "points.csv", "--no-errors")
    header, row = output.splitlines()
    assert code == 0 and header == "h,v,t,u,du_dh,du_dv,extrapolated,thrust"
    assert row.startswith("10,-2,10,8.2")


@pytest.mark.slow
def test_optimize_serves_a_problem_that_another_method_solved():
    solution = hjdc.load(RELEASED / "v1-control")
    x = solution.problem.density.draw(1, 1)[0].numpy()
    path = solution.optimize(x, 20)
    assert path.converged and path.states.shape == (21, 2) and (path.states[0] == x).all()
    assert path.cost == pytest.approx(solution.refine(x, solution.T, 1e-5).value, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"dynamics": "c", "limits": (-1, 1), "target": "x[0] >= 5", "horizon": 1},
            r"breaks 'x\[0\] >= 5' most, by at least 3",
        ),
        ({"dynamics": "c", "cost": "1 + c@c + sum(c**4)", "horizon": "inf"}, "probably not finite"),
    ],
)
@pytest.mark.slow
def test_a_problem_with_no_answer_says_why(changes, message):
    with pytest.raises(hjdc.SolveError, match=message):
        hjdc.solve(hjdc.ControlProblem(**LINE, **changes), **BRIEF)


@pytest.mark.slow
def test_the_verdict_is_true_and_gives_no_cost_for_a_law_that_breaks_a_constraint():
    problem, model = example("bryson_denham"), references.MODELS["bryson_denham"]
    solution, check = solve_fully(problem, **{"train.effort": 0.04, "N": 150})
    x, info = problem.region.draw(500, 7).numpy(), solution.info
    error = relative(solution.value(x, 1.0), model.exact(*x.T))
    assert error < 3e-3 and 0.4 < info["value_error"] / error < 2.5
    assert info["violation"] < 1e-2 and "keeps the constraints" in info["verdict"]

    fit, policy = check.fit, check.field.policy
    idle = replace(policy, size=0 * policy.size, offset=0 * policy.offset, substeps=0)
    idle_fit = replace(fit, field=replace(fit.field, policy=idle))
    result = type(check)(idle_fit, [1.0], most_starts=32).run(Scoring(32))
    assert result.metrics["closed_loop_excess"] < -0.9  # doing nothing is cheap
    assert "The worst is 'x == 0'" in result.verdict and "above" not in result.verdict
    assert any("Do not rely" in warning for warning in result.warnings)


@pytest.mark.slow
def test_growth_from_python_functions_reloads_with_its_problem(tmp_path):
    def growth(depreciation):
        return hjdc.ControlProblem(
            dynamics=lambda k, c: k**0.3 - depreciation * k - c,
            cost=lambda k, c: -(c[..., 0] ** 0.7) / 0.7,
            controls=1,
            limits=(0, math.inf),
            discount=0.05,
            horizon=math.inf,
            region=hjdc.Uniform(0.5, 10, dim=1),
        )

    solution, x = hjdc.solve(growth(0.05), **BRIEF), np.linspace(1, 9, 20)[:, None]
    assert relative(solution.control(x), references.growth_control(x)) < 3e-3
    solution.save(tmp_path)
    assert (hjdc.load(tmp_path).value(x) == solution.value(x)).all()
    assert (hjdc.load(tmp_path, growth(0.05)).control(x) == solution.control(x)).all()
    with pytest.raises(hjdc.InputError, match="its dynamics differs"):
        hjdc.load(tmp_path, growth(0.06))


@pytest.mark.slow
def test_the_shorter_way_round_an_obstacle_is_found_on_any_number_of_cores():
    problem = hjdc.ControlProblem(
        states=["x", "y"],
        controls=["heading"],
        dynamics="[cos(heading), sin(heading)]",
        cost=1,
        constraint="x**2 + y**2 >= 1",
        terminal_constraint=["x == 2", "y == 0"],
        free_time=True,
        horizon="inf",
        region=hjdc.Uniform([-3, -0.8], [-2, 0.8]),
    )
    # The law needs some training to time its arrival.
    solution = hjdc.solve(problem, **BRIEF | {"train.effort": 0.2, "M": 12})
    x = problem.region.draw(200, 1).numpy()
    r, angle = np.hypot(*x.T), np.abs(np.arctan2(x[:, 1], x[:, 0]))
    exact = np.sqrt(r * r - 1) + 3**0.5 + angle - np.arccos(1 / r) - math.pi / 3
    assert relative(solution.value(x), exact) < 3e-3
    run = solution.rollout(x[:20])
    assert run.violation.max() < 1e-2 and relative(run.cost, exact[:20]) < 2e-2
    alone = solution.optimize(x[:4]).cost
    torch.set_num_threads(2)
    try:
        with sharing_cores():
            assert (solution.optimize(x[:4]).cost == alone).all()
    finally:
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))


@pytest.mark.slow
def test_a_run_writes_its_figures_and_counts_the_infeasible_starts(cli):
    small = ["N=60", "train.iterations=100", "network.width=16", "evaluate.particles=32"]
    code, output = cli("example=moon_lander", "region.high=[6,-3]", *small, "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert code == 0 and "could not be made" not in output and "fails most is 'h >= 0'" in output
    assert metrics["infeasible"] > 0.1 and metrics["unchecked"] == 0
    assert {path.stem for path in Path("run/figures").iterdir()} >= {"closed_loop", "starts"}


@pytest.mark.slow
def test_psi_lets_a_short_predictive_controller_match_a_long_one():
    import mpc

    long, short, with_psi = mpc.compare(0.04, mpc.STARTS[:2]).values()
    assert with_psi < 1.01 * long and short > 2 * long


def test_a_far_bound_and_a_file_of_ipopts_options_change_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    parts = {"dynamics": "[x[1], min(c[0], 1e9)]", "cost": "c[0]**2/2", "terminal_constraint": "x"}
    problem = hjdc.ControlProblem(**parts, controls=1, horizon=2, region=hjdc.Uniform(dim=2))
    assert optimal(problem, [1, 0])[0].values[0] == pytest.approx(0.75, rel=1e-5)


def test_a_closed_loop_that_only_creeps_towards_its_end_has_arrived():
    parts = {"dynamics": "c", "controls": 1, "limits": (-1, 1), "terminal_constraint": "x"}
    region = hjdc.Uniform(0.5, 1.5, dim=1)
    problem = hjdc.ControlProblem(**parts, cost=1, free_time=True, horizon=5, region=region)
    equations, start = Equations(problem), np.ones((1, 1))
    scales = replace(rough_scales(equations, start), duration=1.0, constraints=np.ones(1))
    x, t = casadi.SX.sym("x"), casadi.SX.sym("t")
    law = casadi.Function("law", [x, t], [casadi.if_else(x > 0.006, -1, -0.005), x + 0.05])
    assert simulated(equations, scales, law, start, 400).cost[0] == pytest.approx(1, abs=0.01)
