import numpy as np
import pytest
import torch
from conftest import chain
from scipy.integrate import solve_ivp

import hjdc


def exact_chain(feet, t):
    """Characteristics of the chain by SciPy."""

    def rhs(_, y):
        x, p = y[:3], y[3:6]
        potential = (1 - np.cos(x)).sum() + 0.25 * ((x - np.roll(x, 1)) ** 2).sum()
        force = -np.sin(x) - x + 0.5 * (np.roll(x, 1) + np.roll(x, -1))
        return [*p, *force, 0.5 * p @ p - potential]

    starts = [[*y, *y / 2, y @ y / 4] for y in feet]
    ends = [
        solve_ivp(rhs, (0, s), y, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        for y, s in zip(starts, t, strict=True)
    ]
    return np.split(np.array(ends), [3, 6], axis=1)


@pytest.mark.slow
def test_refine_reaches_1e_8_from_a_useless_network():
    rough = hjdc.solve(chain(), recipe="paper", N=16, M=2, train={"iterations": 0})
    t = np.linspace(0, 0.6, 20)
    x, p, action = exact_chain(np.random.default_rng(0).normal(size=(20, 3)) * 1.5, t)
    refined = rough.refine(x, t)
    assert refined.converged.all()
    np.testing.assert_allclose(refined.gradient, p, atol=1e-8, rtol=0)
    np.testing.assert_allclose(refined.value, action[:, 0], atol=1e-8, rtol=0)


def test_refine_keeps_types_and_shapes(solved):
    one, none = solved.refine(torch.ones(3), 0.2), solved.refine(np.zeros((0, 3)), 0.2)
    assert one.gradient.shape == (3,) and one.converged.dtype == torch.bool and one.converged
    assert none.gradient.shape == (0, 3)


@pytest.mark.slow
def test_a_point_that_no_characteristic_reaches_is_not_converged():
    problem = hjdc.Problem("0.5*p@p", "abs(x[0])", hjdc.Uniform(dim=1), 1)
    solution = hjdc.solve(problem, N=256, M=4, train={"iterations": 50})
    refined = solution.refine([[0.1], [1.5]], 1.0)
    assert "gap" in solution.info["warnings"][0]
    assert refined.converged.tolist() == [False, True]
    assert solution.extrapolates([[0.1], [1.5]], 1.0).tolist() == [True, False]
    assert refined.value[1] == pytest.approx(1.0)
