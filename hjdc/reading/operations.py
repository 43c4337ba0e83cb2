"""The operations that a formula may use.

Every term carries the batch of points as its last axis (of length 1 for a constant), so that
numbers, vectors and matrices broadcast as they read.
"""

import ast
import functools
import math
import operator
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Operation = Callable[..., Tensor]


def _over_entries(reduce: Operation) -> Operation:
    return lambda a: reduce(a.flatten(0, -2) if a.ndim > 1 else a[None], dim=0)


def _extreme(reduce: Operation, pair: Operation) -> Operation:
    """Of one term's entries, or entry by entry of several terms."""
    return lambda a, *more: functools.reduce(pair, more, a) if more else _over_entries(reduce)(a)


def _comparison(compare: Operation) -> Operation:
    """A condition is a number like any other term: 1 where it holds, and 0 elsewhere."""
    return lambda a, b: compare(a, b).to(a.dtype)


def guarded(operation: Operation) -> Operation:
    """The same, but where its result is not finite it passes no slope back to its arguments.

    Otherwise the branch that `where` does not take, such as a root of a negative number, would
    make the gradient NaN.
    """

    def apply(*terms: Tensor) -> Tensor:
        result = operation(*terms)
        if not result.requires_grad:
            return result
        is_finite = result.isfinite()
        return operation(*(term.where(is_finite, term.detach()) for term in terms))

    return apply


def sum_of_squares(a: Tensor) -> Tensor:
    return _over_entries(torch.sum)(a * a)


def _norm(a: Tensor) -> Tensor:
    """The Euclidean norm, with a zero gradient at 0."""
    square = sum_of_squares(a)
    return square.where(square != 0, 1.0).sqrt() * (square != 0)


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim not in (2, 3) or b.ndim not in (2, 3) or a.shape[-2] != b.shape[0]:
        raise ValueError("inner sizes differ")
    if a.shape[-1] == 1:
        return torch.tensordot(a[..., 0], b, 1)
    if b.shape[-1] == 1:
        return b[..., 0].t() @ a
    return (a * b).sum(-2) if b.ndim == 2 else (a[..., None, :] * b).sum(-3)


def _diag(a: Tensor) -> Tensor:
    if a.ndim == 2:
        return torch.diag_embed(a.T).permute(1, 2, 0)
    return a.permute(2, 0, 1).diagonal(0, 1, 2).T


def _outer(a: Tensor, b: Tensor) -> Tensor:
    if (a.ndim, b.ndim) != (2, 2):
        raise ValueError("needs two vectors")
    return a[:, None] * b


def _cross(a: Tensor, b: Tensor) -> Tensor:
    """By plain products, which can be built in C."""
    if a.shape[-2] != 3 or b.shape[-2] != 3:
        raise ValueError("needs vectors of three entries")
    return (a * b.roll(-1, -2) - a.roll(-1, -2) * b).roll(-1, -2)


def _solve(A: Tensor, b: Tensor) -> Tensor:
    """A⁻¹b, for a vector or a matrix b. It is not finite where A is singular."""
    if A.ndim != 3 or b.ndim not in (2, 3):
        raise ValueError("needs a matrix")
    n = max(A.shape[-1], b.shape[-1])
    left, right = (
        v.movedim(-1, 0).expand(n, -1, -1) for v in (A, b[:, None] if b.ndim == 2 else b)
    )
    found = torch.linalg.solve_ex(left, right).result.movedim(0, -1)
    return found[:, 0] if b.ndim == 2 else found


def stack(*rows: Tensor) -> Tensor:
    batch = max(row.shape[-1] for row in rows)
    return torch.stack([row.expand(*row.shape[:-1], batch) for row in rows])


_ELEMENTWISE = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "arcsin", "arccos", "arctan", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sqrt", "abs", "sign", "erf", "sigmoid"),
)
# name -> (operation, the numbers of arguments that it takes)
FUNCTIONS: dict[str, tuple[Operation, Sequence[int]]] = {
    **{name: (getattr(torch, name), (1,)) for name in _ELEMENTWISE},
    **{name: (_over_entries(getattr(torch, name)), (1,)) for name in ("sum", "mean", "prod")},
    "norm": (_norm, (1,)),
    "min": (_extreme(torch.amin, torch.minimum), range(1, sys.maxsize)),
    "max": (_extreme(torch.amax, torch.maximum), range(1, sys.maxsize)),
    "minimum": (torch.minimum, (2,)),
    "maximum": (torch.maximum, (2,)),
    "atan2": (torch.atan2, (2,)),
    "clip": (lambda a, low, high: a.maximum(low).minimum(high), (3,)),
    "where": (lambda condition, a, b: torch.where(condition.bool(), a, b), (3,)),
    "dot": (_matmul, (2,)),
    "solve": (_solve, (2,)),
    "outer": (_outer, (2,)),
    "cross": (_cross, (2,)),
    "diag": (_diag, (1,)),
    "transpose": (lambda a: a.transpose(0, -2), (1,)),
}
OPERATORS: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: _matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
CONDITIONS: dict[type, Operation] = {
    ast.Lt: _comparison(torch.lt),
    ast.LtE: _comparison(torch.le),
    ast.Gt: _comparison(torch.gt),
    ast.GtE: _comparison(torch.ge),
    ast.Eq: _comparison(torch.eq),
    ast.NotEq: _comparison(torch.ne),
    ast.And: operator.mul,
    ast.Or: lambda a, b: a + b - a * b,
    ast.Not: lambda a: 1 - a,
}
_logsumexp = _over_entries(torch.logsumexp)
# What an operation on positive terms does to their logarithms.
IN_LOGARITHMS: dict[str, Operation] = {
    "Add": torch.logaddexp,
    "Mult": operator.add,
    "Div": operator.sub,
    "sum": _logsumexp,
    "mean": lambda a: _logsumexp(a) - math.log(a.shape[:-1].numel()),
}
# These act entry by entry, so that each can be `guarded`.
BY_ENTRY = {*_ELEMENTWISE, "atan2", "Mult", "Div", "Pow"}
