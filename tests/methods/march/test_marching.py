"""Regions, control problems and viscosity solutions."""

import numpy as np
import pytest
import torch
from baselines import satellite_by_collocation, satellite_hamiltonian
from conftest import chain, relative
from scipy.integrate import solve_bvp
from scipy.linalg import solve_continuous_are
from scipy.optimize import newton

import hjdc
from hjdc.base import presets
from hjdc.problem import problem_from_spec

SMALL = {
    "N": 3000,
    "network.width": 32,
    "network.depth": 4,
    "train.batch": 128,
    "train.iterations": 250,
}
RNG = np.random.default_rng


def test_a_region_is_accurate_at_every_time_though_paths_enter_from_outside():
    solution = hjdc.solve(
        chain(region=hjdc.Uniform(-2, 2, 2)),
        **SMALL | {"train.iterations": 400},
        partition={"windows": 3},
    )
    x = RNG(0).uniform(-2, 2, (100, 2))
    for t in (0.05, 0.3, 0.6):
        truth = solution.refine(x, t)
        assert truth.converged.all() and solution.extrapolates(x, t).mean() < 0.05
        assert relative(solution.gradient(x, t), truth.gradient) < 1e-2
        assert relative(solution.value(x, t), truth.value) < 5e-3
    assert solution.info["warnings"] == []


@pytest.mark.slow
def test_a_long_unstable_linear_problem_reaches_the_riccati_solution():
    A, B = np.array([[0, 1], [2.0, 0]]), np.array([[0], [1.0]])
    problem = hjdc.ControlProblem(
        f=lambda x: x @ x.new_tensor(A).T,
        B=B,
        q=lambda x: 0.5 * (x**2).sum(-1),
        R=2,
        terminal_cost=0,
        horizon=10,
        region=hjdc.Uniform(dim=2),
    )
    solution, x = (
        hjdc.solve(problem, **SMALL | {"train.iterations": 60}),
        RNG(0).uniform(-1, 1, (9, 2)),
    )
    S = solve_continuous_are(A, B, np.eye(2), 2)
    assert relative(solution.control(x, 0.0), -x @ S @ B / 2) < 2e-3
    assert np.abs(solution.control(x, 10.0)).max() < 0.05  # nothing is left to gain at the horizon
    np.testing.assert_allclose(solution.refine(x, 10.0).gradient, x @ S, atol=1e-7)
    rollout = solution.rollout(x, steps=100)
    np.testing.assert_allclose(rollout.cost, 0.5 * (x @ S * x).sum(1), rtol=1e-3)
    assert (rollout.times.shape, rollout.states.shape, rollout.controls.shape) == (
        (101,),
        (101, 9, 2),
        (101, 9, 1),
    )
    assert solution.rollout(x[0], steps=100).states.shape == (101, 2)


@pytest.mark.slow
def test_a_bounded_control_agrees_with_scipys_collocation(tmp_path):
    problem = hjdc.ControlProblem(
        f="[x[1], -sin(x[0])]", B=[0, 1], q="0.5*x@x", R=1, limits=(-0.4, 0.4),
        terminal_cost="0.5*x@x", horizon=1.5, region=hjdc.Uniform(dim=2),
    )  # fmt: skip
    hjdc.solve(problem, **SMALL).save(tmp_path)
    solution = hjdc.load(tmp_path)

    def rhs(_, y):
        return np.array(
            [
                y[1],
                np.clip(-y[3], -0.4, 0.4) - np.sin(y[0]),
                y[3] * np.cos(y[0]) - y[0],
                -y[1] - y[2],
            ]
        )

    for x in ([0.9, 0.7], [-0.2, 0.3]):
        path = solve_bvp(
            rhs,
            lambda a, b, x=x: [*a[:2] - x, *b[2:] - b[:2]],
            np.linspace(0, 1.5, 50),
            np.zeros((4, 50)),
            tol=1e-7,
            max_nodes=9999,
        )
        np.testing.assert_allclose(solution.gradient(x, 1.5), path.y[2:, 0], atol=0.03)
        refined = solution.refine(x, 1.5, tolerance=1e-5)
        assert refined.converged
        np.testing.assert_allclose(refined.gradient, path.y[2:, 0], atol=1e-4)
    assert np.abs(solution.rollout([0.9, 0.7], steps=30).controls).max() == pytest.approx(0.4)


