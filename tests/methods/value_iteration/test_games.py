"""Balls, any dynamics, forward sets, maps and times of arrival, against closed forms."""

import math

import numpy as np
import onnxruntime
import pytest
import torch
from conftest import TINY, relative, surveyed
from reach_references import arrival_in_a_wind, mountain_car, wind
from scipy.interpolate import RegularGridInterpolator
from test_reach import BOX, reference_of, rough

import hjdc
from hjdc.analysis import Prepared
from hjdc.methods.value_iteration.certificates.certificate import LONG, certify, starts_needed
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.model import Transform
from hjdc.problem import problem_from_spec, problem_to_spec
from hjdc.solution.export.onnx_model import export_onnx
from hjdc.solution.solve import choose

EYE = np.eye(2)


def game(**parts):
    return hjdc.ReachProblem(**({"target": "norm(x) - 0.3", "horizon": 1, "region": BOX} | parts))


def hamiltonians(problem):
    """H at random x, p and t, also after the problem has been saved; and those points."""
    x, p, t = BOX.draw(300, 1), BOX.draw(300, 2), torch.linspace(0, 1, 300).double()
    spec = problem_to_spec(problem)
    twins = [problem, Prepared(problem), *([problem_from_spec(spec)] if spec else [])]
    return [own.hamiltonian.derivatives(x, p, t)[0] for own in twins], x, p, t


def length(p):
    return p.norm(dim=-1)


def heading(x, c):
    return torch.cat([c.cos(), c.sin()], -1)


CLOSED_FORMS = {
    "balls": (
        {"f": [0, 0], "B": EYE, "limits": hjdc.Ball(1), "D": EYE, "disturbance": hjdc.Ball(0.2)},
        lambda x, p, t: -0.8 * length(p),
    ),
    "an ellipse off centre": (
        {"f": [0, 0], "B": EYE, "limits": hjdc.Ball([2, 0.5], [1, 0]), "goal": "reach"},
        lambda x, p, t: length(p * p.new_tensor([2, 0.5])) - p[:, 0],
    ),
    "no control": (
        {"f": "[x[1], 0]", "D": [0, 1], "disturbance": (-1, 1)},
        lambda x, p, t: p[:, 1].abs() - p[:, 0] * x[:, 1],
    ),
    "no inputs": ({"f": "-x"}, lambda x, p, t: (p * x).sum(1)),
    "affine, typed whole": (
        {"dynamics": "c + w", "controls": 2, "limits": (-1, 1), "disturbance": hjdc.Ball(0.2)},
        lambda x, p, t: 0.2 * length(p) - p.abs().sum(1),
    ),
    "one disturbance of two": (
        {"dynamics": lambda x, w: torch.stack([x[..., 1], w[..., 0]], -1), "disturbance": (-1, 1)},
        lambda x, p, t: p[:, 1].abs() - p[:, 0] * x[:, 1],
    ),
    "a heading": (
        {"dynamics": heading, "controls": 1, "limits": (-math.pi, math.pi), "goal": "reach"},
        lambda x, p, t: length(p),
    ),
    "a speed and a heading, against a heading": (
        {
            "dynamics": "v*[cos(a), sin(a)] + 0.5*[cos(w[0]), sin(w[0])]",
            "controls": ["v", "a"],
            "limits": [[0, "-pi"], [2, "pi"]],
            "disturbance": ["-pi", "pi"],
        },
        lambda x, p, t: -1.5 * length(p),
    ),
    "the disturbance replies": (  # were it to move first, the control would gain
        {"dynamics": "[c[0]*w[0], 1]", "controls": 1, "limits": (-1, 1), "disturbance": (-1, 1)},
        lambda x, p, t: -p[:, 1],
    ),
    "forward, where the disturbance helps": (
        {"f": "[time, 0]", "B": EYE, "limits": hjdc.Ball(1), "goal": "forward"}
        | {"D": EYE, "disturbance": hjdc.Ball(0.2)},
        lambda x, p, t: t * p[:, 0] + 1.2 * length(p),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_hamiltonian_is_the_closed_form(name):
    parts, closed_form = CLOSED_FORMS[name]
    problem = game(**parts)
    found, *at = hamiltonians(problem)
    for energy in found:
        tolerance = 1e-12 if problem.system.is_affine else 4e-3
        torch.testing.assert_close(energy, closed_form(*at), atol=tolerance, rtol=0)


@pytest.mark.slow
def test_a_disturbance_replies_to_a_control_that_deviates():
    simulator = Simulator(Prepared(game(**CLOSED_FORMS["the disturbance replies"][0])))
    x = BOX.draw(20, 0)
    t, pushes = torch.ones_like(x[:, 0]), x[:, :1].sign()

    def deviating(i, y, asked):
        return torch.cat([pushes, asked[:, 1:]], 1)

    path = simulator.rollout(lambda y, _: (t, y * 0 + 1), x, t, 0.0, 4, deviating)
    torch.testing.assert_close(path.states[-1, :, 0], x[:, 0] - 1)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"f": [0, 0], "B": EYE}, "B and limits go together"),
        ({"B": EYE, "limits": (-1, 1)}, "f: is missing"),
        ({"f": [0, 0], "dynamics": "x"}, "not both"),
        ({"dynamics": "c", "limits": (-1, 1)}, "controls: is missing"),
        ({"dynamics": "c", "controls": 2}, "limits: is missing"),
        ({"dynamics": "c", "controls": 2, "limits": (0, math.inf)}, "needs finite numbers"),
        ({"dynamics": "x", "disturbance": (0, 1)}, "do not depend on"),
        ({"dynamics": heading, "limits": ([0], [1]), "disturbance": (0, 1)}, r"\(x, c, w\)"),
        ({"f": [0, 0], "B": EYE, "limits": hjdc.Ball([1, 2, 3])}, "each one number or 2"),
        ({"f": [0, 0], "target": "norm(x) <= 1"}, "but got a comparison"),
    ],
)
def test_bad_input_is_named(parts, message):
    with pytest.raises(hjdc.InputError, match=message):
        game(**parts)


