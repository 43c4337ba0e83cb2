"""Choosing a device that works, without opening any other."""

import logging

import torch

from hjdc.base.errors import InputError

log = logging.getLogger(__name__)


def _fault(device: str) -> str | None:
    """A GPU that is counted may still be taken, full, or too old or new for this torch."""
    try:
        float(torch.ones(1, dtype=torch.float64, device=device).sin())
    except RuntimeError as error:
        return str(error).partition("\n")[0]
    return None


def chosen_device(asked: str, slot: int | None = None) -> str:
    """For `auto` and `cuda`, GPUs are dealt out by `slot`, or else torch's current one is first."""
    if asked in ("cpu", "cpu:0"):
        return asked
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    gpus = [f"cuda:{i}" for i in range(count)]
    if gpus and asked in ("auto", "cuda"):
        first = torch.cuda.current_device() if slot is None else slot % count
        gpus = gpus[first:] + gpus[:first]
    elif asked != "auto" and asked not in gpus:
        raise InputError(
            f"device: '{asked}' is not a CPU or CUDA device of this machine "
            "(particles need float64). Try device=cpu or device=auto."
        )
    for gpu in gpus if asked == "auto" else gpus[:1] if asked == "cuda" else [asked]:
        if (fault := _fault(gpu)) is None:
            return gpu
        if asked != "auto":
            raise InputError(f"device: {gpu} cannot be used ({fault}). Try device=auto.")
        log.warning("%s is passed over, since it cannot be used: %s", gpu, fault)
    return "cpu"
