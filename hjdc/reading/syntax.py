"""A formula's text and its syntax tree."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from typing import Any, NoReturn

from hjdc.base.errors import InputError
from hjdc.reading.names import SECOND_ORDER, without_comments

MAX_LENGTH = 50_000
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MULTIPLICATION SIGN}": "*", "^": "**"}
    | {"≤": "<=", "≥": ">=", "≠": "!="}
)
_NABLA_TWICE = re.compile(r"∇ ?(²|\*\* ?2|[·⋅.] ?p)|∂(²|\*\*2)|\N{INCREMENT}|u''")


def as_text(source: Any, label: str) -> str:
    """Numbers, arrays, nested lists and formulas, as one line of the formula language."""
    if hasattr(source, "tolist"):
        source = source.tolist()
    if isinstance(source, list | tuple):
        return "[" + ", ".join(as_text(item, label) for item in source) + "]"
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise InputError(f"{label}: needs a number, a list or a formula, but got {source!r:.80}.")
    return " ".join(without_comments(str(source)).translate(_TYPOGRAPHY).split())


class Source:
    """Parsed text. Any of `names` may be one of Python's keywords."""

    def __init__(self, text: str, label: str, names: Collection[str]) -> None:
        self.text, self.label, self._bytes = text, label, text.encode(errors="replace")
        if len(text) > MAX_LENGTH:
            raise InputError(f"{label}: a formula may have at most {MAX_LENGTH} characters.")
        keywords = [r"lambda(?![\w ,]*:)", *filter(keyword.iskeyword, names)]
        masked = re.sub(rf"\b({'|'.join(keywords)})\b", lambda word: "_" * len(word[0]), text)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(masked, mode="eval").body
        except SyntaxError as error:
            reason = f"cannot be read: {error.msg.split('.')[0]} (is a * or a bracket missing?)."
            reason = SECOND_ORDER if _NABLA_TWICE.search(text) else reason
            self.fail((error.offset or len(text) + 1) - 1, reason)
        except (RecursionError, MemoryError):
            self.fail(0, "is too deeply nested, or has thousands of terms. Try sum() of a vector.")
        except ValueError:
            self.fail(0, "is not text.")

    def spelling(self, node: ast.expr) -> str:
        """As it was written: Python's parser makes one letter of ϕ and φ."""
        return self._bytes[node.col_offset : node.end_col_offset].decode()

    def fail(self, where: ast.expr | int, reason: str) -> NoReturn:
        if not isinstance(where, int):
            where = len(self._bytes[: where.col_offset].decode())
        start = max(0, where - 60)
        excerpt, pointer = self.text[start : where + 40], " " * (where - start) + "^"
        raise InputError(f"{self.label}: {reason}\n    {excerpt}\n    {pointer}")
