"""A whole solution as one CasADi function."""

import math

import torch
from torch import Tensor

from hjdc.analysis import probe_points
from hjdc.autodiff import Expression, casadi, symbolic
from hjdc.model.bounded import BoundedField
from hjdc.model.expressions import windows_value
from hjdc.model.field import Field
from hjdc.model.policy import Law, PolicyField
from hjdc.pointwise import coasted, pulled_back
from hjdc.pointwise.collocation import Equations
from hjdc.problem import Problem

_EXAMPLES = 64


def _psi(field: Field) -> Expression:
    """Of x and t: ψ and ∇ψ."""
    frame = field.frame
    x, t = casadi.MX.sym("x", len(frame.rest)), casadi.MX.sym("t")
    value = windows_value(field, x, t)
    if isinstance(field, BoundedField):
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_EXAMPLES, x.numel() + 1, generator=generator).double()
        times = torch.linspace(0, frame.end, _EXAMPLES).double()
        examples = (frame.rest.cpu() + noise[:, 1:], times, noise[:, 0])
        value = symbolic("target or obstacle", field.transform.bounded, *examples)(x, t, value)
    return casadi.Function("psi", [x, t], [value, casadi.densify(casadi.gradient(value, x))])


def _inputs(field: Field, problem: Problem, x: Expression, t: Expression) -> Expression:
    """All inputs of the problem's system, as `Solution.control` and its kin give them."""
    if isinstance(field, PolicyField):
        law = Law(Equations(problem), field.policy, field.frame).function
        # The correction has no derivative, and SX can only call it.
        options = {"never_inline": True, "is_diff_in": [False] * 2, "is_diff_out": [False]}
        at = law.mx_in()
        opaque = casadi.Function("control", at, [law(*at)[0]], options)
        return opaque(x, t if math.inf > problem.T else math.inf)
    system, (y, p, times) = problem.system, (v[:_EXAMPLES] for v in probe_points(problem))
    time = problem.T - t if math.inf > problem.T else 0
    psi = _psi(field.steering())
    costate = psi(x, t)[1]
    if field.lookahead and field.step:
        span, spans = casadi.fmin(t, field.lookahead * field.step), 0 * times + field.step

        def pulled(*at: Tensor) -> Tensor:
            return pulled_back(system, *at)[0]

        ahead = symbolic("f or B", lambda *at: coasted(system, *at)[0], y, times, spans)(
            x, time, span
        )
        back = symbolic("f or B", pulled, y, y, p, times, spans)
        costate = back(x, ahead, psi(ahead, t - span)[1], time, span)
    return symbolic("B", system.inputs, y, p, times)(x, costate, time)


def with_derivatives(field: Field, T: float, problem: Problem | None) -> Expression:
    """Without the problem there is no control."""
    psi = _psi(field)
    x, given = casadi.MX.sym("x", psi.size1_in(0)), casadi.MX.sym("t")
    t = casadi.fmin(casadi.fmax(given, 0), T)
    outputs = dict(zip(("value", "gradient"), psi(x, t), strict=True))
    if problem and (sizes := problem.system.input_sizes):
        inputs, first = _inputs(field, problem, x, t), 0
        for name, size in sizes.items():
            outputs[name], first = inputs[first : first + size], first + size
    # Inlined, an output that a caller does not use costs nothing.
    names = (["x", "t"], list(outputs))
    return casadi.Function(
        "hjdc", [x, given], list(outputs.values()), *names, {"always_inline": True}
    )
