"""Reach problems, against closed forms."""

import copy
import ctypes
import math
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from conftest import TINY, relative
from hard_cases import drone
from scipy import optimize

import hjdc
from hjdc.analysis import Prepared
from hjdc.methods.value_iteration.certificates.certificate import (
    Certificate,
    certify,
    helpful_halvings,
    starts_needed,
)
from hjdc.methods.value_iteration.certificates.safety_filter import nearest
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.problem import Box, Ellipsoid
from hjdc.solution.export.onnx_model import export_onnx

BOX = hjdc.Uniform(-2, 2, dim=2)
SMALL = {"N": 2048, "M": 16, "partition": {"windows": 2}, "network": {"width": 32, "kinks": 4}}
FILE = """\
dim: 2
T: 1
reach:
  f: [0, 0]
  B: [[1, 0], [0, 1]]
  limits: [-1, 1]
  D: [1, 0]
  disturbance: [-0.5, 0.5]
  target: norm(x) - 0.3
  goal: reach
region: {kind: uniform, low: -2, high: 2}
"""


def braking(**changes):
    """A cart that must not pass a wall at x[0] = 1. Its brakes are 1, and the wind takes 0.25."""
    parts = {"f": "[x[1], 0]", "B": [0, 1], "limits": (-1, 1), "target": "1 - x[0]"}
    parts |= {"D": [0, 1], "disturbance": (-0.25, 0.25), "horizon": 1.5, "region": BOX}
    return hjdc.ReachProblem(**(parts | changes))


def braking_value(x, t):
    stop = np.clip(x[:, 1] / 0.75, 0, t)
    return 1 - x[:, 0] - x[:, 1] * stop + 0.375 * stop**2


def rough(problem, iterations=250):
    train = {"iterations": iterations, "batch": 128, "effort": 0.01}
    return hjdc.solve(problem, train=train, progress=False, **SMALL)


@pytest.fixture(scope="module")
def cart():
    return rough(braking(f=lambda x: x @ x.new_tensor([[0, 0], [1, 0]]), target=wall))


def wall(x):
    return 1 - torch.stack([x[..., 0], x[..., 0] - 1], -1).max(-1).values


@pytest.mark.slow
def test_a_tube_matches_its_closed_form_and_knows_its_error(cart):
    x, t = BOX.draw(2000, 1).numpy(), np.linspace(0, 1.5, 2000)
    gap = abs(cart.value(x, t) - braking_value(x, t))
    assert gap.mean() < 4e-3 and (cart.value(x, t) <= 1 - x[:, 0]).all()
    measured = relative(cart.value(x, t), braking_value(x, t))
    assert 0.5 < cart.info["value_error"] / measured < 2 and cart.info["unchecked"] == 0
    assert abs(cart.error(x[::10], t[::10]).value - gap[::10]).mean() < 0.3 * gap.mean()
    assert abs(cart.refine(x[::50], t[::50]).value - braking_value(x, t)[::50]).max() < 2e-3
    assert cart.residual(x, t).mean() < 0.05
    moving = x[x[:, 1] > 0.3]
    assert (cart.control(moving, 0.0) == -1).all() and (cart.disturbance(moving, 0.0) == 0.25).all()


def test_torch_gives_a_differentiable_value(cart):
    x = BOX.draw(50, 2).requires_grad_()
    (slope,) = torch.autograd.grad(cart.value(x, 1.0).sum(), x)
    torch.testing.assert_close(slope, cart.gradient(x, 1.0), atol=1e-4, rtol=0)
    with torch.inference_mode():
        torch.testing.assert_close(cart.gradient(x.detach(), 1.0), slope, atol=1e-4, rtol=0)


def test_rollouts_meet_the_worst_disturbance_or_a_given_one(cart):
    path = cart.rollout([0.0, 0.9], steps=30)
    assert path.states.shape == (31, 2) and path.disturbances.shape == (31, 1)
    assert path.cost == pytest.approx(1 - 0.81 / 1.5, abs=5e-3)
    calm = cart.rollout([[0.0, 0.9]], disturbance=0).cost
    helped = cart.rollout([[0.0, 0.9]], disturbance=lambda x, time: -0.25 + 0 * x[:, 0]).cost
    assert [*calm, *helped] == pytest.approx([1 - 0.81 / 2, 1 - 0.81 / 2.5], abs=5e-3)
    with pytest.raises(hjdc.InputError, match="disturbance: needs 1 number"):
        cart.rollout([0.0, 0.9], disturbance=[[1, 2]])


