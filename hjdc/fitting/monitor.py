"""What goes on beside training: the count of steps, their time, and checkpoints."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from hjdc.base import __version__
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically
from hjdc.base.progress import Work

log = logging.getLogger(__name__)

# A checkpoint is written this often, unless that would take more than this share of the time.
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 8.0, 0.02


class Monitor:
    """Follows all the stages of one solve. Checkpoints go to `folder`, a file per stage."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.work = Work()
        self._prefix = ""
        self.seconds = self.check_seconds = 0.0  # spent in training, and in checking
        self._due = time.monotonic() + _CHECKPOINT_SECONDS

    def begin(self, fingerprint: str, is_alone: bool) -> None:
        """Use only checkpoints of this release, and of the plan with this fingerprint.

        Unless it `is_alone`, the same solve has other plans too.
        """
        self._prefix = f"{__version__}-{fingerprint}-"
        own = self._prefix if is_alone else f"{__version__}-"
        found = self.folder.glob("*.safetensors") if self.folder else ()
        if any(not path.name.startswith(own) for path in found):
            log.warning(
                "Some checkpoints belong to another plan, as after an upgrade of hjdc, and cannot "
                "be used. That training starts anew, from config.yaml."
            )

    @contextmanager
    def checking(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.check_seconds += time.perf_counter() - started

    def skip(self, steps: int) -> None:
        self.work.done += steps

    def stepped(self, windows: int, seconds: float) -> None:
        self.work.done += windows
        self.seconds += seconds

    def is_due(self) -> bool:
        return self.folder is not None and time.monotonic() >= self._due

    def save(self, stage: str, tensors: dict[str, Tensor]) -> None:
        if self.folder is None:
            return
        started = time.monotonic()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            numbers = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
            write_atomically({self.folder / f"{self._prefix}{stage}.safetensors": numbers})
        except OSError as error:
            log.warning("No checkpoint could be written (%s). Training goes on.", error)
        now = time.monotonic()
        self._due = now + max(_CHECKPOINT_SECONDS, (now - started) / _CHECKPOINT_SHARE)

    def restore(self, stage: str, tensors: dict[str, Tensor]) -> None:
        """Fill `tensors` from the stage's checkpoint, if it has one."""
        path = self.folder and self.folder / f"{self._prefix}{stage}.safetensors"
        if path is None or not path.is_file():
            return
        try:
            for name, saved in safetensors.torch.load(path.read_bytes()).items():
                tensors[name].copy_(saved.view(tensors[name].shape))
        except (safetensors.SafetensorError, KeyError, RuntimeError):
            raise InputError(
                f"{path}: is damaged, or does not fit config.yaml. Delete it to train anew."
            ) from None
