"""The frame and the units of a local network, at a cost that is linear in the dimension."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.base.workers import chunks, in_batches
from hjdc.fitting.data import Slice, quadratic_part
from hjdc.fitting.level import levelled
from hjdc.fitting.scaling import Units
from hjdc.model import (
    Banded,
    Diagonal,
    Field,
    Frame,
    LocalArchitecture,
    Piecewise,
    Window,
    tangential,
)
from hjdc.ode import join, spread

_DEGREE = 5  # in time
_STRETCH = 0.35  # of the inputs: a term that starts smooth and stays so is better in the tails
_SAMPLE = 12288  # points for each kind of site: a regression then leaves a tenth of the noise
_LEAST_SAMPLE = 512  # times, however many sites share a kind
# Widths by which a coordinate's mean, and the factor by which its width, may differ from the usual
# ones and still be taken for them. Sampling noise would make sites differ that do not.
_SAME_MEAN, _SAME_WIDTH = 0.5, 1.6
# A hub's remainder is a sum over all sites, so it counts at most this many times the usual one.
_LARGEST_REMAINDER = 6


def sample(slices: list[Slice], n: int) -> Slice:
    """About n points with a time each, from all slices, and from other particles in each."""
    size, times, states = math.ceil(n / len(slices)), [], []
    for i, (t, state) in enumerate(slices):
        rows = (i * size + torch.arange(min(size, N := len(state.x)), device=t.device)) % N
        times.append(t.expand(N)[rows])
        states.append(state.take(rows))
    return torch.cat(times), join(states)


def _points(shape: LocalArchitecture) -> int:
    return max(_SAMPLE * 8 // shape.terms, _LEAST_SAMPLE) if shape.graph.is_alike else _SAMPLE


def local_frame(
    shape: LocalArchitecture, slices: list[Slice], start: float, end: float, last: Window | None
) -> Frame:
    """At rest, with the quadratic of the last window's end or with none. `refitted` fills it in."""
    partners, _, is_hub = shape.pairs()
    x, at = sample(slices, 2048)[1].x, slices[0][0].new_tensor([start])

    def standing(value: Tensor) -> Piecewise:
        return Piecewise(
            x.new_tensor([start, end]), torch.stack([value, *[0 * value] * _DEGREE])[None]
        )

    if last:  # the trunk cannot follow a change in one coordinate's units
        parts = (last.frame.mean, last.frame.whiten, last.frame.level, last.frame.momentum)
        mean, whiten, level, momentum, hessian = (p(at)[0] for p in (*parts, last.frame.hessian))
    else:
        mean, width, is_site = x.mean(0), shape.circles.evened(spread(x)), ~is_hub.to(x.device)
        usual_mean, usual_width = mean[is_site].median(), width[is_site].median()
        is_usual = (width / usual_width).log().abs().exp() < _SAME_WIDTH
        width = usual_width.where(is_usual | (is_site & shape.graph.is_alike), width)
        is_usual = (mean - usual_mean).abs() < _SAME_MEAN * width
        mean = usual_mean.where(is_usual | (is_site & shape.graph.is_alike), mean)
        whiten, level, momentum = 1 / width, 0 * mean[0], 0 * mean
        hessian = x.new_zeros(partners.shape)
    bend = standing(hessian)
    return Frame(
        start,
        end,
        Piecewise.constant(mean, start, end),
        Diagonal.constant(whiten, start, end),
        standing(level),
        standing(momentum),
        Banded(bend.knots, bend.coefficients, partners.clamp(min=0).to(x.device)),
        shape.circles,
    )


