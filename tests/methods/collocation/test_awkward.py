"""Paths that a mesh, a scale or a first guess could get wrong without showing it."""

import awkward
import numpy as np
import pytest
from conftest import relative
from scipy.interpolate import RegularGridInterpolator

import hjdc
from hjdc.analysis import Lessons, prepare
from hjdc.functions import evaluated
from hjdc.methods.collocation import reference
from hjdc.methods.collocation.pilot import run_pilot
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.optimiser import Task
from hjdc.methods.collocation.program.paths import Guess

BRIEF = {"train.effort": 0.04, "N": 120, "network.width": 32, "progress": False}
PLANE = {"states": ["a", "b"], "controls": ["va", "vb"], "dynamics": "[va, vb]"}


def mast(obstacle="(a - 90)**2 + b**2 >= 1"):
    return hjdc.ControlProblem(
        **PLANE,
        cost="(va**2 + vb**2)/2",
        constraint=obstacle,
        terminal_constraint=["a == 0", "b == 0"],
        horizon=100,
        region=hjdc.Uniform([180, -2], [220, 2]),
    )


@pytest.mark.parametrize(
    ("obstacle", "depth"),
    [("(a - 90)**2 + b**2 >= 4", 4), ("norm(x - [90, 0]) >= 2", 2), ("b**2 <= 9", 9)],
)
def test_a_constraint_has_a_scale_of_its_own(obstacle, depth):
    assert Equations(mast(obstacle)).depths[0] == pytest.approx(depth, 2e-2)


def test_a_breach_between_nodes_is_seen_and_measured_as_a_distance():
    equations = Equations(mast())
    line = Guess(100, np.array([0, 1.0]), np.array([[200, 0.4], [0, 0.4]]), np.zeros((2, 2)))
    shares, h = equations.along(line, 0, np.ones(3))
    assert h.max() == pytest.approx(1 - 0.4**2, 3e-2) and len(shares) < 100
    assert equations.boundaries[0].distance(np.array([90, 0.4]), 0) == pytest.approx(0.6)


@pytest.mark.slow
def test_the_law_keeps_a_small_obstacle_on_a_long_trip():
    solution = hjdc.solve(mast(), **BRIEF)
    states = solution.rollout([[200, b] for b in np.linspace(-1.5, 1.6, 6)]).states
    a, move = states[:-1] - [90, 0], np.diff(states, axis=0)
    nearest = np.clip(-(a * move).sum(-1) / (move**2).sum(-1), 0, 1)[..., None]
    assert np.linalg.norm(a + nearest * move, axis=-1).min() > 0.98
    assert "a distance of" in solution.info["verdict"]


@pytest.mark.parametrize("seed", [0, 4, 5, 6, 12], ids=lambda seed: awkward.drawn(seed)[0])
@pytest.mark.slow
def test_the_first_paths_are_the_best_ones(seed):
    _, problem, true = awkward.drawn(seed)
    paths = run_pilot(problem, 1e-4, None).paths[:5]
    wanted = true(np.array([path.states[0] for path in paths]))
    assert np.abs([path.values[0] for path in paths] - wanted).max() < 2e-2 * wanted.std()


@pytest.mark.slow
def test_a_way_that_leaves_at_once_is_found_from_one_that_waits():
    """The values are from multiple shooting. A path that first comes to rest costs 0.6801."""
    problem = hjdc.ControlProblem(
        **PLANE,
        cost="(va - (a - a**3 - 10*a*b**2))**2 + (vb + (1 + a**2)*b)**2",
        terminal_constraint=["a == 1", "b == 0"],
        horizon=50,
        region=hjdc.Uniform([-1.1, -0.1], [-0.9, 0.1]),
    )
    optimiser = run_pilot(problem, 1e-3, 20).optimiser
    for x, least in (([-0.9821, -0.0951], 0.6478), ([-0.94993, 0.04392], 0.6675)):
        path = optimiser.best(Task(np.array(x), 50, cold=2), 40)
        assert path.values[0] == pytest.approx(least, 1e-3)


@pytest.mark.slow
def test_a_jump_in_the_cost_is_paid_for():
    _, problem, true = awkward.drawn(15)
    x = problem.density.draw(512, 0)
    far = x.mean() + 6 * (x - x.mean()) + 4 * (x.max() - x.mean())
    prepared = prepare(problem, "cpu", Lessons([far, 0 * far, 0 * far[:, 0]]))
    paths = run_pilot(prepared, 1e-4, None).paths
    wanted = true(np.array([path.states[0] for path in paths]))
    assert relative([path.values[0] for path in paths], wanted) < 1e-2


@pytest.mark.slow
def test_a_coarse_mesh_does_not_put_an_epidemic_out():
    """By multiple shooting in the logarithms, u is 29.44 − 96(1 − s) to three digits."""
    new = "(1 - iso)*0.727*s*i"
    problem = hjdc.ControlProblem(
        states=["s", "e", "i"],
        controls=["iso"],
        dynamics=[f"-{new}", f"{new} - 0.3*e", "0.3*e - 0.303*i"],
        cost="iso",
        limits=(0, 0.8),
        constraint="i <= 0.02",
        horizon=200,
        region=hjdc.Uniform([0.99, 5e-6, 0], [1, 1e-4, 1e-4]),
    )
    pilot = run_pilot(problem, 3e-4, None)
    gaps = [path.values[0] - 29.44 + 96 * (1 - path.states[0, 0]) for path in pilot.paths]
    assert np.median(np.abs(gaps)) < 0.1 and pilot.optimiser.scales.constraints[0] < 0.021


