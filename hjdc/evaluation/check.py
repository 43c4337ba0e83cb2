"""The check that ends every solve."""

import math
from dataclasses import dataclass, field
from typing import Any

from hjdc.evaluation.arrival import arrival_metrics, has_arrival
from hjdc.evaluation.norms import Table
from hjdc.evaluation.path_verdict import PathVerdict
from hjdc.evaluation.safety import safety_metrics
from hjdc.evaluation.scorer import Scorer
from hjdc.evaluation.scores import errors_in_time, headline
from hjdc.evaluation.verdict import Verdict

_ARRIVAL_SHARE, _ARRIVAL_TIME = 8, 0.5  # one of so many test points; of the time for the check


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
        """The larger gradient error, before and past a caustic; infinite if neither is known."""
        errors = (self.metrics[name] for name in ("gradient_error", "mean_error"))
        return max((error for error in errors if error is not None), default=math.inf)

    @property
    def error_name(self) -> str:
        return "mean error" if self.error == self.metrics["mean_error"] else "gradient error"


def check(scorer: Scorer, scoring: Scoring) -> Check:
    """A certificate takes the rollouts that its risk calls for. The rest has a time limit."""
    with scorer.in_time():
        errors = errors_in_time(scorer, scoring.particles, scoring.times, scoring.with_residual)
    metrics = headline(scorer, errors, scoring.times)
    if sets := scorer.problem.sets:
        metrics |= safety_metrics(scorer, sets, scoring.particles, scoring.risk, scoring.confidence)
    if has_arrival(scorer):
        with scorer.in_time(_ARRIVAL_TIME):
            metrics |= arrival_metrics(
                scorer, scorer.fewer(scoring.particles // _ARRIVAL_SHARE + 4)
            )
    verdict = (PathVerdict if scorer.problem.general_control else Verdict)(scorer, errors, metrics)
    return Check(scorer, errors, metrics, verdict.text(), verdict.warnings())