def refitted(
    window: Window, shape: LocalArchitecture, slices: list[Slice], quadratic: bool
) -> Frame:
    """The frame, with what a regression explains of the window's error, if other points agree.

    A regression's noise is in proportion to what it leaves. So it is repeated as the network
    improves, and undoes noise that no sum of terms could.
    """
    frame, (t, data) = window.frame, sample(slices, _points(shape) * 5 // 4)
    value, gradient = _fitted(window, data.x, t)
    normals, is_held = frame.circles.normals(data.x), torch.arange(len(t), device=t.device) % 5 == 0
    error, whiten = tangential(data.p - gradient, normals), frame.whiten(t[:1])[0]
    degree = _DEGREE if len(slices) == 1 else min(_DEGREE, len(slices) - 1)
    powers = torch.linalg.vander(frame.phase(t), N=_DEGREE + 1)
    own = (frame.whitened(data.x, t)[~is_held], powers[~is_held, : degree + 1])
    found = _regress(shape, *own, error[~is_held] / whiten, quadratic) * whiten[:, None]
    found = torch.nn.functional.pad(found, (0, 0, 0, 0, 0, _DEGREE - degree))[None]
    assert isinstance(frame.hessian, Banded)
    partners, is_hub = frame.hessian.partners, shape.pairs()[2].to(t.device)
    # A pair with a hub stands in one row only, and every other in two.
    bend = found[..., 1:] * whiten[partners] * (1 + (is_hub[partners] & ~is_hub[:, None]))
    better = replace(
        frame,
        momentum=replace(frame.momentum, coefficients=frame.momentum.coefficients + found[..., 0]),
        hessian=replace(frame.hessian, coefficients=frame.hessian.coefficients + bend),
    )
    new, old = quadratic_part(better, data.x, t), quadratic_part(frame, data.x, t)
    rise, slope = new[0] - old[0], new[1] - old[1]
    left = tangential(error - slope, normals)
    if (left / whiten)[is_held].abs().mean() < (error / whiten)[is_held].abs().mean():
        frame, value = better, value + rise
    # What one term gets wrong as a function of time, all get wrong alike: it can be most of the
    # error.
    return levelled(frame, t, data.action - value, is_held)


def _fitted(window: Window, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
    return Field([window]).each(Window.on_lifted, x, t)


def _regress(
    shape: LocalArchitecture, z: Tensor, powers: Tensor, error: Tensor, quadratic: bool
) -> Tensor:
    """(powers, d, 1 + m): each coordinate's error as a constant and a multiple of each partner."""
    partners, kinds, _ = (v.to(z.device) for v in shape.pairs())
    columns = torch.cat([z, 0 * z[:, :1], z[:, :1] ** 0], 1).T.contiguous()
    partners = partners.where((partners >= 0) & quadratic, z.shape[1])
    table = torch.nn.functional.pad(partners, (1, 0), value=z.shape[1] + 1)

    def products(rows: slice) -> tuple[Tensor, Tensor]:
        basis = (columns[table[rows], None] * powers.T).flatten(1, 2)
        return basis @ basis.mT, basis @ error.T[rows, :, None]

    size = table.shape[1] * powers.shape[1]
    by_row = in_batches(products, chunks(len(table), size * len(z), 2**21))
    count = int(kinds.max()) + 1
    gram, right = (v.new_zeros(count, *v.shape[1:]).index_add(0, kinds, v) for v in by_row)
    ridge = (1e-9 * gram.amax((1, 2), True) + 1e-300) * torch.eye(size).to(z)
    found = torch.linalg.solve(gram + ridge, right)[kinds]
    return found.view(*table.shape, -1).permute(2, 0, 1)


def local_units(frame: Frame, shape: LocalArchitecture, slices: list[Slice]) -> Units:
    """In which a usual term's slope is about 1. The stretch is the same for every window."""
    t, data = sample(slices, min(_points(shape), 2048))
    rest = tangential(data.p - quadratic_part(frame, data.x, t)[1], frame.circles.normals(data.x))
    width = 1 / frame.whiten.apply(torch.ones_like(rest[:1]), t[:1])[0].clamp(min=1e-300)
    width = width.where(width < 1e299, 0)  # ψ ignores a coordinate that is not whitened
    sizes = frame.circles.evened((rest * width).square().mean(0)).sqrt()
    scale = float(sizes[~shape.pairs()[2]].square().mean().sqrt()) + 1e-100
    weights = width / width.mean() * (_LARGEST_REMAINDER * scale / sizes).clamp(max=1)
    unit = float((rest * weights).square().sum(-1).mean().sqrt()) + 1e-100
    return Units(width.new_tensor([_STRETCH]), scale / _STRETCH, weights, unit)