def test_the_filter_stops_a_reckless_driver_and_leaves_a_safe_one_alone(cart):
    x = BOX.draw(300, 3).numpy()
    x = x[cart.value(x, 1.5) > cart.info["certificate"]["level"] + 0.01]
    far = x[cart.value(x, 1.5) > 1.5]
    assert len(far) > 20 and (cart.filter(far, 0.7, 0.0) == 0.7).all()
    for time in np.arange(50) * 0.03:
        push = cart.filter(x, 1.0, time)[:, 0] + 0.25
        x = x + 0.03 * np.column_stack([x[:, 1] + 0.015 * push, push])
        assert x[:, 0].max() < 1
    assert np.median(x[:, 0]) > 0  # it did let them drive


def test_rollouts_that_give_no_gradient_stop_the_solve_with_the_cause(monkeypatch):
    def without_gradient(simulator, path, ending, is_strict):
        return simulator.outcome(path, ending), torch.full_like(path.states[0], math.nan)

    monkeypatch.setattr(Simulator, "outcome_and_gradient", without_gradient)
    with pytest.raises(hjdc.SolveError, match="gives a gradient of u"):
        rough(braking(), iterations=10)


@pytest.mark.slow
def test_with_no_certified_set_the_filter_trusts_no_control(monkeypatch):
    nothing = Certificate(math.inf, 0.0, 0.5, 1e-2, 0.999, 0, 0)
    monkeypatch.setattr(
        "hjdc.methods.value_iteration.certificates.safety.certify", lambda *_: nothing
    )
    solution, x = rough(braking(), iterations=20), [[-1.5, 0.5]]
    assert solution.info["filter_level"] is None and solution.filter(x, 0.7, 0.0, level=0) == 0.7
    assert solution.filter(x, 0.7, 0.0) == solution.control(x, 0.0) == -1


@pytest.mark.parametrize("kind", [Box, Ellipsoid])
def test_the_filters_change_is_the_least_one(kind):
    generator = torch.Generator().manual_seed(0)
    centre, radius = np.array([0.2, 0, -0.1, 0]), np.array([1, 0.5, 2, 0.8])
    allowed = kind(torch.tensor(np.stack([centre - radius, centre + radius])))
    z, gains = 2 * torch.rand(2, 30, 4, generator=generator, dtype=torch.float64) - 1
    lacks = torch.linspace(-0.5, 3, 30).double()
    z, bend = allowed.within_unit_set(z), torch.tensor(0.2)
    found = nearest(allowed.within_unit_set, z, gains, bend + 0 * z, lacks, 0.3 + 0 * lacks)
    inside = optimize.NonlinearConstraint(lambda y: y @ y, 0, 1)
    for own, a, lack, mine in zip(*(v.numpy() for v in (z, gains, lacks, found)), strict=True):

        def loss(y, own=own, a=a, lack=lack):
            gain = a @ (y - own) - 0.2 * (y @ y - own @ own)
            return sum((y - own) ** 2) + (max(lack - gain, 0) / 0.3) ** 2

        bounds = {"bounds": [(-1, 1)] * 4, "constraints": [inside] * (kind is Ellipsoid)}
        best = optimize.minimize(loss, own, method="SLSQP", tol=1e-12, **bounds)
        np.testing.assert_allclose(mine, best.x, atol=1e-4)
    assert found[0].equal(z[0])


