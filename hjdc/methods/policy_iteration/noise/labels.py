"""u and ∇u along sample paths of the present policy, for a problem with noise."""

import copy
import logging
import math
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.labels import Labeller
from hjdc.methods.policy_iteration.noise.cost import CostSampler
from hjdc.methods.policy_iteration.noise.monte_carlo import OtherWays, sampled_errors
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, Shift
from hjdc.methods.policy_iteration.rollouts.optimisation import is_shared, path_batches
from hjdc.ode import Fitted

log = logging.getLogger(__name__)

_PILOTS, _SCOUTS = 128, 96  # starts that measure the steps' bias, and that look for other ways


class NoisyLabeller(Labeller):
    later_starts = tuning.LATER_NOISY_STARTS
    refinement = 1  # by which the steps have been divided
    may_be_beaten = True  # until some scouts find no other ways

    def _loop(self, fit: Fitted | None) -> ClosedLoop:
        """Early passes may have more noise: the method of vanishing viscosity.

        A pass moves a layer only by about its own width, so a thin one would stay misplaced.
        """
        loop, noise, done = super()._loop(fit), self.problem.noise, len(self.shares_lost)
        if noise and noise.constant is not None and self.plan.explores:
            variances = noise.variances(loop.rest[None], loop.rest[:1])[0]
            reach = float(((self.problem.T * variances).sqrt() / loop.scales.width).max())
            if done < len(tuning.EARLY_NOISE) and reach < tuning.EARLY_NOISE[done]:
                loop.problem = copy.copy(loop.problem)
                loop.problem.noise = noise.times(tuning.EARLY_NOISE[done] / reach)
        return loop

    def _labelled(
        self, loop: ClosedLoop, is_fitted: bool, n: int, seed: int, accuracy: float, ranks: Ranks
    ) -> tuple[Tensor, ...]:
        pilots = self._starts(_PILOTS, stream(seed, "pilots"))
        sampler = CostSampler(loop, self.plan.coarseness / self.refinement, self.plan.explores)
        sampler = sampler.with_enough_probes(*pilots)
        if len(self.shares_lost) in tuning.MEASURING_PASSES and _is_biased(sampler, *pilots, seed):
            self.refinement *= 2
            sampler = replace(sampler, coarseness=sampler.coarseness / 2)
        steps = float(sampler.corrections(*pilots, 0 * pilots[1][:, None], seed).steps.mean()) or 1
        if self.plan.evaluations:
            n = min(n, max(_PILOTS * 4, int(n * self.plan.evaluations / steps / sampler.work)))

        other_ways, shift = OtherWays(sampler), None
        explores = len(self.shares_lost) >= tuning.PLAIN_PASSES and self.may_be_beaten
        explores &= self.lqr.may_have_kinks or self.plan.explores
        if explores:
            beaten = other_ways(*self._starts(_SCOUTS, stream(seed, "scouts")), seed)[0]
            explores = self.may_be_beaten = len(beaten) > tuning.FEW_BEATEN * _SCOUTS
        x, t = self._starts(min(n, tuning.EXPLORING_STARTS) if explores else n, seed)
        if explores:
            shift = _for_all_rows(*other_ways(x, t, seed), x)
        log.debug(
            "%d paths of about %.0f steps, with %d probes of the trace%s.",
            *(len(x), steps, sampler.probes, ", after a search for other ways" * explores),
        )

        layer_rate = sampler.has_layers * tuning.LAYER_RATE / self.problem.T
        marks = _marks(sampler.durations(t) * max(self.lqr.rate, layer_rate))

        def label(batch: slice) -> tuple[Tensor, ...]:
            own_seed, rows = stream(seed, batch.start), torch.arange(len(x), device=x.device)[batch]
            own = shift and (lambda which, elapsed: shift(rows[which], elapsed))
            found = sampler.corrections(x[batch], t[batch], marks[batch], own_seed, own)
            is_lost = ~found.value[:, 0].isfinite()
            to_go, y, rise, slope = (v[~is_lost].flatten(0, 1) for v in found[:4])
            axes, (value, gradient) = loop.axes, loop.fit(y, to_go)
            value = value + _clipped(rise)
            gradient = gradient + (
                _clipped(slope) if axes is None else _clipped(slope @ axes) @ axes.T
            )
            return to_go, y, gradient, value, is_lost, found.steps.long()

        return ranks.in_batches(label, path_batches(*x.shape), is_shared(self.problem))


def _marks(spans: Tensor) -> Tensor:
    """Where paths of so many e-foldings give labels: most early, before they leave the region.

    The last lies at the end, since ψ must meet g wherever paths get to.
    """
    spans, shares = spans[:, None] + 1e-9, torch.linspace(0, 1.001, tuning.PATH_LABELS).to(spans)
    return (spans.log1p() * shares).expm1() / spans


def _clipped(corrections: Tensor) -> Tensor:
    """A path that lingers on a ridge has a huge gradient, which would set the network's units."""
    if not len(corrections):
        return corrections
    sizes = corrections.abs().nan_to_num(0, 0, 0)
    most = tuning.LARGEST_CORRECTION * sizes.quantile(0.98, 0, interpolation="lower")
    return corrections.clamp(-most, most)


def _for_all_rows(rows: Tensor, shift: Shift, x: Tensor) -> Shift:
    """From a shift for some rows of x. The others get none."""
    place = torch.full((len(x),), -1, device=x.device)
    place[rows] = torch.arange(len(rows), device=x.device)

    def whole(which: Tensor, elapsed: Tensor) -> Tensor:
        has_one, found = place[which] >= 0, torch.zeros_like(x[which])
        if has_one.any():
            found[has_one] = shift(place[which][has_one], elapsed[has_one])
        return found

    return whole


def _is_biased(sampler: CostSampler, x: Tensor, t: Tensor, seed: int) -> bool:
    """Whether steps of half the length give clearly other corrections.

    Products of two independent samples measure the squares of means, free of their variance.
    """
    finer = replace(sampler, coarseness=sampler.coarseness / 2)
    units = torch.cat([t.new_ones(1), sampler.loop.scales.width])
    coarse, fine = (
        (sampled_errors(own, x, t, 2, stream(seed, k)) * units).nan_to_num(0, 0, 0)
        for k, own in enumerate((sampler, finer))
    )
    bias, correction = ((a * b).sum(-1) for a, b in (coarse - fine, fine))
    excess = bias - tuning.MOST_BIAS**2 * correction
    return bool(excess.mean() > 2 * excess.std() / math.sqrt(len(x)))
