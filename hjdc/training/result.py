"""What a solve leaves behind besides its solution."""

from dataclasses import dataclass, field

from torch import Tensor

from hjdc.flow.survey import Survey
from hjdc.flow.trajectories import Trajectories
from hjdc.model.window import Window


@dataclass
class Fit:
    windows: list[Window]
    losses: list[Tensor]  # each window's, one per step taken
    caustic_time: float | None
    integration_error: float
    lost: int  # particles that blew up, or could not be aimed
    warnings: list[str] = field(default_factory=list)
    paths: Trajectories | None = None  # the training particles, unless the solve marched
    held_out: Trajectories | None = None
    survey: Survey | None = None
