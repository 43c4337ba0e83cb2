"""What is measured of a reach problem: its signs, its certificate, and a verdict on those."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from hjdc import progress
from hjdc.evaluation.scorer import Scorer
from hjdc.evaluation.scores import MUCH_UNCHECKED
from hjdc.pointwise.certificate import certify
from hjdc.pointwise.deviations import RolloutReference
from hjdc.streams import stream

_SIGNS = 4  # times the test points: a share of wrong signs of 0.1% then shows
# The filter's level lies inside the certified one by this quantile of the error near it, and by
# this share of u's spread for the time between two of its calls.
_FILTER_QUANTILE, _FILTER_SPREAD = 0.99, 0.03
_MANY_SIGNS, _LARGE_ERROR, _MUCH_LOST = 0.01, 0.05, 0.1


def measure(
    scorer: Scorer, reference: RolloutReference, n: int, risk: float, confidence: float
) -> dict[str, Any]:
    """At the final time, against plays of the policy from fresh points of the region."""
    simulator, T, sign = reference.simulator, scorer.problem.T, reference.simulator.game.sets.sign
    x = scorer.points(scorer.fewer(_SIGNS * n), T)
    t, value = torch.full_like(x[:, 0], T), scorer.fitted(x, T)[0]

    def outcomes(size: int, finer: int) -> Tensor:
        def play(rows: slice) -> tuple[Tensor]:
            return (simulator.outcomes(reference.play(x[rows], t[rows], finer * steps))[0],)

        return simulator.in_pieces(play, size, finer * steps)[0]

    steps = reference.steps(t)
    outcome, finer = outcomes(len(x), 1), outcomes(scorer.fewer(min(n, 256)), 2)
    with progress.stage("certifying"):
        certificate = certify(reference, risk, confidence, stream(0, "certificate"))
    near = (value - outcome).abs()[value.abs().argsort()[: len(x) // 5 + 1]].nan_to_num(0, 0, 0)
    margin = float(near.quantile(_FILTER_QUANTILE)) + _FILTER_SPREAD * reference.scale
    level = certificate.level if certificate.volume else None  # JSON has no infinity
    is_right = outcome.isfinite() & ((value <= 0) == (outcome <= 0))
    step_error = (finer - outcome[: len(finer)]).abs().nanmean() / finer.abs().nanmean()
    return {
        "goal": simulator.game.sets.goal,
        "volume": 1 - certificate.whole if sign > 0 else certificate.whole,
        "wrong_signs": float((~is_right).double().mean()),
        "certificate": asdict(certificate) | {"level": level},
        "filter_level": (level or 0.0) + sign * margin,
        "step": reference.step,
        "integration_error": float(step_error.nan_to_num(0, 0, 0)),
    }


def verdict(metrics: dict[str, Any]) -> str:
    own, avoids = metrics["certificate"], metrics["goal"] == "avoid"
    text = (
        f"Verdict: the target can be {'avoided' if avoids else 'reached'} from {own['whole']:.1%} "
        f"of the region. Plays contradict the sign of ψ at {metrics['wrong_signs']:.2%} of it. "
    )
    if own["level"] is None:
        return text + f"No set could be certified at a risk of {own['risk']:g}."
    return text + (
        f"Certified: from ψ {'>' if avoids else '≤'} {own['level']:.3g}, which is "
        f"{own['volume']:.1%} of the region, at most {100 * own['risk']:g}% of the starts lose "
        f"against the worst disturbance found, with {100 * own['confidence']:g}% confidence."
    )


def doubts(metrics: dict[str, Any]) -> list[str]:
    error, (kept, won) = (
        metrics["value_error"],
        map(metrics["certificate"].get, ("volume", "whole")),
    )
    more = "Try a larger train.effort, or a smaller region."
    if metrics["integration_error"] > (metrics["final_value_error"] or math.inf):
        more = "The steps of a play are too long: try a larger M."
    found = []
    if (error or 0) > _LARGE_ERROR or metrics["wrong_signs"] > _MANY_SIGNS:
        found.append(
            f"The value error is {error or math.inf:.1e}, and {metrics['wrong_signs']:.1%} of the "
            f"signs are wrong. Rely only on the certified set. {more}"
        )
    elif kept < (1 - _MUCH_LOST) * won - 0.02:
        found.append(f"Only {kept / won:.0%} of the set could be certified. {more}")
    if metrics["beaten"] > MUCH_UNCHECKED:
        found.append(
            f"At {metrics['beaten']:.0%} of the points a side does better by leaving the policy, "
            f"so the true set may differ by more than plays of the policy show. {more}"
        )
    if metrics["unchecked"] > MUCH_UNCHECKED:
        found.append(
            f"{metrics['unchecked']:.0%} of the wanted points could not be checked, since plays "
            f"blow up there or both sides can beat the policy. {more}"
        )
    if not metrics["volume"]:
        found.append(
            "ψ is positive at every test point: the set is empty, or a tiny part of the region."
        )
    return found
