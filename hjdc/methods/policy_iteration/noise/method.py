"""The passes of policy iteration with noise."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import torch

from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.checking import Check, Fit
from hjdc.fitting import Units, Vectors, choose_units, fit_vectors, levelled, rescaled
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer
from hjdc.methods.policy_iteration.noise.bellman import Bellman
from hjdc.methods.policy_iteration.noise.check import NoisyCheck
from hjdc.methods.policy_iteration.noise.ends import Ends
from hjdc.methods.policy_iteration.noise.frames import (
    around,
    ends_for,
    features_for,
    lifted,
    refitted,
)
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.labels import Labeller, Labels, tamed
from hjdc.methods.policy_iteration.noise.plan import NoisyPlan, plan_with_noise
from hjdc.methods.policy_iteration.noise.policy import PolicyNetwork, minimisers
from hjdc.methods.policy_iteration.noise.start import first_law
from hjdc.model import Field, Frame, Piecewise, Window
from hjdc.solving import (
    Cost,
    Group,
    Method,
    Part,
    Stepper,
    Survey,
    part_of,
    split,
    support_of,
    training_seconds,
    units_in,
)

log = logging.getLogger(__name__)
_EVALUATION_SECONDS, _POLICY_STEP_SECONDS = 1e-6, 1e-3
_SAMPLE = 2**14  # labels behind the quadratic, and the level
_LEVEL_TERMS = (8,)  # held-out labels are too noisy to choose: that doubled the error of few paths
_SNAPSHOTS = 7
_NUDGE = 1e-6


class NoisyPolicyIteration(Method):
    plan: NoisyPlan

    def __init__(self, plan: NoisyPlan, bellman: Bellman, frame: Frame, ranks: Ranks) -> None:
        self.plan, self.bellman, self.frame, self.ranks = plan, bellman, frame, ranks
        self.motion, self.problem = bellman.motion, bellman.motion.problem
        options = (plan.shares, tuning.VALUE_WEIGHT, tuning.WARM_RATE, 0)
        self.stepper = Stepper(plan, *options, first_steps=1, fits_mean=tuning.MEAN)
        self.steps = self.stepper.steps
        self.ends, self.lost = Ends(), 0
        self.policy: PolicyNetwork | None = None
        self._labels: Labels  # of the last pass, as the network is to give them

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not survey.problem.is_random:
            return None
        bellman, frame = first_law(survey.problem)
        return cls(plan_with_noise(survey.settings, bellman, frame), bellman, frame, ranks)

    def cost(self) -> Cost:
        plan = self.plan
        seconds = _EVALUATION_SECONDS * plan.evaluations * sum(map(plan.paths, plan.shares))
        policy = _POLICY_STEP_SECONDS * plan.policy_training.iterations * bool(self.bellman.policy)
        return Cost(seconds + 2 * policy, training_seconds(plan, 1), seconds / 2)

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, seed = self.plan, stream(self.plan.seed, "paths", j)
        if last:
            last = self._levelled(last)
            self._improve(last, plan.shares[j - 1], seed)
        labeller = Labeller(self.bellman, self.frame.onset or self.problem.T)
        if not last and plan.is_guided:
            labels = labeller.guided(Guide(self.motion), min(plan.N, tuning.GUIDED_STARTS), seed)
        else:
            labels, self.lost = labeller(plan.paths(plan.shares[j]), seed, self.ranks)
        frame = last.frame if last else self._first_frame(labels)
        raw, (t, x) = labels, labels[:2]
        labels, noise = Labels(t, x, *self.ends.rest(x, t, *labels[2:])), None
        if not plan.is_exact:
            value, gradient = Field([last])(x, t) if last else frame.bare(x, t)
            errors = Labels(t, x, labels.value - value, labels.gradient - gradient)
            if last:
                errors = self._in_the_networks_units(raw)
                errors = tamed(
                    errors, self.motion.width, tuning.LARGEST_CORRECTION[j + 3 >= len(plan.shares)]
                )
            labels = Labels(t, x, value + errors.value, gradient + errors.gradient)
            errors = Labels(*(v[errors.gradient.isfinite().all(1)][:_SAMPLE] for v in errors))
            log.debug(
                "Pass %d: %d labels, %d lost, corrections %.2g of u and %.2g of ∇u. %s",
                j,
                len(t),
                self.lost,
                errors.value.abs().mean() / labels.value.abs().mean(),
                errors.gradient.norm(dim=1).mean() / labels.gradient.norm(dim=1).nanmean(),
                (x[:, 0].min(), x[:, 0].max()),
            )
            noise = errors
            frame = refitted(frame, errors, not plan.is_local)
            if self.problem.system.ending:
                self.ends = replace(self.ends, margin=float(errors.value.abs().mean()))
        self._labels = labels
        (t, data), held_out = split(lifted(frame, labels), len(labels.t) // 16 + 1)
        order = torch.randperm(len(t), generator=torch.Generator().manual_seed(j)).to(t.device)
        own = t[order], data.take(order)
        sloped = own[0][own[1].finite()], own[1].take(own[1].finite())
        units = self._units(frame, sloped, last)
        if noise and not frame.circles.indices:
            weights = units.weights[: x.shape[1]]
            slopes = (noise.gradient * weights).square().mean() / units.unit**2
            values = noise.value.var() / units.scale**2
            ratio = float(slopes / values / tuning.VALUE_WEIGHT / tuning.BAL)
            log.debug("Pass ratio %.2g", ratio)
            units = replace(units, unit=units.unit * max(ratio, 1) ** 0.5)
        if last:
            window = rescaled(replace(last, frame=frame), units.stretch, units.scale)
        else:
            window = Window(frame, plan.new_network(data.x.shape[1], 0), units.scale, units.stretch)
        window.support = support_of(frame, own, _SNAPSHOTS)
        return part_of(f"policy-{j}", window, units, own, held_out, lambda _: own, False)

    def _in_the_networks_units(self, labels: Labels) -> Labels:
        """What they add to ψ. The compression is linearised, or it would bias their mean."""
        t, x = labels[:2]
        fitted = self.bellman.fit(x, t)
        nudged = (a.lerp(b, _NUDGE) for a, b in zip(fitted, labels[2:], strict=True))
        pairs = zip(self.ends.rest(x, t, *fitted), self.ends.rest(x, t, *nudged), strict=True)
        value, gradient = ((b - a) / _NUDGE for a, b in pairs)
        share = (tuning.MOST_KNEES * (self.ends.knee or math.inf) / value.abs()).clamp(max=1)
        return Labels(t, x, share * value, share[:, None] * gradient)

    def _first_frame(self, labels: Labels) -> Frame:
        """It also decides on the compression."""
        frame, plan, problem = self.frame, self.plan, self.problem
        if plan.is_exact:
            return frame
        sample = problem.density.draw(256, seed=0).to(labels.x)
        nearest = torch.cdist(sample / self.motion.width, labels.x / self.motion.width).argmin(1)
        self.ends = ends_for(self.motion, labels.value[nearest], labels.value)
        if self.ends.knee or plan.is_guided:  # the regulator's quadratic is of no use then
            parts = {name: getattr(frame, name) for name in ("level", "momentum", "hessian")}
            frame = replace(
                frame,
                **{
                    k: Piecewise.constant(0 * v.coefficients[0, 0], 0.0, frame.end)
                    for k, v in parts.items()
                },
            )  # type: ignore[arg-type]
        order = torch.randperm(len(labels.x), generator=torch.Generator().manual_seed(0))
        x = labels.x[order.to(sample.device)]
        features = (
            None
            if plan.is_local or problem.periodic or tuning.NOF
            else features_for(self.motion, x)
        )
        log.debug("Knee %s, and %d features.", self.ends.knee, features.features if features else 0)
        if plan.is_guided:
            frame = replace(frame, onset=problem.T / tuning.GUIDED_ONSET)
        self.frame = around(frame, x, features)
        return self.frame

    def _units(self, frame: Frame, labels: Any, last: Window | None) -> Units:
        units = units_in(self.plan, frame, labels, last, tuning.FLOOR, tuning.SHARP)
        if self.plan.is_local:  # terms start smooth, but wavy labels need what a dense network gets
            stretch = choose_units(frame, [labels], True, True, 1.0).stretch
            assert stretch is not None and units.stretch is not None
            factor = float(stretch.diagonal().mean())
            return replace(units, stretch=factor * units.stretch, scale=units.scale / factor)
        if self.problem.jumps:  # a path's derivative misses them, so the values must lead
            return replace(units, unit=tuning.JUMP_UNIT * units.unit)
        return units

    def _levelled(self, window: Window) -> Window:
        if self.plan.is_exact:
            return window
        t, x, value, _ = (v[:_SAMPLE] for v in self._labels)
        errors = value - Field([window])(x, t)[0]
        is_held = torch.arange(len(t), device=t.device) >= 0.9 * len(t)
        return replace(window, frame=levelled(window.frame, t, errors, is_held, _LEVEL_TERMS))

    def _answer(self, window: Window) -> NoisyAnswer:
        ends = None if self.ends == Ends() else self.ends
        return NoisyAnswer([window], self.plan.network.kinks > 0, ends, policy=self.policy)

    def _improve(self, window: Window, share: float, seed: int) -> None:
        """The law for this ψ. A policy is fitted to the best controls at the last labels."""
        plan, old = self.plan, self.bellman
        fit = self._answer(window).bellman(self.motion).fit
        self.bellman = bellman = replace(old, fit=fit, ends=self.ends)
        if not old.policy:
            return
        generator, unit = torch.Generator().manual_seed(seed), old.constraints.unit
        rows = (self._labels.t > 0).nonzero()[:, 0]
        count = round(min(plan.N, tuning.POLICY_POINTS) * (1 + 8 * share))
        rows = rows[torch.randperm(len(rows), generator=generator)[:count].to(rows.device)]
        x, t = self._labels.x[rows], self._labels.t[rows]
        objective = bellman.objective(x, t, generator, tuning.DECIDING_SIBLINGS)
        _, controls, weights = minimisers(objective, old.constraints, x, t, old.control(x, t), 2)
        x, t, controls, weights = (v[controls.isfinite().all(1)] for v in (x, t, controls, weights))
        training = plan.policy_training
        training = replace(training, iterations=math.ceil(share * training.iterations))
        if self.policy is None:
            network = plan.policy.random(len(window.frame.whiten(t[:1])[0]) + 1, seed)
            network.weights["last"] = torch.zeros(1, plan.policy.width, len(unit))
            network = network.to(plan.device, plan.dtype)
            self.policy = PolicyNetwork(network, window.frame, controls.median(0).values, unit)
        else:
            training = replace(training, lr=tuning.WARM_RATE * training.lr)
        targets = (controls - self.policy.centre) / unit
        data = Vectors(
            self.policy.inputs(x, t), targets, weights[:, None] + 0 * targets, 0 * targets
        )
        fit_vectors(self.policy.network, data, training, seed)
        self.bellman = replace(bellman, policy=self.policy)

    def finish(self) -> Check:
        window = self._levelled(self.stepper.windows[0])
        self._improve(window, self.plan.shares[-1], stream(self.plan.seed, "policy"))
        fit = Fit(
            problem=self.problem,
            field=self._answer(window),
            kind="viscosity",
            losses=self.stepper.losses,
            M=round(self.problem.T / self.motion.h),
            integration_error=0.0,
            lost=self.lost,
            directions=self.problem.dim,
        )
        return NoisyCheck(fit)
