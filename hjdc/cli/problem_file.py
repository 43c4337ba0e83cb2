"""Reading a user's problem file. It is data: it never reaches Hydra as a config file."""

import re
from pathlib import Path
from typing import Any

import yaml

from hjdc import presets
from hjdc.errors import InputError, suggest
from hjdc.reading.text import read_text

_ALIASES = {"control": "hamiltonian", "terminal_cost": "g", "horizon": "T"}
_MAX_CHARACTERS = 2_000_000


class _Loader(yaml.SafeLoader):
    """Refuses what plain YAML would misread in silence."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            line = self.peek_event().start_mark.line + 1
            raise InputError(
                f"line {line}: aliases are not allowed. Name the value under parameters."
            )
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        mapping: dict[Any, Any] = {}
        for key, value in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in mapping:
                raise InputError(f"line {line}: '{name}' is given twice.")
            if not isinstance(key, yaml.ScalarNode) or (
                not name.isidentifier() and not name.startswith("override ")
            ):
                raise InputError(
                    f"line {line}: '{name[:40]}' is not a key. Write decimals with a point, put a "
                    "space after each colon, and quote a formula that has a comma."
                )
            mapping[name] = self.construct_object(value, deep=True)
        return mapping

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if isinstance(node, yaml.ScalarNode):
            if "${" in node.value:
                raise InputError(f"line {node.start_mark.line + 1}: ${{...}} is not allowed here.")
            if node.tag.endswith(
                (":int", ":float", ":timestamp")
            ):  # 010 is ten, and 1:30 no number
                is_whole = re.fullmatch(r"[-+]?\d{1,300}", node.value)
                is_decimal = re.fullmatch(r"[-+]?\d*\.\d*(e[-+]\d+)?", node.value, re.IGNORECASE)
                return (
                    int(node.value) if is_whole else float(node.value) if is_decimal else node.value
                )
        return super().construct_object(node, deep)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path).expandtabs(4)
    try:
        if len(text) > _MAX_CHARACTERS:
            raise InputError("is too long for a problem file.")
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark if "flow" in str(error.context) else error.problem_mark
        raise InputError(
            f"line {mark.line + 1 if mark else 1}: {error.problem}. A formula that starts with a "
            "bracket, or stands inside {...} or [...], needs quotes."
        ) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not readable YAML ({str(error)[:100]}).") from None
    if not isinstance(content, dict):
        raise InputError("needs lines of key: value, with dim, T, hamiltonian, g and rho0.")
    return content


def read_problem_file(path: Path) -> tuple[dict[str, str | dict[str, Any]], dict[str, Any]]:
    """The file as an example: its choices for groups (an option's name or content), and values."""
    try:
        return _as_example(_parse(path), path)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _as_example(content: dict[str, Any], path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    base, values = presets.compose(), dict[str, Any]()
    defaults = content.pop("defaults", [])
    choices: dict[str, Any] = presets.selections(defaults if isinstance(defaults, list) else [])
    if unknown := set(choices) - {*presets.GROUPS, "recipe"}:
        raise InputError(
            f"defaults: '{unknown.pop()}' is not a group that a problem file may choose."
        )
    for key, value in content.items():
        name = _ALIASES.get(key, key)
        if name not in base:
            raise InputError(f"{key}: unknown key. {suggest(key, [*base, *_ALIASES])}")
        if name != key and name in content:
            raise InputError(f"{key}: give either it or {name}, not both.")
        if value is None:
            continue
        if name in ("hamiltonian", "g"):
            is_option = (
                isinstance(value, str)
                and value in presets.options(name)
                and value not in (content.get("parameters") or {})
            )
            choices[name] = value if is_option or isinstance(value, dict) else {"formula": value}
        elif name in ("rho0", "region"):
            choices[name] = _density(name, value, path, choices.get(name))
        elif name in (*presets.GROUPS, "recipe") and isinstance(value, str):
            choices[name] = value
        elif name in presets.GROUPS and isinstance(value, dict):
            # What a group's options set goes into an option, so that the command line can beat it.
            own = {
                k: value.pop(k)
                for k in presets.option(name, presets.options(name)[0])
                if k in value
            }
            choices |= {name: own} if own else {}
            values[name] = value
        else:
            values[name] = value
    missing = [key for key in ("dim", "T", "hamiltonian", "g") if key not in values | choices]
    if missing:
        raise InputError(
            f"{missing[0]}: is missing. A problem needs dim, T, hamiltonian, g and rho0."
        )
    places = [key for key in ("rho0", "region") if choices.setdefault(key, "none") != "none"]
    if len(places) != 1:
        raise InputError("rho0: give exactly one of rho0 and region.")
    return choices, {"name": path.name.replace("${", "$ {")} | values


def _density(name: str, value: Any, path: Path, selected: str | None) -> Any:
    if isinstance(value, str) and "." in value:
        value = {"kind": "samples", "file": value}
    if not isinstance(value, dict):
        return str(value)
    if "file" in value:
        return (
            {"kind": "samples"}
            | value
            | {"file": str((path.parent / str(value["file"])).resolve())}
        )
    return presets.merge(presets.option(name, selected), value) if selected else value
