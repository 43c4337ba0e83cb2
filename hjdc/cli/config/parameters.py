"""Parameters that no formula reads: a misspelt one would otherwise change nothing, in silence."""

from typing import Any

from hjdc.base.errors import suggest
from hjdc.reading.names import mentioned


def _parameters(part: Any) -> dict[str, Any]:
    own = part.get("parameters") if isinstance(part, dict) else None
    return own if isinstance(own, dict) else {}


def unused_parameters(config: dict[str, Any]) -> dict[str, str]:
    """By their keys, with the reason. H's and g's own parameters hide shared ones of that name."""
    shared, used = _parameters(config), dict[str, str]()
    keys = {f"parameters.{name}": name for name in shared}
    for label in ("hamiltonian", "g", "T", "rho0", "region", "discount", "periodic", "noise"):
        part, own = config.get(label), _parameters(config.get(label))
        keys |= {f"{label}.parameters.{name}": name for name in own}
        formulas = part | {"parameters": None, "kind": None} if isinstance(part, dict) else part
        for name in mentioned(formulas, shared | own):
            used[f"{label}.parameters.{name}" if name in own else f"parameters.{name}"] = name

    def reason(name: str) -> str:
        alike = [key for key, other in used.items() if other.lower() == name.lower()]
        hint = f"Did you mean '{alike[0]}'?" if alike else suggest(name, used) if used else ""
        return f"no formula of this problem uses it. {hint}".strip()

    return {key: reason(name) for key, name in keys.items() if key not in used}
