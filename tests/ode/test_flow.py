import math

import numpy as np
import pytest
import torch
from conftest import surveyed
from scipy.integrate import solve_ivp

import hjdc
from hjdc.analysis import Prepared, find_corners
from hjdc.base import presets
from hjdc.methods.cloud.pilot import follow_pilot
from hjdc.ode import INTEGRATORS, State, flow, integrate, launch, without_lost
from hjdc.ode.integrators import Tao, Verlet
from hjdc.problem import problem_from_spec


def problem(H, g="sin(x[0])", dim=1, T=1.0):
    return hjdc.Problem(H, g, hjdc.Gaussian(dim=dim), T)


def example(name):
    return problem_from_spec(presets.compose(example=name))


# H with its partial derivatives written out; both depend on time.
SEPARABLE = (
    "0.5*(1 + t)*p[0]**2 + cos(x[0] + t)",
    lambda x, p, t: (0.5 * (1 + t) * p**2 + np.cos(x + t), -np.sin(x + t), (1 + t) * p),
)
COUPLED = (
    "0.5*(x[0]**2 + 1)*(p[0]**2 + 1 + t)",
    lambda x, p, t: (0.5 * (x**2 + 1) * (p**2 + 1 + t), x * (p**2 + 1 + t), (x**2 + 1) * p),
)
START = torch.tensor([[0.4]], dtype=torch.float64)


def by_scipy(derivatives):
    def rhs(t, y):
        H, H_x, H_p = derivatives(y[0], y[1], t)
        return H_p, -H_x, y[1] * H_p - H

    start = [0.4, math.cos(0.4), math.sin(0.4)]
    return solve_ivp(rhs, (0, 1), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def as_array(state):
    return np.array([float(part.flatten()[-1]) for part in state])


@pytest.mark.parametrize("name", INTEGRATORS)
def test_order_of_position_momentum_and_action(name):
    text, derivatives = SEPARABLE if name == "verlet" else COUPLED
    case, integrator, errors = problem(text), INTEGRATORS[name](), []
    for substeps in (8, 16) if integrator.order == 4 else (32, 64):
        states = integrate(case.hamiltonian, launch(case, START), 1.0, 4, integrator, substeps)
        errors.append(np.abs(as_array(states) - by_scipy(derivatives)))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), integrator.order, atol=0.3)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_symplectic_exactly_where_claimed(name):
    text = "sum(p**4) + cos(x[0]*x[1])" if name == "verlet" else "0.5*(x@x + 1)*(p@p + 1)"
    H, d = problem(text, dim=2).hamiltonian, 4 if name == "tao" else 2
    z = (
        torch.linspace(0.2, 0.7, 2 * d).double()
        + 1e-5 * torch.cat([torch.eye(2 * d), -torch.eye(2 * d)]).double()
    )
    h = torch.full((4 * d,), 0.25).double()
    after = INTEGRATORS[name]().step(H, State(z[:, :d], z[:, d:], 0 * h), 0 * h, h)
    ahead, behind = torch.cat(after[:2], 1).chunk(2)
    jacobian = (ahead - behind) / 2e-5
    form = torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(d)).double()
    defect = (jacobian.T @ form @ jacobian - form).abs().max()
    assert defect > 1e-5 if name in ("euler", "rk4") else defect < 1e-7


def test_tao_uses_its_binding_constant():
    case = problem(COUPLED[0])
    ends = [integrate(case.hamiltonian, launch(case, START), 1.0, 8, Tao(w)).x for w in (1, 10)]
    assert not torch.allclose(*ends)


def test_reference_flow_matches_scipy_in_both_directions():
    case = problem(COUPLED[0])
    end = flow(case.hamiltonian, launch(case, START), 0.0, 1.0, 1e-11)
    np.testing.assert_allclose(as_array(end), by_scipy(COUPLED[1]), atol=1e-9)
    torch.testing.assert_close(flow(case.hamiltonian, end, 1.0, 0.0, 1e-11).x, START)


