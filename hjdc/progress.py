"""Signs of life: what a run is doing, how far it has come, and for how long.

Stages only count. A thread of its own writes the line, so a long step cannot silence it.
"""

import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")

_BEAT = 0.5  # seconds between two updates of a terminal's line
# A pipe or a notebook gets whole lines: often at first, and then seldom enough for a log file.
_EARLY_GAP, _EARLY_SECONDS, _LATE_GAP = 3.0, 180.0, 60.0


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@dataclass
class Count:
    name: str
    total: int = 0  # 0 if unknown
    done: int = 0

    def __str__(self) -> str:
        return f"{self.name} {self.done}/{self.total}" if self.total else self.name


@dataclass
class _Display:
    stages: list[Count] = field(default_factory=list)
    stopped: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)
    width: int = 0  # of the line that stands on the terminal

    def run(self) -> None:
        started = written = time.monotonic()
        while not self.stopped.wait(_BEAT):
            now = time.monotonic()
            gap = _EARLY_GAP if now - started < _EARLY_SECONDS else _LATE_GAP
            with self.lock, suppress(OSError, ValueError):  # the stream may have been closed
                line = f"[{now - started:.0f} s] {', '.join(map(str, self.stages))}"
                if self.stages and sys.stderr.isatty():
                    self._overwrite(line)
                elif self.stages and now - written >= gap:
                    print(line, file=sys.stderr, flush=True)
                    written = now

    def _overwrite(self, line: str) -> None:
        # The cursor goes back to the margin, so that a log message replaces the line.
        print(line.ljust(self.width), end="\r", file=sys.stderr, flush=True)
        self.width = len(line)

    def leave(self) -> None:
        with self.lock, suppress(OSError, ValueError):
            self.stages.pop()
            if self.width and not self.stages:
                self._overwrite("")


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(is_wanted: bool = True) -> Iterator[None]:
    """Show the stages that this thread enters, on standard error."""
    if not is_wanted or _display.get() is not None or sys.stderr is None:
        yield
        return
    display = _Display()
    token = _display.set(display)
    threading.Thread(target=display.run, daemon=True).start()
    try:
        yield
    finally:
        display.stopped.set()
        _display.reset(token)


@contextmanager
def stage(name: str, total: int = 0) -> Iterator[Count]:
    count, display = Count(name, total), _display.get() or _Display()
    display.stages.append(count)
    try:
        yield count
    finally:
        display.leave()


def counted(name: str, items: Collection[T]) -> Iterator[T]:
    """The items, as a stage."""
    with stage(name, len(items)) as count:
        for item in items:
            yield item
            count.done += 1
