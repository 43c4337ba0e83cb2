"""What surrounds the network: its features, its compression, and the quadratic beside it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjdc.analysis import Prepared
from hjdc.fitting import Slice, standing_frame
from hjdc.functions import Recording, Untraceable
from hjdc.functions.jumps import has_kinks, jumps
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.labels import Labels
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends, distance
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.model import Circles, Features, Frame, Piecewise, tangential
from hjdc.ode import State, length, spread, unexplained

_EXAMPLES, _SLOPES = 256, 8192
_WORTHWHILE = 0.7  # of the held-out error: a quadratic must leave less


def ceiling_of(problem: Prepared) -> float | None:
    """See `Ends`."""
    system, g = problem.system, problem.g(problem.probe[0])
    is_free = system.free_time and not (system.cost.part or system.controls or system.ending)
    is_flat = (g == g.max()).sum() > 1 and (g.max() >= 0 or not problem.discount)
    return float(g.max()) if is_free and is_flat else None


def ends_for(motion: Motion, usual: Tensor, values: Tensor) -> Ends:
    """With a knee if some `values` of u lie far from the `usual` ones, which they would drown."""
    problem = motion.problem
    own = problem.original if motion.has_fixed_steps else None
    ends = Ends(problem=own, ceiling=ceiling_of(problem))
    # Without noise, or long before the end, u may be flat although g is not.
    level, g = usual.median(), problem.g(problem.probe[0])
    variation = max((own - own.median()).abs().median() for own in (usual, g))
    has_tail = bool((values - level).abs().quantile(0.995) > tuning.HEAVY_TAIL * variation)
    # Where the control sets the noise, the first law may not show how far the best one spreads.
    if not (variation and (has_tail or (problem.noise and problem.noise.part.takes_control))):
        return ends
    return replace(ends, knee=tuning.KNEE * float(variation), level=float(level))


def features_for(motion: Motion, x: Tensor) -> Features | None:
    """The terminal and running costs, and the distance from a target, as far as they can serve."""
    problem, system, x = motion.problem.original, motion.problem.system, x[:_EXAMPLES]
    usual = system.usual.to(x) if system.input_sets else x.new_zeros(x.shape[1])

    def running(y: Tensor) -> Tensor:
        return motion.rates(y, usual + 0 * y[:, :1], motion.problem.T + 0 * y[:, 0])[1]

    def outside(y: Tensor) -> Tensor:
        return distance(problem, y, 0 * y[:, 0]).clamp(min=0)

    functions, known = [], x
    for function in (problem.g, running if system.input_sets else None, outside):
        values = function(x).detach() if function else x[:, 0]
        centre = values.median()
        size = (values - centre).abs().mean()

        def feature(
            y: Tensor, own: Any = function, centre: Tensor = centre, size: Tensor = size
        ) -> Tensor:
            return ((own(y) - centre) / (tuning.TAME * size)).asinh()

        is_new = unexplained(known, values[:, None]).abs().mean() > 1e-6 * size > 0
        # One that is flat but for a wall, as a penalty is, would bring that wall into all times.
        is_wall = (values - centre).abs().quantile(0.75) < 1e-3 * size
        if is_wall or not is_new or jumps(feature, x):
            continue
        # Its kink would be one of ψ. In few dimensions that costs more than the feature gains, and
        # in continuous time a path hardly meets such a second derivative.
        if not (motion.has_fixed_steps and x.shape[1] > 2) and has_kinks(feature, x):
            continue
        with suppress(Untraceable):
            if recording := Recording.of(feature, x):
                Features(functions=[recording], examples=x).lift(x)
                functions.append(recording)
                known = torch.column_stack([known, values])
    return Features(functions=functions, examples=x) if functions else None


def around(frame: Frame, x: Tensor, features: Features | None) -> Frame:
    """Whitened by the points x. Its quadratic ignores any features."""
    circles: Circles = features or frame.circles
    lifted, count = circles.lift(x), circles.features
    width = (
        circles.evened((lifted - lifted.mean(0)).abs().mean(0).maximum(spread(lifted) / 4)) * 1.25
    )

    def padded(part: Piecewise, axes: int) -> Piecewise:
        return replace(part, coefficients=pad(part.coefficients, (0, count) * axes))

    whiten = Piecewise.constant((1 / width).diag(), 0.0, frame.end)
    parts = {"mean": padded(frame.mean, 1), "momentum": padded(frame.momentum, 1)}
    return replace(frame, **parts, hessian=padded(frame.hessian, 2), whiten=whiten, circles=circles)  # type: ignore[arg-type]


def lifted(frame: Frame, labels: Labels) -> Slice:
    """A gradient may be put down to x or to a feature. What the frame leaves is shared evenly."""
    t, x, value, gradient = labels
    circles = frame.circles
    if not (count := circles.features):
        return t, circles.lift_state(State(x, gradient, value))
    y = circles.lift(x)
    width, chain = 1 / frame.whiten(t[:1])[0].diag(), circles.chain(y)[..., :-count]
    rest = (gradient - circles.lower(frame.quadratic(y, t)[1])) * width[:-count]
    slopes = chain * width[:-count] / width[-count:, None]
    # A feature counts for as much as all coordinates together.
    gram = slopes @ slopes.mT + torch.eye(count).to(x) / x.shape[1]
    own = torch.linalg.solve_ex(gram, slopes @ rest[..., None])[0][..., 0] / width[-count:]
    return t, State(y, torch.cat([gradient - (own[..., None] * chain).sum(1), own], 1), value)


def borne_out(frame: Frame, psi: Labels, errors: Labels) -> float:
    """Of the network's slope across those of the features: the share that is in the labels too."""
    t, x, _, gradient = (v[:_SLOPES] for v in psi)
    circles, width = frame.circles, spread(x)
    slopes = circles.chain(circles.lift(x))[..., : -circles.features] * width
    along = torch.linalg.qr(slopes.mT).Q
    own = (gradient - frame.bare(x, t)[1]) * width
    across = own - (along @ (along.mT @ own[..., None]))[..., 0]
    change = (across * errors.gradient[:_SLOPES] * width).nansum()
    rounding = 1e-8 * own.square().nansum() + 1e-300  # all there is, if the features span the space
    return float(1 + change / (across.square().nansum() + rounding))