@pytest.mark.slow
def test_a_family_with_a_sample_time_holds_its_control_and_exports_its_filter(cli):
    """A point is blown towards a wall at x = 0, and walks against that at the speed 1."""
    problem = hjdc.ReachProblem(
        f="[wind]",
        B=[1],
        limits=(-1, 1),
        target="-x[0]",
        horizon=1,
        sample_time=0.25,
        region=hjdc.Uniform(-2, 0.5, dim=1),
        parameters={"wind": hjdc.Uniform(0.5, 1.5, dim=1)},
    )
    rough(problem).save("run")
    solution, (x, wind) = hjdc.load("run"), problem.density.draw(200, 1).numpy().T
    each = solution.at(wind=wind)
    assert relative(each.value(x[:, None], 1), -x - np.maximum(wind - 1, 0)) < 1e-2
    assert solution.info["step"] == 0.25
    run = each.rollout(x[:, None])
    changes = run.times[1:][np.diff(run.controls[..., 0], axis=0).any(1)]
    assert set(changes.round(9)) <= {0.25, 0.5, 0.75}
    assert cli("export", "run", "--format", "c")[0] == 0
    subprocess.run(["cc", "-shared", "-fPIC", "run/solution.c", "-o", "law.so", "-lm"], check=True)
    function, out = ctypes.CDLL(str(Path("law.so").absolute())).hjdc_filter, np.zeros(1)
    for y, status in (-1.9, 0), (-0.7, 0), (-0.1, 3):
        x, c, wind = (np.array([v]).ctypes for v in (y, 0.5, 1.3))
        assert function(x, ctypes.c_double(1), c, wind, out.ctypes) == status
        assert out == pytest.approx(solution.at(wind=1.3).filter([y], 0.5, 0), abs=1e-3)


def test_the_filter_is_continuous_and_the_same_in_casadi(cart):
    x = np.column_stack([np.linspace(-1, 0.9, 2000), np.full(2000, 0.8)])
    c = cart.filter(x, 1.0, 0.0)
    assert c[0] == 1 and c[-1] < -0.9 and np.abs(np.diff(c, axis=0)).max() < 0.2
    found = cart.filter_to_casadi().map(100)(x[::20].T, cart.T, 1.0).full().T
    np.testing.assert_allclose(found, c[::20], atol=2e-3)
    assert 0 <= cart.info["filter_interventions"] < 0.3


def reference_of(problem, fit):
    approximation = SimpleNamespace(
        for_rollouts=lambda _: fit, hold=problem.T / 16, lookahead=0, transform=None
    )
    return RolloutReference(Prepared(problem), approximation)


def test_a_certificate_moves_the_level_of_a_hopeful_fit():
    def hopeful(x, t):
        stop = (x[:, 1] / 0.75).clamp(0, 1.5)
        value = torch.from_numpy(braking_value(x.numpy(), 1.5)) + 0.3
        return value, -torch.stack([stop**0, stop + 1e-9], 1)

    found = certify(reference_of(braking(), hopeful), 1e-2, 0.99, seed=0)
    truth = braking_value(BOX.draw(100_000, 4).numpy(), 1.5)
    inside = truth + 0.3 > found.level
    assert 0.25 < found.level < 0.6 and (truth[inside] <= 0).mean() < 1e-2
    assert found.volume == pytest.approx(inside.mean(), abs=0.02)


def test_the_sequential_test_keeps_its_significance():
    """At a true risk that is just too large, on a million runs that stop when they like."""
    gaps = np.random.default_rng(0).geometric(1e-2, (10**6, 8))
    needed = [starts_needed(failures, 1e-2, 1e-3, 1 / 8) for failures in range(8)]
    assert 3e-4 < (gaps.cumsum(1) > needed).any(1).mean() < 1.1e-3  # within its noise


def blind_to_the_wind(x, t):
    """It brakes in time for a calm, and offers the wind no slope to follow."""
    stop = x[:, 1].clamp(0, 1.5)
    return 1 - x[:, 0] - stop**2 / 2, -torch.stack([0 * stop, stop + 1e-9, 0 * stop], 1)


def test_a_certificate_holds_against_a_wind_that_the_policy_does_not_blow():
    parts = {"f": "[x[1] + x[2], 0, 0]", "B": [0, 1, 0], "D": [0, 0, 1], "disturbance": (-1, 1)}
    region = hjdc.Uniform([-2, -2, -1e-3], [2, 2, 1e-3])
    reference = reference_of(braking(**parts, region=region), blind_to_the_wind)
    found, x = certify(reference, 1e-2, 0.99, seed=0), region.draw(4000, 5)
    t = torch.full_like(x[:, 0], 1.5)
    x, t = (v[blind_to_the_wind(x, t)[0] > found.level] for v in (x, t))

    def gale(i, y, inputs):
        return torch.stack([inputs[:, 0], torch.ones_like(t)], 1)

    path = reference.simulator.rollout(blind_to_the_wind, x, t, 0.0, 16, gale)
    assert found.level > 0.1 and (reference.simulator.outcome(path) <= 0).double().mean() < 1e-2
    worst = reference.simulator.outcome(reference.worst_case(x, t, 16))
    assert (worst <= reference.simulator.outcome(path) + 1e-12).all()
    assert worst[:5].allclose(reference.simulator.outcome(reference.worst_case(x[:5], t[:5], 16)))


