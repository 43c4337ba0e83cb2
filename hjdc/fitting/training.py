"""How a network is trained. The fields are the config's `train` keys, with none left open."""

from dataclasses import dataclass

_WARM_UP = 100  # steps, or a tenth of a short run: the optimiser's first estimates are poor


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

    def rate(self, step: int) -> float:
        if self.schedule == "constant":
            return self.lr
        warm_up = min(_WARM_UP, self.iterations / 10)
        return self.lr * min((step + 1) / warm_up, 1 - step / self.iterations)
