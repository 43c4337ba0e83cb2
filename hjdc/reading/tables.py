"""Tables of points, and matrices: `.npy`, or text as people and spreadsheets save it."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from hjdc.base.errors import InputError
from hjdc.reading import columns as names
from hjdc.reading.sheet import Row, Sheet, is_numeric

log = logging.getLogger(__name__)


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
    with _naming(path):
        if path.suffix.lower() != ".npy":
            table = _Table.of(path, dim + with_time, dim, states).points(dim, with_time)
        elif (table := _read_array(path)).ndim < 2:
            table = table.reshape((-1, 1) if dim + with_time == 1 else (1, -1))
        if table.shape[1] != dim + with_time:
            raise InputError(names.wrong_width(table.shape[1], dim, with_time))
    return table[:, :dim], table[:, dim] if with_time else None


def read_matrix(path: Path) -> np.ndarray:
    """An array as it was saved. In text, one row or column is a vector, and one cell a number."""
    with _naming(path):
        if path.suffix.lower() == ".npy":
            return _read_array(path, most_axes=3)  # for a map of a volume
        return _Table.of(path, 2, 0).matrix().squeeze()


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


def _is_data(row: Row, dim: int) -> bool:
    numbers, size = row.numbers, len(row.cells)
    is_labelled = size == 2 and dim == 1 and bool(re.fullmatch(r"#\d+", row.cells[0]))
    return 2 * numbers > size or (numbers >= dim > 1 and size <= numbers + 2) or is_labelled


@dataclass
class _Table:
    """A sheet, told apart into titles, a header and a body."""

    sheet: Sheet
    header: Row | None
    body: list[Row]  # a sample
    width: int
    states: Sequence[str]  # the names by which a header may call the coordinates
    first_column: int = 0  # 1 if a column that counts the rows comes before it

    @classmethod
    def of(cls, path: Path, expected_width: int, dim: int, states: Sequence[str] = ()) -> "_Table":
        sheet = Sheet(path, expected_width)
        start = next((i for i, row in enumerate(sheet.rows) if _is_data(row, dim)), None)
        if start is None:
            raise InputError("has no rows of numbers.")
        above = [Row(row.line, names.numbered(row.cells, states)) for row in sheet.rows[:start]]
        body = sheet.rows[start:]
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        table = cls(sheet, None, body, width, states)
        table._find_header(above, dim)
        for row in above:
            # Without a header in between, such a line may be a mistyped first row or header.
            is_mistyped = len(row.cells) == table.width and row.numbers
            if table.header is None and (is_mistyped or names.named_coordinates(row.cells, dim)):
                raise InputError(
                    f"line {row.line} is neither {table.width} numbers nor a header for them."
                )
            table._note(f"line {row.line} is read as a title, not as data.")
        return table

    def _note(self, text: str) -> None:
        log.warning("%s: %s", self.sheet.path, text)

    def _has_labels(self) -> bool:
        """Whether the first column names or counts the rows."""
        first = [row.cells[0] for row in self.body[:20]]
        counts = [[str(i + start) for i in range(len(first))] for start in (0, 1)]
        return first in counts or not any(map(is_numeric, first))

    def _as_header(self, line: int, cells: list[str]) -> Row | None:
        if len(cells) == self.width - 1 and self._has_labels():  # as R writes them
            return Row(line, ["", *cells])
        return Row(line, cells) if len(cells) >= self.width else None

    def _find_header(self, above: list[Row], dim: int) -> None:
        """Takes it from `above`, where it is last or stands over a line of units."""
        last = above[-1] if above and set(above[-1].cells) != {"1"} else None
        if last and any(is_numeric(cell) and cell != "1" for cell in last.cells):
            last = None
        for row in above[-2:] if last else []:
            if names.names_something(row.cells, dim) and (header := self._as_header(*row)):
                self.header = header
                if names.named_coordinates(row.cells, dim):
                    break
        if last and not self.header and not last.numbers:
            self.header = self._as_header(*last)
        if self.header:
            above[:] = [row for row in above if row.line != self.header.line]
            self.width = len(self.header.cells)
        else:
            self._drop_column_numbers()

    def _drop_column_numbers(self) -> None:
        """pandas calls columns 0, 1, 2, and writes every float with a point."""
        (line, cells), rest = self.body[0], self.body[1:]
        has_index = not cells[0]
        if not rest or cells[has_index:] != [str(i) for i in range(self.width - has_index)]:
            return
        floats = all(re.search("[.,eE]", cell) for row in rest for cell in row.cells)
        if has_index or (floats and self.width > 1):
            self._note(f"line {line} is read as the columns' numbers, not as data.")
            self.body = rest
            self.first_column = int(has_index)
        else:
            self._note(f"line {line} is read as data. If it numbers the columns, remove it.")

    def _comment_header(self, dim: int, with_time: bool) -> Row | None:
        """NumPy writes its header as a comment, and the order of the columns may depend on it."""
        comments = self.sheet.comments_before(self.body[0].line)
        words = ((line, names.words_of(text)) for line, text in reversed(comments))
        rows = [Row(line, names.numbered(cells, self.states)) for line, cells in words]
        rows = [row for row in rows if not row.numbers and names.names_something(row.cells, dim)]
        rows.sort(key=lambda row: names.named_coordinates(row.cells, dim) is None)
        for line, cells in rows:
            if (header := self._as_header(line, cells)) and len(header.cells) == self.width:
                is_last_spare = self.width - 1 not in (names.named_coordinates(cells, dim) or [])
                if with_time and not names.time_columns(cells) and len(cells) == dim + 1:
                    self._note(f"line {line} names no column t, so the last one must be the time.")
                    return Row(line, [*header.cells[:-1], "t"]) if is_last_spare else header
                return header
        for line, cells in rows:
            if names.time_columns(cells) and names.named_coordinates(cells, dim):
                raise InputError(f"line {line} names {len(cells)} columns, not {self.width}.")
        if doubts := [line for line, text in comments if names.mentions_time(text)]:
            order = "the coordinates, then the time" if with_time else "the coordinates"
            self._note(f"line {doubts[-1]} is read as a comment, and the columns as {order}.")
        return None

    def _unnamed_columns(self) -> list[int]:
        if self.width > 1 and not any(is_numeric(row.cells[0]) for row in self.body):
            self._note("the first column is read as labels.")
            return list(range(1, self.width))
        return list(range(self.first_column, self.width))

    def points(self, dim: int, with_time: bool) -> np.ndarray:
        header, start = self.header, self.body[0].line
        if header is None or not names.names_something(header.cells, dim):  # it may hold units
            header = self._comment_header(dim, with_time) or header
        if header:
            columns, note = names.columns_of(header, dim, with_time)
            if note:
                self._note(note)
        elif len(columns := self._unnamed_columns()) != dim + with_time:
            raise InputError(f"line {start} {names.wrong_width(len(columns), dim, with_time)}")
        return self._numbers(columns)

    def matrix(self) -> np.ndarray:
        if self.header:
            self._note(f"line {self.header.line} is read as a header, not as data.")
            self.first_column = int(not self.header.cells[0])
            if self.first_column:
                self._note("the first column is read as the rows' names.")
        if self.sheet.may_have_decimal_commas(self.body):
            line, cells = self.body[0]
            self._note(
                f"line {line} is ambiguous. '{','.join(cells)}' is read as two columns, and not as "
                f"a number with a decimal comma. For that, write {'.'.join(cells)}; for columns, a "
                "space after each comma ends this note."
            )
        return self._numbers(self._unnamed_columns())

    def _numbers(self, columns: list[int]) -> np.ndarray:
        table = self.sheet.numbers(self.body[0].line, columns, self.width) if columns else None
        if table is None or not len(table):
            raise InputError("has no rows of numbers.")
        return table
