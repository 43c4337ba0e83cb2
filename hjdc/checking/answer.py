"""What a method answers with: ψ, the reference that judges it, and the law that acts on it."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from hjdc.analysis import Lessons, Prepared
from hjdc.checking.law import Law
from hjdc.checking.reference import Reference
from hjdc.checking.shooting import ShootingReference
from hjdc.model import Field, Transform
from hjdc.problem import Problem


@dataclass
class Answer(Field):
    """As it stands, the answer of a method that follows characteristics. Others subclass it."""

    name: ClassVar[str] = "shooting"  # in saved solutions
    transform: Transform | None = None  # from the windows' sum to ψ
    lessons: Lessons | None = None  # with which its problem is to be prepared

    @property
    def horizon(self) -> float:
        return math.inf if self.frame.stationary else self.frame.end

    @property
    def needs_time(self) -> bool:
        """Whether a query must say its time."""
        return not self.frame.stationary

    @property
    def has_constraints(self) -> bool:
        """Then a point may have no u."""
        return False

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
        return {"windows": self.windows, "field": field, "lessons": self.lessons}

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        """From what was `saved`."""
        return cls(content["windows"], content["field"]["has_kinks"])
