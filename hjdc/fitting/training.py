"""How a network is trained. The fields are the config's `train` keys, with none left open."""

from dataclasses import dataclass
from typing import ClassVar

_WARM_UP = 100  # steps, or a tenth of a short run: the optimiser's first estimates are poor


@dataclass(frozen=True)
class Training:
    saved_as: ClassVar[str] = "Training"  # in the fingerprints of checkpoints, as are the fields
    iterations: int
    lr: float
    optimizer: str
    schedule: str
    batch: int
    batch_of: str
    tolerance: float
    resample: int
    compiles: bool  # there are enough steps to repay building the fused one

    @property
    def steps(self) -> int:
        """Of all kinds."""
        return self.iterations

    def rate(self, step: int) -> float:
        if self.schedule == "constant":
            return self.lr
        warm_up = min(_WARM_UP, self.iterations / 10)
        return self.lr * min((step + 1) / warm_up, 1 - step / self.iterations)


@dataclass(frozen=True)
class NewtonTraining(Training):
    """Gauss–Newton steps on so many `rows` follow, until the held-out error meets the goal."""

    saved_as: ClassVar[str] = "NewtonTraining"
    newton_steps: int
    rows: int
    newton_goal: float
    hopeless: float  # with a larger error after the first steps, the rest are not taken

    @property
    def steps(self) -> int:
        return self.iterations + self.newton_steps