def test_the_action_is_the_exact_u_on_both_sides_of_the_focus():
    case = example("harmonic30d")
    states = integrate(
        case.hamiltonian, launch(case, case.density.draw(4, 0)), 5.0, 5, Verlet(), 200
    )
    exact = 0.5 / torch.tan(torch.arange(6) + math.pi / 4)[:, None] * (states.x**2).sum(-1)
    torch.testing.assert_close(states.action, exact, rtol=2e-4, atol=0)


def test_a_class_may_supply_its_derivatives():
    class Drift(hjdc.Hamiltonian):
        def __call__(self, x, p, t):
            raise AssertionError("autograd was used")

        def derivatives(self, x, p, t):
            return p.sum(-1), torch.zeros_like(x), torch.ones_like(p)

    case = problem(Drift())
    assert integrate(case.hamiltonian, launch(case, START), 1.0, 2, Verlet()).x[
        -1
    ] == pytest.approx(1.4)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("harmonic30d", 3 * math.pi / 4),
        ("caustic2d", 1),
        ("sinusoid20d", 1 / 3),
        ("potential30d", 0.5538),
        ("chain10d", None),
        ("pendulum4d", None),
    ],
)
def test_caustic_times(name, time):
    found = follow_pilot(surveyed(example(name))).caustic_time
    assert found == (time and pytest.approx(time, rel=0.02))


@pytest.mark.parametrize(
    ("g", "found"),
    [
        ("sum(abs(x))", (False, True)),
        ("-abs(x[0])", (True, False)),
        ("cos(9*x[0])", (False, False)),
    ],
)
def test_kinks_cross_or_fan(g, found):
    case = problem("0.5*sum(p**2)", g, dim=2)
    x = case.density.draw(128, 0)
    corners = find_corners(case, x, x)
    assert (corners.crosses_at_once, corners.opens_fan) == found


def test_a_collision_is_counted_and_left_out():
    case = example("kepler")
    x = torch.cat([case.density.draw(50, 0), torch.tensor([[-3.0, 1e-3]])])
    states = integrate(case.hamiltonian, launch(case, x), 9.0, 300, Verlet())
    paths = without_lost(case.hamiltonian, states, 9.0)
    assert paths.lost == 1
    assert torch.equal(paths.states.x[0], x[:50])


def test_kepler_energy_drifts_only_under_euler():
    case, drift = example("kepler"), {}
    for name in ("euler", "verlet", "rk4"):
        start = launch(case, case.density.draw(256, 0))
        states = integrate(case.hamiltonian, start, 9.0, 300, INTEGRATORS[name]())
        energy = case.hamiltonian(states.x, states.p, states.action).mean(1)
        drift[name] = float((energy / energy[0] - 1).abs().max())
    assert drift["euler"] > 0.05 and max(drift["verlet"], drift["rk4"]) < drift["euler"] / 50


@pytest.mark.parametrize(
    ("H", "flags"),
    [
        ("sum(p**2) + cos(x[0])", "separable autonomous convex"),
        ("-(1 + x@x)*norm(p)", "autonomous concave"),
        ("t*(p[0]**2 - p[1]**2)", "separable homogeneous"),
    ],
)
def test_structure(H, flags):
    form = Prepared(problem(H, dim=2)).form
    assert {name for name, value in vars(form).items() if value} == set(flags.split())


def test_the_few_particles_that_move_are_not_taken_for_lost():
    case = hjdc.Problem("(1 + sin(x[0])/2)*p@p", "exp(-x@x)", hjdc.Uniform(-30, 30, 1), 0.1)
    start = launch(case, case.density.draw(2000, 0))
    states = integrate(case.hamiltonian, start, 0.1, 4, INTEGRATORS["rk4"]())
    assert without_lost(case.hamiltonian, states, 0.1).lost == 0


def test_reference_flow_sees_a_kink_anywhere_in_a_step():
    case = problem("p[0] + max(x[0], 0)**2/2", "0")
    x = -torch.linspace(0.01, 0.99, 50).double()[:, None]
    end = flow(case.hamiltonian, launch(case, x), 0.0, 1.0, 1e-10)
    torch.testing.assert_close(end.p, -((x + 1) ** 2) / 2, atol=1e-8, rtol=0)
