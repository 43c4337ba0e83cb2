"""Moving what is quadratic in a pass's correction into the frame.

Noise changes u by much that is nearly quadratic, and a plain H starts with no quadratic at all.
"""

from dataclasses import replace

import torch
from torch import Tensor

from hjdc.fitting import Slice
from hjdc.fitting.warm_start import standing_frame
from hjdc.model import Frame, Piecewise, Window, tangential
from hjdc.ode import State, length

_SAMPLE, _DEGREE = 2**15, 5  # labels; and of a polynomial in time
_SHARES = (1, 0.75, 0.5, 0.25, 0.1)  # of a network
_WORTHWHILE = 0.7  # of the held-out error: a richer change must leave less


def refitted(
    frame: Frame, last: Window | None, labels: Slice, held_out: Slice, is_dense: bool
) -> Frame:
    """By a level, a multiple of |x|² or any quadratic, whichever the held-out labels bear out.

    The network would have to undo the sampling noise of a needless d² entries. Local terms cannot,
    and so get only the level.
    """

    def errors(t: Tensor, data: State) -> State:
        x, p, u = data.take(slice(_SAMPLE))
        value, gradient = (last.on_lifted if last else frame.quadratic)(x, t[:_SAMPLE])
        return State(x, p - gradient, u - value)

    own, t, held = errors(*labels), labels[0][:_SAMPLE], errors(*held_out)

    def miss(change: Frame) -> float:
        left = held.p - change.quadratic(held.x, held_out[0])[1]
        return float(length(tangential(left, frame.circles.normals(held.x))).mean())

    best = standing_frame(own, t, 0.0, frame.end, None, False, frame.circles)
    if is_dense:
        whole = standing_frame(own, t, 0.0, frame.end, None, True, frame.circles)
        for change in (_isotropic(best, own, t), whole):
            best = change if miss(change) < _WORTHWHILE * miss(best) else best
    return _sum(frame, best)


def _isotropic(flat: Frame, errors: State, t: Tensor) -> Frame:
    """The frame with the best ½c(t)|x|², and the level that goes with it."""
    powers, x = torch.linalg.vander(flat.phase(t), N=_DEGREE + 1), errors.x
    squares = x.square().sum(-1)
    inverse = torch.linalg.pinv((powers.T * squares) @ powers, hermitian=True)
    curvature = inverse @ (powers.T @ (x * errors.p).sum(-1))
    level = torch.linalg.pinv(powers) @ (errors.action - powers @ curvature * squares / 2)
    hessian = curvature[:, None, None] * torch.eye(x.shape[1]).to(x)
    return replace(
        flat,
        mean=replace(flat.mean, coefficients=0 * flat.mean.coefficients),
        level=replace(flat.level, coefficients=level[None]),
        hessian=replace(flat.hessian, coefficients=hessian[None]),
    )


def _sum(frame: Frame, change: Frame) -> Frame:
    def parts(times: tuple[float, ...]) -> tuple[Tensor, ...]:
        t = frame.mean.knots.new_tensor(times)
        return *change.quadratic(frame.mean(t), t), change.hessian(t)

    def added(part: Piecewise, i: int) -> Piecewise:
        if frame.stationary:
            return replace(part, coefficients=part.coefficients + parts((frame.end,))[i])
        own = Piecewise.fit(lambda t: parts(t)[i], 0.0, frame.end, frame.end / 8, 1e-4)
        return part.plus(own) if own.coefficients.any() else part

    level, momentum, hessian = map(added, (frame.level, frame.momentum, frame.hessian), range(3))
    return replace(frame, level=level, momentum=momentum, hessian=hessian)


def shrunk(window: Window, held_out: Slice) -> Window:
    """With as much of its network as held-out labels bear out.

    In many dimensions a network can learn the labels' noise and little else. The next labels would
    be all the noisier for it.
    """
    t, (x, p, _) = held_out
    bare, normals = window.frame.quadratic(x, t)[1], window.frame.circles.normals(x)
    own = window.on_lifted(x, t)[1] - bare
    misses = {s: length(tangential(bare + s * own - p, normals)).mean() for s in _SHARES}
    share = min(misses, key=lambda s: float(misses[s]))
    return window if share == 1 else replace(window, scale=share * window.scale)
