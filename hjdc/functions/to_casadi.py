"""A torch function as a CasADi expression.

The function is run once, on tensors whose entries stand for expressions. Such an entry is a NaN
that carries the expression's number in its spare bits. So whatever only moves entries, such as
indexing, stacking or writing into a tensor, is done by torch itself. Arithmetic is caught on its
way to torch, and done by CasADi.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from hjdc.base.errors import InputError
from hjdc.functions.composites import COMPOSITES, MOVES
from hjdc.functions.promotion import tensors_in
from hjdc.functions.tracing import Watcher


class _OnDemand:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("casadi"), name)


casadi: Any = _OnDemand()  # most problems never need it
Expression = Any  # of CasADi, or a function made of them

# The number stands in the bits that survive a cast to single precision.
_NAN, _SHIFT, _MOST_TERMS = 0x7FF8 << 48, 29, 2**22 - 1
ALIKE = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "exp", "expm1", "log", "log1p", "log10", "erf", "sign", "atan2", "floor", "ceil"),
    *("lt", "le", "gt", "ge", "eq", "ne", "fmod"),
)
_RENAMED = {"sgn": "sign", "mul": "times", "div": "rdivide", "add": "plus", "sub": "minus"}
_RENAMED |= {"pow": "power", "where": "if_else", "abs": "fabs", "sqrt": "sqrt"}
# Each takes the larger (1) or the smaller (−1) of a and b. They differ in the slope at a tie.
_KINKS = {"maximum": 1, "minimum": -1, "clamp_min": 1, "clamp_max": -1, "relu": 1}
_FAR = 1e100  # stands for an infinite bound, where a kink is rounded
_FOLDS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}


class Refused(Exception):
    """Why a function has no expression."""


class _Watcher(Watcher):
    """A comparison gives expressions, which are floats to torch. It would refuse ~ for them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__invert__" and args[0].is_floating_point():
            return args[0] == 0
        return super().__torch_function__(func, types, args, kwargs)


def _numbers(tensor: Tensor) -> np.ndarray:
    """Of the expression in each entry, counting from 1; and 0 for a plain number."""
    values = np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64).ravel()
    return np.where(np.isnan(values), (values.view(np.int64) >> _SHIFT) & _MOST_TERMS, 0)


