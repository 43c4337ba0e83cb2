"""How a method is chosen and added, and value iteration on problems that have no sets."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from conftest import TINY, chain, relative, surveyed
from toy_method import Transport

import hjdc
from hjdc.methods import METHODS
from hjdc.methods.value_iteration import tuning
from hjdc.ode import rk4
from hjdc.solution.solve import choose

BOX = hjdc.Uniform(-1, 1, dim=2)
CART = {"f": "[x[1], 0]", "B": [0, 1], "limits": (-1, 1), "horizon": 1, "region": BOX}
CART_H = "-x[1]*p[0] + abs(p[1])"
SMALL = {"N": 2048, "M": 32, "network": {"width": 32}, "train": {"iterations": 300, "effort": 0.01}}


def plain(H, g="x[0]**2", **where):
    return hjdc.Problem(H, g, T=1, **(where or {"region": BOX}))


@pytest.mark.slow
def test_a_method_is_added_by_one_line(monkeypatch, cli, tmp_path):
    monkeypatch.setattr("hjdc.solution.solve.METHODS", [Transport, *METHODS])
    problem = ["hamiltonian.formula=0.5*p[0]-p[1]+1", "g.formula=sum(sin(x))", "region=uniform"]
    sizes = ["N=1024", "train.iterations=200", "network.width=24", "figures.show=[errors,field]"]
    code, text = cli("example=./mine.yaml", *problem, *sizes, "hydra.run.dir=run")
    assert code == 0 and "transport, since H is linear" in text and "from shooting" in text
    solution, x = hjdc.load(tmp_path / "run"), BOX.draw(50, seed=0).numpy()
    exact = np.sin(x - [0.25, -0.5]).sum(1) - 0.5
    assert relative(solution.value(x, 0.5), exact) < 1e-2
    np.testing.assert_allclose(solution.refine(x, 0.5).value, exact, atol=1e-7)
    assert "one cloud" in cli("example=./mine.yaml", *TINY)[1]


@pytest.mark.parametrize(
    ("problem", "settings", "method"),
    [
        (chain(), {}, "GuessedPaths"),
        (chain(), {"network": "dense"}, "Cloud"),
        (plain(CART_H), {"solution": "viscosity"}, "ValueIteration"),
        (plain(CART_H, rho0=BOX), {"solution": "viscosity"}, "ValueIteration"),
        (plain(CART_H), {"solution": "viscosity", "integrator": "euler"}, "March"),
        (plain(CART_H), {}, "March"),
        (plain(CART_H + " + p[0]**2"), {"solution": "viscosity"}, "March"),
        (plain("sum(abs(p))"), {"solution": "viscosity"}, "March"),
        (plain("-x[1]*p[0] + p[1]**2"), {"solution": "viscosity"}, "March"),
        (
            hjdc.ControlProblem(**CART, q=0, R=0, terminal_cost="x[0]**2"),
            {"solution": "viscosity"},
            "ValueIteration",
        ),
        (hjdc.ControlProblem(**CART | {"horizon": math.inf}, q="x@x", R=1), {}, "PolicyIteration"),
        (hjdc.ReachProblem(**CART, target="x[0]"), {}, "ValueIteration"),
    ],
)
def test_the_method_follows_the_mathematics(problem, settings, method):
    assert type(choose(surveyed(problem, **settings))).__name__ == method


@pytest.mark.parametrize(
    "problem",
    [
        plain("-x[1]*p[0] + abs(p[1]*(2 + sin(x[0]))) + t*x[0] + p[0]**2"),
        hjdc.ControlProblem(**CART, q="time*x@x", R=2, terminal_cost=0),
        hjdc.ReachProblem(**CART, D="[x[0], 1]", disturbance=(-0.2, 0.3), target="x[0]"),
    ],
    ids=["plain", "control", "game"],
)
def test_every_system_gives_back_its_hamiltonian(problem):
    x, p, t = BOX.draw(9, 0), BOX.draw(9, 1), torch.linspace(0, 1, 9).double()
    system, (H, H_x, H_p) = problem.system, problem.hamiltonian.derivatives(x, p, t)
    best = system.inputs(x, p, 1 - t)
    torch.testing.assert_close(system.pontryagin(x, best, p, 1 - t), -H)
    torch.testing.assert_close(system.velocity(x, best, 1 - t), -H_p)
    torch.testing.assert_close(system.adjoint(x, best, p, 1 - t), -H_x)


def test_the_runge_kutta_step_has_order_four():
    def error(steps):
        y, h = [torch.ones(1, 1).double(), torch.zeros(1).double()], torch.tensor([1 / steps])
        for i in range(steps):
            y = rk4(
                lambda y, share, i=i: ((i + share) / steps * y[0], y[0][:, 0] ** 0), y, h.double()
            )
        assert float(y[1]) == pytest.approx(1)
        return abs(float(y[0]) - math.exp(0.5))

    assert math.log2(error(8) / error(16)) == pytest.approx(4, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1], ids=["convex", "concave"])
def test_a_plain_hamiltonian_with_a_corner_and_a_running_cost(sign, tmp_path):
    """The cart moves its end by t²/2, and pays 0.4·s at the time to go s."""
    H = "-x[1]*p[0] + s*abs(p[1]) - s*0.4*t"
    problem = hjdc.Problem(H, "s*x[0]**2", T=1, region=BOX, parameters={"s": sign})
    hjdc.solve(problem, solution="viscosity", **SMALL).save(tmp_path)
    solution, x = hjdc.load(tmp_path), BOX.draw(400, seed=2).numpy()
    t = np.linspace(0, 1, len(x))
    exact = sign * ((abs(x[:, 0] + t * x[:, 1]) - t**2 / 2).clip(0) ** 2 + 0.2 * t**2)
    error = relative(solution.value(x, t), exact)
    assert error < 1e-2 and 0.5 < solution.info["value_error"] / error < 2
    assert solution.info["unchecked"] == 0 and "rollouts" in solution._field.name
    refined = solution.refine(x[::10], t[::10])
    assert abs(refined.value - exact[::10]).max() < 1e-3 and refined.converged.mean() > 0.5
    assert abs(refined.value - exact[::10])[refined.converged].max() < 1e-7


@pytest.mark.slow
def test_a_far_target_that_no_rollout_of_the_policy_meets_is_found():
    H, near = "abs(p[0]) - x[1]*p[0] + 3*abs(p[1])", "0.5*x@x"
    solution = hjdc.solve(plain(H, near), solution="viscosity", **SMALL | {"train.iterations": 50})
    solution.problem = plain(H, f"min({near}, 20*(x[1] - 2)**2 - 4)")
    assert solution.refine([0.0, 0.0], 1).value == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (chain(), {"N": 2**15, "M": 2}),
        (chain(region=hjdc.Uniform(dim=3)), {"partition.windows": 2}),
        (hjdc.ControlProblem(**CART, q="x@x", R=1, terminal_cost=0, discount=1), {"N": 2200}),
        (plain(CART_H), {"solution": "viscosity", "M": 8}),
    ],
    ids=["cloud", "march", "policy iteration", "value iteration"],
)
@pytest.mark.slow
def test_two_threads_give_the_result_of_one(problem, settings, monkeypatch):
    sizes = {"N": 1024, "dtype": "float64", "network.width": 32, "train.batch": 2048}
    sizes |= {"train.iterations": 10, "train.effort": 0.01, "train.optimizer": "adam"}
    x, helped = problem.density.draw(20, seed=3).numpy(), []
    alone = hjdc.solve(problem, **sizes | settings)
    submit = ThreadPoolExecutor.submit
    monkeypatch.setattr(ThreadPoolExecutor, "submit", lambda *a: helped.append(1) or submit(*a))
    torch.set_num_threads(2)
    try:
        shared = hjdc.solve(problem, **sizes | settings)
    finally:
        torch.set_num_threads(1)
    assert len(helped) > 5
    np.testing.assert_allclose(shared.gradient(x, 0.5), alone.gradient(x, 0.5), atol=1e-6)
    assert shared.info["value_error"] == pytest.approx(alone.info["value_error"], rel=1e-3)


@pytest.mark.slow
def test_training_finds_a_second_well_that_g_does_not_slope_towards():
    problem = plain("abs(p[0]) - x[1]*p[0] + 3*abs(p[1])", "min(0.5*x@x, 4*(x[1] - 2.5)**2 - 4)")
    solution = hjdc.solve(problem, solution="viscosity", **SMALL)
    assert abs(solution.value([[0.0, 0.0], [0.5, 0.4]], 1) + 4).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("network", ["dense", "local"])
def test_rollouts_take_finer_steps_if_their_error_calls_for_it(network, monkeypatch):
    pendulum = "-4*x[{1}]*p[{0}] + 4*sin(x[{0}])*p[{1}] + 0.5*abs(p[{1}])"
    H = " + ".join(pendulum.format(i, i + 1) for i in (0, 2, 4))
    problem = hjdc.Problem(H, "0.5*x@x", T=0.6, region=hjdc.Uniform(-1, 1, dim=6))
    settings = {"N": 512, "network": network, "train": {"iterations": 200, "effort": 0.01}}
    # The first halvings gain less than first order, which would blur a shorter comparison.
    monkeypatch.setattr(tuning, "MOST_REFINEMENT", 8)
    infos = []
    for tolerated in (math.inf, 0):
        monkeypatch.setattr(tuning, "STEP_ERROR", tolerated)
        infos.append(hjdc.solve(problem, solution="viscosity", progress=False, **settings).info)
    coarse, fine = infos
    assert fine["settings"]["M"] == 8 * coarse["settings"]["M"]
    assert fine["integration_error"] < coarse["integration_error"] / 4