@pytest.fixture(scope="module")
def boat():
    return rough(game(f=wind(2), B=EYE, limits=hjdc.Ball(1), goal="reach", horizon=1.5))


def test_the_arrival_matches_its_closed_form_and_knows_its_error(boat):
    x = BOX.draw(2000, 1).numpy()
    found, wanted = boat.arrival(x), arrival_in_a_wind(x)
    assert (np.isinf(found) != (wanted > 1.5)).mean() < 5e-3 and not found[wanted == 0].any()
    rows = np.isfinite(found) & (found > 0)
    error = relative(found[rows], wanted[rows])
    assert error < 5e-3 and 0.5 < boat.info["arrival_error"] / error < 2
    assert "time of arrival is right to" in boat.info["verdict"]
    assert boat.value(x[rows], found[rows]).max() < 1e-5
    assert boat.value(x[rows], 0.99 * found[rows]).min() > 0
    assert boat.arrival(x[rows][0]) == pytest.approx(found[rows][0], abs=1e-4)


def test_on_the_plateau_the_value_is_flat_and_every_form_of_the_law_still_steers(boat, tmp_path):
    x = np.array([[0.3, -0.5], [-0.6, 0.1], [1.9, 1.5]])
    assert boat.value(x[:2], 1.5) == pytest.approx(-0.3, abs=1e-6)
    assert not boat.gradient(x[:2], 1.5).any() and boat.error(x[:2], 1.5).gradient.max() == 0
    control = boat.control(x, 0.0)
    assert np.linalg.norm(control, axis=1) == pytest.approx(1) and (control * x).sum(1).max() < 0
    boat.save(tmp_path)
    function = hjdc.load(tmp_path).to_casadi()
    np.testing.assert_allclose([function(y, 1.5)[2].full()[:, 0] for y in x], control, atol=1e-4)
    np.testing.assert_allclose([float(function(y, 1.5)[0]) for y in x], boat.value(x, 1.5), 1e-4)


