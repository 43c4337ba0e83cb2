"""What a source of labelled points hands to the rounds of training."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from hjdc.evaluation.fit import Fit
from hjdc.fitting.data import Slice
from hjdc.fitting.losses import Regression
from hjdc.fitting.scaling import Units
from hjdc.fitting.training import Training
from hjdc.model.window import Window


class Crossing(Exception):
    """Characteristics cross, in a solve that is then to start anew for the viscosity solution."""


@dataclass
class Part:
    """A window and its points (x, t, u, ∇u). The rounds train its network, and fill in the rest."""

    name: str | int  # for its random streams and its checkpoints
    window: Window
    units: Units
    points: Callable[[int], list[Slice]]  # by draw: 0 gives the first, and others fresh ones
    held_out: list[Slice]
    is_smooth: bool  # its labels lie on one sheet, so that their distance may serve as the loss
    has_goal: bool  # further rounds can pay
    losses: Tensor = field(default_factory=lambda: torch.zeros(0))  # one for each step taken
    miss: float = 0.0  # the held-out error, if the last round left it above the goal
    is_improving: bool = True


@dataclass
class Group:
    """Parts that do not depend on each other, and are trained alike."""

    parts: list[Part]
    training: Training
    objective: Callable[[list[Part]], Regression]  # for a stack of them
    together: bool = True
    strays: int = 0  # how many held-out labels of a slice may be wrong


class Method(Protocol):
    steps: int  # of training in all first rounds, counting each window's

    def groups(self) -> Iterator[Group]:
        """Each group is trained before the next is asked for, which may build on it."""

    def finish(self) -> Fit: ...
