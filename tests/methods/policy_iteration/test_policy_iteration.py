"""Policy iteration: its integrator, its adjoint, the Riccati start, and whole solves."""

import math

import control_references as references
import numpy as np
import pytest
import torch
from conftest import relative
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_are

import hjdc
from hjdc.analysis import Prepared, prepare
from hjdc.base import presets
from hjdc.methods.policy_iteration.lqr.start import lqr_start
from hjdc.methods.policy_iteration.rollouts.adjoint import with_costate
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop
from hjdc.methods.policy_iteration.rollouts.exponential import Modes, discounted_sum
from hjdc.problem import problem_from_spec

A, B = np.array([[0, 1, 0], [2, -0.3, 1], [0, 0, -1.0]]), np.array([[0], [0.3], [1.0]])
STIFF = A + np.array([[0, 0, 0], [0, 0, 1e3], [0, 0, -2e3]])
BOX = hjdc.Uniform(-1, 1, dim=3)
POINTS = BOX.draw(50, seed=5).numpy()
BRIEF = {"progress": False, "train": {"effort": 0.04}}


def example(name, **changes):
    return problem_from_spec(presets.compose(example=name) | changes)


def linear(matrix=A, f="A@x", q="0.5*x@x", **keywords):
    keywords = {"B": B.tolist(), "R": 1, "horizon": math.inf, "region": BOX} | keywords
    return hjdc.ControlProblem(f=f, q=q, parameters={"A": matrix}, **keywords)


@pytest.mark.parametrize("stiffness", [0.0, 1.0, 1e4])
def test_the_exponential_step_has_its_order_at_any_stiffness(stiffness):
    matrix = torch.tensor([[0, 1, 0], [-1, 0, 1], [0, 0, -stiffness]]).double()
    modes, start = Modes.of(matrix, torch.ones(3).double()), [1.0, 0.0, 1 / max(stiffness, 1)]

    def velocity(y, _=None):
        return y @ matrix.T + y.roll(2, -1).square() * y.new_tensor([0, 1, 0]) + y[:, :1].cos()

    def plain(_, y):
        return velocity(torch.tensor(y)[None])[0].numpy()

    exact = solve_ivp(plain, (0, 1), start, "Radau", rtol=1e-11, atol=1e-13).y[:, -1]
    errors = []
    for steps in (5, 10):
        y, h = torch.tensor([start]).double(), torch.tensor([1 / steps]).double()
        for _ in range(steps):
            y = modes.step(velocity, y, velocity(y), h).end
        errors.append(np.abs(y[0].numpy() - exact).max())
    assert errors[1] < 3e-5 and errors[0] / errors[1] > 10


@pytest.mark.parametrize("rate", [0.0, 1e-3, 0.5, 40.0])
def test_a_discounted_sum_is_exact_for_a_parabola(rate):
    def parabola(s):
        return 1 + s - 2 * s * s

    values = (torch.tensor([parabola(s)]).double() for s in (0.0, 1.0, 2.0))
    found = discounted_sum(*values, torch.tensor([2.0]).double(), rate)
    assert found.item() == pytest.approx(
        quad(lambda s: parabola(s) * math.exp(-rate * s), 0, 2)[0], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "discount"), [("burgers", 0), ("quadcopter12d", 0), ("van_der_pol", 0.3)]
)
def test_a_rollout_has_scipys_cost_and_the_gradient_of_it(name, discount):
    """Under the first policy, which is far from optimal, and on an independent model."""
    problem = example(name, discount=discount)
    models = {"burgers": references.burgers(10), "quadcopter12d": references.quadcopter()}
    model = models.get(name) or references.van_der_pol(5.0)._replace(
        final=lambda x: (x**2).sum(0) / 2, discount=discount
    )
    lqr = lqr_start(Prepared(problem))
    frame, x = lqr.frame, problem.density.draw(1, seed=6)
    loop = ClosedLoop(lqr.problem, frame.bare, frame)
    step = 0.05 * (problem.density.draw(1, seed=4) - x)
    x = torch.cat([x, x + step, x - step])
    paths = with_costate(loop, loop.rollout(x, torch.full_like(x[:, 0], problem.T), 3e-4, 999))

    def law(y, time):
        p = frame.bare(torch.tensor(y)[None], torch.tensor([problem.T - time]).double())[1]
        return model.control(y[:, None], p.numpy().T, time)[:, 0]

    assert paths.cost[0] == pytest.approx(references.closed_loop(model, law, x[0].numpy())[2], 2e-4)
    slope, guess = ((p[0] @ step[0]).item() for p in (paths.start.costate, paths.start.p))
    difference = (paths.cost[1] - paths.cost[2]).item() / 2
    assert abs(slope - difference) < 0.1 * abs(guess - difference)


