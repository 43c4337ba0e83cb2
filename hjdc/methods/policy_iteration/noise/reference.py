"""The reference with noise: the mean over fresh sample paths, in finer steps than training took.

Half of them are driven to where paths rarely go, and weighted for it. No value is cut off, and no
variance is taken off an error. The mean is the expected cost of the law, which exceeds u. So two
things may lower it: what a better control gains, and another way that sample paths bear out.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.streams import stream
from hjdc.base.workers import in_batches
from hjdc.checking import Found, Reference
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler
from hjdc.methods.policy_iteration.noise.sampling.policy import minimisers
from hjdc.methods.policy_iteration.noise.sampling.tail import tail_of
from hjdc.ode import length

_FIRST_PATHS, _REFINING_PATHS, _MOST_PATHS = 8, 256, 4096  # from a point
_SCORING_SHARE = 0.5  # of the mean error: a standard error below it adds an eighth to that
_SCORING_WORK = 2e7  # evaluations of ψ, in few dimensions
_MOST_LOST = 0.05  # of a point's paths: with more, the mean of the rest says little
_LARGEST_GRADIENT = 12  # times the median of a point's samples
_LEFT = 0.1  # of ψ's error, at most, is left in the mean of many paths
_RIVAL_PATHS, _CLEAR = 16, 3  # of another way; and standard errors by which it must win
_TAIL_PATHS = 1024


def _sizes(columns: Tensor) -> Tensor:
    """(n, 2): of the value, and of the gradient."""
    return torch.column_stack([columns[:, 0].abs(), length(columns[:, 1:])])


def _mean(samples: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
    """Of (paths, n, 1 + d), and its standard errors (n, 2). ∇u has the `usual` sizes (n,)."""
    # The gradient along a path that lingers on a ridge has no finite variance, and so is cut off.
    sizes = length(samples[..., 1:])
    shares = ((_LARGEST_GRADIENT * sizes.nanmedian(0).values + usual) / sizes).clamp(max=1)
    samples = torch.cat([samples[..., :1], samples[..., 1:] * shares[..., None]], -1)
    mean, count = samples.nanmean(0), samples.isfinite().sum(0)
    variance = (samples - mean).square().nansum(0) / count / (count - 1)
    return mean.where(count >= (1 - _MOST_LOST) * len(samples), math.nan), _sizes(variance.sqrt())


class MonteCarlo(Reference):
    usual_tolerance = 1e-3
    description = "Monte Carlo"
    failure = (
        "From there some sample paths blow up, leave the domain of a function or take too many "
        "steps. Try a larger train.effort, or a smaller region."
    )

    def __init__(self, bellman: Bellman) -> None:
        self.problem = problem = bellman.motion.problem
        self.bellman = replace(bellman, motion=bellman.motion.finer())
        self.sampler = Sampler(self.bellman, tuning.CHECKING_TILT, is_lured=True)
        x = problem.density.draw(_TAIL_PATHS, seed=1).to(problem.device)
        self.tail = tail_of(self.sampler, x, stream(0, "tail"))
        self._level, self._carry = 0.0, math.exp(-problem.discount * self.sampler.duration)
        if self.tail and problem.discount and not problem.system.free_time:
            self._level = float(self.tail(x).median())
        value, gradient = bellman.fit(x, torch.full_like(x[:, 0], problem.T))
        self._usual = 0.1 * _sizes(torch.column_stack([value, gradient])).mean(0)
        self._totals = x.new_zeros(2, 2)

    @property
    def misses_jumps(self) -> bool:
        """Noise smooths them, and values need no derivative."""
        return False

    @property
    def standard_errors(self) -> list[float]:
        """Of u and ∇u at the points that it has scored, relative to their mean sizes."""
        return (self._totals[0] / (self._totals[1] + 1e-300)).tolist()

    def _samples(self, x: Tensor, t: Tensor, count: int, seed: int) -> tuple[Tensor, float]:
        """(count, n, 1 + d): of what the law's cost adds to ψ and ∇ψ. And the work for them."""
        owner = torch.arange(len(x), device=x.device).repeat(count)

        def batch(part: slice) -> tuple[Tensor, Tensor]:
            rows = owner[part]
            nodes = self.sampler.corrections(x[rows], t[rows], stream(seed, part.start), self.tail)
            # The odds have the mean 1, and would only add noise to an error that all points share.
            value = nodes.value - self._level * (nodes.carry - self._carry)
            own = torch.column_stack([value, nodes.gradient])
            own[nodes.is_lost] = math.nan
            return own[: len(rows)], t.new_tensor([len(own)])

        batches = tuning.path_batches(len(owner), x.shape[1])
        samples, nodes = in_batches(batch, batches, not self.problem.original.python_parts)
        work = float(nodes.sum()) * self.bellman.work * tuning.size_of_a_point(x.shape[1])
        return samples.unflatten(0, (count, len(x))), work

    def improved(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The policy's controls, the best for ψ, and the rate at which those gain."""
        bellman, every = self.bellman, torch.arange(len(x), device=x.device)
        own = bellman.control(x, t)
        objective = bellman.objective(
            x, t, torch.Generator().manual_seed(0), tuning.JUDGING_SIBLINGS
        )
        best = minimisers(objective, bellman.constraints, x, t, own, steps=4)[0]
        return own, best, (objective(every, own) - objective(every, best)).clamp(min=0)

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        problem, rows = self.problem, t > 0
        found = Found(*problem.initial(x), t >= 0, t >= 0).clone()
        if not rows.any():
            return found
        x, t = x[rows], t[rows]
        fitted = torch.column_stack(self.bellman.fit(x, t))
        usual, samples, work = _sizes(fitted) + self._usual, fitted[None][:0], 0.0
        count = _REFINING_PATHS if tolerance else _FIRST_PATHS
        while True:
            more, spent = self._samples(x, t, count, stream(0, "reference", len(samples)))
            if len(samples) and is_overdue():  # those paths were cut short
                break
            samples, work = torch.cat([samples, more]), work + spent
            count, (mean, errors) = len(samples), _mean(samples, usual[:, 1])
            is_within = (2 * errors <= (tolerance or 0) * usual).all(1)
            is_told = (errors.nanmean(0) <= _SCORING_SHARE * _sizes(mean).nanmean(0)).all()
            is_done = is_within.all() if tolerance else is_told or 2 * work > _SCORING_WORK
            if is_done or count >= _MOST_PATHS:
                break
        if self.bellman.policy:  # the gain at the start stands for that along the path
            rate = problem.discount + 1e-9 / problem.T
            span = (
                1 / (problem.discount or 1 / problem.T)
                if problem.infinite_horizon
                else -(-rate * t).expm1() / rate
            )
            mean[:, 0] -= span * self.improved(x, t)[2].nan_to_num(0, 0, 0)
        known = mean[:, 0].isfinite()
        self._totals += torch.stack([errors[known].nansum(0), _sizes(fitted)[known].sum(0)])
        u = fitted + mean.where(known[:, None], 0)
        stops = replace(self.bellman.ends, problem=problem.original).stops(x, t, u[:, 0])
        u = torch.column_stack(problem.initial(x)).where(stops[:, None], u)
        # The steps and a law that is not optimal leave a part of ψ's error in u.
        is_within &= (_LEFT * _sizes(mean) <= (tolerance or 0) * usual).all(1)
        found.put(rows, Found(u[:, 0], u[:, 1:], known & is_within, known))
        return found

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        found, beaten = own.clone(), torch.zeros_like(own.known)
        if not (guide := Guide.of(self.bellman.motion)):
            return found, beaten
        paths, is_another = guide.search(x, t)
        if len(rows := (is_another & (paths.action < guide.sign * own.value)).nonzero()[:, 0]):
            many = paths.take(rows.repeat(_RIVAL_PATHS))
            costs = guide.costs(many, torch.Generator().manual_seed(0)).view(_RIVAL_PATHS, -1)
            gain = guide.sign * (own.value[rows] - costs.mean(0))
            wins = gain > _CLEAR * costs.std(0) / math.sqrt(_RIVAL_PATHS) + self._usual[0]
            rows, gradient = rows[wins], guide.sign * paths.arrival
            found.value[rows], found.gradient[rows] = costs.mean(0)[wins], gradient[rows]
            found.converged[rows], beaten[rows] = False, True
        return found, beaten