def test_the_worst_case_finds_a_resonance_that_no_constant_wind_does():
    """ẍ = −4x + w swings to 1/2 under a constant w, and to 2 if w follows ẋ."""

    def idle(x, t):
        return 0 * t, 0 * x

    parts = {"f": "[x[1], -4*x[0]]", "B": [0, 0], "disturbance": (-1, 1), "target": "3 - x[0]"}
    reference = reference_of(braking(**parts, horizon=2 * math.pi), idle)
    x = 1e-3 * BOX.draw(20, 0)
    path = reference.worst_case(x, torch.full_like(x[:, 0], 2 * math.pi), 64)
    assert reference.simulator.outcome(path).median() < 3 - 0.9


def test_looking_ahead_breaks_the_tie_on_the_targets_own_slope():
    def on_the_target(x, t):
        return 1 - x[:, 0], x.new_tensor([-1, 0]).expand_as(x)

    problem, x = Prepared(braking()), BOX.draw(8, 0)
    t = torch.ones_like(x[:, 0])
    for lookahead, wanted in ((0, [0, 0]), (2, [-1, 0.25])):
        simulator = Simulator(problem, lookahead)
        p = simulator.costate(on_the_target, x, t, 0.05 * t)
        assert simulator.inputs(x, p, t).tolist() == [wanted] * 8


@pytest.mark.parametrize(("horizon", "halvings"), [(1, 0), (4, 1)])
def test_steps_are_halved_while_that_saves_starts(horizon, halvings):
    """With long steps, a held control swings the state across a narrow corridor."""

    def centring(x, t):
        return 0.1 - x[:, 0].abs(), -x.sign()

    line = {"f": [0], "B": [1], "D": None, "disturbance": None, "target": "0.1 - abs(x[0])"}
    problem = braking(**line, horizon=horizon, region=hjdc.Uniform(-0.1, 0.1, dim=1))
    assert helpful_halvings(reference_of(problem, centring), 64) == halvings


@pytest.mark.slow
def test_a_drone_between_floor_and_ceiling_is_mostly_certified():
    solution = hjdc.solve(drone()[0], N=2048, train={"effort": 0.049, "iterations": 300})
    assert 0.85 * 0.2645 < solution.info["certificate"]["volume"] < 0.275


@pytest.mark.slow
def test_an_export_takes_functions_that_onnxruntime_lacks_and_is_nan_outside_its_times(tmp_path):
    target = "1 - x[0] + 0.1*(atan2(x[1], 3 + x[0]) + tan(x[0]/4) + erf(x[1]) + sinh(x[0]/2))"
    solution, x = rough(braking(target=target), iterations=20), BOX.draw(6, 0).numpy()
    solution.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "u.onnx")
    t = np.array([0.3, 0.7, 1.5, 0, -0.1, 1.6])
    outputs = onnxruntime.InferenceSession(tmp_path / "u.onnx").run(None, {"x": x, "t": t})
    np.testing.assert_allclose(outputs[0][:4], solution.value(x[:4], t[:4]), atol=1e-5)
    np.testing.assert_array_equal(outputs[2][:3], solution.control(x[:3], 1.5 - t[:3]))
    assert len(outputs) == 4 and all(np.isnan(output[4:]).all() for output in outputs)


def test_deviations_expose_a_fit_whose_policy_does_nothing():
    def idle(x, t):
        return 1 - x[:, 0], x.new_tensor([-1, 0]).expand_as(x)

    reference, x = reference_of(braking(), idle), torch.tensor([[0.0, 0.9]], dtype=torch.float64)
    t = torch.full_like(x[:, 0], 1.5)
    own = reference.nearest(x, t)
    found, beaten = reference.best(x, t, own, None, False)
    assert beaten.all() and not found.known.any()
    lost = certify(reference_of(braking(target="-2.5 - x[0]"), idle), 1e-2, 0.99, seed=0)
    assert (lost.level, lost.volume) == (math.inf, 0)


