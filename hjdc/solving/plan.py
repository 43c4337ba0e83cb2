"""What a solve will do. Every choice is made before the work, and none changes afterwards."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import torch

from hjdc.base.streams import stream
from hjdc.fitting import Training
from hjdc.model import Architecture, LocalArchitecture, Network
from hjdc.ode import Integrator, named

P = TypeVar("P", bound="Plan")


@dataclass(frozen=True)
class Rounds:
    """A window that misses the goal on held-out points trains again, at half the rate."""

    most: int
    goal: float
    spare_steps: int  # for all further rounds together
    draws_anew: bool  # each further round gets fresh points
    doubles_batch: bool
    within: float  # a window that is worse than this is left to a larger plan


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A method adds its own fields in a subclass. Mark those that do not bear on the weights
    with `repr=False`, which leaves them out of the `fingerprint`."""

    solution: str
    seed: int
    device: torch.device = field(repr=False)
    dtype: torch.dtype
    edges: tuple[float, ...]  # the times at which windows meet, with 0 and T
    N: int = 0  # points or paths, as the method counts them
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
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def extended(self, kind: type[P], **own: Any) -> P:
        """As a method's own kind of plan, with these fields set. Its `lines` come first."""
        lines = own.pop("lines", {})
        shared = {part.name: getattr(self, part.name) for part in fields(self)}
        return kind(**shared | own | {"lines": lines | self.lines | lines})

    @property
    def windows(self) -> int:
        return len(self.edges) - 1

    @property
    def holds_all_windows(self) -> bool:
        """Whether the same N particles serve every window, and so are all in memory at once."""
        return False

    @property
    def is_local(self) -> bool:
        return isinstance(self.network, LocalArchitecture)

    @property
    def integrator(self) -> Integrator:
        return named(self.scheme, self.omega)

    @property
    def fingerprint(self) -> str:
        """Weights from a checkpoint fit only the points and units of their training."""
        return f"{stream(0, self):014x}"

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
                "action": False,
            },
            "train": {"iterations": training.iterations, "batch": training.batch},
        }
