"""Tables of points: `.npy`, or text as people and spreadsheets save it."""

import csv
import logging
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from hjdc.errors import InputError
from hjdc.reading.formula import number
from hjdc.reading.text import read_text

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # the line number and the cells
_TIME_NAMES = ("t", "time")
_LOOKS_NUMERIC = re.compile(r"[-+\u2212(]*([\d.,]*\d|pi\b|nan$|inf$|infinity$|sqrt\()", re.I)
# A date, and an accountant's negative number, would pass for arithmetic.
_NOT_ARITHMETIC = re.compile(r"\d+([-/])\d+\1\d+|^\([\d.e+-]+\)$")
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]).*")  # but not #DIV/0!


def read_points(path: Path, dim: int, with_time: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Points (n, dim), and their times (n,) if `with_time`: the column named t, or the last."""
    try:
        is_array = path.suffix.lower() == ".npy"
        table = _read_array(path, dim, with_time) if is_array else _read_table(path, dim, with_time)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    return table[:, :dim], table[:, dim] if with_time else None


def _wrong_width(found: int, dim: int, with_time: bool) -> str:
    needed = f"{dim} coordinates and a time" if with_time else f"{dim} coordinates and no time"
    advice = " Give the time as a column t or with --time." if with_time and found == dim else ""
    return f"has {found} columns, but needs {needed}.{advice}"


def _read_array(path: Path, dim: int, with_time: bool) -> np.ndarray:
    try:
        table = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"is not a readable .npy array of numbers ({error}).") from None
    if not isinstance(table, np.ndarray) or table.dtype.kind not in "fiu" or not table.size:
        raise InputError("must hold one array of real numbers, and not be empty.")
    if table.ndim == 1:
        table = table[:, None] if dim + with_time == 1 else table[None]
    if table.ndim != 2:
        raise InputError(f"must have a row per point, but has shape {table.shape}.")
    if table.shape[1] != dim + with_time:
        raise InputError(_wrong_width(table.shape[1], dim, with_time))
    if (bad := np.flatnonzero(~np.isfinite(table).all(1))).size:
        raise InputError(f"row {bad[0] + 1} is not finite.")
    return table.astype(np.float64)


def _read_table(path: Path, dim: int, with_time: bool) -> np.ndarray:
    rows = _split(read_text(path), dim + with_time)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, dim)), None)
    if start is None:
        raise InputError("has no rows of numbers.")
    preamble, body = rows[:start], rows[start:]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    header = None
    if preamble and len(preamble[-1][1]) >= width and not _numbers_in(preamble[-1][1]):
        has_units_row = len(preamble) > 1 and _names(preamble[-2][1], dim)
        header = preamble.pop(-2 if has_units_row else -1)
        width = len(header[1])
    for line, cells in preamble:
        # Without a header in between, such a line may be a mistyped first row or header.
        if header is None and ((len(cells) == width and _numbers_in(cells)) or _names(cells, dim)):
            raise InputError(f"line {line} is neither {width} numbers nor a header for them.")
        log.warning("%s: line %d is read as a title, not as data.", path, line)
    if header is None and width != dim + with_time:
        raise InputError(f"line {body[0][0]} {_wrong_width(len(body[0][1]), dim, with_time)}")
    columns = _columns(path, header, dim, with_time) if header else list(range(width))
    for line, cells in body:
        if not (max(columns) < len(cells) <= width):
            raise InputError(f"line {line} has {len(cells)} values, but the table has {width}.")
    picked = [(line, [cells[column] for column in columns]) for line, cells in body]
    _check_decimal_marks(picked)
    return np.array([[_value(cell, line) for cell in cells] for line, cells in picked])


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(_LOOKS_NUMERIC.match(cell)) for cell in cells)


def _is_data(cells: list[str], dim: int) -> bool:
    numbers = _numbers_in(cells)
    return 2 * numbers > len(cells) or (numbers >= dim and len(cells) <= numbers + 2 and dim > 1)


def _split(text: str, width: int) -> list[Row]:
    """The lines that hold anything, cut into cells."""
    raw = text.split("\n")
    lines = [(n, _COMMENT.sub("", line).strip(" ")) for n, line in enumerate(raw, 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;"') and line[:4].lower() != "sep="]
    if not lines:
        return []
    delimiter = _delimiter([line for _, line in lines], width)

    def cut(line: str) -> list[str]:
        if delimiter == " ":
            line = line.replace("\t", " ")
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader, [])]
        except csv.Error as error:
            raise InputError(f"cannot be read as a table ({error}).") from None
        while cells and not cells[-1]:
            cells.pop()
        return cells

    rows = [(n, cut(line)) for n, line in lines]
    if (first := rows[0][0]) > 1 and _numbers_in(rows[0][1]):
        # NumPy writes its header as a comment, and the order of the columns may depend on it.
        comment = cut(raw[first - 2].lstrip("# ").strip())
        if _names(comment, width - 1) or _names(comment, width):
            rows.insert(0, (first - 1, comment))
    used = {i for _, cells in rows for i, cell in enumerate(cells) if cell}
    return [(n, [cell for i, cell in enumerate(cells) if i in used]) for n, cells in rows]


def _delimiter(lines: list[str], width: int) -> str:
    sample = [re.sub(r'"[^"]*"', "0", line.strip()) for line in lines[-50:]]
    sample = [line for line in sample if _numbers_in(re.split(r"[\s,;|]+", line))] or sample
    sample = sample[len(sample) // 2 :]  # titles, which follow no rule, come first
    for mark in ";|\t":
        if 2 * sum(mark in line for line in sample) > len(sample):
            is_padding = mark == "\t" and any(re.search(r"\t\t|\d +[-\d]", s) for s in sample)
            if mark != "\t" or not any(",\t" in line for line in sample):
                return " " if is_padding and not any("," in line for line in sample) else mark
    if not any("," in line for line in sample):
        return " " if width > 1 or any(re.search(r"\d +[-+]?[\d.]", s) for s in sample) else ";"
    if all(re.search(r"\d +[-+]?\d", line) and ", " not in line for line in sample):
        return " "  # decimal commas between spaces
    if width == 1 and not _numbers_in([lines[0]]) and "," not in lines[0]:
        return ";"  # one named column with decimal commas
    return ","


def _plain(name: str) -> str:
    """`X_1`, `x[1]` and `x1 (m)` are all x1."""
    return re.sub(r"[\s_\[\]()]", "", re.sub(r"\s*[(\[][^\d].*", "", name)).lower()


def _names(cells: list[str], dim: int) -> list[int] | None:
    """Where the coordinates are, if the cells name them: x0…, x1…, or x, y, z."""
    plain = [_plain(cell) for cell in cells]
    schemes = [[f"x{i + first}" for i in range(dim)] for first in (0, 1)]
    for scheme in [*schemes, list("xyz"[:dim])]:
        if dim and len(scheme) == dim and all(name in plain for name in scheme):
            return [plain.index(name) for name in scheme]
    return None


def _columns(path: Path, header: Row, dim: int, with_time: bool) -> list[int]:
    line, cells = header
    plain = [_plain(cell) for cell in cells]
    times = [i for i, name in enumerate(plain) if name in _TIME_NAMES]
    numbered = [name for name in plain if re.fullmatch(r"x\d+", name)]
    if len(times) > 1 or len(set(numbered)) < len(numbered):
        raise InputError(f"line {line} names a column twice.")
    if times and not with_time:
        raise InputError(f"line {line} has a time column, but none is wanted (is --time given?).")
    if with_time and not times:
        raise InputError(f"line {line} names no column t. Add one, or give --time.")
    columns = _names(cells, dim)
    if numbered and (columns is None or len(numbered) != dim):
        raise InputError(
            f"line {line} names {', '.join(numbered)}, but the {dim} coordinates must be "
            f"x0 to x{dim - 1}, or x1 to x{dim}."
        )
    if columns is None:
        columns = [i for i, name in enumerate(plain) if name and i not in times]
        if len(columns) != dim:
            raise InputError(f"line {line} {_wrong_width(len(cells), dim, with_time)}")
        order = ", ".join(cells[i] for i in columns)
        log.warning("%s: line %d is a header; the coordinates are %s.", path, line, order)
    elif unused := [c for i, c in enumerate(cells) if c and i not in columns + times]:
        log.warning("%s: these columns are not used: %s.", path, ", ".join(unused))
    return columns + times


def _check_decimal_marks(rows: list[Row]) -> None:
    comma, point = (
        next(((line, cell) for line, cells in rows for cell in cells if mark in cell), None)
        for mark in ",."
    )
    if comma and point:
        raise InputError(
            f"line {comma[0]} has '{comma[1]}' and line {point[0]} has '{point[1]}'. Use one "
            "decimal mark, and no thousands separators."
        )


def _value(cell: str, line: int) -> float:
    text = cell.replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        try:
            value = math.nan if _NOT_ARITHMETIC.search(text) else number(text, "value")
        except InputError:
            value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {line} has '{cell}', which is not a finite number.")
    return value
