"""A sum of local terms: the graph, the network, and the ways through the solver."""

import math
import shutil

import numpy as np
import onnxruntime
import pytest
import torch
from conftest import chain, relative, solve_fully, surveyed

import hjdc
from hjdc.analysis import Prepared, crossing_times, find_graph
from hjdc.fitting import (
    Monitor,
    Optimizer,
    Regression,
    SquaresOrDistance,
    Training,
    TrainingSet,
    fused,
)
from hjdc.fitting.data import batches
from hjdc.methods.march.crossover import crossed
from hjdc.model import Circles, LocalArchitecture, Network
from hjdc.ode import Characteristics, Euler, flow_through, launch, node_times
from hjdc.paths import SemiLagrangian
from hjdc.solution.export.onnx_model import export_onnx
from hjdc.solution.solve import choose

CHAIN = "0.5*p@p + sum(1 - cos(x)) + 0.25*sum((x - roll(x, 1))**2)"
RNG = np.random.default_rng(0)
ORDER, SPRINGS = torch.from_numpy(RNG.permutation(14)), torch.from_numpy(RNG.uniform(0.1, 0.4, 13))


def shuffled(x, p):
    y = x[..., ORDER]
    return (p**2 / 2 + 1 - x.cos()).sum(-1) + (SPRINGS * y.diff() ** 2).sum(-1)


def cloud(H, dim, T=0.6, g="0.25*x@x", **more):
    return hjdc.Problem(H, g, hjdc.Gaussian(dim=dim), T, **more)


def plan_of(problem, **keywords):
    return choose(surveyed(problem, **{"solution": "mean", "train.effort": 0.01} | keywords)).plan


def brief(problem, iterations, **keywords):
    sizes = {"network.width": 24, "network.local": True, "train.effort": 0.01, "N": 1024}
    return hjdc.solve(problem, progress=False, train={"iterations": iterations}, **sizes | keywords)


def error_on_fresh_particles(solution, t):
    problem = solution.problem
    start = launch(problem, problem.density.draw(200, seed=7))
    x, p, u = flow_through(problem.hamiltonian, start, start.x.new_tensor([t]), 1e-9).take(0)
    return relative(solution.gradient(x, t), p), relative(solution.value(x, t), u)


def test_the_graph_of_a_python_function_in_any_order():
    graph = find_graph(Prepared(cloud(shuffled, 14)))
    found = {frozenset((row[0], j)) for row in graph.near.tolist() for j in row[1:3] if j >= 0}
    assert found == {frozenset(pair) for pair in ORDER.unfold(0, 2, 1).tolist()}
    assert not graph.is_alike and find_graph(Prepared(chain(14))).is_alike


def test_a_hub_and_a_coupling_without_second_derivatives_are_found():
    H = "0.5*p@p + sum(sin(x*x[3])) + sum(abs(x - roll(x, 1)))"
    graph = find_graph(Prepared(cloud(H, 12)))
    assert graph.hubs == (3,) and sorted(graph.near[0, :3].tolist()) == [0, 1, 11]


@pytest.mark.parametrize(
    ("problem", "keywords", "is_local"),
    [
        (chain(12), {}, True),
        (chain(12), {"network": "quadratic_resnet"}, False),
        (chain(4), {}, False),
        (chain(6), {}, False),  # a term would need five of the six coordinates
        (chain(4), {"network": "local"}, True),
        (cloud("0.5*p@p + cos(x[2]) + cos(x[7])", 12), {}, False),
        (
            cloud("0.5*p@p + sum(cos(A@x))", 12, parameters={"A": RNG.normal(size=(12, 12)) / 4}),
            {},
            False,
        ),
        (cloud(CHAIN + " + 30*sum((x - roll(x, 1))**2)", 12), {}, False),  # waves go all round
    ],
)
def test_the_plan_chooses_and_says_why(problem, keywords, is_local):
    plan = plan_of(problem, **keywords)
    assert plan.is_local == is_local
    assert plan.lines["network"].startswith("local (" if is_local else "dense (")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("by_coordinate", [False, True])
