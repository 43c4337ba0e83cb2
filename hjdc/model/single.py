"""ψ at one point, in NumPy, whose calls cost a tenth of torch's: for a controller in a loop.

It does what `Field` does, and a test holds the two together.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hjdc.base.modes import own_modes
from hjdc.functions import Replay
from hjdc.model.circles import Circles
from hjdc.model.field import Field
from hjdc.model.networks.dense import Network
from hjdc.model.networks.local import LocalNetwork
from hjdc.model.piecewise import Banded, Piecewise
from hjdc.model.window import Window
from hjdc.problem import System

Array = np.ndarray


def _sigmoid(a: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(a / 2)


_ACTIVATIONS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "sin": lambda a: (np.sin(a), np.cos(a)),
    "tanh": lambda a: ((y := np.tanh(a)), 1 - y * y),
    "silu": lambda a: ((y := a * (gate := _sigmoid(a))), gate + y - y * gate),
    "softplus": lambda a: (np.logaddexp(0, a), _sigmoid(a)),
    "relu": lambda a: (np.maximum(a, 0), (a > 0).astype(a.dtype)),
}


def _plain(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().cpu().numpy())


def _polynomial(part: Piecewise) -> Callable[[float], Array]:
    knots, shape = part.knots.tolist(), part.coefficients.shape[2:]
    blocks = _plain(part.coefficients).reshape(*part.coefficients.shape[:2], -1)
    if blocks.shape[:2] == (1, 1):
        constant = blocks.reshape(shape)
        return lambda t: constant
    degrees = np.arange(blocks.shape[1], dtype=float)

    def at(t: float) -> Array:
        k = min(max(bisect.bisect_right(knots, t) - 1, 0), len(knots) - 2)
        s = (2 * t - knots[k] - knots[k + 1]) / (knots[k + 1] - knots[k])
        return np.asarray((s**degrees).dot(blocks[k]).reshape(shape))

    return at


class _Network:
    """On one row of inputs, or on a row for each term."""

    def __init__(self, network: Network) -> None:
        first, hidden = _plain(network.weights["first"][0]), _plain(network.weights["hidden"][0])
        identity, hidden = np.eye(first.shape[1], dtype=first.dtype), network.kappa * hidden
        self.layers = [(first[:-1], first[-1]), *((A[:-1] + identity, A[-1]) for A in hidden)]
        self.activation = _ACTIVATIONS[network.activation]
        last = _plain(network.weights["last"][0])
        self.smooth, self.folded, self.own = last[:, 0].copy(), last[:, 1:].copy(), None
        if "kinks" in network.weights:
            self.weights, roundings = _plain(network.weights["kinks"][0])
            self.roundings = np.exp(2 * roundings)
        if "own_first" in network.weights:
            own = _plain(network.weights["own_first"][0])
            self.own, self.layers[0] = own[:, :-1], (first[:-1], first[-1] + own[:, -1])
            self.smooth = self.smooth + _plain(network.weights["own_last"][0])

    def __call__(self, y: Array) -> tuple[float, Array]:
        slopes: list[Array] = []
        for matrix, bias in self.layers:
            if self.own is not None and not slopes:
                bias = bias + (y[:, None] @ self.own)[:, 0]
            y, slope = self.activation(y.dot(matrix) + bias)
            slopes.append(slope)
        value, adjoint = (y * self.smooth).sum(dtype=float), self.smooth
        if self.folded.size:
            outputs = y.dot(self.folded)
            sizes = np.sqrt(outputs * outputs + self.roundings)
            value += sizes.dot(self.weights).sum()
            adjoint = adjoint + (self.weights * outputs / sizes).dot(self.folded.T)
        for (matrix, _), slope in zip(self.layers[::-1], slopes[::-1], strict=True):
            adjoint = (pulled := adjoint * slope).dot(matrix.T)
        if self.own is not None:
            adjoint = adjoint + (self.own @ pulled[..., None])[..., 0]
        return float(value), adjoint


class _Terms:
    def __init__(self, network: LocalNetwork) -> None:
        self.trunk, self.sites = _Network(network), _plain(network.sites)
        self.dense = (dense := network.part("dense_")) and _Network(dense)

    def __call__(self, y: Array) -> tuple[float, Array]:
        value, slopes = self.trunk(np.append(y, y.dtype.type(0))[self.sites])
        gradient = np.bincount(self.sites.ravel(), slopes.ravel(), len(y))[: len(y)]
        more, slope = self.dense(y) if self.dense else (0, 0)
        return value + more, gradient + slope


def _times(row: Array, factor: Array) -> Array:
    """By a matrix, or by its diagonal."""
    return row.dot(factor) if factor.ndim == 2 else row * factor


class _Window:
    def __init__(self, window: Window) -> None:
        self.frame, self.scale, network = (frame := window.frame), window.scale, window.network
        parts = (frame.mean, frame.whiten, frame.level, frame.momentum, frame.hessian)
        self.mean, self.whiten, self.level, self.momentum, self.hessian = map(_polynomial, parts)
        self.partners = (
            _plain(frame.hessian.partners) if isinstance(frame.hessian, Banded) else None
        )
        self.stretch = None if window.stretch is None else _plain(window.stretch)
        self.dtype = _plain(network.weights["last"]).dtype
        own = _Terms(network) if isinstance(network, LocalNetwork) else _Network(network)
        self.network = None if network.is_silent() else own

    def _bent(self, y: Array, t: float) -> Array:
        entries, partners = self.hessian(t), self.partners
        if partners is None:
            return np.asarray(y.dot(entries))
        down = np.bincount(partners.ravel(), (entries * y[:, None]).ravel(), len(y))
        return np.asarray(((entries * y[partners]).sum(1) + down) / 2)

    def _phase(self, t: float) -> float:
        frame = self.frame
        if frame.onset is None:
            return (2 * t - frame.start - frame.end) / (frame.end - frame.start)
        if frame.stationary:
            return 0.0
        return 2 * math.log1p(t / frame.onset) / math.log1p(frame.end / frame.onset) - 1

    def __call__(self, x: Array, t: float) -> tuple[float, Array]:
        y, momentum = x - self.mean(t), self.momentum(t)
        gradient = momentum + self._bent(y, t)
        value = float(self.level(t)) + float(y.dot(momentum + gradient)) / 2
        if self.network is None:
            return value, gradient
        inputs = np.empty(len(x) + 1, self.dtype)
        if self.stretch is None:
            inputs[:-1], inputs[-1] = x, t
            rest, slope = self.network(inputs)
        else:
            whiten = self.whiten(t)
            inputs[:-1], inputs[-1] = _times(_times(y, whiten), self.stretch), self._phase(t)
            rest, slope = self.network(inputs)
            slope = _times(_times(slope[:-1], self.stretch.T), whiten.T)
        return value + self.scale * rest, gradient + self.scale * slope[: len(x)].astype(float)


class Single:
    """x (d,) and t -> ψ and ∇ψ."""

    def __init__(self, field: Field) -> None:
        self._field, self._windows = field, dict[int, _Window]()
        self._starts = [window.frame.start * (1 - 1e-14) for window in field.windows]
        circles = field.frame.circles
        self._order = np.array(circles.order(len(field.frame.rest)))
        self._radii = np.array(circles.periods) / (2 * math.pi)

    def __call__(self, x: Array, t: float) -> tuple[float, Array]:
        index = max(bisect.bisect_right(self._starts, t) - 1, 0)
        if index not in self._windows:
            self._windows[index] = _Window(self._field.windows[index])
        if type(coordinates := self._field.frame.circles) is not Circles:
            lifted_x = coordinates.lift(point := torch.tensor(x, device=self._field.device)[None])
            value, slope = self._windows[index](_plain(lifted_x[0]), t)
            slopes = point.new_tensor(slope)[None]
            return value, _plain(coordinates.pull_back(point, lifted_x, slopes)[0])
        if not (k := len(radii := self._radii)):
            return self._windows[index](x, t)
        x = x[self._order]
        cos, sin = np.cos(angles := x[-k:] / radii), np.sin(angles)
        value, lifted = self._windows[index](np.concatenate([x[:-k], radii * cos, radii * sin]), t)
        lifted[-2 * k : -k] = cos * lifted[-k:] - sin * lifted[-2 * k : -k]
        x[self._order] = lifted[:-k]
        return value, x


def law_at_a_point(system: System) -> Callable[[Array, Array, float], Array]:
    """x, ∇u and the physical time -> the control, as `system.inputs` gives it."""
    cost, B = system.cost, system.dynamics.constant
    if B is not None and not (cost.has_free_controls or cost.controls.is_round):
        gain, (low, high) = _plain(-B @ cost.inverse), _plain(cost.controls.limits)
        return lambda x, p, time: np.minimum(np.maximum(p.dot(gain), low), high)

    generator = torch.Generator().manual_seed(0)
    x, p = torch.rand(2, 64, system.dim, generator=generator, device="cpu").double()
    is_code = any(part.is_code for part in system.dynamics.parts)  # it may change, and so is called
    with own_modes():
        replay = Replay(
            "B", lambda *at: (system.inputs(*at),), *([] if is_code else [x, p, x[:, 0]])
        )
        replay.compile()

    def law(x: Array, p: Array, time: float) -> Array:
        given = map(torch.from_numpy, (x[None], p[None], np.array([time])))
        return replay((0,), *given)[0].numpy(force=True)[0]

    return law
