"""The reference that judges the examples, against closed forms. ψ gives it only a rough guess."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import hjdc
from hjdc.base import presets
from hjdc.problem import problem_from_spec


def refined(example, t, **settings):
    problem = problem_from_spec(presets.compose(example=example))
    solution = hjdc.solve(problem, progress=False, **{"train.effort": 0.01} | settings)
    x = problem.density.draw(9, 0).numpy()
    found = solution.refine(x, t)
    assert found.converged.all()
    return x, found


@pytest.mark.slow
def test_the_harmonic_oscillator():
    x, found = refined("harmonic2d", 0.3)
    cot = 1 / math.tan(0.3 + math.pi / 4)
    np.testing.assert_allclose(found.value, cot / 2 * (x**2).sum(1), rtol=1e-6)
    np.testing.assert_allclose(found.gradient, cot * x, rtol=1e-6)


@pytest.mark.slow
def test_the_linear_pendulum():
    x, found = refined("pendulum4d", 2.0)
    A = np.array([[0, 1, 0, 0], [0, 0, 0.98, 0], [0, 0, 0, 1], [0, 0, 10.78, 0]])
    B, Q = np.array([0, 1, 0, 1]), np.diag([1, 0, 1, 0])
    flow = expm(2 * np.block([[-A, np.outer(B, B)], [Q, A.T]]))
    X, P = np.split(flow @ np.vstack([np.eye(4), Q]), 2)
    np.testing.assert_allclose(found.gradient, x @ P @ np.linalg.inv(X), rtol=1e-5)


@pytest.mark.slow
def test_hopf_lax_by_a_search_over_feet():
    y, t = np.linspace(-12, 12, 240_001), 1.5 / math.pi**2
    x, found = refined("osher_shu", t, solution="viscosity")
    gap = x.mean(1, keepdims=True) - y
    wanted = (-np.cos(math.pi * y) + gap**2 / (2 * t) - gap).min(1)
    np.testing.assert_allclose(found.value, wanted, atol=1e-6)
