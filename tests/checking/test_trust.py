"""A run says how wrong it is, also where its own guess would hide that."""

import copy

import numpy as np
import pytest
import torch
from conftest import chain
from grid import Case, random_case, true_errors
from test_refine import exact_chain

import hjdc
from hjdc.analysis import find_corners
from hjdc.base.words import short
from hjdc.checking import Check
from hjdc.paths import Multistart

FREE, QUICK = "0.5*sum(p**2)", {"train": {"effort": 0.03}}


def warned(solution, words):
    return any(words in warning for warning in solution.info["warnings"])


def test_error_is_the_true_error_and_info_is_its_mean(solved):
    rng = np.random.default_rng(1)
    t = rng.uniform(0, 0.6, 200)
    x, p, action = exact_chain(rng.normal(size=(200, 3)), t)
    gaps = np.linalg.norm(solved.gradient(x, t) - p, axis=1)
    value_gaps, error = abs(solved.value(x, t) - action[:, 0]), solved.error(x, t)
    assert np.mean(abs(error.gradient / gaps - 1) < 0.2) > 0.95
    assert np.mean(abs(error.value / value_gaps - 1) < 0.2) > 0.9
    true = gaps.mean() / np.linalg.norm(p, axis=1).mean()
    assert solved.info["gradient_error"] == pytest.approx(true, rel=0.3)
    assert solved.info["unchecked"] == 0 and "for t from 0 to 0.6" in solved.info["verdict"]


def test_error_keeps_types_and_leaves_the_solution_plain_data(solved):
    one, none = solved.error(torch.ones(3), 0.0), solved.error(np.zeros((0, 3)), 0.2)
    assert one.value.shape == () and one.gradient.dtype == torch.float32
    assert none.value.shape == (0,)
    assert float(one.value) == pytest.approx(abs(solved.value(np.ones(3), 0) - 0.75), rel=1e-4)
    twin = copy.deepcopy(solved)
    assert twin.error(np.ones(3), 0.0).value == pytest.approx(float(one.value), rel=1e-5)


def test_error_follows_a_function_that_has_changed_only_if_it_is_given_again():
    height = [0.0]
    problem = hjdc.Problem(FREE, lambda x: (x**2).sum(-1) + height[0], hjdc.Gaussian(dim=2), 1)
    solution = hjdc.solve(problem)
    assert solution.error([1, 1], 0.5).value < 1e-5
    height[0] = 2.0
    assert solution.error([1, 1], 0.5).value < 1e-5
    solution.problem = problem
    assert solution.error([1, 1], 0.5).value == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
def test_error_over_an_unstable_horizon():
    """For ẋ = x + c, u = P x²/2 with P → 1 + √2. The fit is spoilt by a known amount."""
    box = hjdc.Uniform(low=-1, high=1, dim=1)
    solution = hjdc.solve(hjdc.Problem("0.5*p@p - p@x - 0.5*x@x", "0.5*x@x", T=30, region=box))
    for window in solution._field.windows:
        window.frame.hessian.coefficients[:, 0] += 0.02
    x = np.linspace(-1, 1, 8)[:, None]
    true = abs(solution.gradient(x, 30) - (1 + 2**0.5) * x)[:, 0]
    assert true.mean() > 0.01
    np.testing.assert_allclose(solution.error(x, 30).gradient, true, rtol=0.05)


def two_targets(dim, centre, **where):
    g = f"min(0.5*x@x, 2*sum((x - {centre}*unit(0))**2) - {centre - 1 if centre > 0 else 4})"
    where = where or {"region": hjdc.Uniform(low=-1, high=1, dim=dim)}
    return hjdc.Problem(FREE, g, T=2, **where)


def by_either_target(x, t, centre):
    far = ((x - centre * np.eye(x.shape[1])[0]) ** 2).sum(1)
    depth = centre - 1 if centre > 0 else 4
    return np.minimum((x**2).sum(1) / (2 + 2 * t), 2 * far / (1 + 4 * t) - depth)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "centre"), [(1, 3), (3, -4.5)])
def test_a_better_target_outside_the_region_is_found_and_learnt(dim, centre):
    solution = hjdc.solve(two_targets(dim, centre), solution="viscosity", train={"effort": 0.1})
    x = np.random.default_rng(0).uniform(-1, 1, (200, dim))
    true = by_either_target(x, 2, centre)
    assert abs(solution.value(x, 2) - true).mean() < 0.02
    np.testing.assert_allclose(solution.refine(x, 2).value, true, atol=1e-6)


