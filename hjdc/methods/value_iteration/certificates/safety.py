"""Where the sign of u is the answer: how often ψ has it wrong, and which set can be certified."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import torch

from hjdc.base import progress
from hjdc.base.streams import stream
from hjdc.base.words import percent
from hjdc.checking import MORE_EFFORT, Check, Finding
from hjdc.methods.value_iteration.certificates.certificate import certify
from hjdc.methods.value_iteration.certificates.safety_filter import SafetyFilter
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.problem import Sets

_SIGNS = 4  # times the test points: a share of wrong signs of 0.1% then shows
# The filter's level lies inside the certified one by this quantile of the error near it, and by
# this share of u's spread for the time between two of its calls.
_FILTER_QUANTILE, _FILTER_SPREAD = 0.99, 0.03
_FILTER_SAFETY = 1.5  # it is also at least so many times the worst overshoot in a trial
_MANY_SIGNS, _MUCH_UNCERTIFIED = 0.01, 0.1  # shares: of wrong signs, and of the set


class Safety(Finding):
    """At the final time, against rollouts of the policy from fresh points of the region.

    The certificate takes the rollouts that its risk calls for, whatever the time limit.
    """

    metrics = ("goal", "volume", "wrong_signs", "filter_level", "filter_interventions", "step")

    def __init__(self, check: Check, reference: RolloutReference, sets: Sets) -> None:
        self.check, self.goal = check, sets.goal
        self.step = check.problem.system.sample_time or reference.step
        n, T = check.scoring.particles, check.problem.T
        x = check.points(check.fewer(_SIGNS * n), T)
        t = torch.full_like(x[:, 0], T)
        value = check.fitted(x, T)[0]
        outcome = reference.outcome(x, t, reference.steps(t))
        is_right = outcome.isfinite() & ((value <= 0) == (outcome <= 0))
        # The policy may just confirm ψ, so some points also get a search for better inputs.
        few = slice(check.fewer(n // _SIGNS))
        with check.limit.part(0.2):
            best = check.truths({T: x[few]})[T][0]
        is_refuted = is_right[few] & ((value[few] <= 0) != (best <= 0)) & best.isfinite()
        self.wrong_signs = min(float((~is_right).double().mean() + is_refuted.double().mean()), 1.0)

        with progress.stage("certifying"):
            asked = check.scoring.risk, check.scoring.confidence
            self.certificate = own = certify(reference, *asked, stream(0, "certificate"))
        self.volume = 1 - own.whole if sets.goal == "avoid" else own.whole

        self.filter_level = self.filter_interventions = None
        if own.volume and check.problem.system.controls and not sets.is_forward:
            near_zero = value.abs().argsort()[: len(x) // 5 + 1]
            errors = (value - outcome).abs()[near_zero].nan_to_num(0, 0, 0)
            margin = float(errors.quantile(_FILTER_QUANTILE)) + _FILTER_SPREAD * reference.scale
            self.filter_level = level = own.level + sets.sign * margin
            if len(inside := x[sets.sign * (value - level) > 0][: check.fewer(n)]):
                with progress.stage("trying the filter"):
                    needed = _FILTER_SAFETY * SafetyFilter(reference, level).overshoot(inside)
                self.filter_level = sets.sign * max(sets.sign * level, needed)
            self.filter_interventions = SafetyFilter(reference, self.filter_level).interventions(
                x[:n]
            )

    def numbers(self) -> dict[str, Any]:
        own = self.certificate
        level = own.level if own.volume else None  # JSON has no infinity
        return super().numbers() | {"certificate": asdict(own) | {"level": level}}

    def sentences(self) -> Iterator[str]:
        own, goal, sizes = self.certificate, self.goal, self.check.problem.system.input_sizes
        share, verb = f"{percent(own.whole)} of the region", "can be" if sizes["control"] else "is"
        is_disturbed = "disturbance" in sizes
        yield {
            "avoid": f"The target {verb} avoided from {share}.",
            "reach": f"The target {verb} reached from {share}.",
            "forward": f"From the target the state can get to {share}"
            f"{', if the disturbance helps' * is_disturbed}.",
        }[goal]
        yield f"Simulations contradict the sign of ψ in {percent(self.wrong_signs)} of the region."
        if not own.volume:
            yield f"No set could be certified at a risk of {percent(own.risk)}."
            return
        where = f"ψ {'>' if goal == 'avoid' else '≤'} {own.level:.3g}"
        failure = "starts lose" + " against the worst disturbance found" * is_disturbed
        failure = "points are out of reach" if goal == "forward" else failure
        yield f"The set where {where} is certified, and covers {percent(own.volume)} of the region."
        yield (
            f"With {100 * own.confidence:g}% confidence, at most {100 * own.risk:g}% of its "
            f"{failure}."
        )
        if sizes["control"]:
            yield f"That holds if the control is renewed every {self.step:.3g} in time."
        if (acts := self.filter_interventions) is not None:
            yield f"On safe paths with random inputs, the filter acts {percent(acts)} of the time."

    def warnings(self) -> Iterator[str]:
        own, more = self.certificate, MORE_EFFORT
        if self.check.fit.integration_error > (self.check.accuracy.final_value_error or math.inf):
            more = "The steps of a rollout are too long: try a larger M."
        if (wrong := self.wrong_signs) > _MANY_SIGNS:
            yield f"{percent(wrong)} of the signs are wrong. Rely only on the certified set. {more}"
        elif own.volume < (1 - _MUCH_UNCERTIFIED) * own.whole - 0.02:
            yield f"Only {percent(own.volume / own.whole)} of the set could be certified. {more}"
        if not self.volume:
            yield "ψ is positive at every test point: the set is empty, or tiny in the region."


def filter_level(info: dict[str, Any], sets: Sets) -> float:
    """From a solution's `info`. With no certified set no state is safe, so it is out of reach."""
    if info.get("certificate", {}).get("level") is None:
        return sets.sign * math.inf
    return float(info["filter_level"])