def refitted(frame: Frame, errors: Labels, may_bend: bool) -> Frame:
    """Plus a level for these errors of ψ; or a quadratic, if the last of them bear that out.

    The network would have to undo the sampling noise of a needless d² entries.
    """
    count, circles = frame.circles.features, Circles(frame.circles.indices, frame.circles.periods)
    t, data = errors.t, circles.lift_state(State(errors.x, errors.gradient, errors.value))
    own, held = slice(-len(t) // 5), slice(-len(t) // 5, None)

    def miss(change: Frame) -> float:
        left = data.p[held] - change.quadratic(data.x[held], t[held])[1]
        return float(
            length(tangential(left, circles.normals(data.x[held])) * spread(data.x)).mean()
        )

    best = standing_frame(data.take(own), t[own], 0.0, frame.end, None, False, circles)
    if may_bend:
        whole = standing_frame(data.take(own), t[own], 0.0, frame.end, None, True, circles)
        best = whole if miss(whole) < _WORTHWHILE * miss(best) else best

    def parts(times: tuple[float, ...]) -> tuple[Tensor, ...]:
        at = t.new_tensor(times)
        level, momentum = best.quadratic(frame.mean(at)[:, : data.x.shape[1]], at)
        return level, pad(momentum, (0, count)), pad(best.hessian(at), (0, count) * 2)

    def added(part: Piecewise, i: int) -> Piecewise:
        if frame.stationary:
            return Piecewise.constant((part(t[:1]) + parts((frame.end,))[i])[0], 0.0, frame.end)
        change = Piecewise.fit(lambda at: parts(at)[i], 0.0, frame.end, frame.end / 8, 1e-4)
        return part.plus(change) if change.coefficients.any() else part

    level, momentum, hessian = map(added, (frame.level, frame.momentum, frame.hessian), range(3))
    return replace(frame, level=level, momentum=momentum, hessian=hessian)
