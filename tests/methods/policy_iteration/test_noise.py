"""Noise: its forms, the sample paths, the Monte Carlo reference, and whole solves."""

import json
import math
from dataclasses import replace

import noise_economics as economics
import noise_problems as known
import numpy as np
import pytest
import torch
from conftest import relative

import hjdc
from hjdc.analysis import find_graph, prepare
from hjdc.functions import differentiate
from hjdc.methods.policy_iteration.noise.frames import around, borne_out, ends_for, features_for
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.labels import Labels
from hjdc.methods.policy_iteration.noise.reference import MonteCarlo
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.constraints import Constraints
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler
from hjdc.methods.policy_iteration.noise.sampling.policy import minimisers
from hjdc.methods.policy_iteration.noise.start import flat_frame
from hjdc.solution.export.onnx_model import export_onnx

pytestmark = pytest.mark.usefixtures("without_graphs")


@pytest.fixture
def without_graphs():
    """As within a solve."""
    with torch.no_grad():
        yield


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


def bellman(problem, value, T=1.0, **parts):
    motion = Motion.of(prepare(problem).looked_at_for(T))
    unit = torch.ones(problem.system.controls).double()
    return replace(Bellman(motion, fitted(value), None, Constraints(motion, unit)), **parts)


def reference(problem, value, **parts):
    return MonteCarlo(bellman(problem, value, **parts))


def nothing(x, t):
    return 0 * t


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
        ({"noise": "x", "periodic": [0], "f": "0*x", "q": 0, "terminal_cost": 0}, "the noise does"),
        ({"horizon": math.inf}, "grows for ever.*discount"),
        ({"constraint": "x[0] - 2"}, "the noise crosses.*exit with a cost"),
        ({"terminal_constraint": "x"}, "this terminal_constraint"),
        ({"target": "x[0]"}, "target with free_time"),
        ({"shock": hjdc.Gaussian(dim=1)}, "shock: is for a step"),
        ({"f": None, "B": None, "step": "x + c", "controls": 2}, "Give a shock"),
        ({"B": None, "R": None, "noise": 0}, "noise: is 0"),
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


@pytest.mark.slow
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
    pairs = [torch.func.grad_and_value(residual)(*at) for at in zip(x, t, strict=True)]
    slopes, values = map(torch.stack, zip(*pairs, strict=True))
    own = bellman(problem, psi)
    signs = torch.ones(5, own.motion.size).double()
    found = differentiate(lambda y: own.defect(y, t, 1e-4 + 0 * t, signs), x)
    assert relative(-found[0], values) < 1e-5 and relative(-found[1], slopes) < 1e-5


def test_the_steps_have_weak_order_two():
    """Increments of three values have a Gaussian's first five moments, so no sampling is needed."""
    region = hjdc.Uniform(-1, 1, dim=1)
    problem = hjdc.Problem("p[0]*(x[0] - sin(2*x[0]))", 0, T=1, region=region, noise=0.8)
    motion = Motion.of(prepare(problem))
    z, h = np.linspace(-6, 6, 1201, retstep=True)
    side, push = 0.32 / h**2, (np.sin(2 * z) - z) / 2 / h
    L = np.diag((side - push)[1:], -1) - 2 * side * np.eye(len(z)) + np.diag((side + push)[:-1], 1)
    exact = (torch.linalg.matrix_exp(torch.tensor(0.5 * L)) @ torch.tensor(np.cos(z)))[650]

    def error(steps):
        x, weights = torch.tensor([[0.5]]).double(), torch.ones(1).double()
        for _ in range(steps):
            kicks = math.sqrt(3) * torch.tensor([-1.0, 0, 1]).repeat(len(x))[:, None]
            x, weights = x.repeat_interleave(3, 0), torch.kron(weights, x.new_tensor([1, 4, 1]) / 6)
            one = torch.ones_like(weights)
            x = motion.advance(x, 0 * x, one, one / 2 / steps, kicks.double())[0]
        return abs(float(weights @ x[:, 0].cos() - exact))

    assert 1.7 < math.log2(error(5) / error(10)) < 2.4


def test_a_stiff_drift_takes_few_steps_and_keeps_its_variance():
    region = hjdc.Uniform(-1, 1, dim=2)
    problem = hjdc.Problem("dot(p, [1e4, 1]*x)", 0, T=1, region=region, noise=1)
    x = torch.ones(4000, 2).double()
    steps = Sampler(bellman(problem, nothing)).costs(x, x[:, 0], seed=0)[0]
    for step in steps:
        x[step.rows] = step.y
    assert np.allclose(x.var(0), [1 / 2e4, (1 - math.exp(-2)) / 2], rtol=0.1)
    assert len(steps) < 250  # not 10,000