@pytest.mark.slow
def test_refine_searches_as_widely_from_a_fit_that_knows_one_target():
    near = hjdc.Problem(FREE, "0.5*x@x", T=2, region=hjdc.Uniform(low=-1, high=1, dim=3))
    solution = hjdc.solve(near, solution="viscosity")
    solution.problem, x = two_targets(3, 3), np.array([[1.0, 0.3, -0.2]])
    true = by_either_target(x, 2, 3)
    assert solution.refine(x, 2).value == pytest.approx(true)
    assert solution.error(x, 2).value == pytest.approx(solution.value(x, 2) - true, rel=1e-3)


@pytest.mark.parametrize("where", ["rho0", "region"])
def test_a_mean_solution_that_a_far_path_beats_says_so(where):
    problem = two_targets(1, 4, **{where: hjdc.Uniform(low=-1, high=1, dim=1)})
    solution = hjdc.solve(problem, **QUICK)
    assert warned(solution, "solution=viscosity") and solution.info["beaten"] > 0.05
    assert solution.error([1.0], 2).value > 1
    assert solution.info["unchecked" if where == "rho0" else "value_error"] > 0.1


@pytest.mark.parametrize("dim", [1, 2, 7, 60])
@pytest.mark.parametrize(
    ("H", "g", "found"),
    [
        (FREE, "norm(x)", "opens_fan"),
        (FREE, "norm(x - 0.4) + x@x + sum(sin(x))/3", "opens_fan"),
        (FREE, "-100*norm(x)", "focuses"),
        ("norm(p) + p@p", "x@x", "in_H"),
        ("sum(abs(p))", "x@x", "in_H"),
        (FREE, "sqrt(x@x + 1e-4)", None),
        (FREE, "norm(x - 9)", None),
        ("sum(clip(p, -1, 1)*(p - clip(p, -1, 1)/2))", "sum(cos(9*x))", None),
        ("sum(p)", "norm(x)", None),
    ],
)
def test_kinks_and_corners_are_noticed_on_any_set(H, g, found, dim):
    problem = hjdc.Problem(H, g, hjdc.Gaussian(dim=dim), 1)
    x = problem.density.draw(256, 0)
    corners = find_corners(problem, x, problem.initial(x)[1])
    names = [name for name in ("opens_fan", "focuses", "in_H") if getattr(corners, name)]
    assert names == [found] * bool(found)


@pytest.mark.parametrize("dim", [2, 10])
@pytest.mark.slow
def test_the_gap_behind_a_cone_is_flagged(dim, tmp_path):
    hjdc.solve(hjdc.Problem(FREE, "norm(x)", hjdc.Gaussian(dim=dim), 1), **QUICK).save(tmp_path)
    solution, way = hjdc.load(tmp_path), np.ones(dim) / dim**0.5
    x = np.outer([0, 0.5, 1 + dim**0.5], way)
    assert warned(solution, "kink") and warned(solution, "solution=viscosity")
    assert solution.extrapolates(x, 1).tolist() == [True, True, False]
    assert np.isinf(solution.error(x, 1).gradient).tolist() == [True, True, False]


def test_a_hole_in_the_density_is_flagged():
    x = np.random.default_rng(0).normal(size=(40_000, 2))
    x = x[np.linalg.norm(x, axis=1) > 0.4]
    solution = hjdc.solve(hjdc.Problem(FREE, "0.01*x@x", x[:30_000], 1), N=8192)
    assert solution.extrapolates([[0, 0], [0.1, 0.1]], 0.5).all()
    assert solution.extrapolates(x[30_000:], 0.5).mean() < 0.02


def test_times_past_a_caustic_in_a_region_are_unchecked():
    problem = hjdc.Problem(FREE, "cos(x[0])", T=2, region=hjdc.Uniform(low=-3, high=3, dim=1))
    solution = hjdc.solve(problem, **QUICK)
    assert solution.info["unchecked"] == pytest.approx(0.5, abs=0.02) and warned(solution, "offset")
    assert solution.info["mean_error"] is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "viscosity"])
@pytest.mark.parametrize("seed", [2, 3, 4, 11, 14, 19, None])
def test_no_random_problem_is_much_worse_than_it_says(seed, kind):
    folding = Case(1, 1.5, 1.0, "0.5*sum(P**2)", "sum(cos(X))", speed=4.0, reach=4.0)
    case = folding if seed is None else random_case(seed)
    solution = hjdc.solve(case.problem(), solution=kind, **QUICK)
    info, until = solution.info, case.T
    if info["unchecked"] > 0.05:
        assert kind == "mean" and warned(solution, "could not be checked")
        assert solution.caustic_time is not None or warned(solution, "kink")
        if not solution.caustic_time or info["beaten"]:  # the grid has another solution then
            assert warned(solution, "solution=viscosity")
            return
        until = solution.caustic_time
    gradient, value = true_errors(case, solution, until)
    grid_error = 1e-3 if case.dim == 2 else 1e-4
    assert info["gradient_error"] / 3 < gradient < 3 * info["gradient_error"] + grid_error
    assert value < 3 * info["value_error"] + grid_error
    assert gradient < 3e-2 or warned(solution, "The gradient error is")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["rho0", "region"])
