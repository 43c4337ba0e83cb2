import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats

import hjdc
from hjdc.problem import problem_from_spec, problem_to_spec
from hjdc.problem.densities import as_density

COVARIANCE = [[2.0, 0.6], [0.6, 0.5]]
DENSITIES = {
    "gaussian": hjdc.Gaussian([1, -1], cov=COVARIANCE),
    "uniform": hjdc.Uniform([-1, 0], [2, 1]),
    "step": hjdc.Step(-1, 1, lower_mass=1 / 11, dim=2),
    "mixture": hjdc.Mixture([hjdc.Gaussian(-2, 0.5, 2), hjdc.Uniform(0, 1, 2)], [1, 3]),
    "product": hjdc.Product([hjdc.Step(0, 1, 0.2, 1), hjdc.Gaussian(1, 0.5, 1)]),
}


@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize("name", DENSITIES)
def test_samples_have_the_moments_of_the_density(name, sobol):
    axis = (torch.arange(800).double() + 0.5) / 50 - 8
    grid = torch.cartesian_prod(axis, axis)
    mass = DENSITIES[name].log_prob(grid).exp() / 2500
    x = DENSITIES[name].draw(100_000, 0, sobol)
    assert mass.sum() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(x.mean(0), mass @ grid, atol=0.02)
    np.testing.assert_allclose(x.T @ x / len(x), grid.T * mass @ grid, atol=0.05)


def test_densities_match_their_definitions():
    x = DENSITIES["step"].draw(50_000, 1)
    assert (x.sum(1) < 0).double().mean() == pytest.approx(1 / 11, abs=0.005)
    wanted = stats.multivariate_normal([1, -1], COVARIANCE).logpdf(x[:9])
    np.testing.assert_allclose(DENSITIES["gaussian"].log_prob(x[:9]), wanted)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_problem_survives_its_spec(name):
    problem = hjdc.Problem("sum(p)", "k*x[0]", DENSITIES[name], 1, parameters={"k": 3})
    copy = problem_from_spec(problem_to_spec(problem))
    x = problem.density.draw(9, 0)
    torch.testing.assert_close(copy.density.draw(9, 0), x)
    torch.testing.assert_close(copy.g(x), 3 * x[:, 0])


def test_given_samples_are_split_between_training_and_scoring():
    density = as_density(np.arange(100.0)[:, None])
    training, scoring = (set(density.draw(500, 1, held_out=h)[:, 0].tolist()) for h in (0, 1))
    assert (len(training), len(scoring), training & scoring) == (80, 20, set())


def test_torch_distributions_leave_the_global_generator_alone():
    density = as_density(torch.distributions.Gamma(torch.ones(3), 1.0))
    before = torch.get_rng_state()
    assert torch.equal(density.draw(5, 1), density.draw(5, 1))
    assert torch.equal(before, torch.get_rng_state())


def kinetic(x, p):
    return (p**2).sum(-1)


@pytest.mark.parametrize(
    ("H", "g", "message"),
    [
        (lambda x, p: (p**2).sum(-1, keepdim=True), "0", "must return shape"),
        (lambda x, p: (p**2).sum(), "0", "must return shape"),
        (lambda x, p: np.sin(p).sum(-1), "0", "not NumPy"),
        (kinetic, lambda x: torch.tensor(np.sin(x.detach().numpy()).sum(-1)), "zero everywhere"),
        (lambda x, p: (p**2).sum(-1).sqrt(), "0", "gradient is NaN"),
        (kinetic, "sum(log(x))", "g: its value is NaN"),
        (kinetic, lambda x: 0, "torch tensor"),
    ],
)
def test_bad_functions_are_explained_before_training(H, g, message):
    with pytest.raises(hjdc.InputError, match=message):
        hjdc.solve(hjdc.Problem(H, g, hjdc.Gaussian(dim=2), 1))


def test_the_control_hamiltonian_is_a_maximum_over_the_allowed_controls():
    H = hjdc.ControlProblem(
        f="[x[1], -sin(x[0])]",
        B="[0, 1 + x[0]**2]",
        q="sum(x**2)",
        R=0.5,
        limits=(-1, 2),
        terminal_cost=0,
        horizon=1,
        region=hjdc.Uniform(dim=2),
    ).hamiltonian
    x, p = torch.randn(2, 20, 2, dtype=torch.float64, generator=torch.manual_seed(0))
    c = torch.linspace(-1, 2, 3001).double()[:, None]
    gain = -p[:, 0] * x[:, 1] - p[:, 1] * (-x[:, 0].sin() + (1 + x[:, 0] ** 2) * c) - 0.25 * c**2
    torch.testing.assert_close(H(x, p, x[:, 0]), gain.amax(0) - (x**2).sum(1), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_importing_changes_nothing_global_and_quick_commands_need_no_torch():
    script = """
import sys
from hjdc.cli.main import main
assert [main([a]) for a in ("--help", "examples", "table")] == [0, 0, 0]
import hjdc.cli.launch  # it forks the process that draws, which it can only do before torch starts
assert "torch" not in sys.modules
for name in [name for name in sys.modules if name.startswith("hydra")]:
    del sys.modules[name]
import torch, matplotlib
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
                 matplotlib.rcParams._get("backend"))
before = state()
import hjdc, hjdc.report.figures
problem = hjdc.Problem("sum(p)", "x[0]", hjdc.Gaussian(dim=1), 1)
hjdc.solve(problem, M=2)
assert state() == before and "hydra" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_float32_matrices_and_modules_serve():
    A, layer = torch.tensor([[2.0, 1], [1, 3]]), torch.nn.Linear(2, 1)
    problem = hjdc.Problem(
        lambda x, p, t: t * (p @ A * p).sum(-1), lambda x: layer(x)[..., 0], hjdc.Gaussian(dim=2), 1
    )
    problem.check()
    x = problem.density.draw(3, 0)
    torch.testing.assert_close(problem.initial(x)[1], layer.weight.detach().double().expand(3, 2))
    torch.testing.assert_close(
        problem.hamiltonian.derivatives(x, x, x[:, 0])[2], 2 * x[:, :1] * x @ A.double()
    )
