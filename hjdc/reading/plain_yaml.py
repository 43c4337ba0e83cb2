"""YAML as plain data, refusing what it would misread in silence. Nothing in it is run."""

import math
import re
from collections.abc import Iterator
from typing import Any, NoReturn

import yaml

from hjdc.base.errors import InputError
from hjdc.base.presets import LOADER

_MOST_DEPTH = 20
_WORDS = {"": None, "~": None, "null": None}
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TAGS = [f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null")]
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def parse_yaml(text: str) -> Any:
    original = text.replace("\xa0", " ").split("\n")
    lines = [line.expandtabs(4) for line in original]
    try:
        return _Builder(lines).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_explained(error, original)) from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"is not readable YAML ({str(error)[:100]}).") from None


def _explained(error: yaml.MarkedYAMLError, lines: list[str]) -> str:
    is_unclosed = "flow" in str(error.context) or "quoted" in str(error.context)
    mark = error.context_mark if is_unclosed else error.problem_mark
    at = min(mark.line if mark else 0, len(lines) - 1)
    if "nesting" in str(error.problem):  # the parser's own limit, where it looks far ahead
        return f"line {at + 1}: is nested more than {_MOST_DEPTH} deep."
    tabs = [n for n in (at, max(at - 1, 0)) if re.match(r" *\t\s*[^\s#]", lines[n])]
    if tabs and not is_unclosed:
        return f"line {tabs[0] + 1}: is indented with a tab. Indent with spaces, and evenly."
    if "mapping values" in str(error.problem) and re.search(r":\s.*:(\s|$)", lines[at]):
        return f"line {at + 1}: has a colon within its text. Put that text in quotes."
    if "mapping values" in str(error.problem) or (lines[at][:1] == " " and not is_unclosed):
        return (
            f"line {at + 1}: {error.problem}. Check its indent, and the colon of the key above. A "
            "formula with comments between its lines must start with a |."
        )
    return (
        f"line {at + 1}: {error.problem}. A key needs a colon and a space. A formula that starts "
        "with a bracket, or stands inside {...} or [...], needs quotes."
    )


class _Builder:
    """From the parser's events, since its own builders are slow and have no limit on depth."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self._events: Iterator[Any] = yaml.parse("\n".join(lines), LOADER)

    def document(self) -> Any:
        starts = (e for e in self._events if isinstance(e, yaml.DocumentStartEvent))
        content = self._value(next(self._events), 0) if next(starts, None) else None
        for start in starts:
            if self._value(next(self._events), 0) is not None:
                _refuse(start, "a second document starts here. Keep one problem to a file.")
        return content

    def _value(self, event: Any, depth: int, label: str = "") -> Any:
        if isinstance(event, yaml.AliasEvent):
            _refuse(event, "aliases are not allowed. Name the value under parameters.")
        if event.tag not in (None, "!", *_TAGS):
            _refuse(event, f"the tag {event.tag} is not allowed. A problem file is plain data.")
        if isinstance(event, yaml.ScalarEvent):
            return self._scalar(event)
        if depth > _MOST_DEPTH:
            _refuse(event, f"is nested more than {_MOST_DEPTH} deep.")
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._value(item, depth + 1) for item in self._members()]
        mapping: dict[str, Any] = {}
        for key in self._members():
            name = key.value if isinstance(key, yaml.ScalarEvent) else "[...]"
            if name in mapping:
                _refuse(key, f"'{name}' is given twice.")
            is_key = all(map(str.isidentifier, name.split("."))) or name[:9] == "override "
            if not (is_key or (label == "periodic" and name.removeprefix("-").isdecimal())):
                _refuse(
                    key,
                    f"'{name[:40]}' is not a key. Write decimals with a point, put a space after "
                    "each colon, and quote a formula that has a comma.",
                )
            mapping[name] = self._value(next(self._events), depth + 1, name)
        return mapping

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _scalar(self, event: Any) -> Any:
        text, start, end = event.value, event.start_mark, event.end_mark
        if "${" in text or text == "???":
            _refuse(event, "${...} and ??? are not allowed here.")
        if start.line < end.line and event.style != "|":
            # YAML has joined the lines. A comment would swallow the rest, and conditions run on.
            lines = self._lines[start.line : end.line + 1]
            lines[-1:] = [last[: end.column] for last in lines[-1:]]
            whole = "\n".join(lines)[start.column :]
            inside = (
                whole.partition("\n")[2] if event.style == ">" else whole.strip(event.style or "")
            )
            return "\n".join(line.strip() for line in inside.strip().split("\n"))
        if event.tag == _TAGS[0] or (event.style and not event.tag):
            return text
        if _DECIMAL.fullmatch(text) and math.isfinite(float(text)):  # 010 is ten, and 1:30 is text
            return int(text) if text.lstrip("+-").isdigit() and len(text) < 300 else float(text)
        return (_WORDS | _TRUTHS).get(text.lower(), text)


def _refuse(event: Any, reason: str) -> NoReturn:
    raise InputError(f"line {event.start_mark.line + 1}: {reason}")