def test_the_kernels_are_torchs_autograd(by_coordinate):
    graph, generator = find_graph(Prepared(cloud(shuffled, 14))), torch.Generator().manual_seed(0)
    shape = LocalArchitecture(4, 20, "sin", 0.5, "torch", 3, graph, Circles([2], [6.0]), 2, 2, True)
    network = Network.stack([shape.random(16, seed) for seed in (0, 1)]).to("cpu", torch.float32)
    for weight in network.weights.values():
        weight += 0.05 * torch.randn(weight.shape, generator=generator)
    sizes = [(4, 99, 16), (4, 99, 15), (4, 99), (4, 1, 15), (2,), (2,)]
    arrays = [torch.randn(size, generator=generator) for size in sizes]
    normals = torch.tensor([0.6, 0.8]).expand(4, 99, 2).contiguous()
    data = TrainingSet(*arrays, [range(2), range(2, 4)], normals, torch.empty(4, 99, 0, 15))
    objective = Regression(SquaresOrDistance(torch.tensor([True, False]), by_coordinate), 3.0)
    batch = batches(data, Training(1, 0.0, "soap", "linear", 46, "points", 0, 0, True), [0, 1], 0)[
        0
    ]
    loss, gradients = objective(network, data, batch)
    with fused.Team(fused.library()) as team:
        step = fused.FusedStep(team, network, objective, Optimizer(network.weights, True))
        torch.testing.assert_close(step(data, batch, 0.0, 1), loss, rtol=1e-4, atol=0)
    for name, wanted in gradients.items():
        slack = 2e-4 * float(wanted.abs().max())
        torch.testing.assert_close(step.gradients[name], wanted, rtol=0, atol=slack)
    in_c, x = network(arrays[0][:2]), arrays[0][:2].clone().requires_grad_()
    (slope,) = torch.autograd.grad((value := network(x).value).sum(), x)
    torch.testing.assert_close((in_c.value, in_c.gradient), (value, slope), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_shuffled_chain_is_solved_saved_and_exported(tmp_path):
    solution = brief(cloud(shuffled, 14), 700, **{"partition.windows": 2, "train.batch": 16})
    assert max(error_on_fresh_particles(solution, 0.47)) < 1.5e-2
    # Windows may widen by themselves.
    window = solution._field.windows[1]
    gap = window.network.sites[:, -1:] + 1
    sites = torch.cat([window.network.sites[:, :-1], gap, gap - 1], 1)
    x, t = RNG.normal(size=(30, 14)), np.linspace(0, 0.6, 30)
    value, gradient = solution.value(x, t), solution.gradient(x, t)
    window.network = window.network.widened(sites)
    solution.save(tmp_path)
    np.testing.assert_allclose(hjdc.load(tmp_path).gradient(x[3], t[3]), gradient[3], atol=1e-5)
    export_onnx(tmp_path, tmp_path / "model.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x, "t": t})
    np.testing.assert_allclose(
        np.column_stack(found), np.column_stack([value, gradient]), atol=1e-4
    )


@pytest.mark.slow
def test_terms_widen_while_the_held_out_error_asks_for_it(monkeypatch):
    monkeypatch.setattr("hjdc.solving.locality.LEAK", 1.0)  # so that they start with no neighbours
    monkeypatch.setattr("hjdc.solving.sizing.WORK", 1.1e11)
    problem = cloud("0.5*p@p + 0.5*sum(cos(x - roll(x, 1)))", 12, T=0.3)
    solution = hjdc.solve(problem, N=1024, network={"width": 24}, progress=False)
    assert solution._field.windows[0].network.sites.shape[1] > 3
    assert error_on_fresh_particles(solution, 0.27)[0] < 0.04


@pytest.mark.slow
def test_checkpoints_give_the_same_solution_without_a_step(tmp_path):
    problem = cloud("0.5*p@p + sum((2 + arange(8))*cos(x))/9 + cos(sum(x)/4)/2", 8, T=0.3)
    sizes = {"network.local": True, "N": 256, "train": {"iterations": 40, "effort": 0.01}}
    monitors, x = [Monitor(tmp_path), Monitor(tmp_path)], RNG.normal(size=(5, 8))
    first, again = (solve_fully(problem, monitor=m, **sizes)[0] for m in monitors)
    assert monitors[1].seconds == 0 < monitors[0].seconds
    np.testing.assert_array_equal(first.gradient(x, 0.2), again.gradient(x, 0.2))


@pytest.mark.slow
def test_a_dense_term_takes_up_a_mean_field():
    problem = cloud("0.5*p@p + sum(1 - cos(x)) + 2*cos(sum(x)/4)", 16, T=0.3)
    solution = brief(problem, 800, **{"train.batch": 32})
    assert "dense_first" in solution._field.windows[0].network.weights
    x = RNG.normal(size=(2, 16))
    np.testing.assert_allclose(
        solution.gradient(x[0], 0.2), solution.gradient(x, 0.2)[0], atol=1e-5
    )
    assert error_on_fresh_particles(solution, 0.27)[0] < 0.03


@pytest.mark.slow
def test_a_march_finds_a_kink_in_every_periodic_coordinate():
    region = hjdc.Uniform(-math.pi, math.pi, dim=14)
    problem = hjdc.Problem(
        "0.5*p@p + sum(p)", "sum(cos(x))", T=1.6, region=region, periodic=range(14)
    )
    solution = brief(problem, 500, solution="viscosity", **{"train.batch": 16, "network.kinks": 4})
    x, y = region.draw(200, seed=3).numpy(), np.linspace(-9, 9, 3001)
    wanted = (np.cos(y) + (x[..., None] - 1.6 - y) ** 2 / 3.2).min(-1).sum(1)
    measured = relative(solution.value(x + 2 * math.pi, 1.6), wanted)
    assert solution.value(x[0], 1.6) == pytest.approx(solution.value(x, 1.6)[0], abs=1e-4)
    assert measured < 1e-2 and solution.info["value_error"] < 1e-2


def test_a_path_takes_from_its_rival_only_the_better_coordinates():
    problem = Prepared(hjdc.Problem("0.5*p@p", "sum(cos(x))", hjdc.Uniform(-0.5, 0.5, 8), 2))
    scheme, x = (
        SemiLagrangian(problem.hamiltonian, problem.initial, 0.0, Euler(), 1),
        problem.probe[0] / 2,
    )
    t = torch.full_like(x[:, 0], 2.0)
    left, right = (scheme.descend(x, s + 0 * x, t, 30) for s in (1.0, -1.0))
    best = crossed(scheme, left, right.p, t)
    assert (best.p.sign() == -x.sign()).double().mean() > 0.995


@pytest.mark.slow
def test_a_policy_is_played_with_local_terms():
    parts = {"f": "sin(x) - 2*x + 0.2*roll(x, 1)", "B": np.eye(6), "q": "0.5*x@x", "R": 1}
    problem = hjdc.ControlProblem(**parts, horizon=math.inf, region=hjdc.Uniform(-2, 2, 6))
    solution = brief(problem, 600, N=128, **{"train.batch": 32})
    assert solution._field.terms == 6 and solution.info["gradient_error"] < 0.03


def test_a_caustic_is_found_without_jacobians():
    problem = Prepared(cloud(CHAIN, 70, T=3.0, g="sum(cos(x))"))
    start = launch(problem, problem.density.draw(3, seed=0))
    paths = Characteristics(
        3.0, flow_through(problem.hamiltonian, start, node_times(3.0, 32), 1e-8)
    )
    whole, few = (
        crossing_times(problem.hamiltonian, problem.initial, paths, 32, is_local=is_local)
        for is_local in (False, True)
    )
    assert whole.isfinite().all()
    torch.testing.assert_close(few, whole, rtol=0.02, atol=0)
