"""A time limit for iterations that have no good bound of their own.

Once it has passed they stop, and report their points as not found. Only the check sets one, so ψ
never depends on the clock.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
