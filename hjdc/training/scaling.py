"""Fitting what surrounds a network: the frame that follows the cloud, and the network's units."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.flow.state import State, spread
from hjdc.flow.trajectories import Trajectories
from hjdc.model.piecewise import Piecewise
from hjdc.model.window import Frame
from hjdc.training.data import Slice
from hjdc.training.settings import NetworkSettings

_SAMPLE = 16384


def moments(state: State, width: Tensor) -> tuple[Tensor, Tensor]:
    """The whitening matrix and the best symmetric S in p ≈ p̄ + S(x − x̄).

    S solves SC + CS = K + Kᵀ, with C = cov(x, x) and K = cov(p, x). Both are found in units of
    `width`, so that the units of x do not matter.
    """
    (n, d), y = state.x.shape, (state.x - state.x.mean(0)) / width
    K = ((state.p - state.p.mean(0)) * width).T @ y / n
    variances, axes = torch.linalg.eigh(y.T @ y / n)
    variances = variances.clamp(min=0) + 1e-13 * variances[-1].abs() + 1e-18
    S = axes @ (axes.T @ (K + K.T) @ axes / (variances[:, None] + variances)) @ axes.T
    if n < 4 * d:  # too few particles to tell one direction from another
        variances = variances.mean().expand(d) + (n == 1)
    whiten = axes / (variances + 1e-8).sqrt() @ axes.T
    return whiten / width[:, None], S / width / width[:, None]


def following_frame(
    paths: Trajectories, start: float, end: float, options: NetworkSettings, tolerance: float
) -> Frame:
    """The frame of one window, but for its level, which waits for the trained network."""
    paths = paths.first(_SAMPLE)
    width = spread(paths.states.x[0])

    @functools.cache
    def at(t: float) -> tuple[Tensor, ...]:
        state = paths.at(t)
        return state.x.mean(0), state.p.mean(0), *moments(state, width)

    def fit(part: int, rtol: float, atol: float = 0.0) -> Piecewise:
        shortest = paths.T / paths.M / (64 if tolerance < 1e-6 and part == 3 else 4)
        return Piecewise.fit(lambda t: at(t)[part], start, end, shortest, rtol, atol)

    def zero(*shape: int) -> Piecewise:
        return Piecewise.constant(width.new_zeros(shape), start, end)

    d, size = len(width), float(paths.states.p[:, :256].abs().mean())
    is_moving = options.quadratic or options.scaling
    return Frame(
        start,
        end,
        mean=fit(0, 0.0, tolerance * float(width.min())),
        whiten=fit(2, 1e-3),
        level=zero(),
        momentum=fit(1, 0.0, tolerance * size) if is_moving else zero(d),
        hessian=fit(
            3,
            max(tolerance, 1e-6),
            tolerance * size / float(paths.states.x[:, :256].abs().mean() + width.max()),
        )
        if options.quadratic
        else zero(d, d),
    )


@dataclass
class Units:
    """How a window's network is to see what the frame leaves of u."""

    stretch: Tensor | None
    scale: float
    weights: Tensor  # (d,), of each coordinate's mismatch
    unit: float  # of the mismatch
    directions: int  # how many of them the remainder depends on


def choose_units(
    frame: Frame, slices: list[Slice], scaling: bool, balance: bool, floor: float
) -> Units:
    """Stretch the directions in which the remainder varies, and shrink others down to `floor`.

    With `balance`, a coordinate whose momenta are small only through its units keeps some weight.
    """
    d = slices[0][1].x.shape[1]
    remainders, slopes, values, widths = [], [], [], []
    for t, state in slices[:: max(1, len(slices) // 16)]:
        state, t = state.take(slice(4096)), t[:4096]
        value, gradient = frame.quadratic(state.x, t)
        remainders.append(state.p - gradient)
        slopes.append(remainders[-1] @ torch.linalg.pinv(frame.whiten(t[:1])[0]).T)
        values.append((state.action - value).var(correction=0))
        widths.append(spread(state.x))
    remainder, slope = torch.cat(remainders), torch.cat(slopes)
    strengths, axes = torch.linalg.eigh(slope.T @ slope / len(slope))
    relative = (strengths / (strengths[-1] + 1e-300)).clamp(0, 1)
    directions = max(1, int((relative > 3e-3).sum()))
    weights = torch.ones_like(relative)
    if not scaling:
        return Units(None, 1.0, weights, 1.0, directions)
    factors = (relative**0.25).clamp(min=floor)
    # Wavy data need a first layer of higher frequencies.
    frequency = (strengths.sum() / (torch.stack(values).mean() + 1e-300)).abs().sqrt()
    factors = factors * (frequency / 2).clamp(1, 4) / factors.square().mean().sqrt()
    scale = float((strengths.clamp(min=0) / factors**2).sum().sqrt()) + 1e-100
    if balance:
        width, power = torch.stack(widths).mean(0), remainder.square().mean(0) + 1e-300
        weights = (0.75 + 0.25 * width**2 * power.sum() / (width**2 * power).sum()).sqrt()
    unit = float((remainder * weights).square().sum(-1).mean().sqrt()) + 1e-100
    return Units(axes * factors @ axes.T, scale, weights, unit, min(directions, d))
