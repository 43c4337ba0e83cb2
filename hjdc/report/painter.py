"""Drawing figures beside the work, in a process of its own where that is safe.

Importing matplotlib and drawing take about as long as an easy solve.
"""

import functools
import gc
import multiprocessing
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple


class Drawn(NamedTuple):
    caption: str
    failure: str | None = None
    details: str = ""


def _draw(name: str, data: dict[str, Any], path: Path) -> Drawn:
    from hjdc.report import style
    from hjdc.report.figures import FIGURES

    style.entry_names.set(data.get("names", {}))
    try:
        style.save(style.with_cut(FIGURES[name](data), data.get("cut", {})), path)
    except Exception as error:
        return Drawn(name, repr(error), traceback.format_exc())
    return Drawn(FIGURES[name].__doc__ or name)


def _serve(own: Connection, other: Connection) -> None:
    other.close()  # so that this process ends with its parent, however that ends
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.disable()  # it lives for a few figures only
    from hjdc.report import figures

    figures.warm_up()
    with suppress(EOFError, OSError):
        while True:
            own.send(_draw(*own.recv()))


class Painter:
    """It draws `apart` only if made before torch or any thread starts: a later fork could hang."""

    def __init__(self, apart: bool = False) -> None:
        self._pipe: Connection | None = None
        self._courier = ThreadPoolExecutor(1)
        is_early = "torch" not in sys.modules and threading.active_count() == 1
        if apart and is_early and sys.platform == "linux":
            own, other = multiprocessing.Pipe()
            fork = multiprocessing.get_context("fork")
            with other, suppress(OSError):
                fork.Process(target=_serve, args=(other, own), daemon=True).start()
                self._pipe = own

    def order(self, name: str, data: dict[str, Any], path: Path) -> Callable[[], Drawn]:
        """A function that returns once the named figure is in its file."""
        here, pipe = functools.partial(_draw, name, data, path), self._pipe
        if pipe is None:
            return here

        def elsewhere() -> Drawn | None:
            with suppress(EOFError, OSError):  # the other process may have been killed
                pipe.send((name, data, path))
                return Drawn(*pipe.recv())
            return None

        future = self._courier.submit(elsewhere)
        return lambda: future.result() or here()
