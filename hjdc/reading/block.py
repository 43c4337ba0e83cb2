"""The one rule for tables in text: below any titles and one header, a full block of numbers.

Nothing is guessed. Each separator and decimal mark is tried, and all that keep the rule must agree.
"""

import csv
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from hjdc.base.errors import InputError
from hjdc.base.words import counted
from hjdc.reading.formula import number

Line = tuple[int, str]  # its number and its text
Reading = tuple[np.ndarray, list[str]]  # with notes on what was left out

_MOST_TITLES = 200
_SEPARATORS = {",": "commas", ";": "semicolons", "|": "bars", "\t": "tabs", " ": "spaces"}
# No comment starts at a spreadsheet's #N/A, #DIV/0! or #####.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]|#+([,;\t]|$)).*")
_VALUE = re.compile(
    r"[-+(]*([\d.]*\d[\d.e*/()+-]*|.*\bpi\b.*|sqrt\(.*|#?n/?an?|inf|null|none)", re.I
)
_DATE = r"\d+([-/])\d+\1\d+"
# A date, an accountant's negative number, or two numbers would pass for arithmetic.
_NOT_ARITHMETIC = re.compile(rf"{_DATE}|^\([\d.e+-]+\)$|\s[-+]|\d-\d|[#,<>=]", re.I)
_LONE_COMMA = re.compile(r",(?<!\d,)|,(?!\d)")
_WORD = re.compile(r'[^\s,;|"]+')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(([ ,])\d{3})(\2\d{3})*([.,]\d+)?")


class Fault(InputError):
    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line} {reason}")
        self.line = line


class Doubt(Fault):
    """One way to read the lines has two meanings itself, so that no other way may be taken."""


def is_value(cell: str) -> bool:
    """Whether it stands for a number, or for a missing one."""
    return bool(_VALUE.fullmatch(cell.replace(",", ".")) and not re.search(_DATE, cell))


