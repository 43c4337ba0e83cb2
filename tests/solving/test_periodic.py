"""Periodic coordinates, on each way through the solver."""

import math

import numpy as np
import pytest
import torch
from conftest import relative

import hjdc
from hjdc.model import Circles


def test_a_lifted_gradient_is_pulled_back_by_the_chain_rule():
    circles, x = Circles([0, 2], [3.0, 360.0]), 100 * torch.randn(7, 4).double().requires_grad_()
    lifted = circles.lift(x)
    (wanted,) = torch.autograd.grad(lifted.sin().sum(), x)
    assert torch.allclose(circles.pull_back(x, lifted, lifted.cos()), wanted)
    assert torch.allclose(circles.lift(circles.lower(lifted)), lifted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "solution", "T"),
    [("rho0", "mean", 0.04), ("region", "mean", 0.04), ("region", "viscosity", 0.3)],
)
def test_a_periodic_solution_is_right_and_repeats(where, solution, T, tmp_path):
    """The period is 2, and the answer is Hopf and Lax's."""
    box = {where: hjdc.Uniform([-1, 0], [1, 2])}
    problem = hjdc.Problem("0.5*p@p", "0.5*x[0]**2 + cos(pi*x[1])", T=T, periodic={1: 2}, **box)
    hjdc.solve(
        problem, solution=solution, progress=False, train={"effort": 0.04, "iterations": 300}
    ).save(tmp_path)
    found, x, y = (
        hjdc.load(tmp_path),
        problem.density.draw(300, seed=1).numpy(),
        np.arange(-2, 4, 1e-3),
    )
    exact = (np.cos(math.pi * y) + (x[:, 1:] - y) ** 2 / (2 * T)).min(1) + x[:, 0] ** 2 / (
        2 + 2 * T
    )
    far = x + np.outer(np.arange(-150, 150), [0, 2])
    assert relative(found.value(far, T), exact) < 1e-2
    assert relative(found.gradient(far, T), found.gradient(x, T)) < 1e-6
    assert found.extrapolates(far, T).mean() < 0.1 and found.problem.periodic == {1: 2}
    assert relative(found.refine(far[:20], T).value, exact[:20]) < 1e-4
