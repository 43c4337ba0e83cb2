"""Derivatives that are derived once, against autograd's at every call."""

import shutil

import numpy as np
import pytest
import torch

import hjdc
from hjdc.analysis import Prepared
from hjdc.base import native, presets
from hjdc.problem import problem_from_spec

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
A = torch.tensor([[2.0, 1, 0], [1, 3, -1], [0, -1, 4]])


def prepared(H):
    return Prepared(hjdc.Problem(H, "sum(sin(x))", hjdc.Gaussian(dim=3), 1))


def assert_as_autograd(problem):
    generator = torch.Generator().manual_seed(1)
    for batch in [(1,), (problem.dim,), (13,), (100,), (4, 5), (0,)]:
        x, p = 2 * torch.randn(2, *batch, problem.dim, generator=generator, dtype=torch.float64)
        t = 9 * torch.rand(batch, generator=generator, dtype=torch.float64)
        wanted = problem.original.hamiltonian.derivatives(x, p, t)
        torch.testing.assert_close(problem.hamiltonian.derivatives(x, p, t), wanted)
        torch.testing.assert_close(problem.hamiltonian.only((1,), x, p, t)[0], wanted[1])
        torch.testing.assert_close(problem.initial(x), problem.original.initial(x))


def accumulating(x, p):
    H = 0.5 * (p**2).sum(-1)
    H += torch.cos(x[..., 0] * x[..., 2])
    H *= 3
    return H


TRACED = {
    "formula": "t*p@p/2 + sum(max(x, 0)**3) + norm(x - roll(x, 1)) + sum(clip(p, -1, 0.5)*x)",
    "one variable": "p[1]",
    "float32 matrix": lambda x, p: (p @ A * p).sum(-1) - x.tanh().sum(-1) / 3,
    "where": lambda x, p, t: torch.where(t > 5, x[..., 0], -(x[..., 1] ** 2)) + p.norm(dim=-1),
    "slices": lambda x, p: (x[..., 1:] - x[..., :-1]).exp().sum(-1) - 2 * p.abs().mean(-1),
    "unbind": lambda x, p: sum(
        a * b.sin() for a, b in zip(x.unbind(-1), p.unbind(-1), strict=True)
    ),
    "in place": accumulating,
}


@pytest.mark.parametrize("name", TRACED)
def test_a_tape_and_its_c_give_what_autograd_gives(name):
    problem = prepared(TRACED[name])
    assert problem.is_traced
    assert_as_autograd(problem)
    problem.hamiltonian.only.compile()
    assert_as_autograd(problem)


@needs_compiler
@pytest.mark.parametrize("example", ["satellite6d", "van_der_pol", "kepler"])
def test_long_tapes_are_compiled(example):
    problem = Prepared(problem_from_spec(presets.compose(example=example)))
    problem.hamiltonian.only.compile()
    assert problem.hamiltonian.only._compiled
    assert_as_autograd(problem)


def overwriting(x, p):
    y = x.clone()
    view = y[..., 0]
    y *= 2
    return view * p[..., 0]


# Each acts on values that no probe of [0, T] shows.
UNTRACED = {
    "branch": lambda x, p, t: (p**2).sum(-1) * (2 if (t > 5).any() else 1),
    "numpy": lambda x, p, t: (p**2).sum(-1) * (2 if np.any(t.numpy() > 5) else 1),
    "tolist": lambda x, p, t: (
        (p**2).sum(-1) * (2 if any(s > 5 for s in t.flatten().tolist()) else 1)
    ),
    "mask": lambda x, p, t: (p**2).sum(-1) + x[t > 5].sum() * 0 + len(x[t > 5]) * p[..., 0],
    "view": overwriting,
}


@pytest.mark.parametrize("name", UNTRACED)
def test_what_a_tape_could_get_wrong_is_left_to_autograd(name):
    problem = prepared(UNTRACED[name])
    assert not problem.is_traced
    assert_as_autograd(problem)


def test_a_value_that_changes_is_seen_by_the_next_solve_alone():
    speed = [1.0]
    problem = hjdc.Problem(lambda x, p: speed[0] * p[..., 0], "x[0]**2", hjdc.Gaussian(dim=1), 1)
    solution = hjdc.solve(problem, M=4)
    speed[0] = 3.0
    assert solution.refine([0.0], 1.0).value == pytest.approx(1)
    assert hjdc.solve(problem, M=4).value([0.0], 1.0) == pytest.approx(9)


def test_a_run_needs_no_compiler(monkeypatch, caplog):
    from hjdc.fitting import fused

    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(native, "_build", native._build.__wrapped__)
    monkeypatch.setattr(fused, "library", fused.library.__wrapped__)
    monkeypatch.setattr("hjdc.solving.sizing.COMPILING_WORK", 0)
    caplog.set_level("INFO", "hjdc")
    problem = hjdc.Problem("p@p/2 - 1/norm(x)", "x[0]/2", hjdc.Gaussian(-3, 0.5, 2), 2)
    solution = hjdc.solve(problem, N=256, M=8, train={"iterations": 100, "batch": 64})
    x = [[-2.0, -3.0]]
    np.testing.assert_allclose(solution.gradient(x, 1), solution.refine(x, 1).gradient, atol=2e-3)
    assert "No C compiler" in caplog.text


@needs_compiler
def test_c_has_no_slopes_where_h_is_not_defined():
    H = "log(p[0]) + p[0]*sin(x[0])*exp(t) + cos(x[0])/(1 + p[0]**2)"
    H = Prepared(hjdc.Problem(H, "x[0]", hjdc.Uniform(dim=1), 1)).hamiltonian
    H.only.compile()
    p = torch.tensor([[1.0], [-1.0]], dtype=torch.float64)
    assert H.only._compiled and H.derivatives(p, p, p[:, 0])[2].isnan().tolist() == [
        [False],
        [True],
    ]
