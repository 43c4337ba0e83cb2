"""Users' text files, however they were saved."""

import math
from pathlib import Path

import charset_normalizer

from hjdc.base.errors import InputError

# In a file of a few numbers, any further code page would be a blind guess.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def _unusual(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore")) + text.count("\0")


def read_text(path: Path) -> str:
    """With \\n line ends."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    # It ranks them as prose, to which ∇²u looks garbled. Numbers and formulas are nearly all ASCII.
    text = min(map(str, matches), key=_unusual, default="\0")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as UTF-8 text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