@pytest.mark.parametrize(("matrix", "discount"), [(A, 0), (STIFF, 0.1)])
@pytest.mark.slow
def test_an_infinite_horizon_is_the_algebraic_riccati_solution(matrix, discount, tmp_path):
    solution = hjdc.solve(linear(matrix, discount=discount), **BRIEF)
    solution.save(tmp_path)
    solution = hjdc.load(tmp_path)
    P = solve_continuous_are(matrix - discount / 2 * np.eye(3), B, np.eye(3), 1)
    assert math.inf == solution.T and solution.info["gradient_error"] < 1e-4
    assert relative(solution.gradient(POINTS), POINTS @ P) < 1e-6
    assert relative(solution.control(POINTS, 1e6), -POINTS @ P @ B) < 1e-6
    assert solution.residual(POINTS).max() < 1e-4
    rollout = solution.rollout(POINTS[:4], steps=50, duration=60)
    assert relative(rollout.cost, (POINTS @ P * POINTS).sum(1)[:4] / 2) < 1e-5
    assert rollout.states.shape == (51, 4, 3) and abs(rollout.states[-1]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "discount", "method"),
    [(A, 0, "march"), (A, 0.4, "policy iteration"), (STIFF, 0, "policy iteration")],
)
def test_changing_coefficients_follow_the_riccati_equation(matrix, discount, method, caplog):
    def f(x, time):
        return x @ torch.tensor(matrix).T + time[..., None] * x

    problem = linear(
        f=f, q="0.5*x@x*(1 + sin(3*time)**2)", horizon=1.5, terminal_cost="x@x", discount=discount
    )
    with caplog.at_level("INFO", "hjdc"):
        solution = hjdc.solve(problem, **BRIEF)
    assert method in caplog.text.split("method:")[1].split(",")[0]

    def riccati(t, P):
        P, a = P.reshape(3, 3), matrix + (1.5 - t - discount / 2) * np.eye(3)
        return (
            a.T @ P + P @ a - P @ B @ B.T @ P + np.eye(3) * (1 + np.sin(4.5 - 3 * t) ** 2)
        ).ravel()

    P = (
        solve_ivp(riccati, (0, 1.1), 2 * np.eye(3).ravel(), "Radau", rtol=1e-9)
        .y[:, -1]
        .reshape(3, 3)
    )
    assert relative(solution.gradient(POINTS, 1.1), POINTS @ P) < 1e-4
    assert relative(solution.rollout(POINTS[:3]).cost, solution.value(POINTS[:3], 1.5)) < 1e-3


@pytest.mark.slow
def test_an_infinite_horizon_nonlinear_loop_is_optimal_says_its_error_and_has_no_offset():
    problem = example("van_der_pol", T="inf")
    solution = hjdc.solve(problem, progress=False, train={"effort": 0.049}, N=512)
    x, model = problem.density.draw(6, seed=7).numpy(), references.van_der_pol()
    paths = (references.optimal_path(model, solution, y, 1e-4)[0](np.zeros(1)) for y in x)
    _, gradient, value = map(np.concatenate, zip(*paths, strict=True))
    true = np.linalg.norm(solution.gradient(x) - gradient, axis=1)
    assert true.mean() < 2e-2 * np.linalg.norm(gradient, axis=1).mean()
    assert relative(solution.error(x).gradient, true) < 0.2
    refined = solution.refine(x, tolerance=1e-5)
    assert refined.converged.all() and relative(refined.gradient, gradient) < 1e-4
    assert relative(refined.value, value) < 1e-4
    assert abs(solution.control([0, 0])).max() < 1e-6 and abs(solution.value([0, 0])) < 1e-6
    assert solution.extrapolates([[0.1, 0.1], [9, 9]]).tolist() == [False, True]


@pytest.mark.slow
def test_a_discounted_loop_rests_where_its_control_is_not_zero():
    """ẋ = 1 − x³ + c at a cost of (x² + c²)/2. At rest c = x³ − 1 = −p, and (ρ + 3x²)p = x."""
    problem = hjdc.ControlProblem(
        f="1 - x**3",
        B=[1],
        q="0.5*x@x",
        R=1,
        horizon="inf",
        discount=0.5,
        region=hjdc.Uniform(0, 2, dim=1),
    )
    solution = hjdc.solve(problem, N=128, **BRIEF)
    rest = max(r.real for r in np.roots([-3, 0, -0.5, 3, -1, 0.5]) if not r.imag)
    assert solution.rollout([0.1], 20, duration=20).states[-1, 0] == pytest.approx(rest, abs=1e-7)
    assert solution.value([rest]) == pytest.approx(rest**2 + (rest**3 - 1) ** 2, 1e-5)