def test_the_filter_keeps_to_its_ball_and_brings_a_dawdler_in(boat):
    x = BOX.draw(400, 3).numpy()
    x = x[boat.value(x, 1.5) < boat.info["filter_level"]]
    step, closest = boat.info["step"], np.inf
    for i in range(round(1.5 / step)):
        c = boat.filter(x, [3.0, 3.0], i * step)
        assert np.linalg.norm(c, axis=1).max() < 1 + 1e-9
        x = x + step * (c + wind(2))
        closest = np.minimum(closest, np.linalg.norm(x, axis=1))
    assert len(x) > 50 and closest.max() < 0.3
    np.testing.assert_allclose(boat.filter([-0.1, -0.1], [3, 3], 0.0), [0.5**0.5] * 2)


@pytest.mark.slow
def test_a_forward_set_in_a_wind_that_rises():
    problem = game(f="[2*time, 0]", B=EYE, limits=hjdc.Ball(0.5), goal="forward", tube=False)
    solution, x = rough(problem), BOX.draw(2000, 1).numpy()
    for t in (0.6, 1.0):
        distance = np.linalg.norm(x - [t**2, 0], axis=1)
        assert relative(solution.value(x, t), np.maximum(distance - t / 2, 0) - 0.3) < 1e-2
    path = solution.rollout([1.0, 0.7])
    assert np.linalg.norm(path.states[0]) == pytest.approx(0.2, abs=0.01)
    np.testing.assert_allclose(path.states[-1], [1, 0.7])
    np.testing.assert_allclose(path.controls[5], [0, 0.5], atol=0.05)
    np.testing.assert_allclose(solution.control([0.25, 0.5], 0.5), [0, 0.5], atol=0.05)
    assert "the state can get to" in solution.info["verdict"]
    with pytest.raises(hjdc.InputError, match="filter: needs a control"):
        solution.filter(x, 0.0, 0.0)


@pytest.mark.slow
def test_a_disturbance_alone_and_a_control_that_is_not_affine():
    x = BOX.draw(2000, 1).numpy()
    drifting = rough(game(dynamics="0.5*w", disturbance=hjdc.Ball(1)))
    wanted = np.maximum(np.linalg.norm(x, axis=1) - 0.5, 0) - 0.3
    assert relative(drifting.value(x, 1), wanted) < 5e-3 and drifting.control(x, 0).shape == (
        2000,
        0,
    )
    assert "target is avoided" in drifting.info["verdict"].lower()
    steered = rough(game(**CLOSED_FORMS["a heading"][0], horizon=0.5))
    assert relative(steered.value(x, 0.5), wanted) < 5e-3


def test_a_path_is_judged_between_its_nodes():
    """It passes the tip of a cone at a distance of 0.01, in the middle of a step."""
    simulator = Simulator(Prepared(game(f=[1, 0], goal="reach")))
    x = torch.tensor([[-0.37, 0.01]], dtype=torch.float64)
    t = torch.ones_like(x[:, 0])
    path = simulator.open_loop(lambda _: x[:, :0], x, t, 0 * t, 4)
    value, gradient = simulator.outcome_and_gradient(path)
    assert float(value) == pytest.approx(-0.29, abs=1e-3) and gradient[0, 1] > 0.9


def test_a_transform_is_undone_by_its_labels():
    x, t = BOX.draw(200, 0), torch.linspace(0, 1, 200).double()
    transform = Transform(game(f=[0, 0], tube=False).sets, -0.3, 0.05, 0.4)
    value, gradient = x[:, 0] ** 3 - 0.1, x.square() * x.new_tensor([3, 0])
    found = transform.around(x, t, *transform.rest(x, t, value, gradient))
    torch.testing.assert_close(found, (value.clamp(min=-0.3), gradient * (value > -0.3)[:, None]))


@pytest.mark.parametrize(
    ("target", "floor"),
    [
        ("norm(x - 3) - 0.3", -0.3),
        ("x[0] - 1", None),
        ("max(abs(x - [1, 0.3])*[1, 5]) - 0.1", -0.1),
        ("sum(x**2) - 1", -1),
    ],
)
def test_only_a_target_with_a_least_value_has_a_floor(target, floor):
    problem = game(f=[0, 0], B=EYE, limits=(-1, 1), target=target, goal="reach")
    assert choose(surveyed(problem)).plan.floor == pytest.approx(floor, abs=1e-5)