def test_the_satellite_is_the_published_model():
    x = np.array([[0.5, -0.3, 0.8, 0.2, -0.4, 0.1], [-1, 0.9, 0.4, -0.7, 0.5, 0.6]])
    wanted = [
        [3.07988, 1.82739, -2.41022, 2.97337, 1.64920, -3.04438, 3.41568],
        [11.93934, -6.16645, 5.13881, 3.86968, -5.46902, 5.92745, 9.51401],
    ]
    found = [np.hstack(satellite_by_collocation(start)) for start in x]
    np.testing.assert_allclose(found, wanted, atol=2e-4)
    H = problem_from_spec(presets.compose(example="satellite6d")).hamiltonian
    x, p = torch.tensor(RNG(0).uniform(-1, 1, (2, 9, 6)))
    np.testing.assert_allclose(H(x, p, x[:, 0]), satellite_hamiltonian(x.T.numpy(), p.T.numpy()))


def hopf_lax(g, z, t):
    y = np.linspace(-8, 8, 8001)
    return (g(y) + (z[..., None] - y) ** 2 / (2 * t)).min(-1)


@pytest.mark.parametrize("sign", [1, -1], ids=["convex", "concave"])
@pytest.mark.slow
def test_the_viscosity_solution_of_rotated_cosines(sign):
    rotation = np.array([[0.8, 0.6], [-0.6, 0.8]])
    problem = hjdc.Problem(
        "s/2*p@p",
        "s*sum(cos(Q@x))",
        T=2,
        region=hjdc.Uniform(-2, 2, 2),
        parameters={"s": sign, "Q": rotation},
    )
    solution, x = (
        hjdc.solve(problem, solution="viscosity", **SMALL),
        RNG(0).uniform(-2, 2, (200, 2)),
    )
    exact = sign * hopf_lax(np.cos, x @ rotation.T, 2).sum(1)
    assert relative(solution.value(x, 2), exact) < 2e-2
    refined = solution.refine(x, 2)
    assert refined.converged.all()
    np.testing.assert_allclose(refined.value, exact, atol=1e-5)


@pytest.mark.slow
def test_the_error_is_true_beside_a_kink_in_one_of_many_coordinates():
    problem = hjdc.Problem("p@p/2", "sum(cos(x))", T=2, region=hjdc.Uniform(-3, 3, 50))
    solution = hjdc.solve(problem, solution="viscosity", train={"effort": 0.3})
    x = RNG(0).uniform(0.5, 3, (100, 50))
    x[:, 0] = np.linspace(1e-3, 2e-2, 100)
    from_the_right = np.full_like(x, 2)
    foot = newton(lambda y: y - 1.5 * np.sin(y) - x, from_the_right, lambda y: 1 - 1.5 * np.cos(y))
    true = np.linalg.norm(solution.gradient(x, 1.5) + np.sin(foot), axis=1)
    assert relative(solution.error(x, 1.5).gradient, true) < 0.1


@pytest.mark.parametrize("where", ["rho0", "region"])
@pytest.mark.slow
def test_a_fan_is_filled(where):
    problem = hjdc.Problem("0.5*p@p", "sum(abs(x))", T=0.5, **{where: hjdc.Uniform(dim=2)})
    solution, x = (
        hjdc.solve(problem, solution="viscosity", **SMALL | {"train.iterations": 500}),
        RNG(0).uniform(-0.4, 0.4, (99, 2)),
    )
    assert relative(solution.gradient(x, 0.5), x / 0.5) < 0.05
    assert np.abs(solution.value(x, 0.5) - (x**2).sum(1)).max() < 0.02


@pytest.mark.slow
def test_fronts_merge_and_flatten_inside():
    problem = problem_from_spec(presets.compose(example="fronts"))
    solution, x = (
        hjdc.solve(problem, solution="viscosity", **SMALL),
        RNG(0).uniform(-2, 2, (300, 2)),
    )
    exact = np.maximum(np.hypot(np.abs(x[:, 0]) - 1, x[:, 1]) - 1, 0) - 0.5
    assert np.abs(solution.value(x, 1) - exact).mean() < 0.02
    assert np.abs(solution.refine(x, 1).value - exact).max() < 0.01
    assert solution.caustic_time == 0  # on the ridge between the two cones


def test_a_nonconvex_hamiltonian_is_refused_for_viscosity():
    problem = hjdc.Problem("p[0]**2 - p[1]**2", "sum(cos(x))", hjdc.Gaussian(dim=2), 1)
    with pytest.raises(hjdc.InputError, match="neither"):
        hjdc.solve(problem, solution="viscosity")


def test_a_caustic_in_a_region_is_reported():
    problem = hjdc.Problem("0.5*p@p", "cos(x[0])", T=1.3, region=hjdc.Uniform(-2, 2, 1))
    solution = hjdc.solve(problem, **SMALL | {"train.iterations": 20})
    assert solution.caustic_time == pytest.approx(1, rel=0.02)
    assert any("solution=viscosity" in warning for warning in solution.info["warnings"])
