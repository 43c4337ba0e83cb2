"""What a solve leaves behind for evaluation, besides its solution."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from hjdc.analysis.corners import Corners
from hjdc.analysis.prepared import Prepared
from hjdc.model.field import Field
from hjdc.ode.characteristics import Characteristics


@dataclass
class Particles:
    """The cloud from ρ₀."""

    paths: Characteristics  # those that were trained on
    held_out: Characteristics
    crossings: Tensor  # the first caustic of each surveyed particle, or infinity
    linear: bool  # p stays an affine function of x


@dataclass
class Fit:
    problem: Prepared  # with a region, if the solve took ρ₀ for one
    field: Field
    losses: list[Tensor]  # each window's, one per step taken
    M: int
    caustic_time: float | None
    integration_error: float
    lost: int  # particles that blew up, or could not be aimed
    corners: Corners
    directions: int  # in which the network's part of u varies
    warnings: list[str] = dataclasses.field(default_factory=list)
    cloud: Particles | None = None  # if the solve used one
    earliest: float | None = None  # if it played: the least time to go of a start in the region
