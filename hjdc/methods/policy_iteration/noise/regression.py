"""From a pass's labels to the window that is to be trained on them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hjdc.fitting import Slice, Units, choose_units, levelled, rescaled
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.frames import borne_out, lifted, refitted
from hjdc.methods.policy_iteration.noise.labels import Labels
from hjdc.methods.policy_iteration.noise.plan import NoisyPlan
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends, distance
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.model import Field, Frame, Window
from hjdc.ode import Fitted, length
from hjdc.solving import Part, part_of, split, support_of, units_in

log = logging.getLogger(__name__)
_SAMPLE = 2**14  # labels behind the quadratic, and the level
_LEVEL_TERMS = (8,)  # held-out labels are too noisy to choose: that doubled the error of few paths
_ALWAYS = 1e300  # JSON has no infinity
_SNAPSHOTS, _NUDGE = 7, 1e-6


def _tamed(errors: Labels, psi: Labels, is_late: bool) -> Labels:
    """With no value far above what nearly all stay below, unless it is small beside ψ itself.

    A path on a ridge, or where ψ is still wild, would otherwise spoil a whole fit. What is cut off
    is not lost: it stays an error of ψ, and the next pass meets it again.
    """
    most = tuning.LARGEST_CORRECTION[is_late] * errors.value.abs().quantile(0.98)
    most = most.maximum(tuning.SMALL_CORRECTION * (psi.value - psi.value.median()).abs().median())
    return errors._replace(value=errors.value.clamp(-most, most))


@dataclass
class Regression:
    """It remembers the last pass. Its `labels` are what the network is to give."""

    plan: NoisyPlan
    motion: Motion
    frame: Frame
    ends: Ends
    damping: float = 1.0  # the share of the corrections that a pass takes
    plain_share: float = 1.0  # see `_played_down`
    labels: Labels = field(init=False)
    _undamped: Tensor = field(init=False)  # their values
    _before: Fitted = field(init=False)  # the network at the start of the last pass

    @property
    def has_slopes(self) -> bool:
        return self.plan.has_slopes

    def part(self, number: int, found: Labels, last: Window | None, bellman: Bellman) -> Part:
        plan, frame, (t, x) = self.plan, last.frame if last else self.frame, found[:2]
        fit: Fitted = Field([replace(last, network=last.network.copy(0))]) if last else frame.bare
        psi = Labels(t, x, *fit(x, t))
        if last:
            is_late = number + tuning.LATE_PASSES >= len(plan.shares)
            errors = _tamed(self._corrections(found, bellman), psi, is_late)
            errors = self._less_steep(errors, psi, *tuning.STEEPEST)
            self._damp(self._before(x, t), psi, errors)
            last = self._played_down(last, psi, errors)
        else:
            value, gradient = self.ends.rest(x, t, *found[2:])
            errors = Labels(t, x, value - psi.value, gradient - psi.gradient)
            errors = self._less_steep(errors, psi, *tuning.FIRST_STEEPEST)
        sizes = (
            errors.value.abs().mean() / psi.value.abs().mean(),
            length(errors.gradient).nanmean() / length(psi.gradient).mean(),
        )
        log.debug(
            "Pass %d: %d labels, corrections %.2g of u and %.2g of ∇u, damping %.2g.",
            number,
            len(t),
            *sizes,
            self.damping,
        )
        if self.motion.problem.system.ending:
            self._set_margin(psi, errors)
        self._undamped = psi.value + errors.value
        rise, slope = self.damping * errors.value, self.damping * self.has_slopes * errors.gradient
        self.labels, self._before = Labels(t, x, psi.value + rise, psi.gradient + slope), fit
        errors = Labels(*(v[slope.isfinite().all(1)][:_SAMPLE] for v in (t, x, rise, slope)))
        if not plan.is_exact:
            is_enough = len(errors.t) > tuning.LABELS_PER_ENTRY * x.shape[1] ** 2
            frame = refitted(frame, errors, is_enough and self.has_slopes and not plan.is_local)
        (t, data), held_out = split(lifted(frame, self.labels), len(t) // 32 + 1)
        generator = torch.Generator().manual_seed(number)
        order = torch.randperm(len(t), generator=generator).to(t.device)
        own = t[order], data.take(order)
        units = self._units(frame, own, last, errors)
        if last:
            window = rescaled(replace(last, frame=frame), units.stretch, units.scale)
        else:
            window = Window(frame, plan.new_network(data.x.shape[1], 0), units.scale, units.stretch)
            if frame.circles.features:  # what it starts with, it would have to unlearn
                window.network.weights["first"][0, : x.shape[1]] *= tuning.coordinate_share(
                    x.shape[1]
                )
        window.support = support_of(frame, own, _SNAPSHOTS)
        if not self.has_slopes:
            own[1].p.fill_(math.nan)
        return part_of(f"policy-{number}", window, units, own, held_out, lambda _: own, False)

    def _set_margin(self, psi: Labels, errors: Labels) -> None:
        """Paths stop as soon as they may, until ψ shows in some of the target that waiting pays."""
        problem, margin = self.motion.problem, float(errors.value.abs().mean())
        gains = (problem.g(psi.x) - self.ends.going_on(psi.value))[
            distance(problem.original, psi.x, psi.t) <= 0
        ]
        waits = (gains > tuning.CLEAR_GAIN * margin).double().mean() > tuning.WAITING_SHARE
        self.ends = replace(self.ends, margin=margin if waits else _ALWAYS)

    def choose_margin(self, window: Window) -> None:
        """The one under which the last labels cost least.

        Where it is best to stop, a step's delay may cost less than the error of the fit.
        """
        (t, x), ends = self.labels[:2], self.ends
        g, fitted = self.motion.problem.g(x), ends.going_on(Field([window])(x, t)[0])
        rows = (t > 0) & ends.prefers(g, g)
        gaps, order = (g - fitted)[rows].sort()
        regret = (g - ends.going_on(self._undamped))[rows][order].cumsum(0)
        if len(gaps):
            self.ends = replace(ends, margin=max(float(gaps[regret.argmin()]), 0))

    def _corrections(self, labels: Labels, bellman: Bellman) -> Labels:
        """What they add to the network. The compression is linearised, or it would bias them."""
        t, x = labels[:2]
        fitted = bellman.fit(x, t)
        nudged = (a.lerp(b, _NUDGE) for a, b in zip(fitted, labels[2:], strict=True))
        pairs = zip(self.ends.rest(x, t, *fitted), self.ends.rest(x, t, *nudged), strict=True)
        value, gradient = ((b - a) / _NUDGE for a, b in pairs)
        share = (tuning.MOST_KNEES * (self.ends.knee or math.inf) / value.abs()).clamp(max=1)
        return Labels(t, x, (share * value).nan_to_num(0), share[:, None] * gradient)

    def _less_steep(self, errors: Labels, psi: Labels, factor: float, share: float) -> Labels:
        """As `_tamed`, for gradients. In the first pass a wild one would also set all the units."""
        sizes, own = (length(labels.gradient * self.motion.width) for labels in (errors, psi))
        small = tuning.SMALL_CORRECTION * own.clamp(min=own.median())
        steepest = factor * sizes.nanquantile(share) + small
        kept = (steepest / sizes).clamp(max=1).nan_to_num(1)
        return errors._replace(gradient=kept[:, None] * errors.gradient)

    def _damp(self, before: Sequence[Tensor], psi: Labels, errors: Labels) -> None:
        """By how much of the last pass's change these fresh corrections take back.

        That is all of it if the network only learnt noise, whose derivatives would make the next
        labels noisier still.
        """
        width = self.motion.width
        pairs = [(psi.value - before[0], errors.value)]
        pairs += [((psi.gradient - before[1]) * width, errors.gradient * width)] * self.has_slopes
        undone = sum(float(-(a * b).nansum() / (a.square().sum() + 1e-300)) for a, b in pairs)
        factor = min(max(tuning.BOLDNESS * (1 - undone / len(pairs)), 0.5), 2)
        self.damping = min(max(factor * self.damping, tuning.LEAST_DAMPING), 1)

    def _played_down(self, last: Window, psi: Labels, errors: Labels) -> Window:
        """With the plain coordinates shrunk to the share of their effect that the labels bear out.

        Where u is a function of the features alone, all that the network learnt of them is noise.
        It would keep the next labels noisy, and so be learnt again.
        """
        count = last.frame.circles.features
        if not (count and self.has_slopes) or last.stretch is None:
            return last
        least, most = tuning.PLAYING_DOWN
        factor = min(max(borne_out(last.frame, psi, errors), least), most)
        self.plain_share = min(factor * self.plain_share, 1)
        stretch = last.stretch.clone()
        stretch[:-count] *= min(factor, 1)
        return replace(last, stretch=stretch)

    def _units(self, frame: Frame, labels: Slice, last: Window | None, errors: Labels) -> Units:
        plan, d, (t, data) = self.plan, self.motion.problem.dim, labels
        if not self.has_slopes and not plan.is_local:
            rest = data.action[:_SAMPLE] - frame.quadratic(data.x[:_SAMPLE], t[:_SAMPLE])[0]
            ones = torch.ones_like(data.x[0])
            units = Units(
                (tuning.PLAIN_STRETCH / d**0.5 * ones).diag(), float(rest.std()) + 1e-100, ones, 1.0
            )
        else:
            labels = t[data.finite()], data.take(data.finite())
            units = units_in(plan, frame, labels, last, tuning.FLOOR, plan.sharpening)
        assert units.stretch is not None
        if plan.is_local:  # terms start smooth, but wavy labels need what a dense network gets
            stretch = choose_units(frame, [labels], True, True, 1.0).stretch
            factor = 1 if stretch is None else max(float(stretch.diagonal().mean()), 1)
            return replace(units, stretch=factor * units.stretch, scale=units.scale / factor)
        if count := frame.circles.features:
            units.stretch[:-count] *= self.plain_share * tuning.coordinate_share(d)
        # Where the gradients are far noisier than the values, they count for less.
        slopes = (errors.gradient * units.weights[:d] / units.unit).square().mean()
        excess = float(slopes * units.scale**2 / errors.value.var()) / tuning.NOISIER
        return replace(units, unit=units.unit * excess**0.5) if 1 < excess < math.inf else units

    def levelled(self, window: Window) -> Window:
        if self.plan.is_exact:
            return window
        t, x, value, _ = (v[:: 1 + len(v) // _SAMPLE] for v in self.labels)
        errors = value - Field([window])(x, t)[0]
        is_held = torch.arange(len(t), device=t.device) >= 0.9 * len(t)
        return replace(window, frame=levelled(window.frame, t, errors, is_held, _LEVEL_TERMS))
