"""The reference with noise: the mean over fresh sample paths, in finer steps than training took.

The mean is the expected cost v of ψ's law, which exceeds u. Two things are taken off it. One is
what a step of policy iteration would gain, E∫ ½(∇v − ∇ψ)ᵀ∂²H/∂p²(∇v − ∇ψ) dτ. The other is what
another way gains, if a search without noise finds one and sample paths bear it out.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.streams import stream
from hjdc.base.workers import in_batches
from hjdc.checking import Found, Reference
from hjdc.methods.policy_iteration.noise.cost import CostSampler
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, Shift
from hjdc.methods.policy_iteration.rollouts.optimisation import (
    ROUGH_TOLERANCE,
    SuccessiveApproximation,
    is_shared,
    path_batches,
)
from hjdc.ode import length
from hjdc.problem import ENERGY

_COARSENESS = 0.3
_FIRST_PATHS, _MOST_PATHS = 8, 32  # from a point, to score ψ; fewer if a step takes many probes
_FIRST_NUMBERS = 64  # paths times coordinates, at least
_OTHER_WAY_PATHS = 64  # ψ tells nothing of their cost, which so keeps all its variance
_REFINING_PATHS = (256, 4096)  # likewise, for a tolerance
_SCORING_SHARE = 0.75  # of a mean's size: a standard error below it is taken out reliably
_CLEAR = 3  # standard errors
_MOST_LOST = 0.05  # of a point's paths: with more, the mean of the rest says little
_LEFT = 0.1  # of ψ's error, at most, is left in the mean of many paths
_LARGEST_GRADIENT, _LARGEST_GAP = 12, 1  # times the median of a point's samples; and ∇ψ's size
_SWEEPS, _POLISH = 2, 8
_MANY_PROBES, _MOST_COLUMNS = 8, 128  # with so many wanted, the trace is taken along all of σ


class Estimate(NamedTuple):
    """Of u − ψ and its gradient, as columns (n, 1 + d). They are NaN where paths are lost."""

    mean: Tensor
    variance: Tensor  # of that mean


def _sizes(columns: Tensor) -> Tensor:
    """(n, 2): of the value, and of the gradient."""
    return torch.column_stack([columns[:, 0].abs(), length(columns[:, 1:])])


def _estimate(samples: Tensor, usual: Tensor | float = 0.0) -> Estimate:
    """From (paths, n, 1 + d), where ∇u has the `usual` sizes (n,)."""
    # The gradient along a path that lingers on a ridge has no finite variance, and so is cut off.
    # Less than ∇u itself never is: rare paths to where ψ is poor may carry most of its error.
    sizes = length(samples[..., 1:])
    most = _LARGEST_GRADIENT * sizes.nanmedian(0).values + usual
    shares = (most / (sizes + 1e-300)).clamp(max=1)
    samples = torch.cat([samples[..., :1], samples[..., 1:] * shares[..., None]], -1)
    is_kept = samples.isfinite().all(-1, True)
    count = is_kept.sum(0)
    mean = samples.where(is_kept, 0).sum(0) / count
    variance = (samples - mean).where(is_kept, 0).square().sum(0) / count / (count - 1)
    return Estimate(mean.where(count >= (1 - _MOST_LOST) * len(samples), math.nan), variance)


def _real_shares(sizes: Tensor, errors: Tensor) -> Tensor:
    """How much of each mean's size (n, 2) is not its standard error.

    Means that do not stand out of it get one share. One by one, only chance excesses would count.
    That share is never less than can be told from 0.
    """
    squares = sizes.square() + 1e-300
    real, is_faint = squares - errors.square(), sizes < _CLEAR * errors
    faint = real.where(is_faint, 0)
    pooled = faint.sum(0).maximum(faint.norm(dim=0)) / squares.where(is_faint, 0).sum(0)
    return pooled.where(is_faint, real / squares).clamp(0, 1).sqrt()


def _gain(sampler: CostSampler, x: Tensor, t: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """Its rate, from two independent samples of ∇v − ∇ψ. One squared would add its variance."""
    H, p = sampler.problem.hamiltonian, sampler.loop.fit(x, t)[1]

    momentum = sampler.loop.scales.momentum
    most = _LARGEST_GAP * (1 + length(p / momentum))
    one, other = (v * (most / length(v / momentum)).clamp(max=1)[:, None] for v in (one, other))

    def even_part(gap: Tensor) -> Tensor:
        return sum(H.only((ENERGY,), x, p + sign * gap, t)[0] for sign in (1, -1)) / 2  # type: ignore[return-value]

    return even_part((one + other) / 2) - even_part((one - other) / 2)


def sampled_errors(
    sampler: CostSampler,
    x: Tensor,
    t: Tensor,
    count: int,
    seed: int,
    shift: Shift | None = None,
    with_gain: bool = False,
) -> Tensor:
    """(count, n, 1 + d): samples of the law's expected cost less ψ, and of its gradient."""
    problem, owner = sampler.problem, torch.arange(len(x), device=x.device).repeat(count)

    def sample(part: slice) -> tuple[Tensor]:
        rows, own_seed = owner[part], stream(seed, part.start)
        share = torch.rand(len(rows), generator=torch.Generator().manual_seed(own_seed + 2)).to(x)
        own: Shift | None = shift and (lambda which, elapsed: shift(rows[which], elapsed))
        marks = torch.column_stack([0 * share, share])
        found = sampler.corrections(x[rows], t[rows], marks, own_seed, own)
        value = found.value[:, 0]
        if with_gain:
            at = found.x[:, 1].nan_to_num(0, 0, 0), found.t[:, 1]
            other = sampler.corrections(*at, marks[:, :1], stream(own_seed, "again"))
            duration = sampler.durations(t[rows]) / (1 + problem.infinite_horizon)
            weight = duration * (-problem.discount * share * duration).exp()
            if problem.infinite_horizon and (rate := problem.discount):  # its late part goes on
                weight += 2 * (share > 0.5) * (-rate * duration).exp() / rate
            rate_of_gain = _gain(sampler, *at, found.gradient[:, 1], other.gradient[:, 0])
            value = value - weight * rate_of_gain
        return (torch.column_stack([value, found.gradient[:, 0]]),)

    batches = path_batches(len(owner), problem.dim)
    return in_batches(sample, batches, is_shared(problem))[0].unflatten(0, (count, len(x)))


