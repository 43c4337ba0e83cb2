"""A whole solution as one CasADi function."""

import math

from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.checking import Answer, Law
from hjdc.functions import Expression, casadi
from hjdc.methods.value_iteration.answer import GameLaw


def _psi(field: Answer) -> Expression:
    """Of x and t: ψ and ∇ψ."""
    x, t = casadi.MX.sym("x", len(field.frame.rest)), casadi.MX.sym("t")
    return casadi.Function("psi", [x, t], list(field.expression(x, t)))


def _arguments(field: Answer) -> tuple[Expression, ...]:
    """x, t as it is given, and t within [0, T]."""
    x, t = casadi.MX.sym("x", len(field.frame.rest)), casadi.MX.sym("t")
    # Not by fmin and fmax, which would halve the slope at 0 and T, and drop a NaN.
    return x, t, casadi.if_else(t < 0, 0, casadi.if_else(t > field.horizon, field.horizon, t))


def _unless_undefined(inputs: Expression, *arguments: Expression) -> Expression:
    """A limit would hide a NaN."""
    is_finite = casadi.sum1(casadi.fabs(casadi.vertcat(*arguments))) < math.inf
    return casadi.if_else(is_finite, inputs, math.nan)


def _function(
    name: str, inputs: dict[str, Expression], outputs: dict[str, Expression]
) -> Expression:
    """Inlined, an output that a caller does not use costs nothing."""
    symbols, names = ([*inputs.values()], [*outputs.values()]), ([*inputs], [*outputs])
    return casadi.Function(name, *symbols, *names, {"always_inline": True})


# The next two take all coordinates. Their last output says whether the constraints will break.


def with_derivatives(field: Answer, law: Law | None) -> Expression:
    x, given, t = _arguments(field)
    outputs, fails = dict(zip(("value", "gradient"), _psi(field)(x, t), strict=True)), 0
    if law:
        (inputs, fails), first = law.expression(x, t, _psi(field.steering())), 0
        inputs = _unless_undefined(inputs, x, t)
        for name, size in law.system.input_sizes.items():
            outputs[name], first = inputs[first : first + size], first + size
    return _function("hjdc", {"x": x, "t": given}, outputs | {"fails": casadi.MX(fails)})


def filter_function(field: Answer, law: GameLaw, level: float) -> Expression:
    (x, given, t), psi = _arguments(field), _psi(field.steering())
    c = casadi.MX.sym("c", law.system.controls)
    outputs = {"control": _unless_undefined(law.filter_expression(x, t, c, psi, level), x, t, c)}
    outputs["fails"] = law.sets.sign * psi(x, t)[0] < 0
    return _function("filter", {"x": x, "t": given, "c": c}, outputs)


def in_parts(
    field: Answer, joint: Expression, parameters: Expression
) -> tuple[dict[str, Expression], ...]:
    """The inputs and the outputs of such a function, where x has only the states."""
    inputs = dict(zip(joint.name_in(), joint.mx_in(), strict=True))
    x, *others = (inputs := inputs | {"x": casadi.MX.sym("x", field.states)}).values()
    outputs = dict(
        zip(joint.name_out(), joint(casadi.vertcat(x, parameters), *others), strict=True)
    )
    if "gradient" in outputs:
        outputs["gradient"] = outputs["gradient"][: field.states]
    return inputs, outputs


def for_users(field: Answer, joint: Expression, values: Tensor | None) -> Expression:
    """With an input for each parameter of a family; or with their `values` (1, k)."""
    if values is not None and len(values) > 1:
        raise InputError("to_casadi: needs one value for each parameter, or none at all.")
    named = {name: casadi.MX.sym(name, len(low)) for name, low, _ in field.ranges if values is None}
    parameters = casadi.vcat([*named.values()] if values is None else values[0].tolist())
    inputs, outputs = in_parts(field, joint, parameters)
    del outputs["fails"]
    return _function(joint.name(), inputs | named, outputs)
