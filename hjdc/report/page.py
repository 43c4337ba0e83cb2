"""Self-contained HTML pages. All text is escaped by the template."""

import base64
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2

from hjdc.base.files import write_atomically
from hjdc.report.tables import Rows, cell, columns


@dataclass
class Section:
    title: str
    notes: list[str] = field(default_factory=list)
    rows: Rows = ()
    figures: dict[Path, str] = field(default_factory=dict)  # with their captions
    links: dict[str, str] = field(default_factory=dict)  # relative addresses, by their text


def write_page(path: Path, title: str, subtitle: str, sections: list[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "cell": cell,
        "columns": columns,
        "base64": lambda image: base64.b64encode(image.read_bytes()).decode(),
    }
    source = resources.files("hjdc.report").joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(title=title, subtitle=subtitle, sections=sections)
    write_atomically({path: page})
