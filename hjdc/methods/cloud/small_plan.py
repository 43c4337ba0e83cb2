"""The sizes of a cloud for small networks, and the directions that each of them sees."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from hjdc.analysis import Prepared, active_axes, tolerating_refusal, uncoupled
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.pilot import Pilot, choose_substeps
from hjdc.methods.cloud.plan import CloudPlan, describe_particles
from hjdc.solving import TIGHTENING, Survey, may_be_small, small_changes


@dataclass(frozen=True)
class SmallPlan(CloudPlan):
    """One window, which is a sum of `terms`. Each is a network that sees only these axes (d, k)."""

    terms: tuple[Tensor, ...] = field(repr=False)


def _terms(problem: Prepared, pilot: Pilot) -> tuple[Tensor, ...]:
    axes = active_axes(problem, pilot.sample.states.take(slice(None, None, 4)))
    if axes.shape[1] <= tuning.MOST_SMALL_TERMS:
        with tolerating_refusal("u was not tested for being a sum"):
            return uncoupled(problem, axes)
    return (axes,)


def plan_small(survey: Survey, pilot: Pilot, plain: CloudPlan) -> SmallPlan | None:
    """None if the `plain` plan is the better one."""
    problem, settings = survey.problem, survey.settings
    if not may_be_small(survey, plain, pilot.caustic_time is None and not pilot.corners.cause):
        return None
    terms = _terms(problem, pilot)
    k = terms[0].shape[1]
    if not (small := small_changes(survey, plain, k)):
        return None
    changes, growth = small
    M = settings.M or max(plain.M, math.ceil(tuning.SMALL_NODES * growth))
    N = settings.N or min(plain.N, tuning.SMALL_PARTICLES * 2 ** (k - 1))
    accuracy = TIGHTENING * settings.integrator.tolerance
    substeps, error = choose_substeps(
        problem, pilot.sample, M, plain.integrator, settings.integrator.substeps, accuracy
    )
    lines = changes["lines"]
    lines["particles"] = describe_particles(N, M, plain.scheme, substeps, error)
    if len(terms) > 1:
        lines["network"] = f"{len(terms)} small ones, as u is a sum along so many directions"
    changes |= {"N": N, "M": M, "substeps": substeps, "integration_error": error}
    return plain.extended(SmallPlan, **changes, terms=terms)
