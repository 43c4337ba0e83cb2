"""One progress bar for a whole command: its stage, the present error and the time left.

The work only counts its steps. A thread of its own draws the bar, so a long step cannot freeze it.
"""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from hjdc.base.words import short

_BEAT = 0.5  # seconds between two updates of the bar
_SHORTEST_GAP, _LONGEST_GAP = 4.0, 9.0  # seconds between two lines in a pipe
_UNFORESEEN = 20  # times the time so far, is taken to be left until there is a forecast
_FORECAST_WEIGHT = 0.1  # the forecast counts as much as this share of the steps, once timed


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@dataclass
class Work:
    """`steps` that are forecast to take `seconds`, and then a check that takes `afterwards`."""

    steps: int = 0
    seconds: float = 0.0
    afterwards: float = 0.0
    done: int = 0
    error: float | None = None
    started: float = field(default_factory=time.monotonic)
    finished: float | None = None

    def seconds_left(self, now: float) -> float | None:
        if not (self.done or self.seconds):
            return None
        if self.done >= self.steps:
            self.finished = self.finished or now
            waited = now - self.finished
            return max(self.afterwards - waited, waited / 4)  # an overdue check still needs time
        self.finished = None
        forecast_steps = _FORECAST_WEIGHT * self.steps if self.seconds else 0
        pace = (_FORECAST_WEIGHT * self.seconds + now - self.started) / (forecast_steps + self.done)
        return pace * (self.steps - self.done) + self.afterwards


class _Display:
    def __init__(self) -> None:
        self.stages: list[str] = []
        self.work, self.share = Work(), 0.0
        self.bar: Any = None  # a pipe gets lines in its place
        self.lock = threading.RLock()
        self.stopped = threading.Event()

    def run(self) -> None:
        started = written = time.monotonic()
        while not self.stopped.wait(_BEAT):
            now = time.monotonic()
            gap = min(max((now - started) / 8, _SHORTEST_GAP), _LONGEST_GAP)
            with self.lock, suppress(OSError, ValueError):  # the stream may have been closed
                if not self.stages:
                    continue
                left = self.work.seconds_left(now)
                self.advance(_BEAT, _UNFORESEEN * (now - started) if left is None else left)
                percent, text = 99.9 * self.share, self._status(now - started, left)
                if self.bar is not None:
                    self.bar.set_description_str(text, refresh=False)
                    self.bar.update(percent - self.bar.n)
                elif now - written >= gap:
                    print(f"{percent:4.1f}% {text}", file=sys.stderr, flush=True)
                    written = now

    def advance(self, seconds: float, left: float) -> None:
        """The rest of the bar stands for the time `left`. So further work only slows it down."""
        self.share += (1 - self.share) * seconds / (seconds + left)

    def _status(self, elapsed: float, left: float | None) -> str:
        parts = [self.stages[-1]]
        if self.work.error is not None:
            parts.append(f"error {short(self.work.error)}")
        parts.append(f"{duration(elapsed)} so far")
        if left is not None:
            parts.append(f"{duration(max(left, 1))} left")
        return ", ".join(parts)

    def clear(self, record: logging.LogRecord | None = None) -> bool:
        """Make room for other output. As a filter of log records, it passes them all."""
        with self.lock, suppress(OSError, ValueError):
            if self.bar is not None:
                self.bar.clear()
        return True


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(is_wanted: bool = True) -> Iterator[None]:
    """Show the stages that this thread enters, on standard error."""
    if not is_wanted or _display.get() is not None or sys.stderr is None:
        yield
        return
    display = _Display()
    with ExitStack() as stack:
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            display.bar = stack.enter_context(_bar())
            stack.callback(setattr, display.bar, "n", 100)  # or a widget would stay, as failed
            handlers = [*logging.getLogger("hjdc").handlers, *logging.root.handlers]
            for handler in filter(None, [*handlers, logging.lastResort]):
                if not isinstance(handler, logging.FileHandler):
                    handler.addFilter(display.clear)
                    stack.callback(handler.removeFilter, display.clear)
        stack.callback(_display.reset, _display.set(display))
        stack.callback(display.stopped.set)
        threading.Thread(target=display.run, daemon=True).start()
        yield


def _bar() -> Any:
    with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm
    bar = "{bar:12}" if sys.stderr.isatty() else "{bar}"  # a widget takes only the plain form
    layout = "{percentage:4.1f}%|" + bar + "| {desc}"
    return tqdm(
        total=100, bar_format=layout, leave=False, delay=_BEAT / 2, miniters=0, dynamic_ncols=True
    )


@contextmanager
def stage(name: str) -> Iterator[None]:
    """The innermost stage is the one shown."""
    display = _display.get() or _Display()
    display.stages.append(name)
    try:
        yield
    finally:
        with display.lock:
            display.stages.pop()
            if not display.stages:
                display.clear()


def expect(steps: int, seconds: float = 0.0, afterwards: float = 0.0) -> Work:
    """Announce the work from which the bar tells the time left. The caller counts it off."""
    work = Work(steps, seconds, afterwards)
    if display := _display.get():
        display.work = work
    return work
