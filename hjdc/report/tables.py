"""Tables as text. Users' text stays text in each format."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hjdc.base.words import short

Rows = Sequence[Mapping[str, Any]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def cell(value: Any, digits: int = 3) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        if digits <= 4 and 0 < abs(value) < 0.01:
            return short(value)
        return f"{value:.{max(digits, 4 * (abs(value) >= 1e3))}g}".replace("e-0", "e-")
    if isinstance(value, list):
        parts = (f"[{cell(v, digits)}]" if isinstance(v, list) else cell(v, digits) for v in value)
        return ", ".join(parts)
    return " ".join(str(value).split())


def as_csv(rows: Rows, names: list[str] | None = None) -> str:
    names, buffer = names or columns(rows), io.StringIO()

    def inert(value: Any) -> str:
        """A spreadsheet would run text that starts like a formula."""
        text = cell(value, digits=12)
        is_formula = text.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+\d.e]+", text)
        return "'" + text if is_formula else text

    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([names, *([inert(row.get(name)) for name in names] for row in rows)])
    return buffer.getvalue()


def as_markdown(rows: Rows) -> str:
    names = columns(rows)
    lines = [names, *([cell(row.get(name)) for name in names] for row in rows)]
    lines = [[re.sub(r"([|<>*`\\]|\](?=\())", r"\\\1", text) for text in line] for line in lines]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = ((text.ljust(w) for text, w in zip(line, widths, strict=True)) for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in padded)


def as_latex(rows: Rows) -> str:
    def line(cells: list[str]) -> str:
        special = r"[\\~^<>|&%$#_{}]"
        escaped = (re.sub(special, lambda m: _LATEX.get(m[0], "\\" + m[0]), text) for text in cells)
        return " & ".join(escaped) + r" \\"

    names = columns(rows)
    body = [line([cell(row.get(name)) for name in names]) for row in rows]
    head = [rf"\begin{{tabular}}{{l{'r' * (len(names) - 1)}}}", r"\hline", line(names), r"\hline"]
    return "\n".join([*head, *body, r"\hline", r"\end{tabular}", ""])


FORMATS = {"markdown": as_markdown, "csv": as_csv, "latex": as_latex}


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        flat |= flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
