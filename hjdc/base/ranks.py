"""The processes among which a run's independent pieces of work are dealt."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import safetensors.torch
import torch.distributed as dist
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.base.workers import concatenated, in_parallel

T = TypeVar("T")


class Ranks(NamedTuple):
    rank: int
    size: int

    def mine(self, items: list[T]) -> list[T]:
        return items[self.rank :: self.size]

    def gather(self, mine: Any) -> list[Any]:
        """Every rank's object, in order."""
        parts = [mine] * self.size
        if self.size > 1:
            try:
                dist.all_gather_object(parts, mine)
            except RuntimeError as error:
                raise SolveError(f"Another rank has failed: {error}") from error
        return parts

    def in_batches(
        self, function: Callable[[slice], tuple[Tensor, ...]], batches: list[slice], is_safe: bool
    ) -> tuple[Tensor, ...]:
        """As `workers.in_batches`, with the batches dealt out. The results may be on the CPU."""
        found = in_parallel(function, self.mine(batches), is_safe)
        if self.size > 1:
            by_rank = self.gather([tuple(v.to("cpu", copy=True) for v in one) for one in found])
            found = [by_rank[i % self.size][i // self.size] for i in range(len(batches))]
        return concatenated(found)

    def share(self, mine: dict[str, Tensor]) -> dict[str, Tensor]:
        """Every rank's tensors, on any device."""
        if self.size == 1:
            return mine
        parts = self.gather(
            safetensors.torch.save({k: v.cpu().contiguous() for k, v in mine.items()})
        )
        return {name: v for part in parts for name, v in safetensors.torch.load(part).items()}


ALONE = Ranks(0, 1)
