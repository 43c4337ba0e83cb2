"""Noise: its forms, the sample paths, the Monte Carlo reference, and whole solves."""

import json
import math
from types import SimpleNamespace

import noise_problems as known
import numpy as np
import pytest
import torch
from conftest import relative

import hjdc
from hjdc.analysis import centre_of_symmetry, find_graph, prepare, uncoupling_axes
from hjdc.methods.policy_iteration.noise.cost import CostSampler
from hjdc.methods.policy_iteration.noise.defect import noisy_residual
from hjdc.methods.policy_iteration.noise.loop import NoisyLoop
from hjdc.methods.policy_iteration.noise.monte_carlo import MonteCarloReference, sampled_errors
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop
from hjdc.model import Circles
from hjdc.solution.export.onnx_model import export_onnx

SMALL = {"N": 512, "network": {"width": 32, "depth": 4}, "progress": False}


def regulator(dim=2, **changes):
    parts = {"f": "-0.3*x", "B": np.eye(dim), "q": "dot(x, x)/2", "R": 1, "horizon": 1}
    parts |= {"terminal_cost": "dot(x, x)", "region": hjdc.Uniform(-1, 1, dim=dim), "noise": 0.5}
    return hjdc.ControlProblem(**parts | changes)


def fitted(value):
    """ψ(x, t) in torch, with its gradient."""

    def fit(x, t):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            psi = value(x, t) + 0 * x.sum(-1)
            return psi.detach(), torch.autograd.grad(psi.sum(), x)[0]

    return fit


def closed_loop(problem, value, rest=0.0):
    rest = torch.full((problem.dim,), rest, dtype=torch.float64)
    frame = SimpleNamespace(rest=rest, onset=problem.T, circles=Circles())
    return ClosedLoop(prepare(problem), fitted(value), frame)


