"""Dealing independent windows to the ranks of a process group, when there is one."""

from typing import Any

import safetensors.torch
import torch.distributed as dist
from torch import Tensor

from hjdc.errors import SolveError


def rank_and_size() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def share(mine: dict[str, Tensor]) -> dict[str, Tensor]:
    """Every rank's tensors, on the CPU of every rank."""
    _, size = rank_and_size()
    if size == 1:
        return mine
    parts: list[Any] = [None] * size
    try:
        dist.all_gather_object(parts, safetensors.torch.save({k: v.cpu().contiguous() for k, v in mine.items()}))
    except RuntimeError as error:
        raise SolveError(f"Another rank has failed: {error}") from error
    return {name: tensor for part in parts for name, tensor in safetensors.torch.load(part).items()}
