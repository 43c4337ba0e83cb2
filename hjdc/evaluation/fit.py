"""What a solve leaves behind for evaluation, besides its solution."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from hjdc.analysis import Corners, Prepared
from hjdc.evaluation.particles import Particles
from hjdc.evaluation.points import TestPoints
from hjdc.model import Field


@dataclass
class Fit:
    problem: Prepared  # with a region, if the solve took ρ₀ for one
    field: Field
    losses: list[Tensor]  # each window's, one per step taken
    M: int
    caustic_time: float | None
    integration_error: float
    lost: int  # particles that blew up, or could not be aimed
    directions: int  # in which the network's part of u varies
    corners: Corners = dataclasses.field(default_factory=Corners)
    test_points: TestPoints = dataclasses.field(default_factory=TestPoints)
    warnings: list[str] = dataclasses.field(default_factory=list)
    cloud: Particles | None = None  # if the solve used one, for the paper's figures
    # What to say if other paths beat those that ψ follows.
    if_beaten: str = "Try a larger train.effort, or a smaller region."
