"""The first law, the time over which an endless problem is looked at, and the first frame."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.functions import linearise
from hjdc.methods.policy_iteration import tuning as exact
from hjdc.methods.policy_iteration.lqr.regulator import Regulator, regulator
from hjdc.methods.policy_iteration.lqr.start import riccati_frame
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.frames import ceiling_of
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.constraints import Constraints
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler
from hjdc.methods.policy_iteration.noise.sampling.policy import control_unit
from hjdc.methods.policy_iteration.softening import softened
from hjdc.model import Circles, Frame, Piecewise
from hjdc.ode import length, spread

_SCOUTS, _DOUBLINGS, _RICCATI_STEPS = 128, 12, 100
_LEVELS = (0, -1, -2, -3, -5, 1)  # of constant controls: see `Box.inside`
_SHARES, _FAR = (0.03, 0.15, 0.5), 30  # the latter in units
_SETTLED = 1e-4  # of the first running cost
_TO_FORGET = 4  # times that in which paths first move by a width


def is_exact(problem: Prepared) -> bool:
    """Additive noise only raises the level of a quadratic u."""
    noise = problem.noise
    return bool(noise and noise.is_additive and problem.control_affine and problem.is_quadratic)


def first_law(problem: Prepared) -> tuple[Bellman, Frame]:
    """The cheapest of some rivals: constant controls and a feedback; or the regulator and none.

    A regulator knows one well, while noise takes paths to all.
    """
    problem, frames = problem.on_its_density(), []
    if problem.control_affine:
        start = regulator(softened(problem))
        problem = problem.looked_at_for(float(start.knots[-1]))
        frames.append(riccati_frame(problem, start))
        if is_exact(problem):
            frames[0].level = _with_noise_cost(frames[0].level, problem, start)
    elif problem.infinite_horizon:
        problem = problem.looked_at_for(_first_span(problem))
    for _ in range(_DOUBLINGS):
        motion = Motion.of(problem)
        unit = control_unit(motion) if problem.system.input_sets else motion.width[:0]
        constraints = Constraints(motion, unit)
        constraints.refuse_crossed()
        frames = frames[: bool(problem.control_affine)] + [flat_frame(motion)] * (
            not is_exact(problem)
        )
        rivals = [(Bellman(motion, frame.bare, None, constraints), frame) for frame in frames]
        if problem.system.controls and not problem.system.has_hamiltonian:
            box = problem.system.input_sets[0]
            controls = (box.inside(torch.full_like(unit, z), unit) for z in _LEVELS)
            laws = [_steadying(motion, unit)]
            laws += [functools.partial(_constant, c) for c in controls]
            laws += [
                functools.partial(_between, constraints, s) for s in _SHARES if problem.system.path
            ]
            rivals = [(replace(rivals[0][0], policy=law), frames[0]) for law in laws]
        if problem.system.free_time:  # never, or as soon as it may
            rules = [Ends(margin=v, ceiling=ceiling_of(problem)) for v in (-math.inf, math.inf)]
            rivals = [(replace(law, ends=rule), own) for law, own in rivals for rule in rules]
        bellman, frame = min(rivals, key=lambda rival: _usual_cost(rival[0]))
        if not problem.infinite_horizon or _is_long_enough(bellman) or problem.control_affine:
            break
        problem = problem.looked_at_for(2 * problem.T)
    return bellman, frame


def _constant(c: Tensor, x: Tensor, t: Tensor) -> Tensor:
    return c.expand(len(x), -1)


def _steadying(motion: Motion, unit: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The regulator of a step at the region's centre. An unstable plant needs some feedback."""
    x, t = scouts(motion.problem)
    d, m, scales = x.shape[1], len(unit), torch.cat([motion.width, unit])
    centre = torch.cat([x.mean(0), motion.problem.system.usual.to(x)])

    def step(y: Tensor) -> Tensor:
        at, one = centre + scales * y, torch.ones_like(y[:, 0])
        calm = y.new_zeros(len(y), motion.size)
        moved = motion.advance(at[:, :d], at[:, d:], t[0] * one, motion.h * one, calm)[0]
        return (moved - centre[:d]) / motion.width

    slopes = linearise(step, 0 * centre[None], 1e-3 + 0 * scales)[0].nan_to_num(0, 0, 0)
    (A, B), S = slopes.split([d, m], 1), torch.eye(d).to(x)
    for _ in range(_RICCATI_STEPS):  # a width of the state costs as much as a unit of the control
        gain = torch.linalg.solve_ex(torch.eye(m).to(x) + B.T @ S @ B, B.T @ S @ A)[0]
        S = torch.eye(d).to(x) + A.T @ S @ (A - B @ gain)
    return lambda y, _: centre[d:] - unit * ((y - centre[:d]) / motion.width @ gain.T)


def _between(constraints: Constraints, share: float, x: Tensor, t: Tensor) -> Tensor:
    """So far from the least control that they allow to the greatest, such as half of all wealth."""
    far = _FAR * constraints.unit.expand(len(x), -1)
    return constraints.kept(x, -far, t).lerp(constraints.kept(x, far, t), share)