@pytest.mark.slow
def test_the_check_finds_a_better_way_than_the_policy_takes():
    """A narrow well of the terminal cost lies beyond the region, where no rollout goes."""
    problem = hjdc.ControlProblem(
        f="0*x",
        B=[1],
        q=0,
        R=0.2,
        horizon=1,
        discount=0.01,
        terminal_cost="0.1*x@x - 4*exp(-4*(x[0] - 3)**2)",
        region=hjdc.Uniform(-1, 1, dim=1),
    )
    solution = hjdc.solve(
        problem, progress=False, N=16, network={"kinks": 0}, train={"iterations": 0, "effort": 0.01}
    )
    assert solution.info["beaten"] > 0.1
    assert "misses better paths" in solution.info["warnings"][0]


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"q": "1 + x@x"}, "least of q is 1"),
        ({"q": "sum((x - 1)**2)"}, "does not stay"),
        ({"f": "A@x + [1, 0, 0]"}, "does not stay"),
        ({"matrix": np.diag([1.0, -1, -1])}, "neither decays nor can be steered"),
        ({"matrix": np.diag([0.0, -1, -1])}, "neither decays nor can be steered"),
        ({"matrix": np.diag([1.0, -1, -1]), "discount": 0.5}, "neither decays nor can be steered"),
    ],
)
def test_an_infinite_horizon_cost_that_cannot_be_finite_is_refused(keywords, reason):
    with pytest.raises(hjdc.InputError, match=f"cannot be finite.*{reason}"):
        hjdc.solve(linear(**keywords), progress=False)


@pytest.mark.slow
def test_a_loop_that_mostly_cannot_be_held_says_so():
    problem = hjdc.ControlProblem(
        f="x",
        B=[1],
        q="x@x",
        R=1,
        limits=(-1, 1),
        horizon=math.inf,
        region=hjdc.Uniform(-5, 5, dim=1),
    )
    with pytest.raises(hjdc.SolveError, match=r"does not settle.*not finite"):
        hjdc.solve(problem, N=16, **BRIEF)


@pytest.mark.slow
def test_a_free_control_is_checked_without_its_price():
    """ẋ = c within ±1 at a cost of x²: full speed to the origin costs |x|³/3."""
    problem = hjdc.ControlProblem(
        f="0*x",
        B=[1],
        q="x@x",
        R=0,
        limits=(-1, 1),
        horizon=math.inf,
        region=hjdc.Uniform(-1, 1, dim=1),
    )
    solution, x = hjdc.solve(problem, N=64, train={"effort": 0.1}), np.linspace(-1, 1, 20)[:, None]
    assert relative(solution.value(x), abs(x) ** 3 / 3) < 2e-2
    assert np.array_equal(solution.control(x), -np.sign(x))
    error = np.abs(solution.value(x) - abs(x[:, 0]) ** 3 / 3)
    assert relative(solution.error(x).value, error) < 0.3


@pytest.mark.slow
def test_settings_that_have_no_effect_are_named():
    assert hjdc.solve(linear(), **BRIEF).info["warnings"] == []
    solution = hjdc.solve(linear(), M=10, integrator="rk4", solution="mean", **BRIEF)
    assert "no effect: M, integrator, solution=mean" in solution.info["warnings"][0]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x[0]**2*x[1]**2", [False, False]),
        ("1 - cos(x[0])*sin(x[1])", [False, False]),
        ("exp(-400*(x[1] - 30)**2)", [False, True]),  # far from any sample
        ("x[1]*exp(50*cos(x[0]) - 50)", [True, False]),
        ("exp(-99*(x[1] - tanh(x[0]))**2)", [True, True]),
        ("1/(1 + 99*(x[0] - x[1])**2)", [True, True]),
        ("where(abs(x[0] - 9) < 0.1, 1, 0)", [True, False]),
    ],
)
def test_a_stride_is_limited_only_where_a_bump_can_hide(term, expected):
    parts = {"f": "[x[1], 0]", "B": [[0], [1]], "q": f"sum(x**2) + {term}", "R": 1}
    problem = hjdc.ControlProblem(**parts, horizon=1, region=hjdc.Uniform(-1, 1, dim=2))
    assert prepare(problem).may_hide_features.tolist() == expected