@pytest.mark.slow
def test_steps_are_halved_where_their_error_leads():
    """At its planned steps, RK4 aliases this forcing."""
    problem = game(f="[3*cos(96*pi*time), 0]", B=[0, 1], limits=(-1, 1), tube=False, goal="reach")
    solution = hjdc.solve(problem, N=2048, train={"iterations": 200, "effort": 0.01})
    x = BOX.draw(500, 1).numpy()
    wanted = np.hypot(x[:, 0], np.maximum(abs(x[:, 1]) - 1, 0)) - 0.3
    assert solution.info["settings"]["M"] > 48 and relative(solution.value(x, 1), wanted) < 2e-2


def test_the_long_test_certifies_through_rare_losses_and_keeps_its_significance():
    def mostly_right(x, t):
        """Below ψ = 1, it calls 0.4% of the region safe that is not."""
        margin = 1 - x[:, 0]
        return margin.where(x[:, 0] < 1.988, 0.9), 0 * x

    reference = reference_of(game(f=[0, 0], target="1 - x[0]"), mostly_right)
    found = certify(reference, 1e-2, 0.999, seed=0)
    assert found.failures > 2 and found.volume > 0.74
    gaps = np.random.default_rng(0).geometric(1e-2, (200_000, LONG.most_failures + 1))
    needed = [starts_needed(k, 1e-2, 1e-2, LONG.hoped) for k in range(LONG.most_failures + 1)]
    assert 3e-3 < (gaps.cumsum(1) > needed).any(1).mean() < 1.07e-2  # within its noise


@pytest.mark.slow
def test_a_weak_car_rocks_its_way_up():
    import reach

    problem = reach.mountain_car(False)[0]
    solution = hjdc.solve(problem, N=4096, train={"iterations": 400, "effort": 0.01})
    x = problem.density.draw(5000, 1).numpy()
    assert ((solution.value(x, 80) <= 0) != (mountain_car(False)(x) <= 0)).mean() < 0.06


@pytest.mark.slow
def test_a_front_leaves_a_slow_strip(tmp_path):
    """Straight up the strip it would get no further than (0, 6.3). A grid gives u = 0.171."""
    import reach

    train = {"iterations": 500, "effort": 0.01}
    solution = hjdc.solve(reach.head_wave(False)[0], solution="viscosity", train=train)
    assert solution.value([0, 8], 2) == pytest.approx(0.171, abs=0.15)
    assert solution.arrival([9, 0]) == pytest.approx(0.7 / 3 + 8 / 5, abs=0.02)
    assert solution.info["arrival_error"] < 2e-2
    solution.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "u.onnx")
    x = 5 * BOX.draw(50, 0).numpy()
    found = onnxruntime.InferenceSession(tmp_path / "u.onnx").run(
        None, {"x": x, "t": 2 + 0 * x[:, 0]}
    )
    np.testing.assert_allclose(found[0], solution.value(x, 2), atol=1e-4)
    assert hjdc.load(tmp_path).value([1, 1], 2) == pytest.approx(-0.3)


@pytest.mark.parametrize("shape", [(5,), (4, 6), (3, 4, 2)])
def test_a_map_is_interpolated_as_scipy_does(shape):
    table, k = np.random.default_rng(0).normal(size=shape), len(shape)
    low, high = [-1, 0, -2][:k], [1, 1.5, 2][:k]
    g = f"interp(map, x[:{k}], {low}, {high})"
    problem = hjdc.Problem("norm(p)", g, hjdc.Uniform(-2, 2, dim=3), 1, parameters={"map": table})
    prepared, x = Prepared(problem), problem.density.draw(300, 0)
    scipys = RegularGridInterpolator(tuple(map(np.linspace, low, high, shape)), table)

    def wanted(y):
        return scipys(y.numpy()[:, :k].clip(low, high))

    value, gradient = prepared.initial(x)
    slopes = [(wanted(x + step) - wanted(x - step)) / 2e-7 for step in 1e-7 * torch.eye(3).double()]
    np.testing.assert_allclose(value, wanted(x), atol=1e-12)
    np.testing.assert_allclose(gradient, np.stack(slopes, 1), atol=1e-6)
    assert prepared.is_traced


