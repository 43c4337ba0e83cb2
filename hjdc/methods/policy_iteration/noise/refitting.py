"""Moving what is quadratic in a pass's correction into the frame.

Noise changes u by much that is nearly quadratic, and a plain H starts with no quadratic at all.
"""

from dataclasses import replace

import torch
from torch import Tensor

from hjdc.fitting import Slice, levelled, standing_frame
from hjdc.model import Field, Frame, Piecewise, Window, tangential
from hjdc.ode import State, length

_SAMPLE = 2**15  # labels
_LEVEL_TERMS = (8,)  # held-out labels are too noisy to choose: that doubled the error of few paths
_SHARES = (1, 0.75, 0.5, 0.25, 0.1)  # of a network
_WORTHWHILE = 0.7  # of the held-out error: a quadratic must leave less


def refitted(
    frame: Frame, last: Window | None, labels: Slice, held_out: Slice, is_dense: bool
) -> Frame:
    """By a level, or by a quadratic if the held-out labels bear that out.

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
        best = whole if miss(whole) < _WORTHWHILE * miss(best) else best
    return _sum(frame, best)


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


def shrunk(window: Window, labels: Slice, held_out: Slice) -> Window:
    """With as much of its network as held-out labels bear out, and levelled anew.

    In many dimensions a network can learn the labels' noise and little else. The next labels would
    be all the noisier for it.
    """
    t, (x, p, _) = held_out
    bare, normals = window.frame.quadratic(x, t)[1], window.frame.circles.normals(x)
    own = window.on_lifted(x, t)[1] - bare
    misses = {s: length(tangential(bare + s * own - p, normals)).mean() for s in _SHARES}
    share = min(misses, key=lambda s: float(misses[s]))
    window = replace(window, scale=share * window.scale)
    t, (x, _, u) = labels[0][:_SAMPLE], labels[1].take(slice(_SAMPLE))
    errors = u - Field([window]).each(Window.on_lifted, x, t)[0]
    is_held = torch.arange(len(t), device=t.device) >= 0.8 * len(t)  # whole paths
    return replace(window, frame=levelled(window.frame, t, errors, is_held, _LEVEL_TERMS))
