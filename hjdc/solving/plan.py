"""What a solve will do. Every choice is made before the work, and none changes afterwards."""

from dataclasses import dataclass, field
from typing import Any

import torch

from hjdc.fitting.training import Training
from hjdc.model.networks.dense import Architecture, Network
from hjdc.model.networks.local import LocalArchitecture
from hjdc.ode.integrators import Integrator, named
from hjdc.solving.settings import Settings
from hjdc.streams import stream


@dataclass(frozen=True)
class Rounds:
    """A window that misses the goal on held-out points trains again, at half the rate."""

    most: int
    goal: float
    spare_steps: int  # for all further rounds together
    draws_anew: bool  # each further round gets fresh points
    doubles_batch: bool
    within: float  # a window that is worse than this is left to a larger plan


@dataclass(frozen=True)
class Plan:
    """Fields that are left out of `repr` do not bear on the weights, nor on `fingerprint`."""

    solution: str
    seed: int
    device: torch.device = field(repr=False)
    dtype: torch.dtype
    edges: tuple[float, ...]  # the times at which windows meet, with 0 and T
    N: int
    scheme: str
    omega: float
    quadratic: bool
    scaling: bool
    is_exact: bool  # u is quadratic, so the network should have nothing left to fit
    network: Architecture
    training: Training
    rounds: Rounds
    # What is done, and why, by topic. And what the user should know of the answer.
    lines: dict[str, str] = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)

    @property
    def windows(self) -> int:
        return len(self.edges) - 1

    @property
    def is_local(self) -> bool:
        return isinstance(self.network, LocalArchitecture)

    @property
    def integrator(self) -> Integrator:
        return named(self.scheme, self.omega)

    @property
    def fingerprint(self) -> str:
        """Weights from a checkpoint fit only the points and the units that they were trained on."""
        return f"{stream(0, repr(self)):014x}"

    def new_network(self, dim: int, window: int) -> Network:
        network = self.network.random(dim + 1, stream(self.seed, "weights", window))
        return network.to(self.device, self.dtype)

    def chosen(self) -> dict[str, Any]:
        """The values of the config's automatic keys."""
        network, training = self.network, self.training
        return {
            "solution": self.solution,
            "N": self.N,
            "integrator": {"kind": self.scheme},
            "partition": {"windows": self.windows},
            "network": {
                "depth": network.depth,
                "width": network.width,
                "kinks": network.kinks,
                "local": self.is_local,
            },
            "train": {"iterations": training.iterations, "batch": training.batch},
        }


@dataclass(frozen=True)
class MarchPlan(Plan):
    """Window after window, each with N points of its own whose paths start on the last."""

    steps: tuple[range, ...]  # the integrator takes the first of a window's that is tight enough
    integration_tolerance: float
    is_straight: bool  # characteristics are lines, which one step follows exactly
    is_mirrored: bool  # H is concave, so the march is for −u
    holds_still: bool  # the points come from the density itself, not from where it flows
    scouts: bool  # a rough march comes first, to find where the paths into the region come from
    gives_way: bool = field(repr=False)  # to the viscosity solution, if characteristics cross


@dataclass(frozen=True)
class PlayPlan(Plan):
    """One window. Each round plays the last one's policy, and takes its share of the steps."""

    shares: tuple[float, ...]
    accuracy: float  # of the last round's plays
    most_steps: int  # of a play
    sweeps: int  # that improve each play before it gives labels
    explores: bool  # each start is also played with pushes, and its best play counts
    value_weight: float


@dataclass(frozen=True)
class GamePlan(Plan):
    """Window after window, each in rounds that play the policy of the one before."""

    shares: tuple[float, ...]  # each round's, of a window's training
    steps: int  # of a play through a window
    lookback: int  # earlier windows through which it goes on, after the first round

    @property
    def step(self) -> float:
        return self.edges[1] / self.steps


def as_asked(settings: Settings) -> dict[str, Any]:
    return {
        "solution": settings.solution,
        "seed": settings.seed,
        "device": settings.torch_device(),
        "dtype": settings.torch_dtype(),
        "omega": settings.integrator.omega,
        "quadratic": settings.network.quadratic,
        "scaling": settings.network.scaling,
    }


def scheme_for(settings: Settings, automatic: str) -> str:
    return automatic if settings.integrator.kind == "auto" else settings.integrator.kind
