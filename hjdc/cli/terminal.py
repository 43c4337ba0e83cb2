"""What the commands say to whoever started them, on any stream."""

import codecs
import io
import logging
import shlex
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger(__name__)
_SPELLINGS = {"∇": "grad ", "∂": "d", "−": "-", "–": "-", "…": "...", "²": "^2", "₀": "0"}


def _spelt(symbol: str) -> str:
    name = unicodedata.name(symbol, "")
    escape = symbol.encode("ascii", "backslashreplace").decode()
    return name.split()[-1].lower() if name.startswith("GREEK") else _SPELLINGS.get(symbol, escape)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def spell_out_symbols() -> None:
    """A stream in a legacy code page gets psi for ψ, and no error."""
    codecs.register_error("hjdc", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hjdc")


@contextmanager
def advising_resume(folder: Callable[[], Path | None]) -> Iterator[None]:
    """After Ctrl-C, name the run's or the whole sweep's folder, if there is one by then."""
    try:
        yield
    except KeyboardInterrupt:
        if path := folder():
            word = f'"{path}"' if sys.platform == "win32" else shlex.quote(str(path))
            log.warning("Interrupted. To go on: python -m hjdc resume %s", word)
        raise
