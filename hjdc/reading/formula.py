"""Formulas: text that is parsed against an allow-list and never executed.

The syntax tree becomes a straight list of tensor operations, with constants folded and repeated
terms shared.
"""

import ast
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from hjdc.base.errors import InputError, suggest
from hjdc.base.modes import as_float64, own_modes
from hjdc.base.words import counted
from hjdc.reading import maps
from hjdc.reading.names import ENTRIES, coordinates, meant, misplaced, unsupported, varying
from hjdc.reading.operations import (
    BY_ENTRY,
    CONDITIONS,
    FUNCTIONS,
    IN_LOGARITHMS,
    OPERATORS,
    guarded,
    stack,
    sum_of_squares,
)
from hjdc.reading.syntax import Source, as_text

MAX_DEPTH = 150
MAX_ELEMENTS = 1_000_000
# Of a term that varies, for each dimension and in all: thousands of points are taken at once.
_MOST_VARYING = 2500, 250_000
_RESERVED = {"x", "p", "t", "d", "dim", "pi", "roll", "unit", *FUNCTIONS} - {
    "outer",
    "where",
    "solve",
}
_LOGIC = {ast.BitAnd: ast.And, ast.BitOr: ast.Or, ast.Invert: ast.Not, ast.Not: ast.Not}


def numeric(source: Any) -> Tensor | None:
    """A plain array of finite numbers, which needs no parsing and so may be of any length."""
    try:
        value = as_float64(source, torch.device("cpu")).detach().clone()
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None
    return value if not isinstance(source, bool) and value.isfinite().all() else None