class _Symbols(TorchDispatchMode):
    """`rounded` is given the argument of each kink, and returns a small length in its units."""

    def __init__(self, rounded: Callable[[Expression], Expression] | None) -> None:
        super().__init__()
        self._terms: list[Expression] = [None]
        self._rounded = rounded

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first call imports torch's compiler, which takes seconds

    def tensor(self, column: Expression, shape: Sequence[int]) -> Tensor:
        values = np.empty(column.numel())
        for i, term in enumerate(casadi.densify(column).elements()):
            if term.is_constant():
                values[i] = float(term)
                continue
            if len(self._terms) > _MOST_TERMS:
                raise Refused("it has millions of terms")
            values.view(np.int64)[i] = _NAN | len(self._terms) << _SHIFT
            self._terms.append(term)
        return torch.from_numpy(values).reshape(tuple(shape))

    def column(self, tensor: Tensor) -> Expression:
        pairs = zip(_numbers(tensor).tolist(), tensor.flatten().tolist(), strict=True)
        return casadi.vcat([self._terms[k] if k else self._number(float(v)) for k, v in pairs])

    def _number(self, value: float) -> Expression:
        return casadi.SX(
            math.copysign(_FAR, value) if self._rounded and math.isinf(value) else value
        )

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__.split(".")[0]
        floats = (v for v in tensors_in([*args, *kwargs.values()]) if v.is_floating_point())
        if not any(_numbers(tensor).any() for tensor in floats):
            return func(*args, **kwargs)
        own = name.removesuffix("_")
        if own == "_to_copy" and kwargs.get("dtype") == torch.bool:
            return self._pointwise("ne", args[0], 0)
        if own == "_to_copy" and kwargs.get("dtype") == torch.int64:  # it stays a float to torch
            whole = (self._pointwise(way, args[0]) for way in ("ceil", "floor"))
            return self._pointwise("where", self._pointwise("lt", args[0], 0), *whole)
        if own == "index_select" and args[2].is_floating_point():
            return self._looked_up(args[0], args[2])
        is_move = own in MOVES and not (own == "index_put" and any(args[3:]))
        if is_move and kwargs.get("dtype") in (None, torch.float64, torch.float32):
            try:
                return func(*args, **kwargs)
            except (IndexError, RuntimeError):
                raise Refused(f"it uses {own} with a mask. Use torch.where") from None
        try:
            result = self._computed(own, args, kwargs)
        except TypeError:
            raise Refused(f"it uses {own} with options that are not known") from None
        return args[0].copy_(result) if own != name else result

    def _computed(self, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in ("add", "sub") and "alpha" in kwargs:
            return self._pointwise(name, args[0], self._pointwise("mul", args[1], kwargs["alpha"]))
        if name in ("eq", "ne") and args[0] is args[1]:  # a test for NaN, which CasADi would drop
            signs = (self._pointwise(sign, args[0], 0) for sign in ("le", "gt"))
            return self._pointwise(name, self._pointwise("add", *signs), 1)
        if name == "pow" and isinstance(args[1], float) and args[1] == 0.5:
            return self._pointwise("sqrt", args[0])
        if name in (*ALIKE, *_RENAMED, *_KINKS) and not any(kwargs.values()):
            return self._pointwise(name, *args, *[0] * (name == "relu"))
        if name in _FOLDS:
            return self._folded(_FOLDS[name], *args)
        if name == "bmm":
            return self._of_matrices(casadi.mtimes, *args)
        if name == "_linalg_solve_ex" and kwargs.get("left", True):
            A, b = args
            is_vector = b.ndim < A.ndim
            found = self._of_matrices(casadi.solve, A, b[..., None] if is_vector else b)
            zeros = torch.zeros(A.shape[:-1], dtype=torch.int32)
            return found[..., 0] if is_vector else found, A, zeros, zeros[..., 0].clone()
        if name in COMPOSITES:
            with self:
                return COMPOSITES[name](*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "any", "all"):
            raise Refused("it decides by a tensor's value, in `if` or .item(). Use torch.where")
        raise Refused(f"it uses the operation {name.removeprefix('_')}, which CasADi lacks")

    def _looked_up(self, table: Tensor, index: Tensor) -> Tensor:
        """In a time that does not grow with the table."""
        if table.ndim != 1 or _numbers(table).any():
            raise Refused("it looks up a place that varies, in what is no vector of fixed numbers")
        grid, options = [np.arange(len(table))], {"lookup_mode": ["exact"], "never_inline": True}
        entry = casadi.interpolant("table", "linear", grid, table.tolist(), options)
        return self.tensor(casadi.vcat([*map(entry, self.column(index).elements())]), index.shape)

    def _pointwise(self, name: str, *operands: Any) -> Tensor:
        tensors = torch.broadcast_tensors(
            *(torch.as_tensor(v, dtype=torch.float64) for v in operands)
        )
        return self.tensor(self._applied(name, *map(self.column, tensors)), tensors[0].shape)

    def _applied(self, name: str, a: Expression, *others: Expression) -> Expression:
        if self._rounded and name == "sqrt":  # the kink of a length
            return casadi.sqrt(a + self._rounded(casadi.sqrt(casadi.fabs(a))) ** 2)
        if self._rounded and name == "abs":
            return casadi.sqrt(a * a + self._rounded(a) ** 2)
        if name == "atan2":  # whose slope at the origin is 0 to torch
            is_origin = casadi.logic_and(a == 0, others[0] == 0)
            return casadi.atan2(
                casadi.if_else(is_origin, 0, a), casadi.if_else(is_origin, 1, *others)
            )
        if name in _KINKS:
            return self._kink(name, a, *others)
        return getattr(casadi, _RENAMED.get(name, name))(a, *others)

    def _kink(self, name: str, a: Expression, b: Expression) -> Expression:
        """CasADi's own fmax would drop a NaN, and always splits the slope at a tie."""
        sign = _KINKS[name]
        takes_b = a < b if sign > 0 else a > b
        own = casadi.if_else(takes_b, b, a)
        if self._rounded:
            # A hyperbola, written so that nothing cancels beside a bound that is far away.
            width, gap = self._rounded(a - b), sign * casadi.if_else(takes_b, b - a, a - b)
            return own + sign * width**2 / (casadi.sqrt(gap**2 + width**2 + _FAR**-1) + gap) / 2
        if name.startswith("clamp"):
            return own
        other = casadi.if_else(a > b if sign > 0 else a < b, a, b)
        return casadi.if_else(a == b, b, own) if name == "relu" else (own + other) / 2

    def _folded(self, name: str, a: Tensor, axes: Any = None, keep: bool = False) -> Tensor:
        axes = [axes] if isinstance(axes, int) else axes or range(a.ndim)
        for axis in sorted((axis % a.ndim for axis in axes), reverse=True):
            columns = map(self.column, a.unbind(axis))
            whole = functools.reduce(functools.partial(self._applied, name), columns)
            a = self.tensor(whole, a.select(axis, 0).shape)
            a = a.unsqueeze(axis) if keep else a
        return a

    def _of_matrices(self, operation: Callable[..., Expression], a: Tensor, b: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        stacks = (v.expand(*batch, -1, -1).reshape(-1, *v.shape[-2:]) for v in (a, b))

        def matrix(rows: Tensor) -> Expression:
            return casadi.sparsify(casadi.reshape(self.column(rows.T), *rows.shape))

        results = [casadi.vec(operation(*map(matrix, two)).T) for two in zip(*stacks, strict=True)]
        return self.tensor(casadi.vcat(results), (*batch, a.shape[-2], b.shape[-1]))


def evaluated(function: Expression, *arguments: Any) -> list[np.ndarray]:
    """A CasADi function's results (n, size), for a row of each argument at a time.

    An argument that is a number holds for all rows.
    """
    n = max(len(v) for v in arguments if np.ndim(v))
    outputs = [np.zeros((n, function.nnz_out(i))) for i in range(function.n_out())]
    if not n:
        return outputs
    rows = (np.reshape(v, (n, -1)) if np.ndim(v) else np.full((n, 1), v) for v in arguments)
    inputs = [np.ascontiguousarray(v, dtype=np.float64) for v in rows]
    mapped = function.map(n)
    buffer, run = mapped.buffer()
    for bind, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
        for i, array in enumerate(arrays):
            if array.size:
                bind(i, array.reshape(-1).data)
    run()
    return outputs


def converted(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], rounds: bool = False
) -> Expression:
    """A pointwise function as a CasADi one, with a dense column for each argument and result.

    If it `rounds`, it has one more argument: the share of their usual size over the `examples`
    (n, ...) by which |a|, √a, min and max are rounded off.
    """
    points = [v.detach().cpu().numpy() for v in examples]
    symbols = [casadi.SX.sym(f"a{i}", math.prod(v.shape[1:])) for i, v in enumerate(points)]
    share = casadi.SX.sym("rounding")

    def rounded(a: Expression) -> Expression:
        values = evaluated(casadi.Function("kink", [*symbols, share], [a]), *points, 0.0)[0]
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        # By how much it varies, if that is less: a kink that is never reached stays as it is.
        sizes = np.minimum(
            np.abs(values).mean(0), 2 * np.abs(values - np.median(values, 0)).mean(0)
        )
        return share * casadi.DM(np.where(sizes > 0, sizes, 1))

    mode, objections = _Symbols(rounded if rounds else None), list[str]()
    # Users' functions are promised two rows or more.
    rows = [mode.tensor(s, v.shape[1:]) for s, v in zip(symbols, points, strict=True)]
    inputs = [torch.stack([row, row]) for row in rows]
    try:
        with torch.no_grad(), mode, _Watcher(objections):
            results = function(*inputs)
    except (Refused, RuntimeError, TypeError, ValueError) as reason:
        objections.append(str(reason).rstrip("."))
    if objections:
        raise Refused(objections[0])
    columns = casadi.cse([mode.column(result[0]) for result in results])
    return casadi.Function("f", [*symbols, *[share] * rounds], columns)


def symbolic(
    label: str, function: Callable[..., Tensor], *examples: Tensor, rounds: bool = False
) -> Expression:
    """A user's function, `converted` and then held against the original on the examples."""
    try:
        own = converted(lambda *at: [function(*at)], examples, rounds)
    except Refused as reason:
        raise InputError(f"{label}: cannot become a CasADi expression, since {reason}.") from None
    points = [v.detach().cpu() for v in examples]
    with torch.no_grad():
        wanted = function(*points).reshape(len(points[0]), -1).double().numpy()
    found = evaluated(own, *(v.numpy() for v in points), *[0.0] * rounds)[0]
    wanted, found = (v[np.isfinite(wanted)] for v in (wanted, found))
    if wanted.size and not np.allclose(found, wanted, 1e-5, 1e-6 * np.abs(wanted).mean()):
        raise InputError(
            f"{label}: its CasADi expression gives other values than it does. Most likely it "
            "mixes the points of a batch, as a sum without dim=-1 does, or computes outside torch."
        )
    return own