@dataclass
class Block:
    """A way to read the lines. `above` are the titles and any header, which may be a `comment`."""

    comments: list[Line]
    above: list[Line]
    body: list[Line]
    separator: str
    mark: str

    def cells(self, text: str) -> list[str]:
        if self.separator == " ":
            text = " ".join(text.split())
        try:
            cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"cannot be read as a table ({error}).") from None
        return [cell.strip() for cell in cells]

    def numbers(self, columns: list[int], width: int, skipped: int = 0) -> np.ndarray:
        """Those in these columns. No row may have anything beyond `width` cells."""
        body = self.body[skipped:]
        if not (body and columns):
            raise InputError("has no rows of numbers.")
        self._row(*body[0], columns, width)  # most ways to read it end here
        with suppress(ValueError):  # a plain block is read ten times faster as a whole
            texts = self._with_points("\n".join(text for _, text in body)).split("\n")
            kinds = [(str(i), "f8" if i in columns else "U1") for i in range(width)]
            delimiter = self.separator.strip(" ") or None
            found = np.loadtxt(texts, kinds, None, delimiter, quotechar='"', ndmin=1)
            table = np.column_stack([found[str(i)] for i in columns])
            if len(table) == len(body) and np.isfinite(table).all():
                return table
        return np.array([self._row(line, text, columns, width) for line, text in body])

    def _row(self, line: int, text: str, columns: list[int], width: int) -> list[float]:
        cells = self.cells(text)
        if any(cells[width:]) or len(cells) <= max(columns):
            found = counted(sum(map(bool, cells)), "value")
            raise Fault(line, f"has {found}, but the table has {width}.")
        return [self._number(cells[i], line) for i in columns]

    def _with_points(self, text: str) -> str:
        """A decimal comma stands between digits, and has no point beside it."""
        if self.mark == ".":
            return text
        return "?" if "." in text or _LONE_COMMA.search(text) else text.replace(",", ".")

    def _number(self, cell: str, line: int) -> float:
        text = cell
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[2] != self.mark:
            # Only between cells that something else separates; and 1,200;5 has a decimal comma.
            is_allowed = self.separator in (",\t" if grouped[2] == "," else ";\t")
            text = cell.replace(grouped[2], "") if is_allowed else cell
        text, value = self._with_points(text), math.nan
        try:
            value = float(re.sub(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", text))  # Fortran's exponent
        except ValueError:
            with suppress(InputError):
                value = math.nan if _NOT_ARITHMETIC.search(text) else number(text, "value")
        if not math.isfinite(value):
            advice = " Use one decimal mark." * ("," in cell or self.mark == ",")
            raise Fault(line, f"has '{cell[:80]}', which is not a finite number.{advice}")
        return value


def _blocks(text: str, is_header: Callable[[str], bool]) -> Iterator[Block]:
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}\b)", "", text).replace("\xa0", " ")
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    whole = list(enumerate(text.split("\n"), 1))
    bare = ((n, _COMMENT.sub("", own) if "#" in own else own) for n, own in whole)
    # MATLAB ends rows with a semicolon, and Excel may start with the line sep=;
    lines = [(n, own.rstrip("; ")) for n, own in bare if own.strip(' \t,;|"') and own[:4] != "sep="]
    first, is_below_header = None, False
    for i, (_, own) in enumerate(islice(lines, _MOST_TITLES)):
        values = [is_value(word) for word in _WORD.findall(own)]
        # A line that is laid out as the next one, and is partly numbers, is a damaged row.
        is_alike = len({_WORD.sub("x", text) for _, text in lines[i : i + 2]}) == 1
        if 2 * sum(values) > len(values) or (any(values) and (is_below_header or is_alike)):
            first = i
            break
        is_below_header |= is_header(own)
    if first is None:
        raise InputError("has no rows of numbers.")
    above, body = lines[:first], lines[first:]
    comments = [(n, own) for n, own in whole[: body[0][0] - 1] if own.lstrip(' "')[:1] == "#"]
    content = "\n".join(own for _, own in body)
    separators = [own for own in _SEPARATORS if own in content or own == " "]
    if "\t" in content and " " not in content:  # two tabs then enclose a hole
        separators.remove(" ")
    for separator, mark in product(separators, ".," if "," in content else "."):
        yield Block(comments, above, body, separator, mark)
    if len(body) == 1 and "; " in content:  # a matrix on one line, as in 1 2; 3 4
        rows = [(body[0][0], row) for row in content.split(";")]
        yield from (Block(comments, above, rows, separator, ".") for separator in ", ")


def only_reading(
    text: str, read: Callable[[Block], Reading], is_header: Callable[[str], bool]
) -> Reading:
    """What `read` makes of the text, if that is the same by every way that it accepts."""
    found: list[tuple[Block, Reading]] = []
    faults: list[tuple[tuple[int, int], InputError]] = []
    for block in _blocks(text, is_header):
        try:
            found.append((block, read(block)))
        except Doubt:
            raise
        except InputError as fault:
            values = sum(map(is_value, block.cells(block.body[0][1])))
            faults.append(((values, getattr(fault, "line", 0)), fault))
    if not found:  # the likeliest way is the one that sees most numbers, and gets furthest
        raise max(faults, key=lambda pair: pair[0])[1]
    ways = {(table.shape, table.tobytes()): (block, table) for block, (table, _) in found}
    if len(ways) > 1:
        readings = " or as ".join(
            f"{shown(table)} (with {_SEPARATORS[block.separator]} between the columns)"
            for block, table in ways.values()
        )
        raise InputError(
            f"is ambiguous: it can be read as {readings}. Write decimals with a point and no "
            "thousands separators, and put a comma and a space between the columns."
        )
    return found[0][1]


def shown(table: np.ndarray) -> str:
    corner = str(np.atleast_2d(table)[:2, :3].tolist())
    return f"{'×'.join(map(str, table.shape)) or 'one'} numbers that start {corner}"