def test_the_rule_for_shocks_has_no_bias():
    own = bellman(regulator(3), nothing)
    z, weights = own.shocks(200_000, 4, torch.Generator().manual_seed(0))
    assert np.allclose((weights * z.square().sum(-1)).sum(0), 3)
    beyond = (weights * (z[..., 0] > 2)).sum(0).mean()
    assert beyond == pytest.approx(math.erfc(2 / math.sqrt(2)) / 2, rel=0.02)


def test_the_best_control_keeps_a_borrowing_limit():
    """With ∇ψ = (−p, 0), it is 1/√p, unless that takes more than there is."""
    own = bellman(economics.borrowing_limit()[0], lambda x, t: -0.25 * x[..., 0], T=8.0)
    x, t = torch.tensor([[0.0, 1.2], [5.0, 1.2]]).double(), torch.ones(2).double()
    objective = own.objective(x, t, torch.Generator(), 0)
    found = minimisers(objective, own.constraints, x, t, torch.ones(2, 1).double(), 8)[0]
    assert np.allclose(found[:, 0], [1.2, 2], atol=1e-6)


@pytest.mark.slow
def test_the_reference_sees_a_rare_ruin():
    problem = economics.ruin()[0]
    x, t = torch.zeros(16, 1).double(), torch.ones(16).double()
    found = reference(problem, nothing).nearest(x, t, 1e-3)
    # With no control, that is 0.605 + 10⁴·P(|N(0, 1.21 + π²·0.05²/3)| > 4).
    assert found.value.mean() == pytest.approx(3.5, rel=0.15)


def test_the_reference_sums_an_error_over_endless_time():
    problem = regulator(1, horizon=math.inf, discount=0.002)
    P = math.sqrt(0.301**2 + 1) - 0.301
    own = reference(problem, lambda x, t: P * x[..., 0] ** 2 / 2)
    x = problem.density.draw(8, seed=0)
    level = own.nearest(x, x[:, 0] ** 0).value - P * x[:, 0] ** 2 / 2
    assert np.allclose(level, 0.25 * P / 2 / 0.002, rtol=0.03)


@pytest.mark.slow
def test_a_path_that_leaves_between_two_steps_is_counted():
    parts = {"cost": 1, "noise": 1, "target": "1 - abs(x[0])", "free_time": True}
    problem = hjdc.ControlProblem(**parts, horizon=math.inf, region=hjdc.Uniform(-1, 1, dim=1))
    own = reference(
        problem, lambda x, t: (1 - x[..., 0] ** 2).clamp(min=0), T=8.0, ends=Ends(margin=1e9)
    )
    x = problem.density.draw(64, seed=0)
    # Looked for at the steps alone, the edge would seem 0.06 further off, and u 18% larger.
    assert relative(own.nearest(x, 8 + 0 * x[:, 0]).value, 1 - x[:, 0] ** 2) < 0.01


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
    """ψ is the cost of holding nothing, which is that policy's own."""
    problem, answer = economics.merton()

    def psi(x, t):
        return (-x[..., 0] * (0.05 * t).exp()).exp()

    x, t = torch.full((4, 1), 0.5).double(), torch.ones(4).double()
    found = reference(problem, psi, policy=lambda x, t: 0 * x).nearest(x, t)
    assert (
        relative(found.value, answer(x.numpy(), 1.0)[0]) < 0.03 < relative(psi(x, t), found.value)
    )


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


@pytest.mark.slow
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


BRIEF = {"train": {"effort": 0.02}, "N": 64, "progress": False}


@pytest.mark.slow
def test_a_family_in_discrete_time_is_saved_and_exported(tmp_path):
    def step(x, c, w, gain):
        return 0.8 * x + gain[..., None] * c + w

    problem = hjdc.ControlProblem(
        step=step,
        shock=hjdc.Uniform(-0.2, 0.2, dim=2),
        cost="x@x + c@c + cos(x[0])",
        controls=2,
        constraint="c[0] + c[1] <= 0.1",
        terminal_cost="x@x",
        horizon=3,
        region=hjdc.Uniform(-1, 1, dim=2),
        parameters={"gain": hjdc.Uniform(0.5, 1, dim=1)},
    )
    first = hjdc.solve(problem, **BRIEF)
    first.save(tmp_path)
    solution, x = hjdc.load(tmp_path).at(gain=0.7), np.array([-0.9, -0.8])
    control, exported = solution.control(x, 1), solution.to_casadi()(x=x, t=2)
    assert control.sum() <= 0.1 + 1e-9 and solution.value(x, 0) == pytest.approx(x @ x)
    assert np.allclose(control, first.at(gain=0.7).control(x, 1))
    assert np.allclose(exported["control"].full()[:, 0], control, atol=1e-6)
    assert relative(exported["gradient"].full()[:, 0], solution.gradient(x, 2)) < 1e-5
    assert solution.rollout([x, x]).states.shape == (4, 2, 2)
    export_onnx(tmp_path, tmp_path / "model.onnx")  # which holds the model against the solution


