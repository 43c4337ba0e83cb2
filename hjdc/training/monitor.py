"""What goes on beside training: the progress bar, the time estimate and checkpoints."""

import logging
import time
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor
from tqdm import tqdm

from hjdc.errors import InputError
from hjdc.files import write_atomically
from hjdc.training.ranks import ALONE, Ranks

log = logging.getLogger(__name__)

_CHECKPOINT_SECONDS = 8.0
_CHECKPOINT_SHARE = 0.02


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Monitor:
    """Follows all the stages of one solve. Checkpoints go to `folder`, a file per stage."""

    def __init__(
        self, folder: Path | None = None, progress: bool = True, ranks: Ranks = ALONE
    ) -> None:
        self.folder, self.progress, self.ranks = folder, progress, ranks
        self.seconds = 0.0  # spent in training
        self._bar: tqdm | None = None
        self._remaining, self._timed, self._estimated = 0, list[float](), False
        self._due = time.monotonic() + _CHECKPOINT_SECONDS

    @property
    def is_started(self) -> bool:
        return self._bar is not None

    def expect(self, steps: int) -> None:
        """Announce (further) steps."""
        self._remaining += steps
        if self._bar is None:
            quiet = None if self.progress else True
            self._bar = tqdm(total=0, desc="training", unit="step", disable=quiet, leave=False)
        self._bar.total = (self._bar.total or 0) + steps
        self._timed, self._estimated = [], False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def skip(self, steps: int) -> None:
        self._remaining -= steps
        if self._bar is not None:
            self._bar.update(steps)

    def stepped(self, seconds: float) -> None:
        self.skip(1)
        self.seconds += seconds
        if not self._estimated:
            self._timed.append(seconds)
            if len(self._timed) > 2 and (sum(self._timed) > 3 or len(self._timed) >= 100):
                self._estimated = True
                pace = sum(self._timed[1:]) / (len(self._timed) - 1)
                log.info("Training will take about %s more.", duration(pace * self._remaining))

    def is_due(self) -> bool:
        return self.folder is not None and time.monotonic() >= self._due

    def save(self, stage: str, tensors: dict[str, Tensor]) -> None:
        if self.folder is None:
            return
        started = time.monotonic()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            numbers = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
            write_atomically({self.folder / f"{stage}.safetensors": numbers})
        except OSError as error:
            log.warning("No checkpoint could be written (%s). Training goes on.", error)
        now = time.monotonic()
        self._due = now + max(_CHECKPOINT_SECONDS, (now - started) / _CHECKPOINT_SHARE)

    def restore(self, stage: str, tensors: dict[str, Tensor]) -> None:
        """Fill `tensors` from the stage's checkpoint, if it has one."""
        path = self.folder and self.folder / f"{stage}.safetensors"
        if path is None or not path.is_file():
            return
        try:
            for name, saved in safetensors.torch.load(path.read_bytes()).items():
                tensors[name].copy_(saved.view(tensors[name].shape))
        except (safetensors.SafetensorError, KeyError, RuntimeError):
            raise InputError(
                f"{path}: is damaged, or does not fit config.yaml. Delete it to train anew."
            ) from None
