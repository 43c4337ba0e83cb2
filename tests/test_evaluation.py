import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.optimize import brentq

import hjdc
from hjdc import presets
from hjdc.analysis.prepared import Prepared
from hjdc.evaluation.known import closed_form
from hjdc.evaluation.trends import trends
from hjdc.evaluation.views.cuts import weighted_momentum
from hjdc.ode.adaptive import flow
from hjdc.ode.state import launch
from hjdc.problem.spec import problem_from_spec


def known(example, kind="mean", **groups):
    problem = problem_from_spec(presets.compose(example=example, **groups))
    return problem.density.draw(9, 0), closed_form(Prepared(problem), kind)


@pytest.mark.parametrize("t", [0.3, 2.0, 4.0])
def test_harmonic(t):
    x, answer = known("harmonic30d")
    cot = 1 / math.tan(t + math.pi / 4)
    torch.testing.assert_close(answer(x, t), (cot / 2 * (x**2).sum(1), cot * x))


def test_pendulum():
    x, answer = known("pendulum4d")
    A = np.array([[0, 1, 0, 0], [0, 0, 0.98, 0], [0, 0, 0, 1], [0, 0, 10.78, 0]])
    B, Q = np.array([0, 1, 0, 1]), np.diag([1, 0, 1, 0])
    X, P = np.split(
        expm(2 * np.block([[-A, np.outer(B, B)], [Q, A.T]])) @ np.vstack([np.eye(4), Q]), 2
    )
    np.testing.assert_allclose(answer(x, 2.0)[1], x.numpy() @ P @ np.linalg.inv(X), rtol=1e-6)


def test_linear_and_constant_terms_are_part_of_the_closed_form():
    problem = hjdc.Problem(
        "p@p + p[0]*x[1] + x[0] - p[1] + 2", "x[0]**2 + x[1] + 5", hjdc.Gaussian(dim=2), 1
    )
    x, p, action = flow(
        problem.hamiltonian, launch(problem, problem.density.draw(9, 0)), 0.0, 1.0, 1e-11
    )
    torch.testing.assert_close(closed_form(Prepared(problem), "mean")(x, 1.0), (action, p))


def test_a_closed_form_is_dropped_once_it_no_longer_holds():
    assert known("harmonic2d", rho0="uniform")[1] is not None
    assert known("harmonic2d", g="cosine")[1] is None
    assert known("harmonic2d", hamiltonian="chain")[1] is None
    assert known("cosines", "viscosity", hamiltonian="osher_shu")[1] is None
    assert known("cosines", "viscosity", hamiltonian="chain")[1] is None


def test_hopf_lax_against_a_search_over_feet():
    y, t = torch.linspace(-12, 12, 240_001, dtype=torch.float64), 1.5 / math.pi**2
    x, answer = known("cosines", "viscosity")
    wanted = (y.cos() + (x[..., None] - y) ** 2 / 4).amin(-1).sum(1)
    torch.testing.assert_close(answer(x, 2.0)[0], wanted, atol=1e-6, rtol=0)
    x, answer = known("osher_shu", "viscosity")
    gap = x.mean(1, keepdim=True) - y
    wanted = (-(math.pi * y).cos() + gap**2 / (2 * t) - gap).amin(1)
    torch.testing.assert_close(answer(x, t)[0], wanted, atol=1e-6, rtol=0)


def test_the_weighted_momentum_against_the_papers_formula():
    t, z, feet = 3, 0.7, torch.linspace(-math.pi, math.pi, 20001).double()
    fold = math.acos(1 / t)
    brackets = [(-math.pi, -fold), (-fold, fold), (fold, math.pi)]
    roots = np.array([brentq(lambda xi: xi - t * math.sin(xi) - z, *ends) for ends in brackets])
    wanted = np.average(-np.sin(roots), weights=1 / np.abs(1 - t * np.cos(roots)))
    found = weighted_momentum(feet.new_tensor([z]), feet - t * feet.sin(), -feet.sin(), feet**0)
    assert float(found) == pytest.approx(wanted, abs=1e-3)


def test_trends_give_the_slope_of_the_median_over_seeds():
    rows = [
        {"status": "ok", "N": n, "M": m, "seed": s, "error": m * s / n**0.5}
        for n in (16, 4, 64)
        for m in (1, 2)
        for s in (1, 2, 9)
    ]
    lines = trends([*rows, {"status": "failed", "N": 0, "M": 1}], "N", ["N", "M", "seed"], "error")
    assert [(line.label, line.values) for line in lines] == [
        (f"M={m}", [4, 16, 64]) for m in (1, 2)
    ]
    assert lines[0].slope == pytest.approx(-0.5)
    assert lines[0].quartiles[:, 0].tolist() == [0.75, 1, 2.75]
