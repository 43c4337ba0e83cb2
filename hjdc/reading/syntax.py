"""A formula's text and its syntax tree."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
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
    parts = [" ".join(part.split()) for part in statements(str(source), label)]
    return parts[0] if len(parts) == 1 else " and ".join(f"({part})" for part in parts)


def with_equals(text: str) -> str:
    return re.sub(r"(?<![<>=!])=(?![=<>])", "==", text)


def _is_condition(text: str) -> bool:
    masked = with_equals(" ".join(text.split())).replace("lambda", "_")
    with (
        suppress(SyntaxError, ValueError, RecursionError, MemoryError),
        warnings.catch_warnings(action="ignore"),
    ):
        node = ast.parse(masked, mode="eval").body
        is_logic = isinstance(
            getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Not | ast.Invert
        )
        return is_logic or isinstance(node, ast.Compare | ast.BoolOp)
    return False


def statements(text: str, label: str) -> list[str]:
    """A line goes on with the one before, unless both are conditions of their own."""
    first, *lines = without_comments(text).translate(_TYPOGRAPHY).split("\n")
    parts = [first]
    for line in lines:
        if not (len(text) <= MAX_LENGTH and _is_condition(line) and _is_condition(parts[-1])):
            parts[-1] += "\n" + line
        elif re.match(r"\s*(\+|-\s)", line):
            raise InputError(
                f"{label}: '{line.strip()[:60]}' is ambiguous: a condition of its own, or the rest "
                "of the line above. Write the conditions as a list."
            )
        else:
            parts.append(line)
    return parts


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
