"""A user's `casadi.Function` as a torch function, whose graph is then like any other."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions.to_casadi import ALIKE, Expression, casadi

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name.upper(): getattr(torch, name) for name in ALIKE if hasattr(torch, name)},
    **{name.upper(): getattr(torch, name) for name in ("add", "sub", "mul", "div", "neg", "sqrt")},
    "ASSIGN": operator.pos,
    "POW": torch.pow,
    "CONSTPOW": torch.pow,
    "SQ": torch.square,
    "INV": torch.reciprocal,
    "FABS": torch.abs,
    "FMIN": torch.minimum,
    "FMAX": torch.maximum,
    "TWICE": lambda a: 2 * a,
    "HYPOT": lambda a, b: (a * a + b * b).sqrt(),
    "NOT": lambda a: a == 0,
    "AND": lambda a, b: (a != 0) & (b != 0),
    "OR": lambda a, b: (a != 0) | (b != 0),
    "IF_ELSE_ZERO": lambda a, b: b.where(a != 0, 0),
}


class _Instructions:
    """Those of a function with one result. Its arguments keep their names."""

    def __init__(self, function: Expression) -> None:
        label, names = f"casadi.Function '{function.name()}'", function.name_in()
        if function.n_out() != 1:
            raise InputError(f"{label}: needs one result, but has {function.n_out()}.")
        symbols = [casadi.SX.sym(name, *function.size_in(name)) for name in names]
        try:
            result = casadi.densify(function.expand()(*symbols).T)  # CasADi counts by columns
        except RuntimeError:
            raise InputError(f"{label}: needs plain arithmetic, so that expand() works.") from None
        self.shape = tuple(size for size in result.shape[::-1] if size > 1)
        own = casadi.Function("own", [casadi.vec(symbol.T) for symbol in symbols], [result])
        self.label, self.sizes = label, [symbol.numel() for symbol in symbols]
        known = {
            getattr(casadi, f"OP_{name}", None): name
            for name in (*_OPERATIONS, "CONST", "INPUT", "OUTPUT")
        }
        self.steps = []
        for k in range(own.n_instructions()):
            if (name := known.get(own.instruction_id(k))) is None:
                raise InputError(f"{label}: has a table, a solver or a call, which torch lacks.")
            inputs = own.instruction_constant(k) if name == "CONST" else own.instruction_input(k)
            self.steps.append((name, inputs, own.instruction_output(k)[-1]))
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, *arguments: Any, **named: Any) -> Tensor:
        given = self.__signature__.bind(*arguments, **named).args
        x, work, results = given[0], dict[int, Tensor](), list[Tensor]()
        columns = []
        for value, size in zip(given, self.sizes, strict=True):
            value = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            is_rows = size == 1 or value.numel() != size
            if is_rows and value.ndim == 2 and value.shape[1] != size:
                raise InputError(f"{self.label}: takes {size} numbers, and got {value.shape[1]}.")
            columns.append(value.reshape(-1, size).unbind(1))
        for name, inputs, output in self.steps:
            if name == "CONST":
                work[output] = x.new_tensor(inputs)
            elif name == "INPUT":
                work[output] = columns[inputs[0]][inputs[1]]
            elif name == "OUTPUT":
                results.append(work[inputs[0]] + torch.zeros_like(x[:, 0]))
            else:
                work[output] = _OPERATIONS[name](*(work[i] for i in inputs)).to(x.dtype)
        return torch.stack(results, 1).reshape(-1, *self.shape)


def in_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    is_casadi = type(function).__module__.startswith("casadi")
    return _Instructions(function) if is_casadi else function
