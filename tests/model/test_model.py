import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import TESTS, chain, relative

import hjdc
from hjdc.model import ACTIVATIONS, Architecture, Network, Piecewise, Support
from hjdc.solution.export.onnx_model import export_onnx

X = np.random.default_rng(0).normal(size=(40, 3))
TIMES = np.linspace(0.01, 0.59, 40)


def network(activation="tanh", depth=4, width=7, inputs=4, init="torch", kinks=0, seed=0):
    return Network.random(Architecture(depth, width, activation, 0.5, init, kinks), inputs, seed)


@pytest.mark.parametrize(("L", "width", "d"), [(6, 50, 30), (7, 40, 2), (2, 5, 1)])
def test_parameter_count_is_the_papers(L, width, d):
    count = sum(w.numel() for w in network(depth=L, width=width, inputs=d + 1).weights.values())
    assert count == (L - 2) * width**2 + width * (d + 2) + (L - 1) * width


def test_he_initialisation_has_gain_root_two():
    hidden = network(width=200, init="he").weights["hidden"][..., :-1, :]
    assert hidden.var() == pytest.approx(2 / 200, rel=0.03)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_network_is_the_papers_resnet(activation):
    net, u = network(activation), torch.randn(5, 4).double().requires_grad_()
    sigma = getattr(torch.nn.functional, activation, torch.sin)
    first, hidden, last = (net.weights[name][0] for name in ("first", "hidden", "last"))
    y = sigma(u @ first[:-1] + first[-1])
    for A in hidden:
        y = sigma(y + 0.5 * (y @ A[:-1] + A[-1]))
    value, run = (y @ last)[:, 0], net(u[None])
    torch.testing.assert_close(run.value[0], value)
    torch.testing.assert_close(run.gradient[0], torch.autograd.grad(value.sum(), u)[0])


@pytest.mark.parametrize(
    ("kinks", "depth", "on_value"), [(0, 4, False), (0, 2, True), (3, 4, True)]
)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_written_backward_pass_is_autograds(activation, kinks, depth, on_value):
    net = Network.stack([network(activation, depth, kinks=kinks, seed=seed) for seed in (0, 1)])
    net.weights = {name: (w + 0.1).requires_grad_() for name, w in net.weights.items()}
    u, d_gradient = torch.randn(2, 2, 5, 4).double()
    d_value, run = torch.randn(2, 5).double(), net(u)
    loss = (run.gradient * d_gradient).sum() + on_value * (run.value * d_value).sum()
    wanted = torch.autograd.grad(loss, list(net.weights.values()), materialize_grads=True)
    with torch.no_grad():
        found = net.backward(run, d_value if on_value else None, d_gradient)
    torch.testing.assert_close(found, dict(zip(net.weights, wanted, strict=True)))


def test_a_pole_spoils_a_table_only_near_it():
    table = Piecewise.fit(
        lambda t: 1 / (torch.tensor(t, dtype=torch.float64) - 0.4321), 0, 1, 1e-3, 1e-6
    )
    t = torch.cat([torch.linspace(0, 0.42, 99), torch.linspace(0.44, 1, 99)]).double()
    torch.testing.assert_close(table(t), 1 / (t - 0.4321), rtol=1e-5, atol=0)


def test_gradient_and_residual_match_finite_differences(solved):
    H, steps = solved.problem.hamiltonian, 1e-4 * np.eye(3)

    def slope(f):
        return np.stack([(f(X + step) - f(X - step)) / 2e-4 for step in steps], 1)

    def equation(x):
        rate = (solved.value(x, TIMES + 1e-4) - solved.value(x, TIMES - 1e-4)) / 2e-4
        return rate + H(*map(torch.tensor, (x, solved.gradient(x, TIMES), TIMES))).numpy()

    np.testing.assert_allclose(
        solved.gradient(X, TIMES), slope(lambda x: solved.value(x, TIMES)), atol=1e-6
    )
    np.testing.assert_allclose(
        solved.residual(X, TIMES), np.linalg.norm(slope(equation), axis=1), atol=1e-4
    )


def test_torch_results_are_differentiable(solved):
    x, t = torch.tensor(X[:2], requires_grad=True), torch.tensor(TIMES[[1, 30]], requires_grad=True)
    for method in (solved.value, solved.gradient, solved.residual):
        assert torch.autograd.gradcheck(method, (x, t), atol=1e-5)


