"""When a small network with Gauss–Newton steps beats the usual one, and its sizes.

It needs smooth labels in one window, and a u that varies in few directions. On the terms of a local
network it lost to SOAP.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.words import counted, first_true, short
from hjdc.fitting import Newton, Training
from hjdc.ode import length
from hjdc.solving.method import Restart
from hjdc.solving.plan import Plan
from hjdc.solving.survey import Survey


class Sizes(NamedTuple):
    """For so few weights, depth beats width."""

    width: int
    depth: int
    steps: int
    error: float  # that they usually leave
    sharpening: float  # of its inputs: with few weights, it cannot make up for too smooth a start
    rate: float  # of train.lr: with very sharp inputs, more would scramble the first layer


# By the number of directions in which u varies.
SIZES = (
    Sizes(width=14, depth=6, steps=350, error=1e-5, sharpening=4.0, rate=0.25),
    Sizes(width=12, depth=6, steps=350, error=1.5e-5, sharpening=2.5, rate=1.0),
    Sizes(width=15, depth=6, steps=430, error=1e-4, sharpening=2.5, rate=1.0),
)
FAILURE = 2e-4  # with more left, the usual network wins
EFFORT_ON_WIDTH = 0.11  # a power: a step's cost grows with the sixth power of the width
FIRST_STEPS, FIRST_BATCH = 600, 256  # of SOAP: more gain nothing, as Gauss–Newton soon passes them
ROWS_PER_WEIGHT, MOST_WEIGHTS = 2, 5000  # a step then takes seconds
MARGIN = 0.4  # of the wanted error, for the held-out one
TIGHTENING = 0.1  # of integrator.tolerance


def sizes_for(directions: int) -> Sizes:
    return SIZES[min(directions, len(SIZES)) - 1]


def may_be_small(survey: Survey, plain: Plan, is_smooth: bool) -> bool:
    """Whether nothing but the number of directions could rule it out."""
    settings = survey.settings
    network, train = settings.network, settings.train
    found = {
        "a caustic or a kink": not is_smooth,
        "a quadratic u, which needs no network": plain.is_exact,
        "more than one window": plain.windows > 1,
        "a local network": plain.is_local,
        "network.kinks": plain.network.kinks,
        "network.quadratic=false": not plain.quadratic,
    }
    other = settings.needs_a_cloud(but_newton_steps=True)
    obstacle = first_true(found) or other
    if train.newton_steps:
        if obstacle:
            raise InputError(f"train.newton_steps: cannot be used with {obstacle}. Leave it out.")
        return True
    is_open = (network.depth, network.width, train.iterations, train.newton_steps) == (None,) * 4
    is_usual = train.optimizer == "soap" and network.activation == "sin" and train.effort >= 1
    wants_digits = max(settings.tolerance or 0, train.tolerance) <= FAILURE
    return is_open and is_usual and wants_digits and not (obstacle or survey.problem.switches)


def small_changes(survey: Survey, plain: Plan, k: int) -> tuple[dict[str, Any], float] | None:
    """For k directions: the fields of the plan that change, and the factor on the usual width.

    None if the `plain` plan is the better one.
    """
    settings, train, tolerance = survey.settings, survey.settings.train, survey.settings.tolerance
    usual = sizes_for(k)
    growth = (train.effort * max(usual.error / (tolerance or 1), 1)) ** EFFORT_ON_WIDTH
    width = settings.network.width or round(usual.width * growth)
    shape = replace(plain.network, width=width, depth=settings.network.depth or usual.depth)
    weights = shape.size(k + len(survey.problem.periodic) + 1)
    # In three directions it only draws level with the usual network, until more digits are asked.
    pays = k < len(SIZES) or (k == len(SIZES) and (tolerance or 1) < usual.error)
    if not train.newton_steps and not (pays and weights <= MOST_WEIGHTS):
        return None
    if weights > MOST_WEIGHTS:
        raise InputError(
            f"train.newton_steps: needs a network of at most {MOST_WEIGHTS} weights, but this one "
            f"has {weights}. Lower network.width or network.depth."
        )
    first = FIRST_STEPS if train.iterations is None else train.iterations
    newton = Newton(
        steps=train.newton_steps or math.ceil(usual.steps * growth**2),
        rows=ROWS_PER_WEIGHT * weights,
        goal=MARGIN * (tolerance or usual.error / train.effort),
        is_a_trial=not train.newton_steps,
    )
    start = replace(plain.training, iterations=first, batch=train.batch or FIRST_BATCH)
    training = replace(start, lr=usual.rate * train.lr, compiles=False, newton=newton)
    lines = plain.lines | {
        "network": f"small, as u varies in {counted(k, 'direction')}; {weights} weights",
        "training": (
            f"{first} steps of {train.optimizer}, and then up to {newton.steps} of "
            f"Gauss–Newton on {newton.rows} points"
        ),
    }
    rounds = replace(plain.rounds, most=1)
    changes = {"network": shape, "training": training, "rounds": rounds, "lines": lines}
    return changes | {"dtype": torch.float64}, growth


def require_digits(training: Training, fitted: Tensor, p: Tensor) -> None:
    """Of ∇ψ at held-out labels, unless the user has asked for a small network."""
    error = float(length(fitted - p).mean() / (length(p).mean() + 1e-300))
    if training.newton and training.newton.is_a_trial and not error <= FAILURE:
        reason = f"A small network leaves an error of {short(error)}."
        raise Restart(f"{reason} Starting anew with a larger one.", {"train": {"newton_steps": 0}})