def scouts(problem: Prepared) -> tuple[Tensor, Tensor]:
    x = problem.density.draw(_SCOUTS, seed=0, sobol=True).to(problem.device)
    return x, torch.full_like(x[:, 0], problem.T)


def _usual_cost(bellman: Bellman) -> tuple[float, float]:
    """Of sample paths: how many are lost, and what the others cost."""
    problem = bellman.motion.problem
    cost = Sampler(bellman).costs(*scouts(problem), seed=0)[1]
    sign, is_lost = 1 if problem.form.convex else -1, ~cost.isfinite()
    # A wild path may seem to gain without end.
    cost = sign * cost[~is_lost]
    usual = cost.clamp(min=cost.quantile(0.1)).mean() if len(cost) else math.inf
    return round(float(is_lost.double().mean()), 1), float(usual)


def _first_span(problem: Prepared) -> float:
    (x, _, t), system = problem.probe, problem.system
    if not problem.noise:
        return float(tuning.STEPS)
    drift = system.velocity(x, system.usual.to(x).expand(len(x), -1), t) / spread(x)
    diffusion = problem.noise.variances(x, t) / spread(x).square()
    rate = float((drift.abs() + diffusion).amax(1).nanmedian()) / _TO_FORGET + problem.discount
    return max(1 / (rate or 1), tuning.STEPS * (system.sample_time or 0))


def _is_long_enough(bellman: Bellman) -> bool:
    """Whether its paths have then mostly stopped, been discounted, settled or ceased to spread."""
    problem, sampler = bellman.motion.problem, Sampler(bellman.unstopped)
    steps = sampler.costs(*scouts(problem), seed=0)[0]
    first, middle, last = steps[0], steps[len(steps) // 2], steps[-1]
    if not (problem.discount or problem.system.free_time):
        before, then, now = ((step.cost / step.h).abs().mean() for step in (first, middle, last))
        if not now <= max(then / 2, _SETTLED * before):
            raise InputError(
                "horizon: the cost over an infinite one grows for ever, since the noise never lets "
                f"the state rest, and costs about {now:.3g} in each unit of time. Give a discount, "
                "or a finite horizon."
            )
        return bool(now <= _SETTLED * before)
    then, now = (
        length((step.y - first.x.mean(0)) / bellman.motion.width).mean() for step in (middle, last)
    )
    is_fixed = bool(problem.system.sample_time)
    left = last.weight.sum() / _SCOUTS if problem.system.ending else last.weight.max()
    return is_fixed or bool(left < 0.6 or now < 1.15 * then)


def flat_frame(motion: Motion) -> Frame:
    """Its quadratic is 0. A stiff drift changes u at once, so ψ must resolve such short times."""
    problem = motion.problem
    circles, T = Circles.of(problem.periodic), problem.T
    x = circles.lift(scouts(problem)[0])
    centre, whiten = x.mean(0), (1 / circles.evened(spread(x))).diag()
    parts = (centre, whiten, 0 * centre[0], 0 * centre, 0 * whiten)
    onset = max(1 / max(tuning.STEPS / T, 2 * motion.fastest), problem.system.sample_time or 0)
    mean, scaling, level, momentum, hessian = (Piecewise.constant(v, 0.0, T) for v in parts)
    return Frame(
        0.0, T, mean, scaling, level, momentum, hessian, circles, onset, problem.infinite_horizon
    )


def _with_noise_cost(level: Piecewise, problem: Prepared, start: Regulator) -> Piecewise:
    """Plus the discounted integral of ½ tr(σσᵀS), which is all that additive noise changes."""
    T, discount, noise = problem.T, problem.discount, problem.noise
    assert noise is not None

    def noise_cost(t: Tensor) -> Tensor:
        sigma = noise.matrix(start.centre.expand(len(t), -1), t)
        return (start(t)[:, 1:, 1:] @ sigma * sigma).sum((1, 2)) / 2

    if problem.infinite_horizon:
        total = noise_cost(start.knots[-1:])[0] / (discount or math.inf)
        return replace(level, coefficients=level.coefficients + total)
    accuracy = (min(start.onset, T / 256), exact.EXACT_RICCATI)
    rate = Piecewise.fit(lambda t: noise_cost(level.knots.new_tensor(t)), 0.0, T, *accuracy)
    knots = torch.cat([rate.knots, start.knots]).unique()
    nodes, weights = map(knots.new_tensor, np.polynomial.legendre.leggauss(4))

    def integral(times: tuple[float, ...]) -> Tensor:
        t = knots.new_tensor(times)[:, None, None]
        edges = knots[:, None].minimum(t)
        s = edges[:, :-1].lerp(edges[:, 1:], (nodes + 1) / 2)
        rates = rate(s.flatten()).view_as(s) * (discount * (s - t)).exp()
        return (rates * weights * edges.diff(dim=1) / 2).sum((1, 2))

    return level.plus(Piecewise.fit(integral, 0.0, T, *accuracy))
