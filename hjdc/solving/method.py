"""What a method is: it plans a solve, and yields labelled points (x, t, u, ∇u) to be fitted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.ranks import Ranks
from hjdc.checking import Check
from hjdc.fitting import Regression, Slice, Training, Units
from hjdc.model import Window
from hjdc.solving.forecast import Cost
from hjdc.solving.plan import Plan
from hjdc.solving.settings import Settings
from hjdc.solving.survey import Survey


class Restart(Exception):
    """The solve is to start anew: with these settings, and with windows so many times shorter."""

    def __init__(self, reason: str, changes: dict[str, Any], shortening: int = 1) -> None:
        super().__init__(reason)
        self.changes, self.shortening = changes, shortening


class Crossing(Restart):
    def __init__(self, reason: str) -> None:
        text = f"{reason}, so the least cost is the viscosity solution. Solving for that."
        super().__init__(text, {"solution": "viscosity"})


@dataclass
class Part:
    """A window and its points (x, t, u, ∇u). The rounds train its network, and fill in the rest."""

    name: str | int  # for its random streams and its checkpoints
    window: Window
    units: Units
    points: Callable[[int], list[Slice]]  # by draw: 0 gives the first, and others fresh ones
    held_out: list[Slice]
    is_smooth: (
        bool  # its labels are one gradient field, so that their distance may serve as the loss
    )
    has_goal: bool  # further rounds can pay
    error: Callable[[], float] | None = None  # measures it, in place of the held-out gradient's
    losses: Tensor = field(default_factory=lambda: torch.zeros(0))  # one for each step taken
    miss: float = 0.0  # the held-out error, if the last round left it above the goal
    is_improving: bool = True


@dataclass
class Group:
    """Parts that do not depend on each other, and are trained alike."""

    parts: list[Part]
    training: Training
    objective: Callable[[list[Part]], Regression]  # for a stack of them
    title: str  # for the progress bar, such as "window 2 of 5"
    together: bool = True
    strays: int = 0  # how many held-out labels of a slice may be wrong


class Method:
    """To add one, write a folder in `methods/` and list its subclass in `METHODS`."""

    name: ClassVar[str | None] = None  # if the key `method` can ask for it
    plan: Plan
    steps: int  # of training in all first rounds, counting each window's

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        """Raise `InputError` if only it can take the problem, and cannot follow the settings."""

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> "Method | None":
        """The method with its plan for this problem, or None if it does not suit."""
        raise NotImplementedError

    def cost(self) -> Cost:
        raise NotImplementedError

    def groups(self) -> Iterator[Group]:
        """Each group is trained before the next is asked for, which may build on it."""
        raise NotImplementedError

    def finish(self) -> Check:
        """What it has fitted, in the check that is to be run on it."""
        raise NotImplementedError
