"""A time limit for iterations that have no good bound of their own.

Once it has passed they stop, and report their points as not found. Only the check sets one, so ψ
never depends on the clock.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_end: ContextVar[float] = ContextVar("deadline", default=math.inf)


def is_overdue() -> bool:
    return time.monotonic() > _end.get()


def seconds_left() -> float:
    return _end.get() - time.monotonic()


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Or sooner, if an outer limit says so."""
    token = _end.set(min(time.monotonic() + seconds, _end.get()))
    try:
        yield
    finally:
        _end.reset(token)


@dataclass
class TimeLimit:
    """The `seconds` that a piece of work may take. It remembers whether one was cut short."""

    seconds: float = math.inf
    ran_out: bool = False

    @contextmanager
    def part(self, share: float = 0.9, is_reported: bool = True) -> Iterator[None]:
        """Iterations stop after this share of it. By default a tenth is left for winding up.

        Work that has another way to go on need not be reported as cut short.
        """
        with within(share * self.seconds):
            yield
            self.ran_out |= is_reported and is_overdue()
