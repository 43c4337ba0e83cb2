"""The passes of policy iteration with noise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import torch

from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.checking import Check, Fit
from hjdc.fitting import Vectors, fit_vectors
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer
from hjdc.methods.policy_iteration.noise.check import NoisyCheck
from hjdc.methods.policy_iteration.noise.frames import (
    around,
    ends_for,
    features_for,
)
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.labels import Labeller, Labels
from hjdc.methods.policy_iteration.noise.plan import NoisyPlan, plan_with_noise
from hjdc.methods.policy_iteration.noise.regression import Regression
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends
from hjdc.methods.policy_iteration.noise.sampling.policy import PolicyNetwork, minimisers
from hjdc.methods.policy_iteration.noise.start import first_law, flat_frame
from hjdc.model import Frame, Window
from hjdc.solving import (
    Cost,
    Group,
    Method,
    Part,
    Stepper,
    Survey,
    training_seconds,
)

_EVALUATION_SECONDS, _POLICY_STEP_SECONDS = 1e-6, 1e-3


class NoisyPolicyIteration(Method):
    plan: NoisyPlan

    def __init__(self, plan: NoisyPlan, bellman: Bellman, frame: Frame, ranks: Ranks) -> None:
        self.plan, self.bellman, self.frame, self.ranks = plan, bellman, frame, ranks
        self.motion, self.problem = bellman.motion, bellman.motion.problem
        options = (plan.shares, tuning.VALUE_WEIGHT, tuning.WARM_RATE, 0)
        self.stepper = Stepper(plan, *options, first_steps=1, fits_mean=True)
        self.steps = self.stepper.steps
        self.lost = 0
        self.policy: PolicyNetwork | None = None
        self.regression: Regression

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
            last = self.regression.levelled(last)
            self._improve(last, plan.shares[j - 1], seed)
        labeller = Labeller(self.bellman, self.frame.onset or self.problem.T)
        if not last and plan.is_guided:
            labels = labeller.guided(Guide(self.motion), min(plan.N, tuning.GUIDED_STARTS), seed)
        else:
            labels, self.lost = labeller(plan.paths(plan.shares[j]), seed, self.ranks)
        if not last:
            self.frame, ends = self._frame_and_ends(labels)
            self.regression = Regression(plan, self.motion, self.frame, ends)
        return self.regression.part(j, labels, last, self.bellman)

    def _frame_and_ends(self, labels: Labels) -> tuple[Frame, Ends]:
        """From the first labels."""
        frame, plan, problem, width = self.frame, self.plan, self.problem, self.motion.width
        if plan.is_exact:
            return frame, Ends()
        sample = problem.density.draw(256, seed=0).to(width)
        nearest = torch.cdist(sample / width, labels.x / width).argmin(1)
        ends = ends_for(self.motion, labels.value[nearest], labels.value)
        if ends.knee or plan.is_guided:  # the regulator's quadratic is of no use then
            frame = flat_frame(self.motion)
        if plan.is_guided:
            frame = replace(frame, onset=min(frame.onset or 0, problem.T / tuning.GUIDED_ONSET))
        order = torch.randperm(len(labels.x), generator=torch.Generator().manual_seed(0))
        x = labels.x[order.to(width.device)]
        features = None if plan.is_local or problem.periodic else features_for(self.motion, x)
        return around(frame, x, features), ends

    def _answer(self, window: Window) -> NoisyAnswer:
        ends = None if self.regression.ends == Ends() else self.regression.ends
        return NoisyAnswer([window], self.plan.network.kinks > 0, ends, policy=self.policy)

    def _improve(self, window: Window, share: float, seed: int) -> None:
        """The law for this ψ. A policy is fitted to the best controls at the last labels."""
        plan, old = self.plan, self.bellman
        fit = self._answer(window).bellman(self.motion).fit
        self.bellman = bellman = replace(old, fit=fit, ends=self.regression.ends)
        if not old.policy:
            return
        generator, unit = torch.Generator().manual_seed(seed), old.constraints.unit
        rows = (self.regression.labels.t > 0).nonzero()[:, 0]
        count = round(min(plan.N, tuning.POLICY_POINTS) * (1 + 8 * share))
        rows = rows[torch.randperm(len(rows), generator=generator)[:count].to(rows.device)]
        x, t = self.regression.labels.x[rows], self.regression.labels.t[rows]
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
        window = self.regression.levelled(self.stepper.windows[0])
        if self.problem.system.free_time and not self.problem.system.ending:
            self.regression.choose_margin(window)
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
