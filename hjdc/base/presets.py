"""The packaged configs, read without Hydra or torch: for `hjdc.solve` and for quick commands.

It composes them as Hydra does, as far as they need; a test holds the two against each other.
"""

import copy
import functools
import re
from collections.abc import Mapping
from importlib import resources
from typing import Any

import yaml

from hjdc.base.errors import InputError, suggest

GROUPS = ("hamiltonian", "g", "rho0", "region", "integrator", "network", "partition")
GLOBAL_GROUPS = ("recipe", "example")
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # libyaml is ten times faster


def options(group: str) -> list[str]:
    files = resources.files("hjdc.configs").joinpath(group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


@functools.cache
def _parsed(name: str) -> dict[str, Any]:
    text = resources.files("hjdc.configs").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    return yaml.load(text, LOADER) or {}


def option(group: str, name: str) -> dict[str, Any]:
    if name not in options(group):
        raise InputError(f"{group}: '{name}' is not an option. {suggest(name, options(group))}")
    return copy.deepcopy(_parsed(f"{group}/{name}"))


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def selections(defaults: list[Any]) -> dict[str, str]:
    """The choices of groups in a defaults list."""
    entries = (item for entry in defaults if isinstance(entry, dict) for item in entry.items())
    return {str(key).removeprefix("override ").lstrip("/"): name for key, name in entries}


def compose(**choices: str) -> dict[str, Any]:
    """The config for these choices of groups. Without an example it holds only solver settings."""
    config = copy.deepcopy(_parsed("config"))
    config.pop("hydra")
    chosen = selections(config.pop("defaults"))
    layers = [option(g, choices[g]) for g in GLOBAL_GROUPS if g in choices]
    if "recipe" not in choices:
        layers.insert(0, option("recipe", chosen["recipe"]))
    for layer in layers:
        chosen |= selections(layer.pop("defaults", []))
    for group in GROUPS:
        config = merge(config, {group: option(group, (chosen | choices)[group])})
    config = functools.reduce(merge, layers, config)

    def resolve(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolve(item) for key, item in value.items()}
        reference = isinstance(value, str) and re.fullmatch(r"\$\{paper\.(\w+)\}", value)
        return config["paper"][reference[1]] if reference else value

    return dict(resolve(config))
