"""Where the sign of u is the answer: how often ψ has it wrong, and which set can be certified."""

from dataclasses import asdict
from typing import Any

import torch

from hjdc import progress
from hjdc.evaluation.scorer import Scorer
from hjdc.pointwise import certify, overshoot
from hjdc.problem import Sets
from hjdc.streams import stream

_SIGNS = 4  # times the test points: a share of wrong signs of 0.1% then shows
# The filter's level lies inside the certified one by this quantile of the error near it, and by
# this share of u's spread for the time between two of its calls.
_FILTER_QUANTILE, _FILTER_SPREAD = 0.99, 0.03
_FILTER_SAFETY = 1.5  # it is also at least so many times the worst overshoot in a trial


def safety_metrics(
    scorer: Scorer, sets: Sets, n: int, risk: float, confidence: float
) -> dict[str, Any]:
    """At the final time, against rollouts of the policy from fresh points of the region."""
    reference, T = scorer.rollouts, scorer.problem.T
    x = scorer.points(scorer.fewer(_SIGNS * n), T)
    t = torch.full_like(x[:, 0], T)
    value = scorer.fitted(x, T)[0]
    outcome = reference.outcome(x, t, reference.steps(t))
    is_right = outcome.isfinite() & ((value <= 0) == (outcome <= 0))
    # The policy may just confirm ψ, so some points also get a search for better inputs.
    few = slice(scorer.fewer(n // _SIGNS))
    with scorer.in_time(0.2):
        best = scorer.truths({T: x[few]})[T][0]
    is_refuted = is_right[few] & ((value[few] <= 0) != (best <= 0)) & best.isfinite()
    near_zero = value.abs().argsort()[: len(x) // 5 + 1]
    errors = (value - outcome).abs()[near_zero].nan_to_num(0, 0, 0)
    margin = float(errors.quantile(_FILTER_QUANTILE)) + _FILTER_SPREAD * reference.scale
    with progress.stage("certifying"):
        certificate = certify(reference, risk, confidence, stream(0, "certificate"))
    level = certificate.level if certificate.volume else None  # JSON has no infinity
    can_filter = not sets.is_forward and scorer.problem.system.input_sizes["control"] > 0
    filter_level = None if level is None or not can_filter else level + sets.sign * margin
    if filter_level is not None and len(inside := x[sets.sign * (value - filter_level) > 0]):
        with progress.stage("trying the filter"):
            needed = _FILTER_SAFETY * overshoot(reference, inside[: scorer.fewer(n)], filter_level)
        filter_level = sets.sign * max(sets.sign * filter_level, needed)
    return {
        "goal": sets.goal,
        "volume": 1 - certificate.whole if sets.goal == "avoid" else certificate.whole,
        "wrong_signs": min(float((~is_right).double().mean() + is_refuted.double().mean()), 1.0),
        "certificate": asdict(certificate) | {"level": level},
        "filter_level": filter_level,
        "step": reference.step,
    }
