"""The problem as it was solved, and the tools that a solution makes of it when they are needed."""

import copy
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from hjdc.analysis import Prepared, prepare
from hjdc.base.modes import own_modes
from hjdc.checking import Answer
from hjdc.problem import Problem
from hjdc.solution.signature import Signature

T = TypeVar("T")


class Solved:
    def __init__(self, field: Answer, problem: Problem) -> None:
        """It keeps a copy of the problem, which later changes do not reach."""
        self.problem, self.signature = problem, Signature.of(problem)
        with suppress(TypeError, RuntimeError):  # a `Hamiltonian` may hold what has no copy
            self.problem = copy.deepcopy(problem)
        self.field, self._code = field.of(self.problem), problem.python_parts
        self.tools: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The tools hold compiled code, which a copy or a pickle could not take along."""
        return vars(self) | {"tools": {}}

    def changed(self, names: Iterable[str] | None = None) -> str | None:
        """The first of these functions, or of all, that no longer gives what it gave."""
        code = [name for name in self._code if names is None or name in names]
        return self.signature.changed(self.problem, code) if code else None

    def tool(self, name: str, make: Callable[[], T]) -> T:
        """To make one takes longer than most queries."""
        if name not in self.tools:
            with own_modes():
                self.tools[name] = make()
        return self.tools[name]

    @property
    def prepared(self) -> Prepared:
        field = self.field
        return self.tool("prepared", lambda: prepare(self.problem, field.device, field.lessons))
