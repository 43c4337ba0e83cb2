"""What a method has fitted, and what it has learnt on the way."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from hjdc.analysis import Corners, Prepared
from hjdc.checking.answer import Answer


@dataclass
class Fit:
    problem: Prepared  # with a region, if the solve took ρ₀ for one
    field: Answer
    kind: str  # of solution: mean or viscosity
    losses: list[Tensor]  # each window's, one per step taken
    M: int
    integration_error: float
    lost: int  # particles that blew up, or could not be aimed
    directions: int  # in which the network's part of u varies
    caustic_time: float | None = None
    corners: Corners = dataclasses.field(default_factory=Corners)
    warnings: list[str] = dataclasses.field(default_factory=list)
