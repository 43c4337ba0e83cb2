"""All that is needed to open what earlier releases saved: solutions, and the configs of runs."""

import math
from contextlib import suppress
from itertools import product
from typing import Any

from hjdc.analysis import probe_points
from hjdc.base import presets
from hjdc.functions import differing
from hjdc.problem import Problem, problem_from_spec, sets_from_spec
from hjdc.solution.signature import Signature

_SINCE_2 = ("circles", "onset", "stationary")  # a frame of version 1 gets their defaults
# What each key that a config may lack then was.
_BEFORE_THEY_WERE_KEYS = {
    "tolerance": None,
    "method": None,
    "network": {"local": False, "action": False},
    "evaluate": {"risk": 1e-3, "confidence": 0.999},
}


def as_written(layout: dict[str, Any], version: int) -> dict[str, Any]:
    """The layout of what has been read, as that version wrote it."""
    if version == 1:
        with suppress(LookupError, TypeError):  # then the digests differ
            for window, name in product(layout["windows"], _SINCE_2):
                del window["frame"][name]
    return layout


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """With all the keys of the present version."""
    field = content["field"] if content["version"] >= 4 else _method_by_its_marks(content)
    content = content | {"field": {"lookahead": 0.0} | field}
    return {"transform": {"floor": None}} | content if "reach" in content else content


def _method_by_its_marks(content: dict[str, Any]) -> dict[str, Any]:
    """Files before version 4 do not name their reference."""
    window = content["windows"][0]
    if "reach" in content:
        return {"reference": "rollouts", "has_kinks": True, "step": content["reach"]["step"]}
    if window.frame.onset is not None:
        return {"reference": "optimisation", "has_kinks": "kinks" in window.network.weights}
    return {"reference": "shooting", "has_kinks": content["kind"] == "viscosity"}


def difference_without_signature(
    content: dict[str, Any], horizon: float, problem: Problem
) -> str | None:
    """What tells the problem from the one solved, by the formulas or the horizon alone."""
    if content["problem"]:
        return Signature.of(problem_from_spec(content["problem"])).difference(problem)
    if not math.isclose(problem.T, horizon):
        return "T"
    if problem.sets and (spec := content["reach"]["sets"]):
        x, _, time = probe_points(problem)
        now, then = (sets.clamped(None, x, time) for sets in (problem.sets, sets_from_spec(spec)))
        return "target or obstacle" if differing(now.detach(), then).any() else None
    return None


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    config = presets.merge(_BEFORE_THEY_WERE_KEYS, config)
    train = dict(config.get("train") or {})
    if train.pop("newton_steps", None):  # its sizes were those of a network that needed them
        config["network"] |= {"action": None, "depth": None, "width": None}
        config, train = config | {"N": None, "M": None}, train | {"iterations": None}
    return config | {"train": train}
