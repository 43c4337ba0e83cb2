"""Getting past Hydra what it cannot parse or would be slow on, and restoring it afterwards."""

import json
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_FEW_NUMBERS = 64  # Hydra takes a millisecond for each entry of a list
_PACKED = "array:"


def quoted(value: str, always: bool = False) -> str:
    """A value for the command line. Hydra has no accents, and reads a backslash as an escape."""
    if value[:1] in ("'", '"') and not always:
        return value
    if not always and not re.search(r"\\[\\$]|\\$", value):
        try:
            OverridesParser.create().parse_override(f"key={value}")
            return value
        except HydraException:
            if value[:1] in ("[", "{") or "," in value:  # a list or a sweep, which Hydra explains
                return value
    return "'" + re.sub(r"(\\*)('|$|(?<=\\)(?=\$\{))", _doubled, value) + "'"


def _doubled(found: re.Match[str]) -> str:
    return 2 * found[1] + ("\\'" if found[2] else "")


def escaped(key: str) -> str:
    return re.sub(r"[^\x00-\x7f]", lambda letter: f"__u{ord(letter[0]):x}__", key)


def unescaped(key: str) -> str:
    return re.sub(r"__u([\da-f]{2,5})__", lambda code: chr(int(code[1], 16)), key)


def packed(value: Any) -> Any:
    """With each long list as one text."""
    if isinstance(value, dict):
        return {key: packed(item) for key, item in value.items()}
    if isinstance(value, list) and (text := json.dumps(value)).count(",") > _FEW_NUMBERS:
        return [packed(item) for item in value] if "{" in text else _PACKED + text
    return value


def restored(value: Any) -> Any:
    """A resolved config, with its keys and lists as they were given."""
    if isinstance(value, dict):
        return {unescaped(str(key)): restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [restored(item) for item in value]
    is_packed = isinstance(value, str) and value.startswith(f"{_PACKED}[") and value.endswith("]")
    return json.loads(value.removeprefix(_PACKED)) if is_packed else value
