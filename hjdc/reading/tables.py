"""Tables of points, and matrices: `.npy`, or text as people and spreadsheets save it."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError

import numpy as np

from hjdc.base.errors import InputError
from hjdc.reading.block import Block, Doubt, Fault, Reading, is_value, only_reading, shown
from hjdc.reading.columns import Columns
from hjdc.reading.text import read_text

log = logging.getLogger(__name__)
_BY_MACHINE = re.compile(
    r"\d[.,](0\b|\d{8})"
)  # as pandas writes a float, and hardly anyone types it


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def read_points(
    path: Path, dim: int, with_time: bool, states: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray | None]:
    """Points (n, dim), and their times (n,) if `with_time`: the column named t, or the last."""
    columns = Columns(dim, with_time, states)
    with _naming(path):
        if path.suffix.lower() != ".npy":
            table = _from_text(path, columns)
        elif (table := _read_array(path)).ndim < 2:
            table = table.reshape((-1, 1) if dim + with_time == 1 else (1, -1))
        if table.shape[1] != dim + with_time:
            raise InputError(columns.wrong_width(table.shape[1]))
    return table[:, :dim], table[:, dim] if with_time else None


def read_matrix(path: Path) -> np.ndarray:
    """An array as it was saved. In text, one row or column is a vector, and one cell a number."""
    with _naming(path):
        if path.suffix.lower() == ".npy":
            return _read_array(path, most_axes=3)  # for a map of a volume
        return _from_text(path, None)


def _read_array(path: Path, most_axes: int = 2) -> np.ndarray:
    try:  # mapped, so that a damaged header cannot ask for more memory than the file holds
        table = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError, SyntaxError, TypeError, TokenError) as error:
        raise InputError(f"is not a readable .npy array of numbers ({error}).") from None
    if not isinstance(table, np.ndarray) or table.dtype.kind not in "fiub" or not table.size:
        raise InputError("must hold one array of real numbers, and not be empty.")
    if table.ndim > most_axes:
        allowed = "rows and columns only" if most_axes == 2 else f"at most {most_axes} axes"
        raise InputError(f"must have {allowed}, but has shape {table.shape}.")
    if (bad := np.argwhere(~np.isfinite(np.atleast_1d(table)))).size:
        raise InputError(f"row {bad[0, 0] + 1} is not finite.")
    return np.array(table, dtype=np.float64)


def _from_text(path: Path, points: Columns | None) -> np.ndarray:
    table, notes = only_reading(
        read_text(path),
        lambda block: _table(block, points),
        lambda text: bool(points and points.is_header(text)),
    )
    for note in notes:
        log.warning("%s: %s", path, note)
    return table


def _filled(cells: list[str]) -> list[int]:
    """From the first cell that holds something to the last, so with any holes."""
    full = [i for i, cell in enumerate(cells) if cell] or [0]
    return list(range(full[0], full[-1] + 1))


def _header(block: Block, points: Columns | None, width: int) -> tuple[int, list[str]] | None:
    """Its line and its cells: the last line that names a column, or else the last of all."""
    named = [
        line
        for line in sorted(block.comments + block.above)
        if points and points.is_header(line[1])
    ]
    for line, text in (named or block.above)[-1:]:
        cells = block.cells(text)
        if named and points and (text.lstrip(' "')[0] == "#" or block.separator == " "):
            cells = points.names_in(text)
        firsts = [block.cells(own)[0] for _, own in block.body[:20]]
        is_counted = firsts == [str(i + 1) for i in range(len(firsts))]
        if len(cells) == width - 1 and (is_counted or not any(map(is_value, firsts))):
            if named or text[0] == '"' or not is_counted:  # R gives its rows' names no heading
                return line, ["", *cells]
            if width > 2:
                raise Doubt(line, "is ambiguous: a title, or a header over rows that are numbered.")
        if named or _filled(cells)[-1] + 1 == width:
            return line, cells
    return None


def _table(block: Block, points: Columns | None) -> Reading:
    start, first = block.body[0][0], block.cells(block.body[0][1])
    columns = _filled(first)
    width, skipped = columns[-1] + 1, 0
    header = _header(block, points, width)
    if points and not header and len(columns) != points.dim + points.with_time:
        raise Fault(start, points.wrong_width(len(columns)))
    if not header and first[columns[0] : width] == list(map(str, range(len(columns)))):
        skipped = _numbers_the_columns(block, columns, width)
    notes = [f"line {start} is read as the columns' numbers, not as data."] * skipped
    for line, text in block.above:
        cells = block.cells(text)
        if line == block.above[-1][0] and _filled(cells) == columns and any(map(is_value, cells)):
            raise Fault(line, f"is neither {len(columns)} numbers nor a header for them.")
        if not (header and line == header[0] and points):
            notes.append(f"line {line} is read as a title, not as data.")
    if header and points:
        columns, note = points.named_by(*header)
        width, notes = len(header[1]), notes + note
    elif header:
        columns = _filled(header[1])
        if len({header[1][i] for i in columns}) == 1 < len(columns):
            raise Fault(header[0], "is neither numbers nor names for the columns.")
        if any(first[: columns[0]]):
            notes.append("the first column is read as the rows' names.")
        width = columns[-1] + 1
    # Only a header may leave a column out. Otherwise a first row could hide one behind its hole.
    for line, text in block.body if columns[0] and not (header or skipped) else ():
        if any(block.cells(text)[: columns[0]]):
            raise Fault(start, f"has a hole where line {line} has a value.")
    table = block.numbers(columns, width, skipped)
    return table if points else table.squeeze(), notes


def _numbers_the_columns(block: Block, columns: list[int], width: int) -> bool:
    """Of a first row 0, 1, 2, which pandas writes as a header. It raises if that is not sure."""
    if len(block.body) == 1 or width == 1:
        return False
    rest, sample = block.numbers(columns, width, 1), block.body[1:100]
    cells = [block.cells(text) for _, text in sample]
    are_floats = all(re.search("[.,e]", row[i]) for row in cells for i in columns)
    has_index = columns[0] and cells[0][0]
    if has_index or (are_floats and any(_BY_MACHINE.search(cell) for row in cells for cell in row)):
        return True
    raise Doubt(
        block.body[0][0],
        f"is ambiguous: it may number the columns, above {shown(rest)}, or be a first row. "
        "Remove it, or write its 0 as 0.0.",
    )