@pytest.mark.slow
def test_a_moving_target_behind_an_obstacle():
    """On a line. From the left the obstacle blocks the way, unless it is crossed."""
    problem = hjdc.ReachProblem(
        **{"f": [0], "B": [1], "limits": (-1, 1), "goal": "reach", "horizon": 1},
        target=lambda x, time: (x[..., 0] - 1 + 0.5 * time).abs() - 0.1,
        obstacle="abs(x[0] + 0.2) - 0.1",
        region=hjdc.Uniform(-1, 3, dim=1),
    )
    solution, x = rough(problem), np.linspace(-1, 3, 401)
    for t, (low, high) in {1.0: (-0.1, 1.6), 0.4: (0.0, 1.0)}.items():
        is_inside = solution.value(x[:, None], t) <= 0
        assert np.mean(is_inside != ((x >= low) & (x <= high))) < 0.02
    assert solution.disturbance(x[:, None], 0.0).shape == (401, 0)


@pytest.mark.slow
def test_a_set_on_a_circle():
    problem = hjdc.ReachProblem(
        **{"f": [1], "B": [1], "limits": (-0.5, 0.5), "target": "cos(x[0]) + 0.5"},
        **{"tube": False, "horizon": 1, "periodic": [0]},
        region=hjdc.Uniform(-math.pi, math.pi, dim=1),
    )
    x = np.linspace(-9, 9, 300)
    angle = abs((x + 1 + math.pi) % (2 * math.pi) - math.pi)
    wanted = np.cos(np.maximum(angle - 0.5, 0)) + 0.5
    assert abs(rough(problem).value(x[:, None], 1) - wanted).mean() < 1e-2


def test_a_python_target_is_saved_as_a_graph(cart, tmp_path):
    x = BOX.draw(100, 5).numpy()
    cart.save(tmp_path / "a")
    hjdc.load(tmp_path / "a").save(tmp_path / "b")
    for twin in (hjdc.load(tmp_path / "b"), copy.deepcopy(cart)):
        np.testing.assert_allclose(twin.gradient(x, 1.2), cart.gradient(x, 1.2), atol=1e-12)
    for again in (hjdc.load(tmp_path / "b"), hjdc.load(tmp_path / "b", problem=cart.problem)):
        np.testing.assert_array_equal(again.control(x, 0.0), cart.control(x, 0.0))


@pytest.mark.slow
def test_a_file_runs_queries_and_exports(cli, tmp_path):
    (tmp_path / "game.yaml").write_text(FILE)
    options = ["evaluate.risk=0.05", "figures.show=[level_sets,plays]", "hydra.run.dir=run"]
    code, text = cli("example=./game.yaml", *TINY[:-1], *options)
    assert code == 0 and "the target can be reached" in text and "could not be made" not in text
    assert len(list((tmp_path / "run/figures").iterdir())) == 2
    solution, x = hjdc.load(tmp_path / "run"), BOX.draw(20, 6).numpy()
    np.savetxt(tmp_path / "x.csv", x, delimiter=",")
    assert cli("query", "run", "x.csv", "--time", "0.7", "--output", "out.csv")[0] == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["u"], solution.value(x, 0.7), atol=1e-6)
    np.testing.assert_array_equal(table["w0"], solution.disturbance(x, 0.3)[:, 0])
    export_onnx(tmp_path / "run", tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(
        ["value", "gradient", "control", "disturbance"], {"x": x, "t": 0.7 + 0 * x[:, 0]}
    )
    wanted = [f(x, 0.7) for f in (solution.value, solution.gradient)]
    wanted += [f(x, 0.3) for f in (solution.control, solution.disturbance)]
    for mine, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": "norm(x) + 0.1"}, "nowhere negative"),
        ({"target": "50 - x[0]"}, "nowhere negative"),
        ({"target": "x"}, "target: for 4 points"),
        ({"limits": ([-1, -1], [1, 1])}, "limits: .* B has 1 column"),
        ({"disturbance": (0, [1, 2, 3])}, "disturbance: .* D has 1 column"),
        ({"D": None}, "D and disturbance go together"),
        ({"periodic": [1]}, "f does not repeat"),
        ({"goal": "aviod"}, "Did you mean 'avoid'"),
        ({"horizon": math.inf}, "needs a finite one"),
        ({"f": "[x[1], -1e6*x[1]]"}, "the dynamics are stiff"),
        ({"f": "[x[1], 900*x[0]]"}, "so unstable"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(hjdc.InputError, match=message):
        hjdc.solve(braking(**changes))
