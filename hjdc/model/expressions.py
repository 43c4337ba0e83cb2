"""ψ in CasADi, for one point. It does what `Field` does, and a test holds the two together.

Only the value is written out. CasADi derives the gradient, and any further derivative.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.functions import Expression, casadi, symbolic
from hjdc.model.coordinates import Axes, Features, Radius
from hjdc.model.field import Field
from hjdc.model.networks.dense import Network
from hjdc.model.networks.local import LocalNetwork
from hjdc.model.piecewise import Banded, Piecewise
from hjdc.model.window import Frame, Window

_ACTIVATIONS: dict[str, Callable[[Expression], Expression]] = {
    "sin": lambda a: casadi.sin(a),
    "tanh": lambda a: casadi.tanh(a),
    "silu": lambda a: a * (0.5 + 0.5 * casadi.tanh(a / 2)),
    "softplus": lambda a: casadi.fmax(a, 0) + casadi.log1p(casadi.exp(-casadi.fabs(a))),
    "relu": lambda a: casadi.fmax(a, 0),
}


def _constant(tensor: Tensor) -> Expression:
    return casadi.DM(tensor.detach().cpu().double().numpy())


def switched(cases: list[Expression], starts: list[float], t: Expression, *others: Any) -> Any:
    """The function of the stretch in which t lies, which alone is evaluated."""
    if len(cases) == 1:
        return cases[0](t, *others)
    index = casadi.sum1(t >= casadi.DM(starts[1:]))
    return casadi.Function.conditional("switch", cases[:-1], cases[-1])(index, t, *others)


def _polynomial(part: Piecewise, t: Expression) -> Expression:
    """Its entries by rows, as one column."""
    time, knots, cases = casadi.MX.sym("t"), part.knots.tolist(), []
    for low, high, block in zip(knots, knots[1:], part.coefficients, strict=False):
        s = (2 * time - low - high) / (high - low)
        powers = casadi.vcat([1, *(s**k for k in range(1, len(block)))])
        value = _constant(block.reshape(len(block), -1).T) @ powers
        cases.append(casadi.Function("piece", [time], [value]))
    return switched(cases, knots[:-1], t)


def _applied(part: Piecewise, y: Expression, t: Expression) -> Expression:
    """As `Piecewise.apply`. Of a banded matrix only the quadratic form is right."""
    entries, d = _polynomial(part, t), y.numel()
    if isinstance(part, Banded):
        partners = y[(part.partners.flatten() % d).tolist()]
        return casadi.sum1(casadi.reshape(entries * partners, -1, d)).T
    return entries * y if part.coefficients.ndim == 3 else casadi.reshape(entries, d, d) @ y


def _centred(frame: Frame, x: Expression, t: Expression) -> Expression:
    if isinstance(own := frame.circles, Axes):
        x = _constant(own.axes.T) @ x
    elif isinstance(own, Features):
        x = casadi.vertcat(x, *(symbolic("a cost", f, own.examples)(x) for f in own.functions))
    elif isinstance(own, Radius):
        x = casadi.sqrt(casadi.sumsqr(x - _constant(own.centre)) + own.rounding**2)
    elif k := len(own.indices):
        x, radii = x[own.order(x.numel())], np.array(own.periods) / math.tau
        plain, angles = casadi.vertsplit(x, [0, x.numel() - k, x.numel()])
        x = casadi.vertcat(plain, *(radii * f(angles / radii) for f in (casadi.cos, casadi.sin)))
    return x - _polynomial(frame.mean, t)


def _phase(frame: Frame, t: Expression) -> Expression:
    if frame.stationary:
        return 0
    if frame.onset is not None:
        return 2 * casadi.log1p(t / frame.onset) / math.log1p(frame.end / frame.onset) - 1
    return (2 * t - frame.start - frame.end) / (frame.end - frame.start)


def own_coordinates(frame: Frame, x: Expression, t: Expression) -> Expression:
    """The frame's z, and then its phase."""
    return casadi.vertcat(_applied(frame.whiten, _centred(frame, x, t), t), _phase(frame, t))


