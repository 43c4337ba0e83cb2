"""Warm starts of a window: from the end of the one before, or from an earlier round."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.fitting.scaling import moments
from hjdc.model import Circles, Frame, LocalNetwork, Network, Piecewise, Window, tangential
from hjdc.ode import State, spread

_DEGREES = (1, 3, 7)  # in time, tried in turn
_SAMPLE = 16384  # points behind the regression
_WORTHWHILE = 0.6  # a higher degree adds noise, so it must leave less of the squared error
_NEARLY_ALL = 1e-3  # of the squared change is left, where the quadratic tells the level too


def standing_frame(
    data: State,
    t: Tensor,
    start: float,
    end: float,
    last: Window | None,
    quadratic: bool,
    circles: Circles,
) -> Frame:
    """A frame at rest, whose quadratic continues the last one's and takes up the plain changes.

    Fitting only the change keeps sampling noise, which the network would have to undo, small.
    """
    mean, width, d = data.x.mean(0), spread(data.x), data.x.shape[1]
    y, at = (data.x - mean) / width, t.new_tensor([start])
    value, gradient = last.on_lifted(data.x, at) if last else (0 * t, 0 * data.p)
    powers = torch.linalg.vander((2 * t - start - end) / (end - start), N=_DEGREES[-1] + 1)
    change = tangential(data.p - gradient, circles.normals(data.x)) * width
    slopes = change.new_zeros(_DEGREES[-1] + 1, d + 1, d)  # of [1, y], by power of time
    least = whole = change.square().sum(1).mean()
    for degree in _DEGREES if quadratic else ():
        n = max(_SAMPLE, 8 * (degree + 1) * (d + 1))
        basis = powers[:n, : degree + 1, None] * torch.cat([y[:n, :1] ** 0, y[:n]], 1)[:, None]
        fitted = _regress(basis.flatten(1), change[:n]).view(degree + 1, d + 1, d)
        fitted[:, 1:] = (fitted[:, 1:] + fitted[:, 1:].mT) / 2
        error = (basis.flatten(1) @ fitted.flatten(0, 1) - change[:n]).square().sum(1).mean()
        if error < _WORTHWHILE * least and len(t) > 4 * basis[0].numel():
            slopes[: degree + 1], least = fitted, error
    momentum, hessian = slopes[:, 0] / width, slopes[:, 1:] / width / width[:, None]

    def in_time(coefficients: Tensor) -> Piecewise:
        return Piecewise(t.new_tensor([start, end]), coefficients[None])

    centre, whiten, zero = (
        Piecewise.constant(v, start, end) for v in (mean, moments(data, width)[0], 0 * t[0])
    )
    frame = Frame(start, end, centre, whiten, zero, in_time(momentum), in_time(hessian), circles)
    rest = data.action - value - frame.quadratic(data.x, t)[0]
    # Unless the quadratic is nearly all, a line in time is all that the level can tell.
    size = _DEGREES[-1] + 1 if least < _NEARLY_ALL * whole else 2
    level = torch.zeros_like(momentum[:, 0])
    level[:size] = _regress(powers[:, :size], rest[:, None])[:, 0]
    if last:
        old_level, old_momentum = last.frame.quadratic(mean[None], at)
        level[0] += old_level[0]
        momentum[0] += old_momentum[0]
        hessian[0] += last.frame.hessian(at)[0]
    return replace(
        frame, level=in_time(level), momentum=in_time(momentum), hessian=in_time(hessian)
    )


def _regress(basis: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.pinv(basis.T @ basis, hermitian=True) @ (basis.T @ values)


def continued_network(last: Window, frame: Frame, stretch: Tensor, scale: float) -> Network:
    """The last network as it stands at its end, in the next window's coordinates and units."""
    assert last.stretch is not None
    network, at = last.network.copy(0), stretch.new_tensor([frame.start])
    if isinstance(network, LocalNetwork):  # whose coordinates stay as they are
        for first in (w for name, w in network.weights.items() if name.endswith("first")):
            first[..., -1, :] += first[..., -2, :]
            first[..., -2, :] = 0
        return _scaled(network, last.scale / scale)
    old, new = last.frame.whiten(at)[0] @ last.stretch, frame.whiten(at)[0] @ stretch
    first = network.weights["first"][0].double()
    space, time, bias = first[:-2], first[-2:-1], first[-1:]
    bias = bias + time + (frame.mean(at) - last.frame.mean(at)) @ old @ space
    network.weights["first"][0] = torch.cat([torch.linalg.solve(new, old) @ space, 0 * time, bias])
    return _scaled(network, last.scale / scale)


def _scaled(network: Network, factor: float) -> Network:
    for weight in network.outputs():
        weight *= factor
    return network


def rescaled(window: Window, stretch: Tensor | None, scale: float) -> Window:
    """The same ψ in other units."""
    assert window.stretch is not None and stretch is not None
    network = _scaled(window.network.copy(0), window.scale / scale)
    if stretch.ndim == 2:
        space = network.weights["first"][0, :-2]
        space.copy_(torch.linalg.solve(stretch, window.stretch) @ space.double())
    return Window(window.frame, network, scale, stretch)


def anchored(window: Window, most: float, turnpike: float | None = None) -> Window:
    """With the network's value and slope taken out at the frame's mean, if that slope is small.

    With a `turnpike`, only the slope is known there, and only from about that time to go on.
    """
    frame = window.frame
    precise = replace(window, network=window.network.to(frame.mean.knots.device, torch.float64))

    def errors(times: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        x = frame.mean(t := frame.mean.knots.new_tensor(times))
        run = precise.network(precise.inputs(x, t)[None])
        slope = tangential(window.to_momentum(run.gradient[0, :, :-1], t), frame.circles.normals(x))
        if turnpike:
            return 0 * t, slope * (1 - (-((t / turnpike) ** 2)).exp())[:, None]
        return window.scale * run.value[0], slope

    unit_slopes = torch.eye(frame.mean.coefficients.shape[-1]).to(frame.mean.knots)
    usual = float(window.to_momentum(unit_slopes, frame.mean.knots[:1]).norm(dim=-1).mean())
    value, slope = errors((frame.end / 4, frame.end / 2, frame.end))
    if window.network.is_silent() or slope.norm(dim=-1).max() > most * usual:
        return window

    def corrected(part: Piecewise, i: int, size: float) -> Piecewise:
        if frame.stationary:
            error = (value, slope)[i][0]
            return replace(part, coefficients=part.coefficients - error)
        shortest = min(frame.end / 64, turnpike or math.inf)
        fitted = Piecewise.fit(
            lambda times: errors(times)[i], frame.start, frame.end, shortest, 1e-7, 1e-6 * size
        )
        return part.minus(fitted)

    level, momentum = corrected(frame.level, 0, window.scale), corrected(frame.momentum, 1, usual)
    return replace(window, frame=replace(frame, level=level, momentum=momentum))
