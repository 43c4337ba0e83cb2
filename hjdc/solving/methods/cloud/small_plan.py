"""When a small network with Gauss–Newton steps suits a cloud, and its sizes."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from hjdc.analysis import Prepared, active_axes, tolerating_refusal, uncoupled
from hjdc.errors import InputError
from hjdc.fitting import NewtonTraining
from hjdc.solving.methods.cloud import tuning
from hjdc.solving.methods.cloud.pilot import Pilot, choose_substeps
from hjdc.solving.methods.cloud.plan import CloudPlan, describe_particles
from hjdc.solving.survey import Survey
from hjdc.words import counted


@dataclass(frozen=True)
class SmallPlan(CloudPlan):
    """One window, which is a sum of `terms`. Each is a network that sees only these axes (d, k)."""

    saved_as: ClassVar[str] = "SmallPlan"
    training: NewtonTraining
    terms: tuple[Tensor, ...] = field(repr=False)
    is_asked_for: bool = field(repr=False)  # and so no larger network is to take its place

    def chosen(self) -> dict[str, Any]:
        values = super().chosen()
        values["train"]["newton_steps"] = self.training.newton_steps
        return values | {"dtype": "float64"}


def _obstacle(survey: Survey, pilot: Pilot, plain: CloudPlan) -> str | None:
    """What rules out Gauss–Newton steps."""
    settings = survey.settings.without_newton_steps()
    found = {
        "a caustic or a kink": pilot.caustic_time is not None or pilot.corners.cause,
        "a quadratic u, which needs no network": pilot.linear,
        "more than one window": plain.windows > 1,
        "a local network": plain.is_local,
        "network.kinks": plain.network.kinks,
        "network.quadratic=false": not plain.quadratic,
    }
    return next((what for what, is_so in found.items() if is_so), settings.needs_a_cloud())


def _is_left_open(survey: Survey) -> bool:
    """Whether the settings leave the network's size and its training to the plan."""
    network, train = survey.settings.network, survey.settings.train
    sizes = (network.depth, network.width, train.iterations, train.newton_steps)
    is_usual = train.optimizer == "soap" and network.activation == "sin" and train.effort >= 1
    wants_digits = max(survey.settings.tolerance or 0, train.tolerance) <= tuning.SMALL_FAILURE
    return is_usual and wants_digits and sizes == (None,) * 4 and not survey.problem.switches


def _terms(problem: Prepared, pilot: Pilot) -> tuple[Tensor, ...]:
    axes = active_axes(problem, pilot.sample.states.take(slice(None, None, 4)))
    if axes.shape[1] <= tuning.MOST_SMALL_TERMS:
        with tolerating_refusal("u was not tested for being a sum"):
            return uncoupled(problem, axes)
    return (axes,)


def plan_small(survey: Survey, pilot: Pilot, plain: CloudPlan) -> SmallPlan | None:
    """None if the `plain` plan is the better one."""
    problem, settings, train = survey.problem, survey.settings, survey.settings.train
    obstacle, is_asked_for = _obstacle(survey, pilot, plain), bool(train.newton_steps)
    if is_asked_for and obstacle:
        raise InputError(f"train.newton_steps: cannot be used with {obstacle}. Leave it out.")
    if not is_asked_for and (obstacle or not _is_left_open(survey)):
        return None
    terms, tolerance = _terms(problem, pilot), settings.tolerance
    k = terms[0].shape[1]
    width, depth, steps, usual_error = tuning.SMALL_SIZES[min(k, len(tuning.SMALL_SIZES)) - 1]
    # In three directions they only draw level with the usual network, until more digits are asked.
    pays = k < len(tuning.SMALL_SIZES) or (tolerance or 1) < usual_error
    if not is_asked_for and not (pays and k <= len(tuning.SMALL_SIZES)):
        return None

    growth = (train.effort * max(usual_error / (tolerance or 1), 1)) ** tuning.EFFORT_ON_SMALL
    shape = replace(
        plain.network,
        width=settings.network.width or round(width * growth),
        depth=settings.network.depth or depth,
    )
    weights = shape.size(k + len(problem.periodic) + 1)
    if weights > tuning.MOST_WEIGHTS:
        if not is_asked_for:
            return None
        raise InputError(
            f"train.newton_steps: needs a network of at most {tuning.MOST_WEIGHTS} weights, but "
            f"this one has {weights}. Lower network.width or network.depth."
        )
    first = tuning.SMALL_START if train.iterations is None else train.iterations
    training = NewtonTraining(
        **asdict(
            replace(plain.training, iterations=first, batch=train.batch or 256, compiles=False)
        ),
        newton_steps=train.newton_steps or math.ceil(steps * growth**2),
        rows=tuning.ROWS_PER_WEIGHT * weights,
        newton_goal=tuning.SMALL_MARGIN * (tolerance or usual_error / train.effort),
        hopeless=math.inf if is_asked_for else tuning.SMALL_HOPELESS,
    )

    M = settings.M or max(plain.M, math.ceil(tuning.SMALL_NODES * growth))
    N = settings.N or min(plain.N, tuning.SMALL_PARTICLES * 2 ** (k - 1))
    accuracy = tuning.SMALL_TIGHTENING * settings.integrator.tolerance
    substeps, error = choose_substeps(
        problem, pilot.sample, M, plain.integrator, settings.integrator.substeps, accuracy
    )
    what = f"small, as u varies in {counted(k, 'direction')}"
    if len(terms) > 1:
        what = f"a small one for each of the {len(terms)} directions along which u is a sum"
    lines = plain.lines | {
        "particles": describe_particles(N, M, plain.scheme, substeps, error),
        "network": f"{what}; {weights} weights in float64",
        "training": (
            f"{first} steps of {train.optimizer}, and then up to {training.newton_steps} of "
            f"Gauss–Newton on {training.rows} points"
        ),
    }
    kept = {part.name: getattr(plain, part.name) for part in fields(plain)}
    kept.update(N=N, M=M, substeps=substeps, integration_error=error, dtype=torch.float64)
    kept.update(network=shape, training=training, lines=lines)
    kept.update(rounds=replace(plain.rounds, most=1))
    return SmallPlan(**kept, terms=terms, is_asked_for=is_asked_for)
