"""How a network is trained. The fields are the config's `train` keys, with none left open."""

from dataclasses import dataclass
from typing import NamedTuple

_WARM_UP = 100  # steps, or a tenth of a short run: the optimiser's first estimates are poor


class Newton(NamedTuple):
    """Gauss–Newton steps on so many `rows`, until the held-out error meets the goal."""

    steps: int
    rows: int
    goal: float
    is_a_trial: bool  # then they are given up if they fail, and the usual network takes over


@dataclass(frozen=True)
class Training:
    iterations: int
    lr: float
    optimizer: str
    schedule: str
    batch: int
    batch_of: str
    tolerance: float
    resample: int
    compiles: bool  # there are enough steps to repay building the fused one
    newton: Newton | None = None  # follows the other steps

    @property
    def steps(self) -> int:
        """Of all kinds."""
        return self.iterations + (self.newton.steps if self.newton else 0)

    def rate(self, step: int) -> float:
        if self.schedule == "constant":
            return self.lr
        warm_up = min(_WARM_UP, self.iterations / 10)
        return self.lr * min((step + 1) / warm_up, 1 - step / self.iterations)
