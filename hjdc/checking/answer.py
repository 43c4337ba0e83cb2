"""What a method answers with: ψ, the reference that judges it, and the law that acts on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from hjdc.analysis import Lessons, Prepared
from hjdc.checking.law import Law
from hjdc.checking.reference import Reference
from hjdc.checking.shooting import ShootingReference
from hjdc.functions import Expression, casadi, symbolic
from hjdc.model import Field, Transform, windows_value
from hjdc.problem import Problem


@dataclass
class Answer(Field):
    """As it stands, the answer of a method that follows characteristics. Others subclass it."""

    name: ClassVar[str] = "shooting"  # in saved solutions
    transform: Transform | None = None  # from the windows' sum to ψ
    lessons: Lessons | None = None  # with which its problem is to be prepared
    ranges: Sequence[Any] = ()  # of its last coordinates, if those are parameters: see `Family`

    @property
    def horizon(self) -> float:
        return math.inf if self.frame.stationary else self.frame.end

    @property
    def states(self) -> int:
        """The number of coordinates that are no parameters."""
        return len(self.frame.rest) - sum(len(low) for _, low, _ in self.ranges)

    @property
    def needs_time(self) -> bool:
        """Whether a query must say its time."""
        return not self.frame.stationary

    @property
    def has_constraints(self) -> bool:
        """Then a point may have no u."""
        return False

    @property
    def is_plain(self) -> bool:
        """Whether ψ is its windows' networks alone, with none of the problem's functions."""
        return not self.transform

    def expression(self, x: Expression, t: Expression) -> tuple[Expression, Expression]:
        """ψ and ∇ψ in CasADi."""
        value, frame = windows_value(self, x, t), self.frame
        if self.transform:
            noise = torch.randn(
                64, x.numel() + 1, generator=torch.Generator().manual_seed(0)
            ).double()
            times = torch.linspace(0, frame.end, len(noise)).double()
            examples = (frame.rest.cpu() + noise[:, 1:], times, noise[:, 0])
            value = symbolic("target or obstacle", self.transform.bounded, *examples)(x, t, value)
        return value, casadi.densify(casadi.gradient(value, x))

    def stretches(self) -> Any:
        """For ONNX, if it has no networks: when each begins, its arrays, and ψ from those."""

    def is_out_of_range(self, x: Tensor) -> Tensor:
        """(n,): whether a parameter, of the last columns of x, was not solved for."""
        low, high = (x.new_tensor([v for own in self.ranges for v in own[i]]) for i in (1, 2))
        values, slack = x[:, x.shape[1] - len(low) :], 1e-6 * (high - low)
        return ((values < low - slack) | (values > high + slack)).any(1)

    def steering(self) -> Self:
        """The function on whose gradient the inputs act."""
        return self

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        """Paths of this relative `accuracy` are good enough to tell the error of ψ."""
        return ShootingReference(problem, self, accuracy)

    def law(self, problem: Problem) -> Law:
        return Law(problem, self)

    def of(self, problem: Problem) -> Self:
        """The same ψ, with this problem's functions wherever it is made of any."""
        return self

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        """Its part of a solution's file."""
        field = {"reference": self.name, "has_kinks": self.has_kinks}
        return {
            "windows": self.windows,
            "field": field,
            "lessons": self.lessons,
            "ranges": self.ranges,
        }

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        """From what was `saved`."""
        return cls(content["windows"], content["field"]["has_kinks"])
