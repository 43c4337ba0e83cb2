"""Opening a saved solution."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hjdc.base.devices import chosen_device
from hjdc.base.errors import InputError
from hjdc.base.modes import own_modes
from hjdc.checking import Answer
from hjdc.methods import ANSWERS
from hjdc.problem import Problem, problem_from_spec
from hjdc.solution import storage
from hjdc.solution.migrations import difference_without_signature, upgraded
from hjdc.solution.reach import solution_of
from hjdc.solution.signature import Signature
from hjdc.solution.solution import Solution


def _fit_together(field: Answer, content: dict[str, Any]) -> bool:
    """Whether the windows span [0, T] as their arrays do, and give numbers."""
    end, problem = 0.0, content["problem"]
    for window in field.windows:
        frame, knots = window.frame, window.frame.mean.knots
        edges = zip((end, frame.start, frame.end), knots[[0, 0, -1]].tolist(), strict=True)
        if not all(math.isclose(*pair) for pair in edges):
            return False
        x, end = frame.mean(knots[:1]), frame.end
        if not (window.network(window.inputs(x, knots[:1])[None]).value * window.scale).isfinite():
            return False
    is_timed = isinstance(content["caustic_time"], float | int | None)
    has_its_horizon = problem is None or math.isclose(float(problem["T"]), field.horizon)
    return content["kind"] in ("mean", "viscosity") and is_timed and has_its_horizon


def _difference(content: dict[str, Any], field: Answer, problem: Problem) -> str | None:
    """What tells the problem from the one solved."""
    if problem.dim != len(field.frame.rest):
        return "dim"
    if signature := content.get("signature"):
        return Signature.difference(signature, problem)
    return difference_without_signature(content, field.horizon, problem)


@contextmanager
def _minding_damage(folder: object) -> Iterator[None]:
    try:
        yield
    except storage.DAMAGE as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None


@own_modes()
def load(
    folder: str | os.PathLike[str], problem: Problem | None = None, device: str = "cpu"
) -> Solution:
    """Open a saved solution or a run folder. Give `problem` if its code could not be saved."""
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem: needs an hjdc.Problem, but got {type(problem).__name__}.")
    content = storage.read(folder, chosen_device(str(device)))
    if problem and bool(problem.sets) != ("reach" in content):
        raise InputError(f"problem: only one of it and {folder} is a reach problem.")
    if "reach" in content and not (problem or content["reach"]["sets"]):
        raise InputError(
            f"{folder}: its value needs the target, which was a Python function that could not be "
            "saved. Give it again: hjdc.load(folder, problem=problem)."
        )
    with _minding_damage(folder):
        content = upgraded(content)
        own = problem or (content["problem"] and problem_from_spec(content["problem"]))
        field = ANSWERS[content["field"]["reference"]].restored(content, own)
        field.lessons, field.ranges = content.get("lessons"), content.get("ranges", ())
        is_whole = _fit_together(field, content)
    if not is_whole:
        raise InputError(f"{folder}: solution.json is damaged: it does not match the weights.")
    if problem and (part := _difference(content, field, problem)):
        raise InputError(
            f"problem: is not the one that {folder} solves, since its {part} differs. Give that "
            "one, or solve this one anew."
        )
    with _minding_damage(folder):
        solution = solution_of(field, own, *(content[k] for k in ("kind", "caustic_time", "info")))
    solution._signature = solution._signature or content.get("signature")
    return solution
