"""ψ for a system whose inputs are held over steps: the windows, seen through a `Transform`."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.checking import Answer
from hjdc.functions import Replay
from hjdc.model import Field, Transform, compiled_windows
from hjdc.ode import Fitted
from hjdc.problem import Problem


@functools.lru_cache(8)
def _traced(problem: Prepared, transform: Transform) -> Replay:
    x, p, t = problem.probe
    rest = p[:, 0].tanh() * (transform.knee or 1)
    return problem.replay("The target", transform.around, x, t, rest, p)


@dataclass(kw_only=True)
class HeldField(Answer):
    hold: float  # the longest for which rollouts hold their inputs
    lookahead: float = 0.0  # steps by which they look ahead

    def __post_init__(self) -> None:
        self._rest = Field(compiled_windows(self.windows) if self.transform else self.windows)

    @property
    def step(self) -> float:
        return self.hold

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        rest = self._rest(x, t)
        return self.transform.around(x, t, *rest) if self.transform else rest

    def steering(self) -> Self:
        """It goes on below the floor, where its slope still shows a policy the way."""
        return replace(self, transform=self.transform and replace(self.transform, floor=None))

    def for_rollouts(self, problem: Prepared) -> Fitted:
        """`steering` in its quickest form, for millions of calls. It keeps no graph."""
        rest = Field(self.windows).compiled(is_repeated=True)
        if not self.transform:
            return rest
        around = _traced(problem, replace(self.transform, floor=None))
        return lambda x, t: tuple(around((0, 1), x, t.expand(len(x)), *rest(x, t)))

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        content = super().saved(problem)
        content["field"] |= {"step": self.hold, "lookahead": self.lookahead}
        return content | ({"transform": self.transform.numbers()} if self.transform else {})

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        field, numbers = content["field"], content.get("transform")
        transform = numbers and Transform(**numbers)
        held = {"hold": field["step"], "lookahead": field["lookahead"]}
        return cls(content["windows"], field["has_kinks"], transform, **held)