class OtherWays:
    """A search for paths that the law of ψ does not take, such as into another well.

    It needs an H that is convex in p, or concave: then u is the greatest expected cost.
    """

    def __init__(self, sampler: CostSampler) -> None:
        self.sampler, form = sampler, sampler.problem.form
        self.sign = int(form.convex) - int(form.concave)

    @functools.cached_property
    def _optimiser(self) -> SuccessiveApproximation:
        loop = own = self.sampler.loop
        if self.sign < 0:

            def negated(x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
                return tuple(-v for v in own.fit(x, t))

            loop = ClosedLoop(own.problem.mirrored(), negated, own.frame)
        return SuccessiveApproximation(loop, ROUGH_TOLERANCE, 200)

    def __call__(self, x: Tensor, t: Tensor, seed: int, pairs: int = 1) -> tuple[Tensor, Shift]:
        """The rows at which another way is better under noise too, and the shifts for them."""
        none = torch.zeros(0, dtype=torch.long, device=x.device)
        if not self.sign or self.sampler.problem.is_quadratic:
            return none, lambda rows, _: x[rows]
        own = self._optimiser.improved(self._optimiser(x, t), 1)[0]
        rough = self._optimiser.rough(int(own.sizes.median()))
        others = rough.multistart(x, t, own.cost, pairs, _SWEEPS, seed)
        rows = ((others.cost < rough.threshold(own.cost)) & (t > 0)).nonzero()[:, 0]
        if len(rows):  # the search's few sweeps only show that a way is better, and not how much
            others = others.replaced(rows, rough.improved(others.take(rows), _POLISH)[0])

        def shift(which: Tensor, elapsed: Tensor) -> Tensor:
            return self.sign * others.at(others.nodes.shift, rows[which], elapsed)

        if len(rows):
            at = (self.sampler, x[rows], t[rows], _FIRST_PATHS, seed)
            mine, theirs = _estimate(sampled_errors(*at)), _estimate(sampled_errors(*at, shift))
            saved = self.sign * (mine.mean - theirs.mean)[:, 0]
            rows = rows[saved > 2 * (mine.variance + theirs.variance)[:, 0].sqrt()]
        return rows, shift


class MonteCarloReference(Reference):
    usual_tolerance = 1e-3
    description = "Monte Carlo"
    failure = (
        "From there some sample paths blow up, leave the domain of a function or take too many "
        "steps. Try a larger train.effort, or a smaller region."
    )

    def __init__(self, loop: ClosedLoop, has_layers: bool) -> None:
        self.loop = loop
        self.problem = problem = loop.problem
        x = problem.density.draw(256, seed=0).to(loop.rest)
        t = torch.linspace(0, loop.problem.T, len(x)).to(x)
        t = t if not problem.infinite_horizon else torch.full_like(t, loop.problem.T)
        sampler = CostSampler(loop, _COARSENESS, has_layers=has_layers).with_enough_probes(x, t)
        # Where the probes' variance is far above ψ's error, no affordable number of paths tells it.
        if sampler.probes >= _MANY_PROBES and sampler.noise.size <= _MOST_COLUMNS:
            sampler = replace(sampler, probes=sampler.noise.size)
        self.sampler = sampler
        self._other_ways = OtherWays(self.sampler)
        self._totals = x.new_zeros(2, 2)

    @property
    def standard_errors(self) -> list[float]:
        """Of u and ∇u at the points that it has scored, relative to their mean sizes."""
        return (self._totals[0] / (self._totals[1] + 1e-300)).tolist()

    def _found(self, x: Tensor, t: Tensor, tolerance: float | None, shift: Shift | None) -> Found:
        fitted, scales = torch.column_stack(self.loop.fit(x, t)), self.loop.scales
        usual = _sizes(fitted) + 0.1 * x.new_tensor([scales.cost, float(length(scales.momentum))])
        count, most = (
            _REFINING_PATHS if tolerance else (_FIRST_PATHS, _MOST_PATHS * 10 // self.sampler.work)
        )
        # Few coordinates give few numbers to tell a variance by, and so take more paths.
        count = max(count, _FIRST_NUMBERS // x.shape[1], _OTHER_WAY_PATHS * bool(shift))
        samples = x.new_zeros(0, *fitted.shape)
        while True:
            seed = stream(0, "reference", len(samples))
            more = sampled_errors(self.sampler, x, t, count, seed, shift, with_gain=not shift)
            samples, count = torch.cat([samples, more]), len(samples) + count
            mean, variance = _estimate(samples, usual[:, 1])
            errors, sizes = _sizes(variance.sqrt()), _sizes(mean)
            is_within = (2 * errors <= (tolerance or 0) * usual).all(1)
            is_told = (errors.nanmean(0) <= _SCORING_SHARE * sizes.nanmean(0)).all()
            if (is_within.all() if tolerance else is_told) or count >= most or is_overdue():
                break
        known = mean.isfinite().all(1)
        if not tolerance:  # the variance of the mean is no error of ψ, and so is taken out
            shares = _real_shares(sizes, errors)
            mean = torch.column_stack([shares[:, 0] * mean[:, 0], shares[:, 1:] * mean[:, 1:]])
            self._totals += torch.stack([errors[known].sum(0), _sizes(fitted)[known].sum(0)])
        u = fitted + mean.where(known[:, None], 0)
        # The steps and a law that is not optimal leave a part of ψ's error in u.
        is_within &= (_LEFT * sizes <= (tolerance or 0) * usual).all(1)
        return Found(u[:, 0], u[:, 1:], known & is_within, known)

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        return self._found(x, t, tolerance, None)

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        found, beaten = own.clone(), torch.zeros_like(own.known)
        rows, shift = self._other_ways(x, t, stream(0, "other ways"), 1 + at_kinks)
        if len(rows):
            other = self._found(x[rows], t[rows], None, shift)
            wins = other.known & (self._other_ways.sign * (own.value[rows] - other.value) > 0)
            found.put(rows[wins], other.take(wins))
            beaten[rows[wins]] = True
        return found, beaten
