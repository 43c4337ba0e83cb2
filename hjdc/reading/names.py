"""What the names in a problem stand for. The command line uses this before it imports torch."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from hjdc.base.errors import InputError
from hjdc.base.words import counted

# Names for the entries of x and c travel with the parameters, under a key that none can have.
# Each is [variable, index]. A parameter that varies is [VARYING, index, size], and follows x.
ENTRIES, VARYING = "named entries", "varying"
PROBLEM_KEYS = (
    *("dim", "T", "hamiltonian", "g", "rho0", "region"),
    *("parameters", "discount", "periodic", "states", "noise"),
)
_ONLY_REACH = ("D", "disturbance", "disturbances", "obstacle", "goal", "tube")
_OF_ANY_SYSTEM = ("f", "B", "dynamics", "controls", "limits", "sample_time")
REACH_KEYS = (*_OF_ANY_SYSTEM, *_ONLY_REACH)  # all but the target
CONTROL_KEYS = (
    *(*_OF_ANY_SYSTEM, "step", "shock", "q", "R", "cost"),
    *("constraint", "terminal_constraint", "target", "free_time"),
)
_TAKEN = ("t", "time", "pi")
SECOND_ORDER = (
    "Second derivatives of u enter only through the key noise: noise=σ adds σ dW to the dynamics, "
    "and ½σ²Δu to the right of the equation. So for a viscosity ν, give noise=sqrt(2*ν)."
)
_OF_THE_VALUE = (
    "An H that depends on u itself is not supported. For discounting, u_t + k*u + H(x, ∇u) = 0, "
    "solve for exp(k*t)*u, whose Hamiltonian is exp(k*t)*H(x, exp(-k*t)*p). Call the time t. A "
    "control problem takes discount=k."
)
_FIRST_ORDER = "Write p for the gradient of u, and p[0] for its first entry."
_SYMBOL = "(u|v|phi|psi|φ|ψ)"
_MEANINGS = {
    rf"{_SYMBOL}_?(x[xyz]|y[yz]|zz|x\dx\d)|p_?xx?|(d2|dd|δ|lap_?|hess_?|nabla2_?){_SYMBOL}(_?dx2)?"
    r"|d_?p(_?dx)?|δ|lap|nabla2|div(ergence)?|(laplac|hess)\w*": SECOND_ORDER,
    rf"{_SYMBOL}_?(val|value)?|val|value(_?(fn|func|function))?|sol|solution": _OF_THE_VALUE,
    rf"{_SYMBOL}_?x|(d|grad_?|nabla_?){_SYMBOL}(_?dx)?": _FIRST_ORDER,
    r"grad(ient)?|nabla|diff": f"{_FIRST_ORDER} {SECOND_ORDER}",
}
_NOISE = re.compile(r"noise\w*|sigma|σ|diffusion\w*|diffusivity|viscosity|volatility|d_?w|epsilon")
_INFINITY = re.compile(r"\+?((math|np)?\.)?inf(inity|inite)?|∞", re.IGNORECASE)
_BETWEEN_WORDS = r"[-+*/^@()\[\],:<>=≤≥≠!&|~\s\u2212\u2013\xd7]+"
_ARRAY_FILE = re.compile(r".*\.(csv|tsv|txt|dat|npy)", re.IGNORECASE)


def without_comments(text: str) -> str:
    """A comment ends with its line, and a backslash joins a line to the next."""
    return re.sub(r"\\ *\r?\n", " ", re.sub(r"#[^\r\n]*", "", text))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def meant(name: str, known: Collection[str]) -> str | None:
    """The known name that is spelt so, or else the only one with these letters (µ and μ)."""
    if name in known:
        return name
    alike = [other for other in known if _folded(other) == _folded(name).replace("π", "pi")]
    alike = alike or [other for other in known if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def unsupported(name: str) -> str | None:
    """Why H cannot have it, if the name reads as u or one of its derivatives."""
    plain = _folded(name).lower()
    return next((why for form, why in _MEANINGS.items() if re.fullmatch(form, plain)), None)


def second_order(key: object) -> str | None:
    """What to write instead, if this unknown key asks for noise."""
    return SECOND_ORDER if _NOISE.fullmatch(str(key).lower()) else None


def misplaced(name: str) -> str | None:
    """What to write instead, if a control problem's f, B or q cannot have this name."""
    if name in ("t", "tau", "τ"):
        return "Write time for the physical time, which runs from 0 to the horizon."
    if name in ("c", "u", "control"):
        return (
            "The control is c, and enters only through B and R, or through dynamics, cost and "
            "constraint."
        )
    return SECOND_ORDER if name.lower() in ("dw", "noise", "randn") else None