@pytest.mark.slow
def test_a_put_is_priced_between_its_bounds_and_stops_deep_in_the_money(tmp_path):
    problem, answer = economics.american_put()
    hjdc.solve(problem, progress=False).save(tmp_path)
    solution = hjdc.load(tmp_path)
    assert known.errors(solution, answer, n=50, count=4)[1] < 3e-3
    assert solution.stops([[62.0], [95.0], [135.0]], 0.25).tolist() == [True, False, False]
    lower, upper = (solution.info[f"value_{side}_bound"] for side in ("lower", "upper"))
    mean = answer(np.linspace(60.1, 139.9, 400)[:, None], 0.5)[0].mean()
    assert lower - 1 < mean < upper + 1 and 0 < upper - lower < 0.5  # its starts are a sample
    paths = solution.rollout([[90.0]] * 4000, steps=4)
    assert paths.cost.mean() == pytest.approx(answer(np.array([[90.0]]), 0.5)[0][0], abs=0.6)
    assert 0 < paths.duration.min() < paths.duration.max() == pytest.approx(0.5)
    solution.report(tmp_path)
    assert (tmp_path / "figures/policy.png").exists()


@pytest.mark.slow
def test_an_investor_holds_what_merton_says():
    problem, answer = economics.merton()
    solution = hjdc.solve(problem, train={"effort": 0.2}, progress=False)
    _, value, control = known.errors(solution, answer, n=100)
    assert value < 5e-3 and control < 5e-2


@pytest.mark.slow
@pytest.mark.parametrize("case", [economics.perpetual_put, economics.shaky_hand])
def test_paths_that_could_run_away_for_ever_do_not_spoil_the_value(case):
    problem, answer = case()
    assert known.errors(hjdc.solve(problem, progress=False), answer, n=100)[1] < 2e-2


def test_only_a_stopping_problem_stops(regulated):
    with pytest.raises(hjdc.InputError, match="free_time"):
        regulated[0].stops(np.zeros(4), 0.5)


@pytest.mark.slow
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
        lambda: known.burgers(0.05, periodic=[0]),
        lambda: known.linear_quadratic(3, proportional=True),
        lambda: known.pendula(2),
    ],
)
def test_a_solve_meets_the_exact_answer_and_reports_its_error(case):
    problem, answer = case()
    solution = hjdc.solve(problem, train={"iterations": 3000}, **SMALL | {"N": 2048})
    errors = known.errors(solution, answer, n=300)
    assert max(errors) < 1e-2
    for name, error in zip(("gradient_error", "value_error"), errors, strict=True):
        assert 0.5 < solution.info[name] / error < 2


def test_a_stiff_well_sets_the_time_scale_and_a_flat_u_does_not_set_the_knee():
    parts = {"f": "-20*x*(x**2 - 1)", "B": [[1]], "q": 0, "R": 1, "noise": 1, "horizon": 1}
    region = hjdc.Uniform(-1.5, 1.5, dim=1)
    problem = hjdc.ControlProblem(**parts, terminal_cost="3*(x[0]**2 - 1)**2", region=region)
    motion = Motion.of(prepare(problem).on_its_density())
    assert flat_frame(motion).onset < 1 / 40  # the rate at the bottom of a well
    # Without noise, nearly every path ends at the bottom.
    values = torch.logspace(-12, 3, 1000, dtype=torch.float64)
    assert ends_for(motion, values[:256], values).knee > 1


def test_constant_noise_widens_each_coordinate_by_its_own_variance():
    problem = prepare(regulator(3, f="0*x", noise=[0, 1, 3]))
    region = Motion.of(prepare(regulator(3, f="0*x", noise=1e-9))).width
    added = Motion.of(problem).width.square() - region.square()
    assert added.tolist() == pytest.approx([0, 1, 9], abs=1e-6)


def test_a_search_whose_steps_cannot_follow_the_drift_gives_no_labels():
    for (problem, _), may_label in ((known.double_well(1, False), False), (economics.dock(), True)):
        assert Guide.of(Motion.of(prepare(problem).on_its_density())).may_label == may_label


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_labels_bear_out_a_share_of_the_slope_across_the_features(share):
    motion = Motion.of(prepare(regulator(5, q=0)).on_its_density())
    x = motion.problem.density.draw(4000, seed=0)
    frame, t = around(flat_frame(motion), x, features_for(motion, x)), torch.ones(len(x)).double()
    turn = x.roll(1, 1) - x.roll(-1, 1)  # at right angles to ∇g
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).double()
    psi, errors = Labels(t, x, t, 3 * x + turn), Labels(t, x, t, x + (share - 1) * turn + noise)
    assert borne_out(frame, psi, errors) == pytest.approx(share, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "most"),
    [(lambda: known.log_cost(30), 1e-2), (lambda: known.double_well(1, False), 0.1)],
)
def test_noise_in_the_labels_does_not_feed_on_itself(case, most):
    problem, answer = case()
    assert known.errors(hjdc.solve(problem, progress=False), answer, n=200)[0] < most
