"""What the names in a table's header say of its columns."""

import re
from collections import defaultdict
from collections.abc import Sequence

from hjdc.base.errors import InputError
from hjdc.reading.sheet import Row

_TIME_NAMES = ("t", "time", "times")
_PROSE = {"the", "of", "at", "and", "for", "in", "to", "from", "with", "by", "is", "are", "on"}


def _plain(name: str) -> str:
    """`X_1`, `x[1]` and `x1 (m)` are all x1."""
    return re.sub(r"[\s_\[\]()$%{}]", "", re.sub(r"\s*([(\[](?!\d+[)\]])|/).*", "", name)).lower()


def numbered(cells: list[str], states: Sequence[str]) -> list[str]:
    """With x0, x1, … in place of the states' names, if the cells hold all of them."""
    bare = [re.sub(r"\s*[(\[/].*", "", cell).strip() for cell in cells]  # without units
    for fold in (str, str.lower):
        index = {fold(name): f"x{i}" for i, name in enumerate(states)}
        if states and len(index) == len(states) and index.keys() <= set(map(fold, bare)):
            return [index.get(fold(name), cell) for name, cell in zip(bare, cells, strict=True)]
    return cells


def time_columns(cells: list[str]) -> list[int]:
    return [i for i, cell in enumerate(cells) if _plain(cell) in _TIME_NAMES]


def _families(cells: list[str]) -> dict[str, list[tuple[int, int]]]:
    """For each stem, as q of q1 and q2, the numbers with their columns."""
    families = defaultdict(list)
    for i, cell in enumerate(cells):
        if parts := re.fullmatch(r"(\D+)(\d{1,6})", _plain(cell)):
            families[parts[1]].append((int(parts[2]), i))
    return families


def named_coordinates(cells: list[str], dim: int) -> list[int] | None:
    """Where they are, if the cells name them: x0…, x1…, x y z, or one other such family."""
    plain, complete = [_plain(cell) for cell in cells], {}
    for stem, members in _families(cells).items():
        numbers, columns = zip(*sorted(members), strict=True)
        if numbers in (tuple(range(dim)), tuple(range(1, dim + 1))):
            complete[stem] = list(columns)
    if "x" not in complete and 0 < dim <= 3 and all(name in plain for name in "xyz"[:dim]):
        return [plain.index(name) for name in "xyz"[:dim]]
    return complete.get("x") or (complete.popitem()[1] if len(complete) == 1 else None)


def names_something(cells: list[str], dim: int) -> bool:
    return bool(time_columns(cells) or named_coordinates(cells, dim))


def words_of(comment: str) -> list[str]:
    """A comment as column names, whatever separates them; none if it reads as a sentence."""
    text = re.sub(r"^(col(umn)?s?|fields|header|format|variables)\s*[:=]", "", comment, flags=re.I)
    text = re.sub(r"\s*[(\[](?!\d+[)\]])[^)\]]*[)\]]|[\"']|\b\d+[:.)]\s*(?=[^\W\d])", " ", text)
    words = re.split(r"[,;|]" if re.search("[,;|]", text) else r"\s+", text.strip(" \t,;|()[]"))
    words = [word.strip() for word in words]
    return [] if _PROSE & {part for word in words for part in word.lower().split()} else words


def mentions_time(comment: str) -> bool:
    return bool(time_columns(re.findall(r"\w+", comment)))


def wrong_width(found: int, dim: int, with_time: bool) -> str:
    needed = f"{dim} coordinates and a time" if with_time else f"{dim} coordinates and no time"
    advice = " Give the time as a column t or with --time." if with_time and found == dim else ""
    return f"has {found} columns, but needs {needed}.{advice}"


def columns_of(header: Row, dim: int, with_time: bool) -> tuple[list[int], str | None]:
    """Those of the coordinates and then of the time; and a note, if the names leave a doubt."""
    line, cells = header
    times, families = time_columns(cells), _families(cells)
    indexed = [_plain(cells[i]) for _, i in families.get("x", [])]
    if len(times) > 1 or len(set(indexed)) < len(indexed):
        raise InputError(f"line {line} names a column twice.")
    if times and not with_time:
        raise InputError(f"line {line} has a time column, but none is wanted (is --time given?).")
    if with_time and not times:
        raise InputError(f"line {line} names no column t. Add one, or give --time.")
    others = [i for i, cell in enumerate(cells) if _plain(cell) and i not in times]
    columns = named_coordinates(cells, dim)
    alike = {tuple(sorted(n for n, _ in members)) for members in families.values()}
    is_blocks = len(families) > 1 and len(alike) == 1  # as in x1, y1, x2, y2
    if indexed and not is_blocks and (columns is None or len(indexed) != dim):
        raise InputError(
            f"line {line} names {', '.join(indexed)}, but the {dim} coordinates must be "
            f"x0 to x{dim - 1}, or x1 to x{dim}."
        )
    if columns is None and len(others) != dim:
        raise InputError(
            f"line {line} {wrong_width(len(others + times), dim, with_time)} To pick some of "
            f"them, name the coordinates x1 to x{dim}."
        )
    chosen, notes = columns or others, []
    if not all(_plain(cells[i]).rstrip("0123456789") in ("x", "y", "z") for i in chosen):
        order = ", ".join(cells[i] for i in chosen)
        notes.append(f"line {line} is a header; the coordinates are {order}.")
    if unused := [cells[i] for i in others if i not in chosen]:
        notes.append(f"these columns are not used: {', '.join(unused)}.")
    return chosen + times, " ".join(notes) or None
