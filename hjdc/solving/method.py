"""What a method is: it plans a solve, and yields labelled points (x, t, u, ∇u) to be fitted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from hjdc.evaluation import Fit
from hjdc.fitting import Regression, Slice, Training, Units
from hjdc.model import Window
from hjdc.ranks import Ranks
from hjdc.solving.forecast import Cost
from hjdc.solving.plan import Plan
from hjdc.solving.survey import Survey


class Crossing(Exception):
    """Characteristics cross, in a solve that is then to start anew for the viscosity solution."""


class WindowTooLong(Exception):
    """Paths are lost late in a window, in a solve that is then to start anew with shorter ones."""


class NetworkTooSmall(Exception):
    """A small network missed, in a solve that is then to start anew with the usual one."""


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


class Method(Protocol):
    """To add one, write a folder in `methods/` and list its class in `METHODS`."""

    steps: int  # of training in all first rounds, counting each window's

    @property
    def plan(self) -> Plan: ...

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> "Method | None":
        """The method with its plan for this problem, or None if it does not suit."""

    def cost(self) -> Cost: ...

    def groups(self) -> Iterator[Group]:
        """Each group is trained before the next is asked for, which may build on it."""

    def finish(self) -> Fit:
        """ψ, which names its reference, and the points on which it is to be tested."""