def last_layer(network: Network, inputs: Expression, shift: Any = 0) -> Expression:
    """Of a network's only copy. There is a column of inputs and of the result for each term."""
    first, hidden = (
        network.weights["first"][0],
        network.kappa * network.weights["hidden"][0].double(),
    )
    activation, n = _ACTIVATIONS[network.activation], inputs.size2()

    def layer(matrix: Tensor, bias: Tensor, y: Expression) -> Expression:
        return _constant(matrix.T) @ y + casadi.repmat(_constant(bias), 1, n)

    y = activation(layer(first[:-1], first[-1], inputs) + shift)
    for A in hidden:
        y = activation(layer(A[:-1] + torch.eye(A.shape[1]).to(A), A[-1], y))
    return y


def _network(network: Network, inputs: Expression) -> Expression:
    weights, shift, value = network.weights, 0, 0
    if isinstance(network, LocalNetwork):
        value = _network(dense, inputs) if (dense := network.part("dense_")) else 0
        inputs = casadi.vertcat(inputs, 0)[network.sites.flatten().tolist()]
        inputs = casadi.reshape(inputs, -1, network.terms)
    if "own_first" in weights:
        own = weights["own_first"][0]
        shift = _constant(own[:, -1].T)
        for j in range(inputs.size1()):
            shift += _constant(own[:, j].T) * casadi.repmat(inputs[j, :], own.shape[-1], 1)
    y = last_layer(network, inputs, shift)
    outputs = _constant(weights["last"][0].T) @ y
    value += casadi.sum2(outputs[0, :])
    if "own_last" in weights:
        value += casadi.dot(_constant(weights["own_last"][0].T), y)
    if "kinks" in weights:
        factors, roundings = weights["kinks"][0].double()
        squares = casadi.repmat(_constant((2 * roundings).exp()), 1, y.size2())
        value += casadi.sum2(_constant(factors).T @ casadi.sqrt(outputs[1:, :] ** 2 + squares))
    return value


def _window(window: Window, x: Expression, t: Expression) -> Expression:
    frame = window.frame
    y = _centred(frame, x, t)
    slope = _polynomial(frame.momentum, t) + _applied(frame.hessian, y, t) / 2
    value = _polynomial(frame.level, t) + casadi.dot(slope, y)
    if window.network.is_silent():
        return value
    inputs = casadi.vertcat(x, t)
    if window.stretch is not None:
        z, stretch = _applied(frame.whiten, y, t), window.stretch
        z = _constant(stretch.T) @ z if stretch.ndim == 2 else _constant(stretch) * z
        inputs = casadi.vertcat(z, _phase(frame, t))
    return value + window.scale * _network(window.network, inputs)


def _by_window(field: Field, cases: list[Expression], x: Expression, t: Expression) -> Any:
    starts = [window.frame.start * (1 - 1e-14) for window in field.windows]  # as `Field.owner`
    return switched(cases, starts, field.frame.end if field.frame.stationary else t, x)


def windows_value(field: Field, x: Expression, t: Expression) -> Expression:
    """ψ at a column x, without any bounds on it."""
    y, time = casadi.MX.sym("x", x.numel()), casadi.MX.sym("t")
    cases = [casadi.Function("window", [time, y], [_window(w, y, time)]) for w in field.windows]
    return _by_window(field, cases, x, t)


def place(field: Field, x: Expression, t: Expression) -> tuple[Expression, Expression]:
    """z, and the number of the nearest snapshot among those of all windows' supports."""
    y, time = casadi.MX.sym("x", x.numel()), casadi.MX.sym("t")
    cases, before = [], 0
    for window in field.windows:
        assert window.support is not None
        own, count = own_coordinates(window.frame, y, time), len(window.support.radius)
        nearest = casadi.floor((own[-1] + 1) / 2 * (count - 1) + 0.5)
        cases.append(casadi.Function("place", [time, y], [own[:-1], before + nearest]))
        before += count
    return tuple(_by_window(field, cases, x, t))
