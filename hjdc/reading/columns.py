"""What the names in a header say of the columns of a table of points."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from hjdc.reading.block import Fault

_TIME = ("t", "time", "times")
_UNIT = re.compile(r"\s*([(\[](?!\d+[)\]])[^)\]]*[)\]]|/\S+$)")  # as in x (m), but not x[1]
_LEAD = re.compile(r"^\W*#[\s#]*((col(umn)?s?|fields|header|format|variables)\s*[:=])?", re.I)
_PROSE = re.compile(r"\s(the|of|at|and|for|in|to|from|with|by|is|are|on)\s", re.I)


def _plain(name: str) -> str:
    """`X_1`, `x[1]` and `x1 (m)` are all x1."""
    return re.sub(r"[\s_\[\]()$%{}]", "", _UNIT.sub("", name)).lower()


@dataclass
class Columns:
    """Those that are wanted. The coordinates may go by the names of the `states`."""

    dim: int
    with_time: bool
    states: Sequence[str]

    def names_in(self, text: str) -> list[str]:
        """Whatever separates them, since a comment may differ in that from the rows."""
        text = _UNIT.sub("", _LEAD.sub("", text)).replace('"', "").strip(" \t,;|()")
        return [
            name.strip()
            for name in re.split(r"[,;|]" if re.search("[,;|]", text) else r"\s+", text)
        ]

    def is_header(self, text: str) -> bool:
        """Whether it names the time or the coordinates, and is no sentence."""
        names = [] if _PROSE.search(text) else self.names_in(text)
        is_wide = len(names) >= self.dim
        return is_wide and bool(
            self._times(names) or self._states(names) or self._coordinates(names)
        )

    def _states(self, cells: list[str]) -> dict[int, str]:
        """By column. A state may be called T, and so the time t keeps its case."""
        found = {}
        for i, name in enumerate(_UNIT.sub("", cell).strip() for cell in cells):
            alike = [own for own in self.states if own.lower() == name.lower() not in _TIME]
            if name in self.states or len(alike) == 1:
                found[i] = name if name in self.states else alike[0]
        return found

    def _times(self, cells: list[str]) -> list[int]:
        states = self._states(cells)
        return [i for i, cell in enumerate(cells) if _plain(cell) in _TIME and i not in states]

    def _families(self, cells: list[str]) -> dict[str, dict[int, int]]:
        """For each stem, as q of q1 and q2, the columns by their numbers."""
        families = defaultdict[str, dict[int, int]](dict)
        for i, cell in enumerate(cells):
            if parts := re.fullmatch(r"(\D+)(\d{1,6})", _plain(cell)):
                families[parts[1]][int(parts[2])] = i
        return families

    def _coordinates(self, cells: list[str]) -> list[int] | None:
        """Where they are, if the cells name them: x0…, x1…, x y z, or one other such family."""
        plain, dim = list(map(_plain, cells)), self.dim
        complete = {
            stem: [own[k] for k in sorted(own)]
            for stem, own in self._families(cells).items()
            if sorted(own) in ([*range(dim)], [*range(1, dim + 1)])
        }
        if "x" not in complete and dim <= 3 and set("xyz"[:dim]) <= set(plain):
            return [plain.index(name) for name in "xyz"[:dim]]
        return complete.get("x") or (complete.popitem()[1] if len(complete) == 1 else None)

    def wrong_width(self, found: int) -> str:
        needed = f"{self.dim} coordinates and {'a' if self.with_time else 'no'} time"
        lacks_time = self.with_time and found == self.dim
        advice = " Give the time as a column t or with --time." * lacks_time
        return f"has {found} columns, but needs {needed}.{advice}"

    def named_by(self, line: int, cells: list[str]) -> tuple[list[int], list[str]]:
        """The columns of the coordinates and then of the time; and notes on what is not plain."""
        times, states, dim = self._times(cells), self._states(cells), self.dim
        others = [i for i, cell in enumerate(cells) if _plain(cell) and i not in times]
        columns = [i for name in self.states for i in states if states[i] == name]
        if states and set(states.values()) != set(self.states):
            raise Fault(line, f"names only some of the states {', '.join(self.states)}.")
        chosen = columns or self._coordinates(cells) or others
        names = [states.get(i) or _plain(cell) for i, cell in enumerate(cells)]
        if len(times) > 1 or any(names.count(names[i]) > 1 for i in chosen):
            raise Fault(line, "names a column twice.")
        if times and not self.with_time:
            raise Fault(line, "has a time column, but none is wanted (is --time given?).")
        if self.with_time and not times:
            raise Fault(line, "names no column t. Add one, or give --time.")
        families = self._families(cells)
        is_blocks = len(families) > 1 and len({tuple(own) for own in families.values()}) == 1
        is_whole = set(families["x"].values()) == set(self._coordinates(cells) or ())
        if families["x"] and not (states or is_blocks or is_whole):
            indexed = ", ".join(cells[i] for i in families["x"].values())
            raise Fault(line, f"names {indexed}, but needs x0 to x{dim - 1}, or x1 to x{dim}.")
        if len(chosen) != dim:
            advice = f"To pick some of them, name the coordinates x1 to x{dim}."
            raise Fault(line, f"{self.wrong_width(len(others + times))} {advice}")
        notes = []
        if not (states or all(names[i].rstrip("0123456789") in "xyz" for i in chosen)):
            notes.append(f"the coordinates are {', '.join(cells[i] for i in chosen)}.")
        if unused := [cells[i] for i in others if i not in chosen]:
            notes.append(f"these columns are not used: {', '.join(unused)}.")
        return chosen + times, notes
