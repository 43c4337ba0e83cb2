"""Building C for this processor. Whatever uses it has a way through torch as well."""

import ctypes
import functools
import logging
import os
import shlex
import subprocess
import tempfile
import threading
from pathlib import Path

log = logging.getLogger(__name__)

_TIMEOUT = 120  # seconds; a build takes a few at most
_building = threading.Lock()


def build(source: str, flags: str) -> ctypes.CDLL | None:
    """None without a compiler. Nothing is kept on disk, so no stale build is ever loaded."""
    with _building:  # or two threads that need the same code would each build it
        return _build(source, flags)


@functools.lru_cache(64)
def _build(source: str, flags: str) -> ctypes.CDLL | None:
    try:
        with tempfile.TemporaryDirectory(prefix="hjdc-", ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "code.c"), str(Path(folder, "code.so"))
            code.write_text(source, encoding="utf-8")
            compiler = shlex.split(os.environ.get("CC") or "cc")
            options = [*flags.split(), "-fno-math-errno", "-shared", "-fPIC"]
            command = [*compiler, *options, str(code), "-o", library, "-lm"]
            subprocess.run(command, check=True, capture_output=True, timeout=_TIMEOUT)
            return ctypes.CDLL(library)
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        log.debug("No C could be built: %r %s", error, getattr(error, "stderr", ""))
        return None
