"""Fitting what surrounds a network: the frame that follows the cloud, and the network's units."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.base.workers import chunks, in_batches
from hjdc.fitting.data import Slice
from hjdc.model import Circles, Frame, Piecewise, tangential
from hjdc.ode import Characteristics, State, spread

_SAMPLE = 16384  # particles behind a frame: its sampling noise is then far below the remainder
_UNIT_POINTS, _UNIT_SLICES = 4096, 16  # behind the units, which need be right only roughly
_WHITENING_TOLERANCE = 1e-3  # any smooth whitening will do, so it need not follow the cloud closely
# A fresh first layer resolves this frequency. Wavier data stretch the inputs, at most by so much.
_SINE_FREQUENCY, _MOST_SHARPENING = 2, 4
_LEAST_REMAINDER = 1e-3  # of the largest coordinate's, in units of action: less is mostly noise
_BALANCED_SHARE = 0.25  # of a coordinate's weight, which is the same whatever its units


def moments(state: State, width: Tensor) -> tuple[Tensor, Tensor]:
    """The whitening matrix and the best symmetric S in p ≈ p̄ + S(x − x̄).

    S solves SC + CS = K + Kᵀ, with C = cov(x, x) and K = cov(p, x). Both are found in units of
    `width`, so that the units of x do not matter. The state is (..., n, ·).
    """
    (n, d), y = state.x.shape[-2:], (state.x - state.x.mean(-2, keepdim=True)) / width
    K = width[:, None] * ((state.p - state.p.mean(-2, keepdim=True)).mT @ y) / n
    variances, axes = torch.linalg.eigh(y.mT @ y / n)
    variances = (variances.clamp(min=0) + 1e-13 * variances[..., -1:].abs() + 1e-18)[..., None, :]
    S = axes @ (axes.mT @ (K + K.mT) @ axes / (variances.mT + variances)) @ axes.mT
    if n < 4 * d:  # too few particles to tell one direction from another
        variances = variances.mean(-1, keepdim=True) + (n == 1)
    whiten = axes / (variances + 1e-8).sqrt() @ axes.mT
    return whiten / width[:, None], S / width / width[:, None]


def following_frame(
    paths: Characteristics,
    start: float,
    end: float,
    quadratic: bool,
    scaling: bool,
    tolerance: float,
    circles: Circles,
) -> Frame:
    """The frame of one window, but for its level, which waits for the trained network.

    With an infinite tolerance each part is one polynomial, and leaves the network no corner in t.
    """
    paths = paths.first(_SAMPLE)
    width = spread(circles.lift(paths.states.x[0]))

    @functools.cache
    def at(times: tuple[float, ...]) -> tuple[Tensor, ...]:
        def of(part: slice) -> tuple[Tensor, ...]:
            state = circles.lift_state(paths.during(times[part]))
            return state.x.mean(1), state.p.mean(1), *moments(state, width)

        return in_batches(of, chunks(len(times), paths.states.x[0].numel(), budget=2**18))

    def fit(part: int, rtol: float, atol: float = 0.0) -> Piecewise:
        shortest = paths.T / paths.M / (64 if tolerance < 1e-6 and part == 3 else 4)
        shortest = shortest if tolerance < math.inf else math.inf
        return Piecewise.fit(lambda times: at(times)[part], start, end, shortest, rtol, atol)

    def zero(*shape: int) -> Piecewise:
        return Piecewise.constant(width.new_zeros(shape), start, end)

    d, size = len(width), float(paths.states.p[:, :256].abs().mean())
    is_moving = quadratic or scaling
    return Frame(
        start,
        end,
        mean=fit(0, 0.0, tolerance * float(width.min())),
        whiten=fit(2, _WHITENING_TOLERANCE),
        level=zero(),
        momentum=fit(1, 0.0, tolerance * size) if is_moving else zero(d),
        hessian=fit(
            3,
            max(tolerance, 1e-6),
            tolerance * size / float(paths.states.x[:, :256].abs().mean() + width.max()),
        )
        if quadratic
        else zero(d, d),
        circles=circles,
    )


@dataclass
class Units:
    """How a window's network is to see what the frame leaves of u."""

    stretch: Tensor | None
    scale: float
    weights: Tensor  # (d,), of each coordinate's mismatch
    unit: float  # of the mismatch

    def at_least(self, scale: float) -> "Units":
        factor = max(scale / self.scale, 1)
        return replace(self, scale=factor * self.scale, unit=factor * self.unit)


def choose_units(
    frame: Frame,
    slices: list[Slice],
    scaling: bool,
    balance: bool,
    floor: float,
    steers: bool = False,
) -> Units:
    """Stretch the directions in which the remainder varies, and shrink others down to `floor`.

    With `balance`, a coordinate whose momenta are small only through its units keeps some weight.
    If ψ `steers` a loop, an error in any coordinate can upset it, and so can ripples: then all are
    fitted to the same relative error, by a network that starts smooth.
    """
    remainders, slopes, values, widths = [], [], [], []
    for t, state in slices[:: max(1, len(slices) // _UNIT_SLICES)]:
        state, t = state.take(slice(_UNIT_POINTS)), t[:_UNIT_POINTS]
        value, gradient = frame.quadratic(state.x, t)
        remainders.append(tangential(state.p - gradient, frame.circles.normals(state.x)))
        slopes.append(remainders[-1] @ torch.linalg.pinv(frame.whiten(t[:1])[0]).T)
        values.append((state.action - value).var(correction=0))
        widths.append(spread(state.x))
    remainder, slope = torch.cat(remainders), torch.cat(slopes)
    strengths, axes = torch.linalg.eigh(slope.T @ slope / len(slope))
    relative = (strengths / (strengths[-1] + 1e-300)).clamp(0, 1)
    weights = torch.ones_like(relative)
    if not scaling:
        return Units(None, 1.0, weights, 1.0)
    factors = (relative**0.25).clamp(min=floor)
    frequency = (strengths.sum() / (torch.stack(values).mean() + 1e-300)).abs().sqrt()
    sharpening = (frequency / _SINE_FREQUENCY).clamp(1, 1 if steers else _MOST_SHARPENING)
    factors = factors * sharpening / factors.square().mean().sqrt()
    scale = float((strengths.clamp(min=0) / factors**2).sum().sqrt()) + 1e-100
    if balance:
        width, power = torch.stack(widths).mean(0), remainder.square().mean(0) + 1e-300
        balanced = width**2 * power.sum() / (width**2 * power).sum()
        weights = frame.circles.evened(weights.lerp(balanced, _BALANCED_SHARE)).sqrt()
    if steers:
        sizes = frame.circles.evened(remainder.abs().mean(0))
        width = frame.circles.evened(torch.stack(widths).mean(0))
        sizes = sizes.maximum(_LEAST_REMAINDER * (sizes * width).max() / width) + 1e-300
        weights = sizes.mean() / sizes
    unit = float((remainder * weights).square().sum(-1).mean().sqrt()) + 1e-100
    return Units(axes * factors @ axes.T, scale, weights, unit)
