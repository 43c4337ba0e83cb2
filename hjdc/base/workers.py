"""Sharing out work among the cores, in pieces that any free thread may take.

Torch splits every operation among its threads, which then spin until the slowest is done. If
another program takes one core, each small operation waits for a whole time slice. So while hjdc
works, an operation has one thread, and the threads take whole pieces.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from hjdc.base import deadline
from hjdc.base.interrupts import interruptible

A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R", bound=Iterable[Tensor])


class Helpers(NamedTuple):
    pool: ThreadPoolExecutor
    size: int


_helpers: ContextVar[Helpers | None] = ContextVar("helpers", default=None)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Use as many threads as torch was set to use, and give that setting back afterwards."""
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it takes
    # each array of a few hundred kB anew from the system, page by page.
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
    threads = torch.get_num_threads()
    if threads == 1:
        with interruptible():
            yield
        return
    with ThreadPoolExecutor(threads - 1, "hjdc", torch.set_num_threads, (1,)) as pool:
        token = _helpers.set(Helpers(pool, threads - 1))
        try:
            torch.set_num_threads(1)
            with interruptible():
                yield
        finally:
            _helpers.reset(token)
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)


def helpers() -> Helpers | None:
    """The other threads; None outside `sharing_cores`, and for a helper itself."""
    return _helpers.get()


def thread_count() -> int:
    others = helpers()
    return 1 + others.size if others else 1


def in_parallel(function: Callable[[A], B], items: Iterable[A], is_safe: bool = True) -> list[B]:
    """The function of each item, without a graph. One after another, unless it `is_safe`."""
    pending, others = list(enumerate(items))[::-1], helpers()
    results: dict[int, B] = {}

    @torch.no_grad()
    def work() -> None:
        try:
            while True:
                try:
                    index, item = pending.pop()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            pending.clear()  # after an error or Ctrl-C, the others stop too

    count = min(others.size, len(pending) - 1) if others and is_safe else 0
    left = deadline.seconds_left()

    def help_out() -> None:
        with deadline.within(left):
            work()

    futures = [others.pool.submit(help_out) for _ in range(count)] if others else []
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[index] for index in range(len(results))]


def chunks(n: int, width: int, budget: int = 2**16) -> list[slice]:
    """Equal slices of n rows of `width` numbers each, small enough to stay near the cache."""
    size = max(1, math.ceil(n / math.ceil(max(n, 1) / max(1, budget // width))))
    return [slice(start, start + size) for start in range(0, max(n, 1), size)]


def concatenated(parts: Sequence[R]) -> R:
    """Tuples or records of tensors, joined along their first axis."""
    kind: Any = type(parts[0])
    columns = map(torch.cat, zip(*parts, strict=True))
    return kind(columns) if kind in (tuple, list) else kind(*columns)


def in_batches(function: Callable[[slice], R], batches: list[slice], is_safe: bool = True) -> R:
    """The function's tensors for all the rows, from one batch of rows at a time, on all cores."""
    return concatenated(in_parallel(function, batches, is_safe))