def reference(problem, value, rest=0.0):
    return MonteCarloReference(closed_loop(problem, value, rest), has_layers=False)


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        (0.5, lambda x: 0.5 * np.eye(2)),
        ([0, 2], lambda x: np.diag([0, 2])),
        ([[1], [2]], lambda x: [[1], [2]]),
        ("0.1*x", lambda x: np.diag(0.1 * x)),
        ("1 + time", lambda x: 1.25 * np.eye(2)),
        (lambda x: x[..., None] ** 2, lambda x: x[:, None] ** 2),
        (lambda x, time: time, lambda x: 0.25 * np.eye(2)),
        (lambda x: torch.ones(2, 3), lambda x: np.ones((2, 3))),
    ],
)
def test_each_form_gives_its_matrix(noise, matrix):
    sigma = regulator(noise=noise).noise
    x, t = torch.tensor([[0.3, -2.0]] * 5).double(), torch.full((5,), 0.75).double()
    wanted = np.array(matrix(x[0].numpy()), float)
    increments = torch.arange(5.0 * wanted.shape[1]).view(5, -1).double()
    assert np.allclose(sigma.matrix(x, t), wanted)
    assert np.allclose(sigma.kick(x, t, increments), increments.numpy() @ wanted.T)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": -1}, "cannot be negative"),
        ({"noise": [1, 2, 3]}, r"2 rows .* shape \(3,\)"),
        ({"noise": "sqrt(x)"}, "noise: .*NaN"),
        ({"noise": "time", "horizon": math.inf}, "cannot depend on time"),
        ({"noise": "c[0]"}, "noise"),
        ({"noise": "x", "periodic": [0], "f": "0*x", "q": 0, "terminal_cost": 0}, "the noise does"),
        ({"horizon": math.inf}, "grows for ever.*discount"),
        ({"constraint": "x[0] - 2"}, "with constraint.*penalty"),
        ({"terminal_constraint": "x"}, "with terminal_constraint"),
        ({"free_time": True}, "with free_time"),
        ({"q": None, "R": None, "cost": "sum(c**4)"}, "a cost of the form"),
        ({"f": None, "B": None, "dynamics": "sin(c)", "controls": 2}, "affine in the control"),
        ({"limits": hjdc.Ball([1, 2])}, "within a ball"),
        ({"diffusion": 1}, "through the key noise"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(hjdc.InputError, match=message):
        hjdc.solve(regulator(**changes), progress=False)


def test_a_reach_problem_refuses_noise():
    parts = {"f": "x", "B": [1], "limits": (-1, 1), "target": "x[0]", "horizon": 1}
    with pytest.raises(hjdc.InputError, match="in a reach problem"):
        hjdc.ReachProblem(**parts, region=hjdc.Uniform(-1, 1, dim=1), noise=0.1)


def test_no_noise_is_the_solve_without_it():
    x = np.array([[0.3, -0.7]])
    plain, zero = (hjdc.solve(regulator(noise=v), progress=False) for v in (None, [0, 0]))
    assert zero.info == plain.info
    assert np.array_equal(zero.gradient(x, 0.4), plain.gradient(x, 0.4))


def test_a_coordinate_that_only_scales_the_noise_matters():
    parts = {"q": "sum(x[::2]**2)", "terminal_cost": 0, "dim": 8}
    assert not prepare(regulator(**parts)).matters[1]
    problem = prepare(regulator(**parts, noise="1 + 0.5*sin(roll(x, -1))"))
    assert problem.matters.all() and 1 in find_graph(problem).near[0, :3]


@pytest.mark.parametrize("noise", [[[0.4], [0.7]], "[[x[0], 0.3], [sin(x[1]), t*x[0]]]"])
def test_the_residual_is_that_of_autograd(noise):
    H = "p[0]**2 + cos(p[1])*x[0]"
    problem = hjdc.Problem(H, 0, T=1, region=hjdc.Uniform(-1, 1, dim=2), noise=noise)

    def psi(x, t):
        return (x[..., 0] * (1 + t)).sin() * x[..., 1].exp()

    def residual(x, t):
        p, rate = torch.func.grad(psi, (0, 1))(x, t)
        sigma = problem.noise.matrix(x[None], t[None])[0]
        trace = (sigma @ sigma.T * torch.func.hessian(psi)(x, t)).sum()
        return rate + p[0] ** 2 + p[1].cos() * x[0] - trace / 2

    x, t = problem.density.draw(5, seed=0), torch.linspace(0.1, 0.9, 5).double()
    wanted = torch.stack([torch.func.grad(residual)(*at).norm() for at in zip(x, t, strict=True)])
    assert relative(noisy_residual(prepare(problem), fitted(psi), x, t), wanted) < 1e-5


def test_the_steps_have_weak_order_two():
    """Increments of three values have a Gaussian's first five moments, so no sampling is needed."""
    region = hjdc.Uniform(-1, 1, dim=1)
    problem = hjdc.Problem("p[0]*(x[0] - sin(2*x[0]))", 0, T=1, region=region, noise=0.8)
    sampler = NoisyLoop(closed_loop(problem, lambda x, t: 0 * t, rest=1.0), 1.0)
    z, h = np.linspace(-6, 6, 1201, retstep=True)
    side, push = 0.32 / h**2, (np.sin(2 * z) - z) / 2 / h
    L = np.diag((side - push)[1:], -1) - 2 * side * np.eye(len(z)) + np.diag((side + push)[:-1], 1)
    exact = (torch.linalg.matrix_exp(torch.tensor(0.5 * L)) @ torch.tensor(np.cos(z)))[650]

    def error(steps):
        x, weights = torch.tensor([[0.5]]).double(), torch.ones(1).double()
        for _ in range(steps):
            kicks = math.sqrt(1.5 / steps) * torch.tensor([-1.0, 0, 1]).repeat(len(x))[:, None]
            x, weights = x.repeat_interleave(3, 0), torch.kron(weights, x.new_tensor([1, 4, 1]) / 6)
            one = torch.ones_like(weights)
            start = sampler._node(x, one, 0 * one, 0 * x)
            x = x + sum(sampler._step(start, one, one / 2 / steps, 0 * x, kicks.double()))
        return abs(float(weights @ x[:, 0].cos() - exact))

    assert 1.7 < math.log2(error(5) / error(10)) < 2.4


def test_a_stiff_drift_takes_few_steps_and_keeps_its_variance():
    region = hjdc.Uniform(-1, 1, dim=2)
    problem = hjdc.Problem("dot(p, [1e4, 1]*x)", 0, T=1, region=region, noise=1)
    sampler, x = CostSampler(closed_loop(problem, lambda x, t: 0 * t), 0.3), torch.ones(4000, 2)
    ends = sampler.sampled(x.double(), 1, 1.0, seed=0).states[-1]
    assert np.allclose(ends.var(0), [1 / 2e4, (1 - math.exp(-2)) / 2], rtol=0.1)
    t = torch.ones(8).double()
    assert sampler.corrections(x[:8].double(), t, 0 * t[:, None], 0).steps.max() < 250  # not 10,000


def heat(x, t):
    """It solves u_t + ½|∇u|² = ½Δu, by Cole and Hopf."""
    return -(2 + (-t).exp() * x[..., 0].cos() * x[..., 1].cos()).log()


def heat_problem():
    g = "-log(2 + cos(x[0])*cos(x[1]))"
    return hjdc.Problem("dot(p, p)/2", g, T=1, region=hjdc.Uniform(-2, 2, dim=2), noise=1)


@pytest.mark.parametrize("size", [1e-2, 1e-4])
def test_the_reference_tells_an_error_of_any_size(size):
    def psi(x, t):
        return heat(x, t) + size * (2 * x[..., 0] + x[..., 1] + t).sin()

    problem = heat_problem()
    x, t = problem.density.draw(128, seed=0), torch.linspace(0, 1, 128).double()
    found = reference(problem, psi).nearest(x, t)
    assert found.known.all()
    for own, fit, exact in zip(found, fitted(psi)(x, t), fitted(heat)(x, t), strict=False):
        assert 0.8 < relative(own, fit) / relative(exact, fit) < 1.25


def test_the_reference_sees_that_a_policy_is_not_optimal():
    """ψ is right at the start alone, as the cost of its own poor law: later it is 0, and idles."""
    problem = hjdc.Problem("p[0]**2/2", "0.3*x[0]", T=1, region=hjdc.Gaussian(dim=1), noise=1)

    def psi(x, t):
        return 0.3 * x[..., 0] * t**12

    x, t = torch.zeros(4, 1).double(), torch.ones(4).double()
    own = reference(problem, psi)
    assert sampled_errors(own.sampler, x, t, 256, 0)[..., 0].mean() > -0.012
    assert np.allclose(own.nearest(x, t, 1e-3).value, -0.045, atol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_reference_finds_a_well_that_psi_does_not_know(sign):
    g = f"{sign}*(0.05*x[0]**2 - 8*exp(-(x[0] - 3)**2/0.5))"
    region = hjdc.Uniform(-0.5, 0.5, dim=1)
    problem = hjdc.Problem(f"{sign}*p[0]**2/2", g, T=1, region=region, noise=0.1)
    own = reference(problem, lambda x, t: sign * 0.05 * x[..., 0] ** 2 / (1 + 0.1 * t))
    x, t = torch.linspace(0, 0.5, 24).double()[:, None], torch.ones(24).double()
    near = own.nearest(x, t)
    found, beaten = own.best(x, t, near, None, True)
    assert near.value.abs().max() < 0.05 and beaten.double().mean() > 0.7
    assert (sign * found.value[beaten] < -2).all()


@pytest.fixture(scope="module")
def regulated():
    problem, answer = known.linear_quadratic(4, proportional=False)
    return hjdc.solve(problem, progress=False), answer


def test_additive_noise_leaves_a_regulator_exact(regulated):
    solution, answer = regulated
    gradient, value = known.errors(solution, answer, n=200)
    assert max(gradient, value) < 1e-5 and not any(solution.info["steps"])
    assert 0.5 < solution.info["gradient_error"] / gradient < 2
    assert "standard error" in solution.info["verdict"] and not solution.info["warnings"]
    x = np.full((2, 4), 0.5)
    refined = solution.refine(x, 0.7)
    assert refined.converged.all() and relative(refined.value, answer(x, 0.7)[0]) < 1e-5
    assert solution.error(x, 0.7).value.max() < 1e-4 and solution.residual(x, 0.7).max() < 1e-3


def test_sample_paths_cost_the_value_on_average(regulated):
    solution, x = regulated[0], np.full((3000, 4), 0.5)
    paths = solution.rollout(x, steps=20, seed=1)
    assert paths.states.shape == (21, 3000, 4) and paths.controls.shape == (21, 3000, 2)
    assert abs(paths.cost.mean() - solution.value(x[0], 1.0)) < 4 * paths.cost.std() / 3000**0.5
    assert np.allclose(paths.controls[5], solution.control(paths.states[5], 0.25), atol=1e-5)
    same, other = (solution.rollout(x[:2], steps=4, seed=seed).cost for seed in (1, 2))
    assert np.array_equal(same, solution.rollout(x[:2], steps=4, seed=1).cost)
    assert len({*same, *other}) == 4


def test_what_needs_a_single_path_is_refused(regulated):
    with pytest.raises(hjdc.InputError, match="without noise"):
        regulated[0].optimize(np.zeros(4))
    with pytest.raises(hjdc.InputError, match="without noise"):
        regulated[0].density(np.zeros(4), 0.5)


def test_a_saved_solution_knows_its_noise(regulated, tmp_path):
    solution, x = regulated[0], np.full(4, 0.5)
    solution.save(tmp_path)
    assert hjdc.load(tmp_path).rollout(x, 4).cost == solution.rollout(x, 4).cost
    with pytest.raises(hjdc.InputError, match="noise differs"):
        hjdc.load(tmp_path, problem=known.linear_quadratic(4, proportional=True)[0])


@pytest.mark.slow
def test_a_discount_gives_the_stationary_regulator():
    problem = regulator(1, horizon=math.inf, discount=0.2)
    P = math.sqrt(0.4**2 + 1) - 0.4  # P² + 0.8P = 1
    value = hjdc.solve(problem, progress=False).value(np.array([0.5]))
    assert value == pytest.approx(P * 0.25 / 2 + 0.25 * P / 2 / 0.2, rel=1e-6)


def test_dynamics_and_cost_are_read_as_f_B_q_and_R():
    whole = {"dynamics": "[x[1], (2 + sin(x[0]))*c[0] - c[1]]", "cost": "x[0]**2 + dot(c, c)"}
    none = dict.fromkeys(["f", "B", "q", "R"])
    for limits in (None, (0, math.inf), hjdc.Ball(0.5)):
        problem = regulator(**none, **whole, controls=2, limits=limits)
        x, p = problem.density.draw(6, seed=0), 3 * problem.density.draw(6, seed=1)
        c = torch.cartesian_prod(*[torch.linspace(-6, 6, 601).double()] * 2)
        c = c[(c >= 0).all(1)] if isinstance(limits, tuple) else c
        c = c[c.norm(dim=1) <= 5] / 10 if isinstance(limits, hjdc.Ball) else c
        push = (2 + x[:, :1].sin()) * c[:, 0] - c[:, 1]
        least = (p[:, 1:] * push + c.square().sum(1)).amin(1) + p[:, 0] * x[:, 1] + x[:, 0] ** 2
        assert np.allclose(problem.hamiltonian(x, p, 0 * x[:, 0]), -least, atol=0.03)


def viscous(H, g, dim, noise=1, **parameters):
    region = hjdc.Gaussian(0, 1, dim=dim)
    return hjdc.Problem(H, g, T=0.5, region=region, noise=noise, parameters=parameters)


@pytest.mark.parametrize(
    ("H", "g", "noise", "is_radial"),
    [
        ("dot(p, p)", "log(1 + dot(y, y))", 1, True),
        ("dot(p, p) + dot(p, y) - cos(dot(y, y))", 0, "1 + t*exp(-dot(y, y))", True),
        ("dot(p, p) + 0.01*p[0]", "log(1 + dot(y, y))", 1, False),
        ("dot(p, p)", "log(1 + dot(y, y) + 0.01*y[0]**2)", 1, False),
        ("dot(p, p)", "log(1 + dot(y, y))", [1, 1, 1.1], False),
        ("dot(p, p) - dot(x, x)", "log(1 + dot(y, y))", 1, False),
    ],
)
def test_a_centre_is_found_only_if_every_part_has_it(H, g, noise, is_radial):
    centre = centre_of_symmetry(prepare(viscous(H, g, 3, noise, y="x - [1, -2, 0.5]")))
    assert np.allclose(centre, [1, -2, 0.5]) if is_radial else centre is None


@pytest.mark.parametrize(
    ("H", "g", "noise", "count"),
    [
        ("dot(p, p)", "sum(cos(y))", 1, 5),
        ("sum(abs(Q @ p)) + dot(Q @ p, sin(y))", "dot(x, x)", [1, 2, 3, 4, 5], 5),
        ("dot(p, p)", "cos(y[0]) + tanh(y[1])", 1, 2),
        ("dot(p, p)", "sum(cos(y)) + 0.01*sin(y[0])*sin(y[1])", 1, None),
        ("dot(p, p)", "sum(cos(y))", "2 + sin(x)", None),
        ("dot(p, p)", "sum(cos(x))", 1, None),
    ],
)
def test_axes_are_found_only_if_they_uncouple_every_part(H, g, noise, count):
    Q = known.rotation(5)
    axes = uncoupling_axes(prepare(viscous(H, g, 5, noise, Q=Q, y="Q @ x")))
    if count is None:
        assert axes is None
    else:
        assert axes.shape == (5, count)
        assert np.allclose(np.abs(Q[:count] @ axes.numpy()).max(1), 1, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "kind"), [(lambda: known.log_cost(12), "Radius"), (lambda: known.pendula(6), "Axes")]
)
def test_a_fit_in_other_coordinates_is_right_wherever_it_is_used(case, kind, tmp_path):
    problem, answer = case()
    hjdc.solve(problem, N=2048, train={"iterations": 2000}, progress=False).save(tmp_path)
    assert f'"{kind}"' in (tmp_path / "solution.json").read_text()
    solution, x = hjdc.load(tmp_path), problem.density.draw(3, seed=9).numpy()
    assert max(known.errors(solution, answer, n=300)) < 1e-2
    gradient = solution.gradient(x, 0.4)
    assert relative(solution.gradient(x[0], 0.4), gradient[0]) < 1e-5
    assert (
        relative(solution.to_casadi()(x=x[0], t=0.4)["gradient"].full()[:, 0], gradient[0]) < 1e-5
    )
    export_onnx(tmp_path, tmp_path / "model.onnx")  # which holds the model against the solution
    assert not solution.extrapolates(x, 0.4).all() and solution.extrapolates(x + 50, 0.4).all()


def test_a_file_runs_and_draws_its_fan(cli, tmp_path):
    (tmp_path / "sigma.csv").write_text("0.1,0\n0.2,0.3\n")
    (tmp_path / "noisy.yaml").write_text(
        "dim: 2\nhorizon: 1\nregion: {kind: uniform, low: -1, high: 1}\n"
        "control: {f: '[x[1], 0]', B: [0, 1], q: 'dot(x, x)', R: 1, noise: sigma.csv}\n"
    )
    code, text = cli("example=./noisy.yaml", "hydra.run.dir=run", "figures.show=[fan]")
    assert code == 0 and "Monte Carlo" in text
    assert json.loads((tmp_path / "run/metrics.json").read_text())["gradient_error"] < 1e-5
    assert (tmp_path / "run/figures/fan.png").exists()
    assert "σσᵀ" in (tmp_path / "run/report.html").read_text()
    assert hjdc.load(tmp_path / "run").problem.noise.size == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        lambda: known.burgers(0.3),
        lambda: known.burgers(0.05, periodic=[0]),
        lambda: known.linear_quadratic(3, proportional=True),
        lambda: known.pendula(2),
        known.CASES["moving_shock"],
    ],
)
def test_a_solve_meets_the_exact_answer_and_reports_its_error(case):
    problem, answer = case()
    solution = hjdc.solve(problem, train={"iterations": 3000}, **SMALL | {"N": 2048})
    errors = known.errors(solution, answer, n=300)
    assert max(errors) < 1e-2
    for name, error in zip(("gradient_error", "value_error"), errors, strict=True):
        assert 0.5 < solution.info[name] / error < 2
