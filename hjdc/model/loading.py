"""Opening a saved solution."""

import os
from typing import Any

from hjdc.errors import InputError
from hjdc.model import storage
from hjdc.model.bounded import BoundedField
from hjdc.model.field import Field
from hjdc.model.reach import ReachSolution
from hjdc.model.solution import Solution
from hjdc.modes import own_modes
from hjdc.problem.game import Game
from hjdc.problem.problem import Problem
from hjdc.problem.spec import problem_from_spec, sets_from_spec


def solution_of(field: Field, *parts: Any) -> Solution:
    """Of the class that suits the field. `parts` are the other arguments of `Solution`."""
    return (ReachSolution if isinstance(field, BoundedField) else Solution)(field, *parts)


@own_modes()
def load(
    folder: str | os.PathLike[str], problem: Problem | None = None, device: str = "cpu"
) -> Solution:
    """Open a saved solution or a run folder. Give `problem` if its H or g was Python code."""
    content = storage.read(folder, device)
    if problem and isinstance(problem.hamiltonian, Game) != ("reach" in content):
        raise InputError(f"problem: only one of it and {folder} is a reach problem.")
    if "reach" in content and not (problem or content["reach"]["sets"]):
        raise InputError(
            f"{folder}: its value needs the target, which was a Python function that could not be "
            "saved. Give it again: hjdc.load(folder, problem=problem)."
        )
    try:
        if problem is None and content["problem"]:
            problem = problem_from_spec(content["problem"])
        field = Field(content["windows"])
        if reach := content.get("reach"):
            H = problem and problem.hamiltonian
            sets = H.sets if isinstance(H, Game) else sets_from_spec(reach["sets"])
            field = BoundedField(field.windows, sets, reach["step"])
        parts = (content[key] for key in ("kind", "caustic_time", "info"))
        solution = solution_of(field, problem, *parts)
        is_whole = solution.kind in ("mean", "viscosity") and storage.fit_together(content)
    except (LookupError, TypeError, AttributeError, RuntimeError, InputError) as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None
    if not is_whole:
        raise InputError(f"{folder}: solution.json is damaged: it does not match the weights.")
    if problem and problem.dim != solution.dim:
        raise InputError(f"problem: has dim {problem.dim}, but the solution has {solution.dim}.")
    return solution
