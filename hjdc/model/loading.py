"""Opening a saved solution."""

import math
import os
from typing import Any

from hjdc.analysis import probe_points
from hjdc.autodiff import differing
from hjdc.devices import chosen_device
from hjdc.errors import InputError
from hjdc.model import storage
from hjdc.model.bounded import BoundedField
from hjdc.model.field import Field
from hjdc.model.policy import PolicyField
from hjdc.model.policy_solution import PolicySolution
from hjdc.model.reach import ReachSolution
from hjdc.model.signature import Signature
from hjdc.model.solution import Solution
from hjdc.modes import own_modes
from hjdc.problem import Problem, Transform, problem_from_spec, sets_from_spec


def solution_of(field: Field, *parts: Any) -> Solution:
    """Of the class that suits the field. `parts` are the other arguments of `Solution`."""
    if isinstance(field, BoundedField) and field.transform.sets:
        return ReachSolution(field, *parts)
    if isinstance(field, PolicyField):
        return PolicySolution(field, *parts)
    return Solution(field, *parts)


def _before_version_4(content: dict[str, Any]) -> dict[str, Any]:
    """Those files do not name their reference, but each method left its mark on them."""
    window = content["windows"][0]
    if "reach" in content:
        return {"reference": "rollouts", "has_kinks": True, "step": content["reach"]["step"]}
    if window.frame.onset is not None:
        return {"reference": "optimisation", "has_kinks": "kinks" in window.network.weights}
    return {"reference": "shooting", "has_kinks": content["kind"] == "viscosity"}


def _difference(content: dict[str, Any], problem: Problem) -> str | None:
    """What tells the problem from the one solved. Older files know only their formulas."""
    frame = content["windows"][-1].frame
    if problem.dim != len(frame.rest):
        return "dim"
    if signature := content.get("signature"):
        return Signature.difference(signature, problem)
    if content["problem"]:
        return Signature.of(problem_from_spec(content["problem"])).difference(problem)
    if not math.isclose(problem.T, storage.horizon(content)):
        return "T"
    if problem.sets and (spec := content["reach"]["sets"]):
        x, _, time = probe_points(problem)
        now, then = (sets.clamped(None, x, time) for sets in (problem.sets, sets_from_spec(spec)))
        return "target or obstacle" if differing(now.detach(), then).any() else None
    return None


@own_modes()
def load(
    folder: str | os.PathLike[str], problem: Problem | None = None, device: str = "cpu"
) -> Solution:
    """Open a saved solution or a run folder. Give `problem` if its H or g was Python code."""
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem: needs an hjdc.Problem, but got {type(problem).__name__}.")
    content = storage.read(folder, chosen_device(str(device)))
    if problem and bool(problem.sets) != ("reach" in content):
        raise InputError(f"problem: only one of it and {folder} is a reach problem.")
    if problem and bool(problem.general_control) != ("policy" in content):
        raise InputError(f"problem: only one of it and {folder} is given by f, B, q and R alone.")
    if problem and (part := _difference(content, problem)):
        raise InputError(
            f"problem: is not the one that {folder} solves, since its {part} differs. Give that "
            "one, or solve this one anew."
        )
    if "reach" in content and not (problem or content["reach"]["sets"]):
        raise InputError(
            f"{folder}: its value needs the target, which was a Python function that could not be "
            "saved. Give it again: hjdc.load(folder, problem=problem)."
        )
    try:
        if problem is None and content["problem"]:
            problem = problem_from_spec(content["problem"])
        options = content["field"] if content["version"] >= 4 else _before_version_4(content)
        field = Field(content["windows"], **options)
        if {"reach", "transform"} & content.keys():
            reach = content.get("reach")
            sets = reach and ((problem and problem.sets) or sets_from_spec(reach["sets"]))
            transform = Transform(sets, **content.get("transform", {}))
            field = BoundedField(field.windows, **options, transform=transform)
        if policy := content.get("policy"):
            field = PolicyField(field.windows, **options, policy=policy)
        parts = (content[key] for key in ("kind", "caustic_time", "info"))
        solution = solution_of(field, problem, *parts)
        solution._signature = solution._signature or content.get("signature")
        is_whole = solution.kind in ("mean", "viscosity") and storage.fit_together(content)
    except (LookupError, TypeError, AttributeError, RuntimeError, InputError) as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None
    if not is_whole:
        raise InputError(f"{folder}: solution.json is damaged: it does not match the weights.")
    return solution