def test_types_and_shapes_follow_the_arguments(solved):
    assert isinstance(solved.value(X[0], 0.1), float)
    assert solved.gradient([0, 1, 2], 0).shape == (3,)
    assert solved.gradient(X[:0], 0.6).shape == (0, 3)
    assert solved.gradient(X[0], TIMES).shape == (40, 3)
    assert solved.value(torch.zeros(5, 3), torch.full((5,), 0.6)).dtype == torch.float32
    one_by_one = [solved.gradient(x, t) for x, t in zip(X, TIMES, strict=True)]
    np.testing.assert_allclose(solved.gradient(X, TIMES), one_by_one, atol=1e-12)


@pytest.mark.parametrize(
    ("x", "t"),
    [
        (X, 0.61),
        (X, -1e-9),
        (X, math.nan),
        (X[:, :2], 0),
        (X[None], 0),
        (X, TIMES[:3]),
        (X, TIMES[:, None]),
        (X * math.nan, 0),
    ],
)
def test_bad_queries_are_errors(solved, x, t):
    with pytest.raises(hjdc.InputError):
        solved.value(x, t)


def test_an_edge_belongs_to_exactly_one_window(solved):
    assert solved._field.owner(
        torch.tensor([0, 0.3 - 1e-9, 0.3, 0.6], dtype=torch.float64)
    ).tolist() == [0, 0, 1, 1]


def test_flagged_points_are_those_with_large_errors(solved):
    x = np.random.default_rng(1).normal(size=(600, 3)) * np.repeat([1.0, 4.0], 300)[:, None]
    truth, flagged = solved.refine(x, 0.5), solved.extrapolates(x, 0.5)
    error = np.linalg.norm(solved.gradient(x, 0.5) - truth.gradient, axis=1)
    assert flagged[:300].mean() < 0.04
    assert flagged[np.argsort(error)[-100:]].all()
    assert np.median(error[flagged]) > 10 * np.median(error[~flagged])


@pytest.mark.slow
def test_save_and_load_in_a_fresh_process(solved, tmp_path):
    solved.save(tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "b")
    script = (
        "import hjdc; s = hjdc.load('b');"
        "print([f([.1, .2, .3], .4).item() for f in (s.value, s.residual)])"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    wanted = [f([0.1, 0.2, 0.3], 0.4) for f in (solved.value, solved.residual)]
    assert json.loads(result.stdout) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("solution.safetensors", lambda data: data[:-9], "truncated"),
        ("solution.json", lambda data: data[:99], "truncated"),
        ("solution.json", lambda data: b'{"a": 1}', "not an hjdc solution"),
        ("solution.json", lambda data: data.replace(b'"version": ', b'"version": 9'), "Upgrade"),
        ("solution.json", lambda data: data.replace(b'"Frame"', b'"Popen"'), "damaged"),
    ],
)
def test_damaged_files_are_explained(solved, tmp_path, file, damage, message):
    solved.save(tmp_path)
    (tmp_path / file).write_bytes(damage((tmp_path / file).read_bytes()))
    with pytest.raises(hjdc.InputError, match=message):
        hjdc.load(tmp_path)


@pytest.mark.parametrize("folder", sorted(TESTS.glob("released/*/")), ids=lambda p: p.name)
def test_released_solutions_still_open(folder):
    solution, wanted = hjdc.load(folder), json.loads((folder / "expected.json").read_text())
    x, t = wanted.pop("x"), wanted.pop("t")
    solution = solution.at(**wanted.pop("at", {}))
    for method, values in wanted.items():
        np.testing.assert_allclose(getattr(solution, method)(x, t), values, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_onnx_agrees_on_new_points_and_batch_sizes(tmp_path):
    import onnxruntime

    small = {"N": 200, "M": 4, "network.width": 8, "network.depth": 3, "train.iterations": 30}
    solution = hjdc.solve(chain(), **small, partition={"windows": 2})
    solution.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "u.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "u.onnx")
    for n in (1, 40):
        value, gradient = session.run(None, {"x": X[:n], "t": TIMES[:n]})
        assert relative(value, solution.value(X[:n], TIMES[:n])) < 1e-5
        assert relative(gradient, solution.gradient(X[:n], TIMES[:n])) < 1e-5
    assert np.isnan(session.run(None, {"x": X[:1], "t": np.array([0.7])})[0])


@pytest.mark.parametrize("dim", [2, 60, 200])
def test_few_particles_in_many_dimensions_vouch_for_fresh_ones(dim):
    own, fresh = torch.randn(2, 600, dim, generator=torch.Generator().manual_seed(0))
    support, phase = Support.of([own]), torch.zeros(1)
    assert support.excludes(fresh, phase).double().mean() < 0.03
    fresh[:, 0] = 8
    assert support.excludes(fresh, phase).all()
