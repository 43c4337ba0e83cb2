"""Reading a user's problem file. It is data: it never reaches Hydra as a config file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hjdc.base import presets
from hjdc.base.errors import InputError, suggest
from hjdc.reading.names import (
    CONTROL_KEYS,
    PROBLEM_KEYS,
    describes_a_game,
    is_infinity,
    read_names,
    replace_files,
    second_order,
)
from hjdc.reading.plain_yaml import parse_yaml
from hjdc.reading.text import read_text

ALIASES = {"control": "hamiltonian", "reach": "hamiltonian", "terminal_cost": "g", "horizon": "T"}
_BESIDE = ("discount", "periodic", "horizon", "terminal_cost", "states", "noise")
_MAX_CHARACTERS = 20_000_000


def _parse(path: Path) -> dict[str, Any]:
    if len(text := read_text(path)) > _MAX_CHARACTERS:
        raise InputError(
            "is too long for a problem file. Put large matrices in files of their own."
        )
    if not isinstance(content := parse_yaml(text), dict):
        raise InputError("needs lines of key: value, with dim, T, hamiltonian, g and rho0.")
    return _nested(content)


def _nested(content: dict[str, Any], label: str = "") -> dict[str, Any]:
    """`train.effort: 0.1` is `train: {effort: 0.1}`, as on the command line."""
    result: dict[str, Any] = {}
    for key, value in content.items():
        name, dot, rest = key.partition(".")
        value = {rest: value} if dot else value
        if name in result:
            both = isinstance(value, dict) and isinstance(result[name], dict)
            if not both or result[name].keys() & value.keys():
                raise InputError(f"{label}{key}: is given twice.")
            value = result[name] | value
        result[name] = value
    return {k: _nested(v, f"{label}{k}.") if isinstance(v, dict) else v for k, v in result.items()}


def _require_shape(value: Any, default: Any, label: str) -> None:
    """Hydra cannot merge a list or a number into a section."""
    if isinstance(default, dict) and not isinstance(value, dict):
        example = next(iter(default), "k")
        found = "a list" if isinstance(value, list) else f"{value!r:.40}"
        raise InputError(
            f"{label}: needs names with values, as in {{{example}: ...}}, but got {found}."
        )
    if isinstance(default, list) and isinstance(value, dict):
        raise InputError(f"{label}: needs a list, but got names with values.")
    for key in value.keys() & default.keys() if isinstance(default, dict) else ():
        _require_shape(value[key], default[key], f"{label}.{key}")


def read_problem_file(path: Path) -> tuple[dict[str, str | dict[str, Any]], dict[str, Any]]:
    """The file as an example: its choices for groups (an option's name or content), and values."""
    try:
        return _as_example(_parse(path), path)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _as_example(content: dict[str, Any], path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    base, values = presets.compose(), dict[str, Any]()
    defaults = content.pop("defaults", [])

    def beside(file: str) -> str:
        own = Path.home() / file[2:] if file.startswith("~/") else file
        return str((path.parent / own).absolute())

    choices: dict[str, Any] = presets.selections(defaults if isinstance(defaults, list) else [])
    choices = {group: str(choice) for group, choice in choices.items()}
    if unknown := set(choices) - {*presets.GROUPS, "recipe"}:
        raise InputError(
            f"defaults: '{unknown.pop()}' is not a group that a problem file may choose."
        )
    if "control" in content and "reach" in content:
        raise InputError("reach: give either it or control, not both.")
    kind = "reach" if "reach" in content else "control"
    _regroup(content, kind)
    if kind == "reach":
        _require_a_game(content)
    for key, value in content.items():
        name = ALIASES.get(key, key)
        if name not in base:
            hint = second_order(key) or suggest(key, [*base, *ALIASES, *CONTROL_KEYS])
            raise InputError(f"{key}: unknown key. {hint}")
        if name != key and name in content:
            raise InputError(f"{key}: give either it or {name}, not both.")
        if value is None:
            continue
        if name in ("hamiltonian", "g"):
            is_option = value in presets.options(name) and value not in _own_names(content)
            choice = value if is_option or isinstance(value, dict) else {"formula": value}
            choices[name] = replace_files(choice, beside)
        elif name in ("rho0", "region"):
            choices[name] = _density(name, value, beside, choices.get(name))
        elif name in (*presets.GROUPS, "recipe") and isinstance(value, str):
            choices[name] = value
        elif name in presets.GROUPS and isinstance(value, dict):
            # What a group's options set goes into an option, so that the command line can beat it.
            option = presets.option(name, choices.get(name, "auto"))
            if own := {k: value.pop(k) for k in option if k in value}:
                choices[name] = option | own
            values[name] = value
        else:
            _require_shape(value, base[name], key)
            may_be_files = name in ("parameters", "noise")
            values[name] = replace_files(value, beside) if may_be_files else value
    if is_infinity(values.get("T")) or kind in content:
        choices.setdefault("g", "zero")
    missing = [key for key in ("dim", "T", "hamiltonian", "g") if key not in values | choices]
    if missing and kind in content:
        key = {"T": "horizon"}.get(missing[0], missing[0])
        raise InputError(f"{key}: is missing. A {kind} problem needs dim, horizon and a region.")
    if missing:
        raise InputError(
            f"{missing[0]}: is missing. A problem needs dim, T, hamiltonian, g and rho0."
        )
    places = [key for key in ("rho0", "region") if choices.setdefault(key, "none") != "none"]
    if len(places) != 1:
        raise InputError("rho0: give exactly one of rho0 and region.")
    return choices, {"name": path.name.replace("${", "$ {")} | values


def _own_names(content: dict[str, Any]) -> set[str]:
    """Of the user's states, controls and parameters, which hide a packaged option of that name."""
    blocks = [
        own
        for own in (content, *map(content.get, ("control", "hamiltonian")))
        if isinstance(own, dict)
    ]
    given = (block.get(key) for block in blocks for key in ("states", "controls", "parameters"))
    names = (re.findall(r"\w+", own) if isinstance(own, str) else own for own in given)
    return {str(name) for own in names if isinstance(own, list | dict) for name in own}


def _regroup(content: dict[str, Any], kind: str) -> None:
    """Any keyword of the problem's class may stand in its block, or beside it."""
    if kind == "control" and "hamiltonian" not in content:
        for key in [key for key in content if key in CONTROL_KEYS]:
            if not isinstance(block := content.setdefault(kind, {}), dict) or key in block:
                raise InputError(f"{key}: is given twice, or beside an option of {kind}.")
            block[key] = content.pop(key)
    if isinstance(block := content.get(kind), dict):
        for key in [key for key in _BESIDE if key in block]:
            if key in content:
                raise InputError(f"{kind}.{key}: is given twice.")
            content[key] = block.pop(key)
        if kind == "control" and "target" in block and not {"cost", "q", "R"} & set(block):
            block["cost"] = 0  # which tells it from a reach problem
    if content.get("states") is not None and "dim" not in content:
        content["dim"] = len(read_names(content["states"], "states"))


def _require_a_game(content: dict[str, Any]) -> None:
    if isinstance(block := content["reach"], dict) and block.get("target") is None:
        raise InputError("reach.target: is missing. Give a formula that is negative in the target.")
    if not isinstance(block, dict) and block not in presets.options("hamiltonian"):
        raise InputError(
            "reach: needs keys with values: f and B or dynamics, limits, target and more."
        )
    for key in {"g", "terminal_cost"}.intersection(content):
        raise InputError(f"{key}: a reach problem has none, since its target takes that place.")
    if "rho0" in content:
        raise InputError("rho0: a reach problem needs a region, where its answer is wanted.")


def _density(name: str, value: Any, beside: Callable[[str], str], selected: str | None) -> Any:
    if isinstance(value, str) and "." in value:
        value = {"kind": "samples", "file": value}
    if isinstance(value, list):
        raise InputError(f"{name}: needs a density, as in {{kind: uniform, low: -1, high: 1}}.")
    if not isinstance(value, dict):
        return "gaussian" if value == "normal" else str(value)
    if "file" in value:
        return {"kind": "samples"} | value | {"file": beside(str(value["file"]))}
    value = replace_files(value, beside)
    return presets.merge(presets.option(name, selected), value) if selected else value


def as_typed(config: dict[str, Any]) -> dict[str, Any]:
    """The problem of a composed config, under the keys that a problem file gives it."""
    parts = {key: config.get(key) or None for key in PROBLEM_KEYS}
    block, names = parts["hamiltonian"] or {}, {}
    if block.get("formula") is None:
        is_reach = describes_a_game(block)
        names = {"T": "horizon", "g": "terminal_cost"}
        names["hamiltonian"] = "reach" if is_reach else "control"
        parts["g"] = None if is_reach else parts["g"]
    for key in ("hamiltonian", "g"):
        own = dict(parts[key] or {})
        parts["parameters"] = own.pop("parameters", {}) | (parts["parameters"] or {})
        parts[key] = own.get("formula", own)
    return {names.get(key, key): value for key, value in parts.items()}