@pytest.mark.slow
def test_a_map_of_occupied_cells_gets_a_warning():
    cells = np.ones((41, 41))
    cells[25:30, 5:30] = -1
    parts = {"obstacle": "interp(cells, x, -2, 2)", "parameters": {"cells": cells}}
    plan = choose(surveyed(game(f=[0, 0], B=EYE, limits=(-1, 1), **parts))).plan
    assert "Give a signed distance" in " ".join(plan.warnings)


def test_a_region_on_a_sphere():
    region = hjdc.Product([hjdc.Uniform(0, 1, dim=1), hjdc.Sphere(3, radius=2)])
    x = region.draw(20_000, 0)
    torch.testing.assert_close(length(region.widened(x, 1.5)[:, 1:]), 0 * x[:, 0] + 2)
    heights = x[:, 3].sort().values  # uniform, by Archimedes
    assert (heights - torch.linspace(-2, 2, len(x))).abs().max() < 0.05
    problem = hjdc.Problem("norm(p)", "x[0]", T=1, region=region)
    torch.testing.assert_close(problem_from_spec(problem_to_spec(problem)).region.draw(9, 0), x[:9])


@pytest.mark.slow
def test_a_file_with_a_map_runs_queries_and_exports(cli, tmp_path):
    sides = np.linspace(-2, 2, 21)
    np.savetxt(tmp_path / "room.csv", np.hypot(sides[:, None] - 1, sides) - 0.4, delimiter=",")
    (tmp_path / "boat.yaml").write_text(
        "states: [east, north]\nhorizon: 1\nparameters: {room: room.csv}\n"
        "reach:\n  dynamics: where(north > 0, 1, 0.5)*c + w\n  controls: 2\n"
        "  limits: {radius: 1}\n  disturbance: {radius: 0.1}\n  goal: forward\n"
        "  target: norm(x) - 0.3\n  obstacle: interp(room, x, -2, 2)\n"
        "region: {kind: uniform, low: -2, high: 2}\n"
    )
    options = ["evaluate.risk=0.05", "figures.show=[arrival,plays]", "hydra.run.dir=run"]
    code, text = cli("example=./boat.yaml", *TINY[:-1], *options)
    assert code == 0 and "2 disturbances" in text and "could not be made" not in text
    assert len(list((tmp_path / "run/figures").iterdir())) == 2
    (tmp_path / "room.csv").unlink()
    solution, x = hjdc.load(tmp_path / "run"), BOX.draw(20, 6).numpy()
    np.savetxt(tmp_path / "x.csv", x, delimiter=",")
    assert cli("query", "run", "x.csv", "--time", "0.7", "--output", "out.csv")[0] == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["arrival"], solution.arrival(x), atol=1e-4)
    np.testing.assert_allclose(table["c1"], solution.control(x, 0.7)[:, 1], atol=1e-5)
    export_onnx(tmp_path / "run", tmp_path / "u.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "u.onnx").run(
        None, {"x": x, "t": 0.7 + 0 * x[:, 0]}
    )
    np.testing.assert_allclose(found[0], solution.value(x, 0.7), atol=1e-5)
    np.testing.assert_allclose(found[2], solution.control(x, 0.7), atol=1e-3)
    assert float(solution.to_casadi()(x[0], 0.7)[0]) == pytest.approx(found[0][0], abs=1e-5)
    assert cli("export", "run", "--format", "c")[0] == 0


def test_an_obstacle_between_two_steps_counts():
    sets = {"target": "norm(x - [3, 0]) - 0.5", "obstacle": "norm(x - [1.5, 0]) - 0.1"}
    simulator = Simulator(Prepared(game(f=[1, 0], goal="reach", horizon=3, **sets)))
    x, t = torch.tensor([[0, 0.02], [0, 0.2]]).double(), torch.full((2,), 3.0).double()
    path = simulator.rollout(lambda y, _: (y[:, 0], 0 * y), x, t, 0.0, 3)
    assert simulator.outcome_at_nodes(path).max() < 0
    assert simulator.outcome(path).tolist() == pytest.approx([0.08, -0.1], abs=1e-2)
