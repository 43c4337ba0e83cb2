"""The command line on its way to Hydra: problem files, misspelt names, rho0 against region."""

import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from hjdc.base import presets
from hjdc.base.errors import InputError, suggest
from hjdc.cli.config.escaping import escaped, packed, quoted
from hjdc.cli.config.problem_file import ALIASES, read_problem_file
from hjdc.reading.names import replace_files, second_order

_GROUPS = (*presets.GROUPS, *presets.GLOBAL_GROUPS)
# The keys of these depend on the option chosen, and are checked when the problem is built.
_OPEN = ("hamiltonian", "g", "rho0", "region")
_WHOLE_DENSITY = re.compile(r"\+*(rho0|region)=\{(.*,)?\s*kind\s*:")


class Overrides:
    """Rewrites arguments. `labels` maps the options made up here to what the user typed."""

    def __init__(self, arguments: list[str]) -> None:
        self.is_sweep = any(a in ("-m", "--multirun", "hydra.mode=MULTIRUN") for a in arguments)
        # Options in a search path of the user's are Hydra's to find.
        self._is_closed = not any(
            a.startswith(("--config", "-cd", "-cp", "-cn", "hydra.searchpath")) for a in arguments
        )
        self.labels: dict[str, str] = {}
        self._base = presets.compose()
        self._sets_entries = any(re.match(r"[^=]*(\.\d+[.=]|\[\d)", a) for a in arguments)
        arguments = [_unaliased(argument) for argument in arguments]
        rewritten = [self._rewrite(argument) for argument in arguments]
        keys = {argument.partition("=")[0].lstrip("+") for argument in arguments if "=" in argument}
        if any(key.split(".")[0] == "region" for key in keys) and "rho0" not in keys:
            rewritten += ["rho0=none"] if "region=none" not in arguments else []
        elif "rho0" in keys and "region" not in keys:
            rewritten.append("region=none")
        # A density that names its kind is whole, and must not inherit the keys of another.
        for whole in filter(None, map(_WHOLE_DENSITY.match, arguments)):
            rewritten.append(f"{whole[1]}=none")
        self.arguments = rewritten

    def _rewrite(self, argument: str) -> str:
        typed, equals, value = argument.partition("=")
        key = typed.lstrip("+")
        if not equals or key.startswith(("-", "~")):
            return argument
        if key.startswith("hydra"):
            is_bare = key.endswith("dir") and value != "null" and value[:1] not in ("'", '"')
            return f"{typed}={quoted(value, always=True)}" if is_bare else argument
        if key in _GROUPS and self._is_closed:
            if value.startswith(("glob(", "choice(")):
                return argument
            if value.startswith("{") and key in _OPEN:
                return f"++{key}={value}"
            value = value.strip("'\"")
            names = [value] if Path(value[:255]).is_file() else value.split(",")
            return f"{key}={','.join(self._option(key, name) for name in names)}"
        first, *rest = key.split(".")
        if first in (*_OPEN, "parameters") and rest:
            if rest == ["file"] or replace_files(value.strip("'\""), bool) is True:
                files = [value] if Path(value[:255]).is_file() else value.split(",")
                paths = (Path(file.strip("'\"")).absolute() for file in files)
                value = ",".join(quoted(str(path), always=True) for path in paths)
            return f"++{escaped(key)}={quoted(value)}"
        if first in ("periodic", "states"):
            return f"++{key}={quoted(value) if rest else value}"
        if first not in (*_OPEN, "parameters") and key not in _GROUPS:
            self._require_key(key)
            return f"{key}={quoted(value)}"
        return argument

    def _require_key(self, key: str) -> None:
        def dotted(section: dict[str, Any], prefix: str) -> list[str]:
            nested = (dotted(v, f"{prefix}{k}.") for k, v in section.items() if isinstance(v, dict))
            return [prefix + name for name in section] + [
                name for names in nested for name in names
            ]

        known = dotted(self._base, "")
        if key not in known:
            same_end = [name for name in known if name.endswith(f".{key}")]
            hint = f"Did you mean '{same_end[0]}'?" if same_end else suggest(key, known)
            hint = hint if hint.startswith("Did") else "See them all with --cfg job."
            hint = second_order(key) or hint
            raise InputError(f"{key}: unknown key. {hint}")

    def _option(self, group: str, name: str) -> str:
        """A name that Hydra knows. In a sweep, a bad one becomes a job that fails."""
        if name in presets.options(group):
            return name
        alias = f"given{len(self.labels)}"
        self.labels[alias] = name
        try:
            path = Path(name).expanduser()
            if group == "example" and (path.suffix or "/" in name or path.is_file()):
                self._store_example(alias, *read_problem_file(path))
            elif group in ("hamiltonian", "g") and not name.isidentifier():
                raise InputError(
                    f"{group}: names an option. For a formula, write \"{group}.formula='...'\"."
                )
            else:
                presets.option(group, name)
        except InputError as error:
            if not self.is_sweep:
                raise
            _store(group, alias, {"refused": str(error).replace("${", "\\${")}, "_global_")
        return alias

    def _store_example(self, alias: str, choices: dict[str, Any], values: dict[str, Any]) -> None:
        defaults = []
        if not self._sets_entries:
            choices, values = packed(choices), packed(values)
        for group, choice in choices.items():
            if isinstance(choice, dict):
                _store(group, alias, choice, None)
            else:
                presets.option(group, str(choice))
            defaults.append({f"override /{group}": alias if isinstance(choice, dict) else choice})
        _store("example", alias, {"defaults": ["_self_", *defaults]} | values, "_global_")


def _unaliased(argument: str) -> str:
    """horizon=inf is T=inf, as in a problem file."""
    return re.sub(r"^\w+(?=[.=])", lambda name: ALIASES.get(name[0], name[0]), argument)


def _store(group: str, name: str, node: dict[str, Any], package: str | None) -> None:
    ConfigStore.instance().store(group=group, name=name, node=node, package=package)
