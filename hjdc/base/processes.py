"""Solving CasADi's nonlinear programs on all cores.

IPOPT's linear solver lets only one thread of a process in at a time. So the helper threads hand
their programs to further processes. Those import this file and CasADi, but not torch.
"""

import functools
import logging
import multiprocessing
import os
import signal
import threading
from collections import defaultdict
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

log = logging.getLogger(__name__)
_KEPT = 16  # programs in a process
_IDLE_SECONDS = 30  # after which a process ends, also if its parent was killed
_here = threading.Lock()
_idle: dict[int, list[Any]] = defaultdict(list)  # by owner: a forked copy needs its own


class Result(NamedTuple):
    variables: Any
    multipliers: Any
    status: str
    iterations: int


def _solved(solver: Any, arguments: dict[str, Any]) -> Result:
    found, stats = solver(**arguments), solver.stats()
    variables, multipliers = (found[name].full()[:, 0] for name in ("x", "lam_g"))
    return Result(variables, multipliers, stats["return_status"], stats["iter_count"])


@functools.lru_cache(_KEPT)
def _text_of(solver: Any) -> str:
    return solver.serialize()


@functools.lru_cache(_KEPT)
def _kept(key: int) -> list[Any]:
    """In a further process: the solver of this key, once it has been sent."""
    return []


def _solved_there(key: int, text: str, arguments: dict[str, Any]) -> Result | None:
    if text:
        import casadi

        _kept(key).append(casadi.Function.deserialize(text))
    return _solved(_kept(key)[0], arguments) if _kept(key) else None


def _new_process() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        1,
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),  # Ctrl-C is the parent's to handle
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def _elsewhere(solver: Any, arguments: dict[str, Any]) -> Result:
    idle = _idle[os.getpid()]
    try:
        process = idle.pop()
    except IndexError:
        process = _new_process()
    text = _text_of(solver)  # megabytes, so it is sent only to a process that lacks it
    ask = functools.partial(process.submit, _solved_there, hash(text))
    result = ask("", arguments).result() or ask(text, arguments).result()
    idle.append(process)
    return result


def solve(solver: Any, arguments: dict[str, Any]) -> Result:
    """In this process if no other thread is solving here, and otherwise in a further one."""
    if not _here.acquire(blocking=multiprocessing.current_process().daemon):  # it may start none
        try:
            return _elsewhere(solver, arguments)
        except (BrokenExecutor, OSError) as error:
            log.debug("A further process failed (%r), so this one does its work.", error)
            _here.acquire()
    try:
        result = _solved(solver, arguments)
    finally:
        _here.release()
    if result.status == "NonIpopt_Exception_Thrown":  # IPOPT has caught a Ctrl-C
        raise KeyboardInterrupt
    return result
