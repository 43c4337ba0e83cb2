"""A whole solution as one CasADi function."""

import math

import torch

from hjdc.checking import Answer, Law
from hjdc.functions import Expression, casadi, symbolic
from hjdc.model import windows_value

_EXAMPLES = 64


def _psi(field: Answer) -> Expression:
    """Of x and t: ψ and ∇ψ."""
    frame = field.frame
    x, t = casadi.MX.sym("x", len(frame.rest)), casadi.MX.sym("t")
    value = windows_value(field, x, t)
    if field.transform:
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_EXAMPLES, x.numel() + 1, generator=generator).double()
        times = torch.linspace(0, frame.end, _EXAMPLES).double()
        examples = (frame.rest.cpu() + noise[:, 1:], times, noise[:, 0])
        value = symbolic("target or obstacle", field.transform.bounded, *examples)(x, t, value)
    return casadi.Function("psi", [x, t], [value, casadi.densify(casadi.gradient(value, x))])


def with_derivatives(field: Answer, law: Law | None) -> Expression:
    psi = _psi(field)
    x, given = casadi.MX.sym("x", psi.size1_in(0)), casadi.MX.sym("t")
    # Not by fmin and fmax, which would halve the slope at 0 and T, and drop a NaN.
    t = casadi.if_else(given < 0, 0, casadi.if_else(given > field.horizon, field.horizon, given))
    outputs = dict(zip(("value", "gradient"), psi(x, t), strict=True))
    if law:
        inputs, first = law.expression(x, t, _psi(field.steering())), 0
        is_finite = casadi.sum1(casadi.fabs(casadi.vertcat(x, t))) < math.inf
        inputs = casadi.if_else(is_finite, inputs, math.nan)  # a limit would hide it
        for name, size in law.system.input_sizes.items():
            outputs[name], first = inputs[first : first + size], first + size
    # Inlined, an output that a caller does not use costs nothing.
    names = (["x", "t"], list(outputs))
    return casadi.Function(
        "hjdc", [x, given], list(outputs.values()), *names, {"always_inline": True}
    )