def test_a_tolerance_adds_work_until_it_is_met(where):
    problem = chain(**{where: hjdc.Uniform(low=-2, high=2, dim=3)})
    first = hjdc.solve(problem, train={"effort": 0.01}).info
    tolerance = first["gradient_error"] / 3
    solution = hjdc.solve(problem, tolerance=tolerance, train={"effort": 0.01})
    t = np.linspace(0, 0.6, 100)
    x, p, _ = exact_chain(np.random.default_rng(0).uniform(-1.4, 1.4, (100, 3)), t)
    true = (
        np.linalg.norm(solution.gradient(x, t) - p, axis=1).mean()
        / np.linalg.norm(p, axis=1).mean()
    )
    assert solution.info["gradient_error"] <= tolerance and true < 1.5 * tolerance
    assert sum(solution.info["steps"]) > sum(first["steps"]) and not warned(solution, "tolerance=")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"train": {"effort": 0.01}}, "it would take train.effort="),
        (
            {"train": {"effort": 0.01}, "network": {"width": 1, "depth": 2}, "tolerance": 0.02},
            "no longer helped",
        ),
        ({"recipe": "paper", "N": 64, "M": 4, "train": {"iterations": 5}}, "fix every size"),
    ],
)
def test_a_tolerance_out_of_reach_ends_with_what_was_reached(settings, reason):
    solution = hjdc.solve(chain(), **{"tolerance": 1e-9} | settings)
    assert warned(solution, reason) and warned(
        solution, f"is {short(solution.info['gradient_error'])}"
    )


@pytest.mark.parametrize("tolerance", [0, 1, -1e-3, "tight"])
def test_a_tolerance_is_a_small_number(tolerance):
    with pytest.raises(hjdc.InputError, match="tolerance"):
        hjdc.solve(chain(), tolerance=tolerance)


@pytest.mark.parametrize("where", ["rho0", "region"])
def test_a_function_may_refuse_far_points(where, caplog):
    def g(x):
        if x.abs().max() > 6:
            raise ValueError("outside my table")
        return x.cos().sum(-1)

    problem = hjdc.Problem(FREE, g, T=0.3, **{where: hjdc.Uniform(low=-1, high=1, dim=2)})
    solution = hjdc.solve(problem, **QUICK)
    assert (
        solution.info["gradient_error"] < 0.01 and "no better path could be sought" in caplog.text
    )
    assert warned(solution, "outside my table") and "could not run" in solution.info["verdict"]


@pytest.mark.slow
def test_a_least_action_that_could_not_be_sought_is_unchecked():
    def g(x):
        if x.abs().max() > 6:
            raise ValueError("outside my table")
        return x.cos().sum(-1)

    problem = hjdc.Problem(FREE + " + 0.1*x@x", g, T=0.3, region=hjdc.Uniform(dim=1))
    solution = hjdc.solve(problem, solution="viscosity", **QUICK)
    assert solution.info["unchecked"] == 1 and warned(solution, "return NaN")
    assert not solution.refine([0.5], 0.3).converged


def test_a_fault_in_the_search_is_not_taken_for_an_empty_one(monkeypatch):
    monkeypatch.setattr(Multistart, "__call__", lambda *_: [][0])
    with pytest.raises(IndexError):
        hjdc.solve(chain(), **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("is_control", [False, True])
def test_a_tolerance_drops_an_attempt_that_a_later_check_discredits(is_control, monkeypatch):
    """Only the second check finds a better path, and every later error is larger than the first."""
    checks, run = [], Check.run

    def spoilt(check, *arguments):
        checks.append(run(check, *arguments))
        if len(checks) > 1:
            check.is_beaten, check.accuracy.gradient_error = True, 0.5
        return check

    monkeypatch.setattr(Check, "run", spoilt)
    parts = {"f": "-sin(x)", "B": [1], "q": "x@x", "R": 1, "terminal_cost": 0, "horizon": 0.3}
    problem = hjdc.ControlProblem(**parts, rho0=hjdc.Uniform(dim=1)) if is_control else chain(2)
    solution = hjdc.solve(problem, tolerance=1e-9, train={"effort": 0.002}, N=256)
    assert checks[0].accuracy.gradient_error < solution.info["gradient_error"] == 0.5
    assert solution.kind == ("viscosity" if is_control else "mean")


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"recipe": "paper", "M": 16}, "Use recipe=fast"),
        ({"train.optimizer": "adam"}, "Use train.optimizer=soap"),
        ({}, "Set a tolerance"),
    ],
)
def test_the_advice_fits_the_settings(settings, advice):
    solution = hjdc.solve(chain(), N=64, **settings | {"train.iterations": 1, "train.effort": 0.01})
    assert warned(solution, advice)
