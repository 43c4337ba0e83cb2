"""Making sure that Ctrl-C and SIGTERM interrupt.

CasADi can swallow a KeyboardInterrupt, or turn it into another error. So a signal is remembered,
and repeated until its interrupt is on its way out.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 0.2  # seconds
_arrived: list[int] = []


def _is_on_its_way() -> bool:
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextmanager
def interruptible() -> Iterator[None]:
    """It leaves alone a handler that the user has set, and any thread but the main one."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.wait(_PATIENCE):
            _thread.interrupt_main(signal.Signals(_arrived[0]))

    def interrupt(number: int, _: Any) -> None:
        if not _arrived:
            _arrived.append(number)
            threading.Thread(target=repeat, daemon=True).start()
        if not (_is_on_its_way() or is_over.is_set()):  # or it would cut the tidying up short
            raise KeyboardInterrupt

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is signal.default_int_handler:
                stack.callback(_arrived.clear)
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            yield
        finally:
            is_over.set()
            if _arrived and not isinstance(sys.exception(), KeyboardInterrupt):
                raise KeyboardInterrupt