def read_names(source: Any, label: str, size: int | None = None) -> tuple[str, ...]:
    """Of the states or the controls, from a list or from words in one text."""
    names = re.findall(r"[^\s,]+", source) if isinstance(source, str) else source
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"{label}: needs a list of names, but got {source!r:.60}.")
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in _TAKEN:
            raise InputError(
                f"{label}: {name!r:.40} cannot be a name. Use letters, digits and _, and none of "
                f"{', '.join(_TAKEN)}."
            )
        if names.count(name) > 1:
            raise InputError(f"{label}: '{name}' is given twice.")
    if size is not None and len(names) != size:
        raise InputError(f"{label}: needs {counted(size, 'name')}, but got {len(names)}.")
    return tuple(names)


def with_names(parameters: dict[str, Any], variable: str, names: Sequence[str]) -> dict[str, Any]:
    """The parameters, with which formulas may call the entries of x or c by these names."""
    if not names:
        return parameters
    label = "states" if variable == "x" else "controls"
    entries = {k: v for k, v in parameters.get(ENTRIES, {}).items() if v[0] != variable}
    for name in names:
        if name in entries or (name in parameters and name != "T"):  # T is often a temperature
            is_named = name in entries and name not in varying(parameters)
            other = "the name of a state or a control" if is_named else "a parameter"
            raise InputError(f"{label}: '{name}' is also {other}. Rename one of them.")
    return parameters | {ENTRIES: entries | {name: [variable, i] for i, name in enumerate(names)}}


def varying(parameters: Mapping[str, Any]) -> dict[str, int | slice]:
    """Where each parameter that varies stands among the coordinates."""
    entries = (
        (name, at[1:]) for name, at in parameters.get(ENTRIES, {}).items() if at[0] == VARYING
    )
    return {name: slice(i, i + size) if size > 1 else i for name, (i, size) in entries}


def coordinates(dim: int, parameters: Mapping[str, Any]) -> int:
    """Their number: the states, and then the parameters that vary."""
    return dim + sum(at[2] for at in parameters.get(ENTRIES, {}).values() if at[0] == VARYING)


def is_infinity(value: object) -> bool:
    return bool(_INFINITY.fullmatch(str(value).strip()))


def replace_files(value: Any, replace: Callable[[str], Any]) -> Any:
    """A problem's data, with each name of an array's file replaced. Not a density's `file`."""
    if isinstance(value, Mapping):
        is_samples = value.get("kind") == "samples"
        return {k: v if is_samples else replace_files(v, replace) for k, v in value.items()}
    if isinstance(value, list):
        return [replace_files(v, replace) if isinstance(v, Mapping) else v for v in value]
    is_text = isinstance(value, str) and not re.search(r"(^|\s)#", value)
    if isinstance(value, os.PathLike) or (is_text and _ARRAY_FILE.fullmatch(value)):
        return replace(os.fspath(value))
    return value


def mentioned(value: Any, parameters: Mapping[str, Any]) -> set[str]:
    """The parameters that some formulas use, directly or through each other."""
    found, pending = set[str](), [value]
    while pending:
        item = pending.pop()
        if isinstance(item, Mapping | list):
            pending += item.values() if isinstance(item, Mapping) else item
        elif isinstance(item, str) and not _ARRAY_FILE.fullmatch(without_comments(item)):
            words = set(re.split(_BETWEEN_WORDS, without_comments(item)))
            new = {name for word in words if (name := meant(word, parameters))} - found
            found |= new
            pending += (parameters[name] for name in new)
    return found


def describes_a_game(block: Any) -> bool:
    """Whether a config's `hamiltonian` is that of a reach problem."""
    if not isinstance(block, dict) or any(
        key in block for key in ("cost", "q", "R", "free_time", "step")
    ):
        return False
    return any(key in block for key in ("target", *_ONLY_REACH))
