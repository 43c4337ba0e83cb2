"""Solving CasADi's nonlinear programs on all cores.

IPOPT's linear solver lets only one thread of a process in at a time. So each helper thread hands
its programs to a process of its own. That runs this file, and imports CasADi but not torch.
"""

import atexit
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import OrderedDict
from contextlib import suppress
from typing import Any, NamedTuple

log = logging.getLogger(__name__)
_KEPT = 16  # programs in a process


class Result(NamedTuple):
    variables: Any
    multipliers: Any
    status: str
    iterations: int


def _solved(solver: Any, arguments: dict[str, Any]) -> tuple[Any, ...]:
    found, stats = solver(**arguments), solver.stats()
    arrays = (found[name].full()[:, 0] for name in ("x", "lam_g"))
    return *arrays, stats["return_status"], stats["iter_count"]


class _Process:
    def __init__(self) -> None:
        self._owner, self._known = os.getpid(), OrderedDict[int, Any]()
        # With -P, the modules beside this file do not hide those of the standard library.
        self._child = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        atexit.register(self.close)

    @property
    def is_alive(self) -> bool:
        """A forked copy of the parent must start processes of its own."""
        return self._owner == os.getpid() and self._child.poll() is None

    def close(self) -> None:
        if self.is_alive:
            self._child.kill()
            self._child.communicate()

    def __call__(self, solver: Any, arguments: dict[str, Any]) -> tuple[Any, ...]:
        requests, replies, key = self._child.stdin, self._child.stdout, id(solver)
        assert requests and replies
        text = None if key in self._known else solver.serialize()
        self._known[key] = solver  # which also keeps its id from being used again
        self._known.move_to_end(key)
        dropped = self._known.popitem(last=False)[0] if len(self._known) > _KEPT else None
        pickle.dump((key, text, dropped, arguments), requests)
        requests.flush()
        return tuple(pickle.load(replies))


_idle: list[_Process] = []
_here = threading.Lock()


def solve(solver: Any, arguments: dict[str, Any]) -> Result:
    """In this process if no other thread is solving here, and otherwise in a further one."""
    if _here.acquire(blocking=False):
        try:
            result = Result(*_solved(solver, arguments))
        finally:
            _here.release()
        if result.status == "NonIpopt_Exception_Thrown":  # IPOPT has caught a Ctrl-C
            raise KeyboardInterrupt
        return result
    try:
        process = None
        with suppress(IndexError):
            process = _idle.pop()
        process = process if process and process.is_alive else _Process()
        result = Result(*process(solver, arguments))
    except (OSError, EOFError, pickle.PickleError) as error:
        log.debug("A further process failed (%r), so this one does its work.", error)
        with _here:
            return Result(*_solved(solver, arguments))
    _idle.append(process)
    return result


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the replies
    import casadi

    solvers: dict[int, Any] = {}
    with suppress(EOFError):
        while True:
            key, text, dropped, arguments = pickle.load(sys.stdin.buffer)
            solvers.pop(dropped, None)
            if text:
                solvers[key] = casadi.Function.deserialize(text)
            pickle.dump(_solved(solvers[key], arguments), replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
