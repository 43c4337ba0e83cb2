"""Text as rows of cells. A sample of its lines decides how; NumPy then reads the body."""

import csv
import logging
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hjdc.base.errors import InputError
from hjdc.base.words import counted
from hjdc.reading.formula import number
from hjdc.reading.text import read_text

log = logging.getLogger(__name__)

_HEAD, _TAIL, _BLOCK = 200, 50, 4096  # lines: of the sample, and read at once
_LOOKS_NUMERIC = re.compile(
    r"[-+\u2212(]*([\d.,]*\d(?!/(?!pi|sqrt)[a-z])|pi\b|nan$|inf$|infinity$|sqrt\()", re.I
)
# A date, and an accountant's negative number, would pass for arithmetic.
_NOT_ARITHMETIC = re.compile(r"\d+([-/])\d+\1\d+|^\([\d.e+-]+\)$|#")
# But not a spreadsheet's #DIV/0! or #####, and not the label #7.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]|\d+([\s,;|]|$)).*", re.M)
_GROUPED = re.compile(r"[-+\u2212]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SPACED = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([ \u00a0\u2009\u202f]\d{3})+([.,]\d*)?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_LOOKS_NUMERIC.match(cell)) for cell in self.cells)


def is_numeric(cell: str) -> bool:
    return bool(_LOOKS_NUMERIC.match(cell))


class Sheet:
    """`rows` is a sample from both ends, without the columns that are empty in all of it.

    `width` is the number of columns expected, which tells one column of 0,5 from two.
    """

    def __init__(self, path: Path, width: int) -> None:
        text = read_text(path)
        self.path, self.lines = path, text.split("\n")
        count = len(self.lines)
        sample = dict(islice(self._content(range(count)), _HEAD))
        sample |= dict(islice(self._content(range(count)[::-1]), _TAIL))
        for mark in filter(
            text.__contains__, ',."'
        ):  # whole numbers may go on for longer than the sample
            after = range(min(_HEAD, count), count)
            sample |= dict(islice(self._content(after, mark), 1))
        numbers = sorted(sample)
        if width > 1 and _ends_rows_with_semicolons(list(sample.values())):
            self.lines = [re.sub(r";(?=\s*(#|$))", "", line) for line in self.lines]
            sample = {n: line.rstrip("; \t") for n, line in sample.items()}
        self._delimiter = _delimiter([sample[n] for n in numbers], width)
        rows = [Row(n, self._cut(sample[n])) for n in numbers]
        self._kept = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
        self.rows = [Row(n, [cells[i] for i in self._kept if i < len(cells)]) for n, cells in rows]

    def _content(self, indices: range, mark: str = "") -> Iterator[tuple[int, str]]:
        """The lines that hold anything, by their numbers."""
        for i in (i for i in indices if mark in self.lines[i]):
            line = _COMMENT.sub("", self.lines[i]).strip(" ")
            if line.strip(' \t,;"') and line[:4].lower() != "sep=":
                yield i + 1, line

    def _cut(self, line: str, trims: bool = True) -> list[str]:
        line = line.replace("\t", " ").strip() if self._delimiter == " " else line
        reader = csv.reader([line], delimiter=self._delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader, [])]
        except csv.Error as error:
            raise InputError(f"cannot be read as a table ({error}).") from None
        while trims and cells and not cells[-1]:
            cells.pop()
        return cells

    def may_have_decimal_commas(self, rows: list[Row]) -> bool:
        """Whether each of these rows could also be one number, as 0,5 could."""
        lines = (_COMMENT.sub("", self.lines[row.line - 1]).strip() for row in rows)
        return self._delimiter == "," and all(re.fullmatch(r"[-+]?\d+,\d+", s) for s in lines)

    def comments_before(self, line: int) -> list[tuple[int, str]]:
        lines = enumerate((text.strip().lstrip('"') for text in self.lines[: line - 1]), 1)
        return [(n, text.lstrip("# \t")) for n, text in lines if text.startswith("#")]

    def numbers(self, start: int, columns: list[int], width: int) -> np.ndarray:
        """These columns, of a table that has `width` of them, from line `start` on."""
        body = [row for row in self.rows if row.line >= start and row.cells[0][:1] != "#"]
        body = body or [row for row in self.rows if row.line >= start]
        self._comma = self._meaning_of_commas(body, columns)
        self._skipped: list[int] = []
        if spaced := next((c for row in body for c in row.cells if _SPACED.fullmatch(c)), None):
            log.warning("%s: the space in %s is read as separating thousands.", self.path, spaced)
        if max(columns) >= len(self._kept):
            raise InputError(f"line {start} has too few values: the table has {width}.")
        places, blocks = [self._kept[i] for i in columns], []
        for first in range(start - 1, len(self.lines), _BLOCK):
            lines = self.lines[first : first + _BLOCK]
            block = self._plain_block(lines, places, width)
            if block is None:
                rows = (self._row(n, places, width) for n in range(first, first + len(lines)))
                block = np.array([row for row in rows if row]).reshape(-1, len(places))
            blocks.append(block)
        if self._skipped:
            log.warning(
                "%s: skipped %s of numbers behind a #, the first on line %d.",
                *(self.path, counted(len(self._skipped), "row"), self._skipped[0]),
            )
        return np.concatenate(blocks)

    def _meaning_of_commas(self, body: list[Row], columns: list[int]) -> str:
        """What replaces a comma in a number: a point, nothing, or itself if none should occur."""
        cells = [(n, row[i]) for n, row in body for i in columns if i < len(row)]
        commas, points = ([found for found in cells if mark in found[1]] for mark in ",.")
        if not commas:
            return ","
        (line, cell), is_grouped = commas[0], all(_GROUPED.fullmatch(c) for _, c in commas)
        if is_grouped and self._delimiter != ";":
            if points or any(cell.count(",") > 1 for _, cell in commas):
                log.warning("%s: the comma in %s separates thousands.", self.path, cell)
                return ""
            if self._delimiter == ",":
                raise InputError(
                    f"line {line} has '{cell}', which is ambiguous: the comma may separate "
                    "thousands or decimals. Write numbers with a decimal point and no commas."
                )
            log.warning("%s: the comma in %s is read as decimal, not thousands.", self.path, cell)
        if points:
            raise InputError(
                f"line {line} has '{cell}' and line {points[0][0]} has '{points[0][1]}'. Use one "
                "decimal mark, and no thousands separators."
            )
        return "."

    def _plain_block(self, lines: list[str], places: list[int], width: int) -> np.ndarray | None:
        """None unless every line is a whole row of plain numbers."""
        text, first = "\n".join(lines), next((line for line in lines if line.strip()), None)
        if first is None or ("#" in text and _COMMENT.search(text)):
            return None
        if self._comma == "." and self._delimiter != ",":
            if "." in text:
                return None
            lines = text.replace(",", ".").split("\n")
        size = len(self._cut(first, trims=False))
        if size <= max(places):
            return None
        kinds = [(str(i), "f8" if i in places else "U1") for i in range(size)]
        delimiter = None if self._delimiter == " " else self._delimiter
        try:
            table = np.loadtxt(lines, kinds, None, delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        block = np.column_stack([table[str(i)] for i in places])
        beyond = (table[str(i)] for i in range(size) if i not in self._kept[:width])
        is_whole = len(block) == sum(map(bool, map(str.strip, lines)))  # no quote joined two
        is_plain = is_whole and not any((column != "").any() for column in beyond)
        return block if is_plain and np.isfinite(block).all() else None

    def _row(self, index: int, places: list[int], width: int) -> list[float] | None:
        text, line = self.lines[index].strip(" "), index + 1
        cells = self._cut(_COMMENT.sub("", text) if "#" in text else text)

        def fits(cells: list[str]) -> bool:
            filled = {i for i, cell in enumerate(cells) if cell}
            return max(places) < len(cells) and filled.issubset(self._kept[:width])

        if re.match(r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t])", text):
            own = self._cut(text.lstrip("# "))
            is_row = fits(own) and all(is_numeric(own[i]) for i in places)
            if not (cells and is_row and 0 not in places):  # else the label #7
                self._skipped += [line] * is_row
                return None
        if not any(cells):
            return None
        if not fits(cells) and not fits(cells := self._cut(re.sub(r"\s#.*", "", text))):
            found = sum(bool(cell) or i in self._kept for i, cell in enumerate(cells))
            values = counted(found, "value")
            raise InputError(f"line {line} has {values}, but the table has {width}.")
        return [self._value(cells[i], line) for i in places]

    def _value(self, cell: str, line: int) -> float:
        is_other = "." in cell if self._comma == "." else not _GROUPED.fullmatch(cell)
        if is_other and (self._comma == "." or "," in cell):
            raise InputError(f"line {line} has '{cell}'. Use one decimal mark in the whole table.")
        text = cell.replace(",", self._comma)
        text = re.sub(r"\s", "", text) if _SPACED.fullmatch(cell) else text
        try:
            value = float(re.sub(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", text))  # Fortran's exponent
        except ValueError:
            try:
                value = math.nan if _NOT_ARITHMETIC.search(text) else number(text, "value")
            except InputError:
                value = math.nan
        if not math.isfinite(value):
            raise InputError(f"line {line} has '{cell[:80]}', which is not a finite number.")
        return value


def _ends_rows_with_semicolons(lines: list[str]) -> bool:
    """As MATLAB does, with commas or spaces between the columns."""
    bare = [line.rstrip(" \t") for line in lines]
    return any(line.endswith(";") for line in bare) and not any(";" in line[:-1] for line in bare)


def _tabs_are_padding(lines: list[str]) -> bool:
    """Whether spaces separate columns too, and not just the thousands of a number."""
    cells = [cell.strip() for line in lines for cell in line.split("\t")]
    spaced = [cell for cell in cells if re.search(r"\d +[-\d]", cell)]
    is_ragged = len({line.count("\t") for line in lines}) > 1
    return "" in cells or any(is_ragged or not _SPACED.fullmatch(cell) for cell in spaced)


def _delimiter(lines: list[str], width: int) -> str:
    sample = [re.sub(r'"[^"]*"', "0", line.strip()) for line in lines[-_TAIL:]]
    sample = [line for line in sample if Row(0, re.split(r"[\s,;|]+", line)).numbers] or sample
    sample = sample[len(sample) // 2 :]  # titles, which follow no rule, come first
    for mark in ";|\t":
        if 2 * sum(mark in line for line in sample) > len(sample):
            is_padding = mark == "\t" and _tabs_are_padding(sample)
            if mark != "\t" or not any(",\t" in line for line in sample):
                return " " if is_padding and not any("," in line for line in sample) else mark
    if not any("," in line for line in sample):
        if width == 1 and any(re.fullmatch(r'"[^"]*,[^"]*"', line) for line in lines):
            return ","
        return " " if width > 1 or any(re.search(r"\d +[-+]?[\d.]", s) for s in sample) else ";"
    if all(re.search(r"\d +[-+]?\d", line) and ", " not in line for line in sample):
        return " "  # decimal commas between spaces
    if width == 1 and not is_numeric(lines[0]) and "," not in lines[0]:
        return ";"  # one named column with decimal commas
    return ","
