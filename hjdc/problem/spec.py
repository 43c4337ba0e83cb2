"""Problems as plain data: the form that they take in configs and in saved solutions."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError, suggest
from hjdc.functions import Recording
from hjdc.problem import densities, game
from hjdc.problem.parts import Part
from hjdc.problem.problem import Problem, scope
from hjdc.problem.sets import Sets
from hjdc.problem.system import System
from hjdc.reading.formula import Formula, constant, count, number
from hjdc.reading.names import (
    CONTROL_KEYS,
    ENTRIES,
    PROBLEM_KEYS,
    REACH_KEYS,
    VARYING,
    describes_a_game,
    replace_files,
    second_order,
    unsupported,
)
from hjdc.reading.tables import read_matrix, read_points

MAX_DIM = 2000
DENSITIES: dict[str, type[densities.Density]] = {
    "gaussian": densities.Gaussian,
    "normal": densities.Gaussian,
    "uniform": densities.Uniform,
    "step": densities.Step,
    "sphere": densities.Sphere,
    "mixture": densities.Mixture,
    "product": densities.Product,
    "samples": densities.Samples,
}


def problem_from_spec(spec: Mapping[str, Any], folder: Path | None = None) -> Problem:
    """Build a problem. Files are read relative to `folder`; with None, never."""
    if folder is not None:
        parts = {key: spec.get(key) for key in PROBLEM_KEYS}
        spec = replace_files(parts, lambda file: read_matrix(folder / file))
    dim = count(spec["dim"], "dim")
    if dim > MAX_DIM:
        raise InputError(f"dim: {dim} would not fit in memory. Try at most {MAX_DIM}.")
    family = _family(spec)
    given = _mapping(spec.get("parameters") or {}, "parameters") | family
    T, _, shared, _ = scope(spec["T"], spec.get("states"), dim, given)

    def with_own(part: Mapping[str, Any], label: str) -> dict[str, Any]:
        own = _mapping(part.get("parameters") or {}, f"{label}.parameters")
        return shared | {name: value for name, value in own.items() if name not in family}

    def formula(label: str, variables: str) -> Formula | Recording:
        part = _keys(spec[label], label, ["formula"], ["parameters"])
        if isinstance(source := part["formula"], Recording):
            return source
        return Formula(source, variables, dim, with_own(part, label), label).require_scalar()

    H: Any = _mapping(spec["hamiltonian"], "hamiltonian")
    if spec.get("discount") and ("formula" in H or describes_a_game(H)):
        raise InputError(f"discount: needs a control problem. {unsupported('u')}")
    if "formula" in H:
        H = formula("hamiltonian", "xpt")
    elif describes_a_game(H):
        _keys(H, "reach", ["target"], [*REACH_KEYS, "parameters"])
        if not spec.get("region"):
            raise InputError("region: a reach problem needs one, where its answer is wanted.")
        H = game.Game(H, dim, with_own(H, "hamiltonian"), T)
    else:
        _keys(H, "hamiltonian", [], [*CONTROL_KEYS, "parameters"])
        discount = number(spec.get("discount") or 0, "discount", shared)
        known = with_own(H, "hamiltonian")
        if H.get("shock"):
            H["shock"] = _sized_density(H["shock"], "shock", known)
        H = System(H, dim, known, T, discount, spec.get("noise") is not None)
    where: dict[str, Any] = {
        key: _density(spec[key], key, dim, shared, folder)
        for key in ("rho0", "region")
        if spec.get(key)
    }
    can_end = math.inf > T or (isinstance(H, System) and H.free_time)
    g = H.g if isinstance(H, game.Game) else formula("g", "x") if can_end else 0
    where |= {key: spec.get(key) for key in ("periodic", "states", "noise")}
    if isinstance(noise := where["noise"], Mapping):  # as it is saved
        where["noise"] = _keys(noise, "noise", ["formula"], ["parameters"])["formula"]
        given = with_own(noise, "noise") | family
    return Problem(H, g, T=T, parameters=given, **where)


def _family(spec: Mapping[str, Any]) -> dict[str, densities.Density]:
    """The parameters that vary, wherever they stand. When saved, a list keeps their order."""
    given = dict(spec.get("family") or ())
    for part in (spec, spec["hamiltonian"], spec.get("g")):
        if isinstance(part, Mapping) and isinstance(own := part.get("parameters"), Mapping):
            given |= {k: v for k, v in own.items() if isinstance(v, Mapping) and k != ENTRIES}
    fixed = _mapping(spec.get("parameters") or {}, "parameters")
    return {name: _sized_density(own, f"parameters.{name}", fixed) for name, own in given.items()}


def _sized_density(spec: Any, label: str, parameters: dict[str, Any]) -> densities.Density:
    """It has one dimension, unless it says otherwise."""
    lengths = [len(value) for value in _mapping(spec, label).values() if isinstance(value, list)]
    size = count(spec.get("dim", max(lengths, default=1)), f"{label}.dim")
    return _density(spec, label, size, parameters, None)


def _examples(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """x, p and t, at which code is recorded."""
    x = problem.density.draw(256, seed=0)
    return (
        x,
        problem.initial(x)[1].lerp(x.roll(1, 0), 1e-3),
        torch.linspace(0, min(problem.T, 1e3), len(x)).to(x),
    )


def _as_data(function: Callable[..., Tensor], *examples: Tensor) -> dict[str, Any] | None:
    """Of H, g or a part. None if it is code that cannot be recorded."""
    formula = function.formula if isinstance(function, Part) else function
    if isinstance(formula, Formula):
        return {"formula": formula.text, "parameters": formula.parameters}
    examples = function.with_inputs(*examples) if isinstance(function, Part) else examples
    recording = Recording.of(function, *examples)
    return {"formula": recording, "parameters": {}} if recording else None


def _system_to_spec(system: System, x: Tensor, time: Tensor) -> dict[str, Any] | None:
    spec: dict[str, Any] = {"parameters": {}}
    for part in system.parts:
        if (data := _as_data(part, x, time)) is None:
            return None
        key, is_listed, _ = part.label.partition("[")  # as in constraint[1]
        spec[key] = [*spec.get(key, []), data["formula"]] if is_listed else data["formula"]
        spec["parameters"] |= data["parameters"]
    shock = {"shock": _density_as_data(system.shock)} if system.shock else {}
    return spec | system.keys() | shock


def problem_to_spec(problem: Problem) -> dict[str, Any] | None:
    """The inverse, with tensors for arrays and recordings for code. None if one cannot be made."""
    (x, p, t), H = _examples(problem), problem.plain_function
    parts: dict[str, Any] = {
        "hamiltonian": _system_to_spec(H, x, t) if isinstance(H, System) else _as_data(H, x, p, t),
        "g": {"formula": 0} if problem.sets else _as_data(problem.g, x),  # its sets say it all
        **({"noise": _as_data(problem.noise.part, x, t)} if problem.noise else {}),
    }
    if not all(parts.values()):
        return None
    varying = problem.family.parameters if problem.family else {}
    parts["family"] = [[k, _density_as_data(v)] for k, v in varying.items()]
    key = "rho0" if problem.region is None else "region"
    T = problem.T if math.inf > problem.T else "inf"  # which JSON has no number for
    periodic = {str(index): period for index, period in problem.periodic.items()}
    spec = {"dim": problem.starts.dim, "T": T, key: _density_as_data(problem.starts)}
    rest = {"discount": problem.discount, "periodic": periodic, "states": problem.states or None}
    return spec | parts | rest


def _density_as_data(density: densities.Density) -> dict[str, Any]:
    """One that is code is kept as samples of it."""
    spec = density.spec() or densities.Samples(density.draw(4096, 0)).spec()
    return spec | {"dim": density.dim}


def sets_to_spec(sets: Sets, problem: Problem) -> dict[str, Any] | None:
    """None if one is code that cannot be recorded."""
    x, _, time = _examples(problem)
    parts = {part.label: _as_data(part, x, time) for part in sets.parts}
    rest = {"goal": sets.goal, "tube": sets.tube, "dim": problem.starts.dim, "T": problem.T}
    more = problem.dim - problem.starts.dim
    rest["parameters"] = {ENTRIES: {"all": [VARYING, problem.starts.dim, more]}} if more else {}
    return parts | rest if all(parts.values()) else None


def sets_from_spec(spec: Mapping[str, Any]) -> Sets:
    def function(label: str) -> Formula | Recording | None:
        if not (part := spec.get(label)) or isinstance(part["formula"], Recording):
            return part and part["formula"]
        return Formula(part["formula"], ("x", "time"), spec["dim"], part["parameters"], label)

    wanted = (spec["goal"], spec["tube"], spec["dim"])
    sets = Sets(
        function("target"), function("obstacle"), *wanted, spec.get("parameters", {}), spec["T"]
    )
    sets.spec = dict(spec)
    return sets


def _mapping(value: Any, label: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{label}: needs keys with values, but got {value!r:.80}.")
    return dict(value)


def _keys(value: Any, label: str, required: list[str], optional: Iterable[str]) -> dict[str, Any]:
    given, known = _mapping(value, label), [*required, *optional]
    for key in given:
        if key not in known:
            hint = label == "hamiltonian" and second_order(key)
            raise InputError(f"{label}.{key}: unknown key. {hint or suggest(key, known)}")
    for key in required:
        if given.get(key) is None:
            raise InputError(f"{label}.{key}: is missing.")
    return given


def _density(
    spec: Any, label: str, dim: int, parameters: dict[str, Any], folder: Path | None
) -> densities.Density:
    spec = _mapping(spec, label)
    kind = str(spec.pop("kind", None)).lower()
    if kind not in DENSITIES:
        raise InputError(f"{label}.kind: '{kind}' is not a density. {suggest(kind, DENSITIES)}")
    if kind == "samples" and "file" in spec and folder is not None:
        file = _keys(spec, label, ["file"], [])["file"]
        states = [name for name, at in parameters.get(ENTRIES, {}).items() if at[0] == "x"]
        return densities.Samples(read_points(folder / str(file), dim, False, states)[0])
    accepted = inspect.signature(DENSITIES[kind]).parameters
    required = [name for name, a in accepted.items() if a.default is inspect.Parameter.empty]
    _keys(spec, label, required, [*accepted, "dim"])
    if (size := count(spec.pop("dim", dim), f"{label}.dim")) != dim:
        raise InputError(f"{label}.dim: is {size}, but the problem's dim is {dim}.")
    arguments: dict[str, Any] = {"dim": size} if "dim" in accepted else {}
    for key, value in spec.items():
        if key in ("components", "factors"):
            if not isinstance(value, list):
                raise InputError(f"{label}.{key}: needs a list of densities.")
            arguments[key] = [
                _part(part, f"{label}.{key}.{i}", size, key == "factors", parameters)
                for i, part in enumerate(value)
            ]
        elif value is not None:
            arguments[key] = constant(value, f"{label}.{key}", size, parameters)
    try:
        density = DENSITIES[kind](**arguments)
    except InputError as error:
        raise InputError(f"{label}.{error}") from None
    if density.dim != dim:
        raise InputError(f"{label}: has {density.dim} dimensions, but dim is {dim}.")
    return density


def _part(
    spec: Any, label: str, dim: int, is_factor: bool, parameters: dict[str, Any]
) -> densities.Density:
    if _mapping(spec, label).get("kind") == "samples":
        raise InputError(f"{label}: samples cannot be a part of another density.")
    size = min(count(spec.get("dim", 1), f"{label}.dim"), dim) if is_factor else dim
    return _density(spec, label, size, parameters, None)
