"""Torch functions and whole solutions in CasADi, and in C."""

import shutil
import subprocess
import sys
from pathlib import Path

import casadi
import numpy as np
import pytest
import torch
from conftest import RELEASED, chain, relative

import hjdc
from hjdc.functions import differentiate, evaluated, symbolic
from hjdc.functions.to_casadi import ALIKE
from hjdc.reading.formula import Formula
from hjdc.solution.export.onnx_model import sample

GENERATOR = torch.Generator().manual_seed(0)
X, Y = torch.rand(2, 16, 3, generator=GENERATOR, dtype=torch.float64) + 0.2
LAYER = torch.nn.Linear(3, 3, dtype=torch.float64)


def filled(x):
    rates = torch.zeros_like(x)
    rates[:, 0] = x[:, 1]
    rates[..., 1] += x[:, 2].sin()
    return rates


def mass(x):
    return torch.diag_embed(x + 1) + 0.1 * x[:, None] * x[..., None]


FUNCTIONS = {
    "writing into a tensor": filled,
    "a network": lambda x: torch.nn.functional.softplus(LAYER(x)).sigmoid() + LAYER(x).relu(),
    "a mass matrix": lambda x: torch.linalg.solve(mass(x), x) + mass(x).inverse()[:, 0],
    "a choice": lambda x: torch.where((x > 0.5) & ~(x > 0.9), x, -(x**3)).max(-1).values,
    "kinks": lambda x: (
        (x - 0.7).norm(dim=-1) + (x - 0.7).abs().mean(-1) + x.clamp(0.4, 0.8).prod(-1)
    ),
    "products": lambda x: torch.cross(x, x.flip(-1), dim=-1) / 2 - torch.einsum("ni,nj->ni", x, x),
    "a formula": Formula("norm(x) + max(x) + x@diag([1, 2, 3])@x + atan2(x[0], 2**x[1])", "x", 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_are_those_of_torch_at_other_points(name):
    function = FUNCTIONS[name]
    converted, x = symbolic("f", function, X, rounds=True), casadi.SX.sym("x", 3)
    total = casadi.sum1(converted(x, 1e-9))
    value, slope = evaluated(
        casadi.Function("f", [x], [total, casadi.gradient(total, x)]), Y.numpy()
    )
    wanted = function(leaf := Y.clone().requires_grad_()).reshape(len(Y), -1).sum(1)
    np.testing.assert_allclose(value[:, 0], wanted.detach(), atol=1e-7)
    np.testing.assert_allclose(slope, torch.autograd.grad(wanted.sum(), leaf)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (torch.special.digamma, "the operation digamma"),
        (lambda x: x if x.sum() > 0 else -x, "decides by a tensor's value"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "calls numpy"),
        (lambda x: x[x > 0], "with a mask"),
        (lambda x: x - x.mean(), "mixes the points"),
    ],
)
def test_what_cannot_be_converted_is_refused(function, reason):
    with pytest.raises(hjdc.InputError, match=f"mine: .*{reason}"):
        symbolic("mine", function, X)


def assert_same(solution):
    function, (x, t) = solution.to_casadi(), (v.numpy() for v in sample(solution._field))
    x = x[:, : solution.dim]
    found = dict(zip(function.name_out(), evaluated(function, x, t), strict=True))
    assert relative(found["value"], solution.value(x, t)) < 1e-5
    assert relative(found["gradient"], solution.gradient(x, t)) < 1e-5
    assert ("control" in found) == bool(solution.problem.system.input_sizes)
    for name in found.keys() & {"control", "disturbance"}:
        time = solution.T - t if np.isfinite(solution.T) else None
        assert relative(found[name], getattr(solution, name)(x, time)) < 1e-5


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*/")), ids=lambda path: path.name)
def test_every_kind_of_solution_becomes_a_function(folder):
    solution = hjdc.load(folder)
    assert_same(solution.at(**{name: low for name, low, _ in solution._field.ranges}))


@pytest.mark.slow
@pytest.mark.parametrize("activation", ["silu", "softplus", "relu"])
def test_so_does_an_uneven_local_network(activation):
    H = "p@p/2 + sum((1 + arange(d)/d)*cos(x - roll(x, 1)))"
    problem = hjdc.Problem(H, "sum(cos(x))/4", hjdc.Gaussian(dim=8), 0.2, periodic=[1, 4])
    small = {"N": 256, "M": 2, "network.width": 8, "train.iterations": 20, "train.effort": 0.01}
    assert_same(hjdc.solve(problem, network="local", **small, **{"network.activation": activation}))


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_second_derivatives_are_exact_inside_a_users_expression(kind):
    solution, x = hjdc.load(RELEASED / "v6-constrained"), kind.sym("x", 2)
    function, at = solution.to_casadi(), np.array([9.0, -2.0])
    hessian = casadi.Function("h", [x], [casadi.hessian(function(x, 10)[0], x)[0]])(at).full()
    steps = 1e-5 * np.eye(2)
    ahead, behind = (evaluated(function, at + sign * steps, 10.0)[1] for sign in (1, -1))
    np.testing.assert_allclose(hessian, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-8)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", ["v1-control", "v6-constrained"])
def test_the_c_file_compiles_alone_and_gives_the_law(cli, name):
    solution = hjdc.load(RELEASED / name)
    assert cli("export", RELEASED / name, "--format", "c", "-o", "law.c")[0] == 0
    x, t = solution.problem.density.draw(1, 3).numpy()[0], 0.9 * solution.T
    Path("main.c").write_text(
        '#include <stdio.h>\n#include "law.c"\nint main(void) {\n'
        f"double x[] = {{{x[0]:.17g}, {x[1]:.17g}}}, u, p[2], c[1];\n"
        "double bad[] = {0, NAN};\n"
        "if (!hjdc_evaluate(bad, 0, &u, p, c) || !hjdc_evaluate(x, INFINITY, &u, p, c)) return 2;\n"
        f"if (hjdc_evaluate(x, {t:.17g}, &u, p, c)) return 1;\n"
        'printf("%.17g %.17g %.17g %.17g", u, p[0], p[1], c[0]); return 0; }'
    )
    subprocess.run(["cc", "-std=c99", "main.c", "-o", "main", "-lm"], check=True)
    found = np.array(subprocess.check_output("./main").split(), float)
    wanted = np.r_[
        solution.value(x, t), solution.gradient(x, t), solution.control(x, 0.1 * solution.T)
    ]
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_casadi_is_not_imported_unless_it_is_needed():
    code = "import hjdc.cli.run, hjdc.cli.query, sys; sys.exit('casadi' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_problem_without_a_control_has_no_optimal_paths(solved):
    with pytest.raises(hjdc.InputError, match="needs a control problem"):
        solved.optimize(chain().density.draw(1, 0))


def unary(name):
    return lambda x: getattr(torch, name)(x)


F = torch.nn.functional
OPERATIONS = {
    **{
        name: unary(name) for name in (*ALIKE[:18], "floor", "ceil", "abs", "sqrt", "rsqrt", "log2")
    },
    **{
        name: getattr(F, name)
        for name in ("relu", "silu", "gelu", "softplus", "hardtanh", "sigmoid")
    },
    **{
        name: lambda x, name=name: getattr(torch, name)(x, x.roll(1, -1))
        for name in ("maximum", "minimum", "atan2", "hypot", "logaddexp", "div")
    },
    "clamp": lambda x: x.clamp(0, 1) + x.clamp(min=0.5) + x.clamp(max=x.flip(-1)),
    "norms": lambda x: x.norm(dim=-1) + x.norm(1, dim=-1) + x.norm(3, dim=-1),
    "a box": lambda x: (x.abs() - 0.5).clamp(min=0).norm(dim=-1),
    "extremes": lambda x: x.amax(-1) - 2 * x.amin(-1),
    "sums": lambda x: x.cumsum(-1).prod(-1) + x.mean(-1) + x.logsumexp(-1),
    "lerp": lambda x: x.lerp(x.flip(-1), x.sin()) + x.remainder(0.7) + x.fmod(0.7) + x**3 - x,
    "a formula": Formula("log(sum(exp(x))) + solve(diag(2 + x**2), x) + min(x, inf)", "x", 2),
}
# With zeros, bounds, ties, and numbers whose exponential overflows.
POINTS = torch.tensor([[0.3, -0.6], [0, 0], [0, 0.5], [1, 1], [-1, 0.2], [1.5, 2], [800, -900]])


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_has_torchs_slope_also_at_its_kinks(name):
    function, x = OPERATIONS[name], casadi.SX.sym("x", 2)
    total = casadi.sum1(symbolic("f", function, X[:, :2])(x))
    both = casadi.Function("f", [x], [total, casadi.densify(casadi.gradient(total, x))])
    found = np.hstack(evaluated(both, POINTS.double().numpy()))
    wanted = differentiate(lambda y: function(y).reshape(len(y), -1).sum(1), POINTS.double())
    wanted = torch.column_stack(wanted).numpy()
    rows = np.isfinite(wanted).all(1)
    assert rows.any()
    np.testing.assert_allclose(found[rows], wanted[rows], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("bound", ["1e9", "1e17", "inf"])
def test_a_kink_that_is_never_reached_is_not_rounded(bound):
    converted = symbolic("f", Formula(f"min(x, {bound})", "x", 3), X, rounds=True)
    np.testing.assert_allclose(evaluated(converted, Y.numpy(), 3e-3)[0], Y, atol=1e-12)


@pytest.mark.parametrize("name", ["v1-cloud", "v5-reach", "v8-torch"])
def test_the_slope_in_time_is_whole_at_both_ends(name):
    solution, t = hjdc.load(RELEASED / name), casadi.MX.sym("t")
    x = np.full(solution.dim, 0.3)
    value = solution.to_casadi()(x=x, t=t)["value"]
    slope = casadi.Function("slope", [t], [casadi.jacobian(value, t)])
    for end in (0.0, solution.T):
        time = torch.tensor(end, dtype=torch.float64, requires_grad=True)
        (wanted,) = torch.autograd.grad(solution.value(torch.from_numpy(x), time), time)
        assert float(slope(end)) == pytest.approx(float(wanted), rel=1e-3, abs=1e-6)