def test_a_map_is_the_same_in_casadi():
    table = np.random.default_rng(0).normal(size=(5, 7))
    problem = hjdc.ControlProblem(
        **PLANE,
        cost="interp(table, x, [0, 0], [4, 3]) + abs(va)",
        parameters={"table": table},
        limits=(-1, 1),
        horizon=1,
        region=hjdc.Uniform([-1, -1], [5, 4]),
    )
    x = np.vstack([problem.density.draw(200, 1), [[4, 3], [0, 0]]])
    grid = RegularGridInterpolator([np.linspace(0, 4, 5), np.linspace(0, 3, 7)], table)
    found = evaluated(Equations(problem).rates, x, 0 * x, 0.0, 0.0)[1][:, 0]
    np.testing.assert_allclose(found, grid(x.clip(0, [4, 3])), atol=1e-12)


@pytest.mark.slow
def test_a_start_is_not_infeasible_because_time_ran_out(monkeypatch):
    pilot = run_pilot(mast(), 1e-3, 10)
    finder = reference.PathFinder(pilot.optimiser, lambda x, t: [[]], 10)
    inside = (np.array([[90.0, 0.1]]), np.array([100.0]), None)
    assert finder(*inside)[0][0].is_infeasible
    monkeypatch.setattr(reference, "is_overdue", iter([False, True]).__next__)
    assert finder(*inside)[0] == [None]


@pytest.mark.slow
def test_a_horizon_that_binds_only_for_a_few_starts_is_noticed():
    """The best duration is x/√2, so the horizon is too short beyond x = 0.96."""
    parts = {"dynamics": "c", "controls": 1, "cost": "1 + c@c/2", "terminal_constraint": "x"}
    region = hjdc.Uniform(0.1, 1, dim=1)
    problem = hjdc.ControlProblem(**parts, free_time=True, horizon=0.68, region=region)
    solution = hjdc.solve(problem, **BRIEF)
    assert not solution.info.get("stationary")
    assert solution.value([0.99], 0.68) == pytest.approx(0.68 + 0.99**2 / 1.36, 5e-3)


def among(discs, side=">="):
    """It is drawn to the origin."""
    return hjdc.ControlProblem(
        **PLANE,
        cost="(va**2 + vb**2)/2",
        terminal_cost="5*(a**2 + b**2)",
        constraint=[f"(a - {a})**2 + (b - {b})**2 {side} {r**2}" for a, b, r in discs],
        horizon=1,
        region=hjdc.Uniform([2.8, -0.1], [3.2, 0.1]),
    )


def from_three(problem):
    pilot = run_pilot(problem, 1e-3, None)
    return pilot.optimiser, pilot.optimiser.best(Task(np.array([3.0, 0]), 1.0, cold=3), 20)


@pytest.mark.parametrize(
    ("discs", "groups"),
    [
        ([(k, 5, 0.3) for k in range(30)], [list(range(30))]),
        ([(-50, 0, 0.1), (-50.19, 0, 0.1), (-50, 0.21, 0.1)], [[0, 2], [1]]),
    ],
)
def test_obstacles_share_a_row_unless_they_meet(discs, groups):
    assert Equations(among(discs)).groups == groups


@pytest.mark.slow
def test_a_path_rounds_the_one_obstacle_of_many_that_is_in_its_way():
    others = [(a, b, 0.3) for a in range(-2, 6) for b in (-2, 2)]
    optimiser, path = from_three(among([*others, (1.5, 0, 0.5)]))
    way = 2 * (2**0.5 + 0.5 * np.arcsin(1 / 3))  # two tangents and an arc, to the origin
    assert path.values[0] == pytest.approx(way**2 / 2.2, 2e-4)
    inside = optimiser.best(Task(np.array([-2.0, 2.05]), 1.0, cold=3), 20)
    assert inside.is_infeasible
    assert inside.violations.argmax() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discs", "side"),
    [
        ([(0.4, b, 1) for b in (-1.8, -0.8, 0.8, 1.8)], ">="),
        ([(4, -4, 5), (4, 4, 5), (0, 0, 9)], "<="),
    ],
)
def test_a_path_ends_in_the_corner_between_two_of_many_constraints(discs, side):
    path = from_three(among(discs, side))[1]
    np.testing.assert_allclose(path.states[-1], [1, 0], atol=1e-6)
    assert path.values[0] == pytest.approx(2**2 / 2 + 5, 1e-6)


@pytest.mark.slow
def test_a_law_whose_speed_lies_in_a_ball_rounds_an_obstacle_among_many():
    discs = [(1.5, 0, 0.4), *((a, b, 0.2) for a in range(4) for b in (-3, 3))]
    problem = hjdc.ControlProblem(
        **PLANE,
        cost="1",
        limits=hjdc.Ball(1),
        constraint=[f"(a - {a})**2 + (b - {b})**2 >= {r**2}" for a, b, r in discs],
        terminal_constraint="x == 0",
        free_time=True,
        horizon=6,
        region=hjdc.Uniform([2, -1], [3, 1]),
    )
    solution = hjdc.solve(problem, **BRIEF)
    states = solution.rollout([[2.2, b] for b in np.linspace(-0.3, 0.31, 8)]).states
    assert np.linalg.norm(states - [1.5, 0], axis=-1).min() > 0.39
    assert np.linalg.norm(states[-1], axis=-1).max() < 0.02
