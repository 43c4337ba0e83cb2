"""The check that ends every solve, and its verdict in words."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdc.evaluation import safety
from hjdc.evaluation.scorer import Scorer
from hjdc.evaluation.scores import MUCH_UNCHECKED, Table, errors_in_time, headline

LARGE_ERROR = 1e-2
# A dense network resolves about this many directions to three digits; with more, it says so here.
_MANY_DIRECTIONS, _DISAPPOINTING = 12, 3e-3
_NEAR_CAUSTIC = 0.8  # of its time
_OTHER_WAYS = "the policy takes a way that other paths beat. Try network.kinks=24, which explores."
_VISCOSITY = "solution=viscosity"


@dataclass(frozen=True)
class Scoring:
    """How many test points there are, and what is measured besides the headline."""

    particles: int = 1024
    times: list[float] = field(default_factory=list)
    with_residual: bool = False
    risk: float = 1e-3  # of a reach problem's certificate
    confidence: float = 0.999


@dataclass
class Check:
    scorer: Scorer
    errors: Table
    metrics: dict[str, Any]
    verdict: str
    warnings: list[str]

    @property
    def error(self) -> float:
        """The gradient error; infinite if none could be measured."""
        error = self.metrics["gradient_error"]
        return math.inf if error is None else float(error)


def check(scorer: Scorer, scoring: Scoring) -> Check:
    errors = errors_in_time(scorer, scoring.particles, scoring.times, scoring.with_residual)
    metrics = headline(scorer, errors, scoring.times)
    if reference := scorer.reference:
        asked = (scoring.particles, scoring.risk, scoring.confidence)
        metrics |= safety.measure(scorer, reference, *asked)
        return Check(scorer, errors, metrics, safety.verdict(metrics), safety.doubts(metrics))
    found = (doubt(scorer, errors, metrics) for doubt in (_inaccurate, _unchecked, _beaten, _rough))
    return Check(
        scorer, errors, metrics, _verdict(scorer, errors, metrics), [w for w in found if w]
    )


def _short(number: float) -> str:
    return f"{number:.1e}".replace("e-0", "e-").replace("e+0", "e")


def _digits(error: float) -> str:
    digits = math.floor(-math.log10(max(error, 1e-15)))
    count = f"{digits} digit{'s' * (digits > 1)}" if digits > 0 else "no digit"
    return f"{count} ({_short(error)})"


def _worst(errors: Table) -> tuple[float, float]:
    """The time of the largest gradient error, and that error."""
    # Where ∇u is nearly zero, its relative error says nothing.
    sizes = errors["mean_gradient"]
    relative = errors["gradient_error"] * np.minimum(1, 5 * sizes / (np.nanmean(sizes) or 1))
    row = np.nanargmax(relative)
    return float(errors["t"][row]), float(errors["gradient_error"][row])


def _is_bad_only_near(caustic: float | None, errors: Table) -> bool:
    time, error = _worst(errors)
    is_near = bool(caustic and time > _NEAR_CAUSTIC * caustic)
    return is_near and error > 3 * float(np.nanmedian(errors["gradient_error"]))


def _verdict(scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> str:
    gradient, value, until = metrics["gradient_error"], metrics["value_error"], scorer.blind_from
    if gradient is None:
        return "Verdict: no point could be checked, so no digit is known to be right."
    where = "in the region" if scorer.problem.region else "where the particles from rho0 go"
    when, infinite_horizon = (
        f"for t from 0 to {until or scorer.problem.T:.4g}",
        scorer.problem.infinite_horizon,
    )
    if (earliest := scorer.fit.earliest) is not None:
        where += f" from t={earliest:.3g} on," * bool(earliest) + " and along the paths from it"
    text = (
        f"Verdict: on average ∇u is right to {_digits(gradient)} and u to {_digits(value)}, "
        f"{where}, {'at any time' if infinite_horizon else when}."
    )
    if (worst := _worst(errors))[1] > 3 * gradient and not infinite_horizon:
        text += f" The gradient error is largest at t={worst[0]:.3g}: {_short(worst[1])}."
    if share := metrics["unchecked"]:
        amount = f"{share:.0%}" if share >= 0.01 else "under 1%"
        until_T = "" if infinite_horizon else " up to T"
        text += f" Of the points wanted{until_T}, {amount} could not be checked."
    if scorer.solution.kind == "mean" and scorer.fit.corners.opens_fan:
        text += " It does not hold in the gap that the kink of g opens."
    return text + " Nothing is known elsewhere."


def _inaccurate(scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> str | None:
    fit, gradient, value = scorer.fit, metrics["gradient_error"], metrics["value_error"]
    is_wide = fit.directions > _MANY_DIRECTIONS and scorer.field.terms == 1
    if gradient is None:
        return None
    when, limit = "", _DISAPPOINTING if is_wide else LARGE_ERROR
    if max(gradient, value) <= limit:  # a control problem is wanted most at the final time
        gradient, value = (
            metrics.get(f"final_{name}_error") or 0 for name in ("gradient", "value")
        )
        when = " in the region" if scorer.problem.infinite_horizon else " at the final time"
        if max(gradient, value) <= 2 * LARGE_ERROR:
            return None
    is_mean, more = scorer.solution.kind == "mean", "Set a tolerance, or a larger train.effort."
    if scorer.solution.info["settings"]["train"]["optimizer"] == "adam":  # as in recipe=paper
        more = "Use recipe=fast, or raise train.iterations or train.lr."
    if is_mean and fit.corners.cause:
        cause = f"{fit.corners.cause}. Use {_VISCOSITY}."
    elif is_mean and metrics["beaten"] and fit.cloud is None:
        cause = f"ψ follows characteristics that other paths beat. Use {_VISCOSITY}."
    elif fit.integration_error > gradient / 2:
        cause = "the integrator is too coarse. Raise M or integrator.substeps."
    elif scorer.field.may_have_kinks(scorer.solution.kind) and value < gradient / 5:
        cause = f"∇u jumps at the kinks of u, which a fit rounds off. {more}"
    elif is_mean and _is_bad_only_near(fit.caustic_time, errors):
        cause = f"∇u steepens without bound towards the caustic. Earlier times are better. {more}"
    elif is_wide:
        cause = (
            f"u varies in {fit.directions} directions, more than a network resolves well. {more}"
        )
    elif metrics["beaten"] > LARGE_ERROR and scorer.field.is_played:
        cause = _OTHER_WAYS
    elif fit.cloud is None and fit.lost and not scorer.field.is_played:
        cause = "paths were lost within a window. Try more partition.windows."
    else:
        cause = f"the network has had too little training for this u. {more}"
    return (
        f"The gradient error is {_short(gradient)} and the value error {_short(value)}{when}, "
        f"probably since {cause} solution.refine corrects single points."
    )


def _unchecked(scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> str | None:
    if (share := metrics["unchecked"]) <= MUCH_UNCHECKED:
        return None
    if (caustic := scorer.blind_from) is not None:
        cause = (
            f"Characteristics cross from t={caustic:.4g}. After that ∇ψ is a mean over sheets, and "
            "ψ only its potential, which is offset from u even where one characteristic arrives. "
            f"For u itself use {_VISCOSITY}, or a shorter T."
        )
    elif scorer.solution.kind == "mean" and (scorer.fit.corners.cause or metrics["beaten"]):
        cause = f"{scorer.fit.corners.cause or 'Other paths have less action'}. Use {_VISCOSITY}."
    elif scorer.field.is_played and metrics["beaten"] > LARGE_ERROR:
        cause = f"There {_OTHER_WAYS}"
    elif scorer.field.is_played:
        cause = (
            "From there the closed loop blows up, does not settle or could not be optimised. Try a "
            "larger train.effort, a smaller region, wider limits or a discount."
        )
    else:
        cause = (
            "No characteristic was found or followed there, as when paths chatter, blow up or part "
            "quickly. Try a larger train.effort, a shorter T or a smaller region."
        )
    return (
        f"{share:.0%} of the wanted points could not be checked, and the error there may be much "
        f"larger. {cause}"
    )


def _beaten(scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> str | None:
    if scorer.solution.kind != "mean" or not metrics["beaten"]:
        return None
    return (
        f"At about {max(metrics['beaten'], 0.01):.0%} of the wanted points, a path from elsewhere "
        "beats the characteristic that ψ follows, so ψ is not the optimal value there. Use "
        f"{_VISCOSITY}."
    )


def _rough(scorer: Scorer, errors: Table, metrics: dict[str, Any]) -> str | None:
    is_straight = scorer.problem.form.homogeneous and scorer.problem.form.autonomous
    if is_straight or scorer.closed_form or scorer.fit.cloud or not scorer.problem.switches:
        return None
    return (
        "∂H/∂p jumps, so shooting often fails, and a search for the least action stands in for "
        "the true answer. It is rough too: part of the reported error may be its own."
    )