def _plain(value: Any) -> Any:
    """A parameter as data that can be saved."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if not hasattr(value, "tolist"):
        return value
    return array if (array := numeric(value)) is not None and array.ndim else value.tolist()


class Formula:
    """A function of some of x (..., d), p (..., d) and t (...), given as text.

    In a control problem, `time` (...) takes the place of t, and c has `controls` entries. In a
    game, w has `disturbances` entries.

    `parameters` are named numbers, vectors, matrices or further formulas. Those that vary are
    further coordinates of the arguments x and p, beyond the `dim` that the text knows.
    """

    def __init__(
        self,
        source: Any,
        variables: Sequence[str] = "",
        dim: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        label: str = "formula",
        controls: int = 0,
        disturbances: int = 0,
    ) -> None:
        self.label, self.variables, self._dim = label, tuple(variables), dim
        self.parameters = {name: _plain(value) for name, value in (parameters or {}).items()}
        self._entries: dict[str, list[Any]] = self.parameters.get(ENTRIES, {})
        self._family, size = varying(self.parameters), coordinates(dim or 1, self.parameters)
        self._sizes = {"x": size, "p": size, "c": controls, "w": disturbances}
        for name in self.parameters:
            if name in _RESERVED or not (str(name).isidentifier() or name == ENTRIES):
                raise InputError(f"parameters.{name}: this name cannot be used. Choose another.")
        self._source, self.text = _plain(source), as_text(source, label)
        # One slot per term: its value (for a term that varies, at a trial point).
        self._slots: list[Tensor] = [
            torch.full((self._sizes[name], 1) if name in self._sizes else (1,), 0.5).double()
            for name in variables
        ]
        self._varying = set(range(len(variables)))
        self._steps: list[tuple[int, Callable[..., Tensor], list[int]]] = []
        self._seen: dict[str, int] = {}
        self._seen_in_branches: dict[str, int] = {}  # of `where`, whose terms are `guarded`
        self._conditions: set[int] = set()
        self._norms: dict[int, list[int]] = {}  # each one's argument
        self._logs: dict[int, int] = {}  # of the terms that are made of exponentials
        self._sloped = set(self._varying)  # the other terms vary only through conditions
        self._open: list[Source] = []
        self._placed: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
        self._result = self._compile(source, label, 0)
        self._used = {self._result}
        for target, _, inputs in reversed(self._steps):
            self._used.update(inputs if target in self._used else ())
        self._steps = [step for step in self._steps if step[0] in self._used]
        self.trial_value = self._slots[self._result][..., 0]

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self._source, self.variables, self._dim, self.parameters, self.label)
        return type(self), (*arguments, self._sizes["c"], self._sizes["w"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Formula":
        return self  # it never changes

    def uses(self, variable: str) -> bool:
        return variable in self.variables and self.variables.index(variable) in self._used

    def require_scalar(self) -> "Formula":
        if self.trial_value.ndim:
            raise InputError(
                f"{self.label}: must be one number per point, but '{self.text[:80]}' has shape "
                f"{tuple(self.trial_value.shape)}. Reduce it with sum(), dot() or norm()."
            )
        return self

    def __call__(self, *arguments: Tensor) -> Tensor:
        x = arguments[0]
        batch, shape = x.shape[:-1], self.trial_value.shape
        key = (x.device, x.dtype)
        if key not in self._placed:
            self._placed[key] = [slot.to(x) for slot in self._slots]
        slots = list(self._placed[key])
        if self._result not in self._varying or not batch.numel():
            return slots[self._result][..., 0].expand((*batch, *shape))
        for i, argument in enumerate(arguments):
            if i in self._used:
                rows = argument.reshape(-1, *argument.shape[len(batch) :])
                slots[i] = rows.t()
        for target, function, inputs in self._steps:
            slots[target] = function(*[slots[i] for i in inputs])
        return slots[self._result].movedim(-1, 0).reshape((*batch, *shape))

    def _compile(self, source: Any, label: str, depth: int) -> int:
        if (value := numeric(source)) is not None:
            return self._constant(value)
        self._open.append(Source(as_text(source, label), label, self._names))
        slot = self._term(self._open[-1].tree, depth)
        self._open.pop()
        return slot

    @property
    def _names(self) -> list[str]:
        return [name for name in (*self._entries, *self.parameters) if name != ENTRIES]

    def _fail(self, where: ast.expr, reason: str) -> NoReturn:
        self._open[-1].fail(where, reason)

    def _constant(self, value: Tensor | float) -> int:
        self._slots.append(torch.as_tensor(value, dtype=torch.float64)[..., None])
        return len(self._slots) - 1

    def _apply(self, node: ast.expr, function: Callable[..., Tensor], inputs: list[int]) -> int:
        values = [self._slots[i] for i in inputs]
        largest = max(value.numel() for value in values)
        # Broadcasting, diag and lists can at most square a size: look before allocating.
        on_meta = largest * max(largest, len(values)) > 10 * MAX_ELEMENTS
        try:
            value = function(*(v.to("meta") if on_meta else v for v in values))
            if value.numel() <= MAX_ELEMENTS and on_meta:
                value = function(*values)
        except (RuntimeError, IndexError, ValueError):
            shapes = ", ".join(str(tuple(v.shape[:-1])) for v in values[:6])
            self._fail(node, f"the shapes {shapes} do not fit this operation.")
        varies, most = self._varying.intersection(inputs), MAX_ELEMENTS
        if varies:
            most = min(
                _MOST_VARYING[0] * sum(self._sizes[name] for name in "xcw"), _MOST_VARYING[1]
            )
        if value.numel() > most:
            self._fail(node, f"this term has more than {most} elements.")
        slot = self._constant(value[..., 0])
        if self._sloped.intersection(inputs):
            self._sloped.add(slot)
        if varies:
            self._varying.add(slot)
            self._steps.append((slot, function, inputs))
        elif value.isnan().any() or (
            value.isinf().any() and all(v.isfinite().all() for v in values)
        ):
            self._fail(node, "this term is not a finite number.")
        return slot

    def _shared(self, node: ast.expr, tag: str, f: Callable[..., Tensor], inputs: list[int]) -> int:
        key = f"{tag} {inputs}"
        if self._seen is self._seen_in_branches and tag.split()[0] in BY_ENTRY:
            f = guarded(f)
        if key not in self._seen:
            self._seen[key] = slot = self._apply(node, f, inputs)
            if tag == "exp" and slot in self._varying:
                self._logs[slot] = inputs[0]
            elif tag in IN_LOGARITHMS and self._logs.keys() & inputs:
                logs = [self._logarithm(own) for own in inputs]
                if None not in logs:
                    self._logs[slot] = self._apply(node, IN_LOGARITHMS[tag], cast(list[int], logs))
        return self._seen[key]

    def _logarithm(self, slot: int) -> int | None:
        if slot not in self._varying and (self._slots[slot] > 0).all():
            return self._constant(self._slots[slot][..., 0].log())
        return self._logs.get(slot)

    def _term(self, node: ast.expr, depth: int) -> int:
        if (depth := depth + 1) > MAX_DEPTH:
            self._fail(node, f"is nested more than {MAX_DEPTH} deep. Try sum() over a vector.")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not abs(number) < 1e308:
                    self._fail(node, "this number is too large.")
                return self._seen.setdefault(repr(float(number)), self._constant(float(number)))
            case ast.Name():
                if (name := self._open[-1].spelling(node)) not in self._seen:
                    self._seen[name] = self._name(node, name, depth)
                return self._seen[name]
            case ast.UnaryOp(op=sign) if type(sign) in OPERATORS:
                inputs = [self._term(node.operand, depth)]
                return self._shared(node, type(sign).__name__, OPERATORS[type(sign)], inputs)
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                chain = [node]  # a + b + c leans to the left, but is not nested
                while isinstance(left := chain[-1].left, ast.BinOp) and type(left.op) in OPERATORS:
                    chain.append(left)
                slot = self._term(left, depth)
                for link in reversed(chain):
                    slot = self._binary(link, [slot, self._term(link.right, depth)])
                return slot
            case ast.List(elts=items) if items:
                inputs = [self._term(item, depth) for item in items]
                return self._shared(node, "list", stack, inputs)
            case ast.Subscript():
                return self._subscript(node, depth)
            case ast.Compare(ops=signs) if all(type(sign) in CONDITIONS for sign in signs):
                return self._comparison(node, depth)
            case ast.BoolOp(op=logic, values=parts):
                return self._logic(node, type(logic), parts, depth)
            case ast.BinOp(op=op) if type(op) in _LOGIC:
                return self._logic(node, _LOGIC[type(op)], [node.left, node.right], depth)
            case ast.UnaryOp(op=sign) if type(sign) in _LOGIC:
                return self._logic(node, _LOGIC[type(sign)], [node.operand], depth)
            case ast.IfExp():
                return self._where(node, [node.test, node.body, node.orelse], depth)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(node, name, depth)
            case ast.Tuple():
                self._fail(node, "has a stray comma. Write 0.5 for a half, [1, 2] for a vector.")
        allowed = "numbers, names, + - * / ** @, comparisons, [...] and functions"
        self._fail(node, f"only {allowed} are allowed.")

    def _condition(self, node: ast.expr, kind: type, *inputs: int) -> int:
        slot = self._shared(node, kind.__name__, CONDITIONS[kind], list(inputs))
        self._conditions.add(slot)
        self._sloped.discard(slot)
        return slot

    def _comparison(self, node: ast.Compare, depth: int) -> int:
        """a < b < c holds where both do."""
        sides = [self._term(side, depth) for side in (node.left, *node.comparators)]
        links = zip(node.ops, pairwise(sides), strict=True)
        slots = [self._condition(node, type(sign), *pair) for sign, pair in links]
        return functools.reduce(functools.partial(self._condition, node, ast.And), slots)

    def _logic(self, node: ast.expr, kind: type, parts: list[ast.expr], depth: int) -> int:
        slots = [self._term(part, depth) for part in parts]
        if not self._conditions.issuperset(slots):
            self._fail(node, "and, or, not, & and | need comparisons, as in (x[0] > 0) & (t < 1).")
        join = functools.partial(self._condition, node, kind)
        return functools.reduce(join, slots) if slots[1:] else join(*slots)

    def _where(self, node: ast.expr, parts: list[ast.expr], depth: int) -> int:
        condition = self._term(parts[0], depth)
        outside, self._seen = self._seen, self._seen_in_branches
        branches = [self._term(part, depth) for part in parts[1:]]
        self._seen = outside
        return self._shared(node, "where", FUNCTIONS["where"][0], [condition, *branches])

    def _interpolation(self, node: ast.Call, depth: int) -> int:
        inputs = table, _, *box = [self._term(argument, depth) for argument in node.args]
        if self._varying.intersection([table, *box]):
            self._fail(node, f"only the point may vary. {maps.USAGE}")
        if fault := maps.fault_of(*(self._slots[slot] for slot in inputs)):
            self._fail(node, f"{fault} {maps.USAGE}")
        return self._shared(node, "interp", maps.interpolated, inputs)

    def _binary(self, node: ast.BinOp, inputs: list[int]) -> int:
        right = self._slots[inputs[1]][..., 0]
        if isinstance(node.op, ast.Pow) and inputs[1] not in self._varying and not right.ndim:
            power = float(right)  # far faster than a tensor exponent
            if power == 2 and inputs[0] in self._norms:  # a polynomial, with no kink at 0
                return self._shared(node, "squares", sum_of_squares, self._norms[inputs[0]])
            return self._shared(node, f"Pow {power}", lambda a: a**power, inputs[:1])
        return self._shared(node, type(node.op).__name__, OPERATORS[type(node.op)], inputs)

    def _name(self, node: ast.expr, written: str, depth: int) -> int:
        constants = {"pi": math.pi} | ({"d": self._dim, "dim": self._dim} if self._dim else {})
        constants |= {} if "inf" in self.parameters else {"inf": math.inf}
        known = [*self.variables, *constants, *self._names]
        if (name := meant(written, known)) is None:
            hint = unsupported(written) if "p" in self.variables else None
            hint = misplaced(written) if "time" in self.variables else hint
            self._fail(node, f"unknown name '{written}'. {hint or suggest(written, known)}")
        if name in self._entries:
            return self._entry(node, name)
        if name in self.variables and name not in self.parameters:
            return self._variable(node, name)
        if name in constants:
            return self._constant(constants[name])
        label = f"parameters.{name}"
        if any(label == opened.label for opened in self._open):
            self._fail(node, f"'{name}' is defined in terms of itself.")
        if label not in self._seen:
            self._seen[label] = self._compile(self.parameters[name], label, depth)
        return self._seen[label]

    def _variable(self, node: ast.expr, name: str) -> int:
        slot, has_more = self.variables.index(name), self._family and name in ("x", "p")
        return self._indexed(node, slot, (slice(self._dim),)) if has_more else slot

    def _entry(self, node: ast.expr, name: str) -> int:
        variable, index = ("x", self._family[name]) if name in self._family else self._entries[name]
        if variable not in self.variables:
            kind = "a state" if variable == "x" else "a control"
            kind = "a parameter that varies" if name in self._family else kind
            self._fail(node, f"'{name}' is {kind}, on which this formula cannot depend.")
        if name == "p" and "p" in self.variables:
            self._fail(node, "p is the gradient of u here. Give that state another name.")
        return self._indexed(node, self.variables.index(variable), (index,))

    def _integer(self, node: ast.expr, depth: int) -> int:
        slot = self._term(node, depth)
        value = self._slots[slot][..., 0]
        if slot in self._varying or value.ndim or float(value) % 1 or abs(value) > MAX_ELEMENTS:
            self._fail(node, "needs a fixed whole number of moderate size here.")
        return int(value)

    def _index(self, node: ast.expr, size: int, depth: int) -> int | slice:
        if not isinstance(node, ast.Slice):
            index = self._integer(node, depth)
            if not -size <= index < size:
                self._fail(node, f"index {index} is out of range: use 0 to {size - 1}.")
            return index
        parts = (node.lower, node.upper, node.step)
        low, high, step = (self._integer(part, depth) if part else None for part in parts)
        if any(end is not None and abs(end) > size for end in (low, high)):
            self._fail(node, f"this slice is out of range: there are {size} entries.")
        if (step is not None and step < 1) or not range(size)[low:high:step]:
            self._fail(node, "a slice needs a positive step and at least one entry.")
        return slice(low, high, step)

    def _subscript(self, node: ast.Subscript, depth: int) -> int:
        name = node.value.id if isinstance(node.value, ast.Name) else None
        if name in self._entries and name in self.variables and name not in self._family:
            slot = self._variable(node, name)  # x[1], where a state is called x
        else:
            slot = self._term(node.value, depth)
        shape = self._slots[slot].shape[:-1]
        items = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if len(items) > len(shape):
            self._fail(node, f"too many indices for a term of shape {tuple(shape)}.")
        index = tuple(self._index(i, size, depth) for i, size in zip(items, shape, strict=False))
        return self._indexed(node, slot, index)

    def _indexed(self, node: ast.expr, slot: int, index: tuple[int | slice, ...]) -> int:
        slot = self._shared(node, "rows", Tensor.contiguous, [slot])  # vectorises what follows
        return self._shared(node, f"index {index}", lambda a: a[index], [slot])

    def _call(self, node: ast.Call, name: str, depth: int) -> int:
        arities: dict[str, Sequence[int]] = {key: n for key, (_, n) in FUNCTIONS.items()}
        arities |= {"roll": (2,), "unit": (1,), "arange": (1,), "interp": (4,), "interpolate": (4,)}
        if name not in arities:
            hint = unsupported(name) or suggest(name, arities)
            self._fail(node, f"unknown function '{name}'. {hint}")
        if len(node.args) not in arities[name]:
            fewest, *more = arities[name][:2]
            counts = (
                f"{counted(fewest, 'argument')}{' or more' * len(more)}, but got {len(node.args)}"
            )
            usage = f" {maps.USAGE}" * name.startswith("interp")
            self._fail(node, f"{name}() takes {counts}.{usage}")
        if name == "where":
            return self._where(node, node.args, depth)
        if name.startswith("interp"):
            return self._interpolation(node, depth)
        if name == "unit":
            vector = torch.zeros(self._dim or 1, dtype=torch.float64)
            vector[self._index(node.args[0], len(vector), depth)] = 1.0
            return self._constant(vector)
        if name == "arange":
            if (size := self._integer(node.args[0], depth)) < 1:
                self._fail(node, "arange() needs at least one entry.")
            return self._constant(torch.arange(size, dtype=torch.float64))
        if name == "roll":
            slot, shift = self._term(node.args[0], depth), self._integer(node.args[1], depth)
            return self._shared(node, f"roll {shift}", lambda a: a.roll(shift, -2), [slot])
        inputs = [self._term(argument, depth) for argument in node.args]
        if name in ("log", "log1p") and inputs[0] in self._logs:  # a soft maximum must not overflow
            own = self._logs[inputs[0]]
            return (
                own
                if name == "log"
                else self._apply(node, torch.logaddexp, [self._constant(0), own])
            )
        slot = self._shared(node, name, FUNCTIONS[name][0], inputs)
        if name == "norm":
            self._norms[slot] = inputs
        return slot


@own_modes()
def constant(
    source: Any, label: str, dim: int | None = None, parameters: Mapping[str, Any] | None = None
) -> Tensor:
    """A finite number or array, from numbers or from text such as `2*pi`, `1/3` or `-.5`."""
    value = numeric(source)
    if value is None and (isinstance(source, float) or hasattr(source, "shape")):
        raise InputError(f"{label}: needs a finite number, but got {source!r:.80}.")
    value = Formula(source, "", dim, parameters, label).trial_value if value is None else value
    if not value.isfinite().all():
        raise InputError(f"{label}: needs a finite number, but got {source!r:.80}.")
    return value


def number(source: Any, label: str, parameters: Mapping[str, Any] | None = None) -> float:
    value = constant(source, label, parameters=parameters)
    if value.ndim:
        raise InputError(f"{label}: needs one number, but got {source!r}.")
    return float(value)


def count(source: Any, label: str, least: int = 1) -> int:
    """A whole number; `1e4` is one."""
    value = source if type(source) is int else number(source, label)
    if value % 1 or not least <= value < 2**63:
        raise InputError(f"{label}: needs a whole number of at least {least}, but got {source!r}.")
    return int(value)
