"""Whether a function is a polynomial in its last argument, as its graph proves.

Samples could miss a limit on a large control, or a small patch in which the dynamics differ.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.functions.derivatives import differentiate
from hjdc.functions.tape import REARRANGEMENTS, Tape
from hjdc.functions.tracing import graph_of

_LINEAR = {
    *REARRANGEMENTS,
    *("as_list", "getitem", "add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "diag_embed"),
    *("_to_copy", "copy", "repeat", "constant_pad_nd", "select_scatter", "slice_scatter"),
}
_PRODUCTS = {"mul", "mm", "mv", "bmm", "dot", "linalg_cross", "index", "index_select"}
_TAME = {*_LINEAR, "sin", "cos"}
_ARITHMETIC = {*_TAME, *_PRODUCTS, "addmm"}
_DIVISORS = {"div": 1, "_linalg_solve_ex": 0}  # by their place among the inputs


class Degree(NamedTuple):
    power: float = 0  # infinite for what is no polynomial, or is not known to be one
    is_mixed: bool = False  # whether a power above 0 has a coefficient that varies
    varies: bool = False  # with the other arguments


def _sum(*terms: Degree) -> Degree:
    return Degree(*map(max, zip(*terms, Degree(), strict=True)))


def _product(*factors: Degree) -> Degree:
    pairs = itertools.permutations(factors, 2)
    is_mixed = any(one.is_mixed or (one.power and other.varies) for one, other in pairs)
    return Degree(sum(own.power for own in factors), is_mixed, _sum(*factors).varies)


def degree_of(function: Callable[..., Tensor], *examples: Tensor) -> Degree:
    if (tape := graph_of(function, *examples)) is None:
        return Degree(math.inf)
    return _degrees(tape, len(examples), _LINEAR).get(tape.outputs[0], Degree())


def may_hide_features(function: Callable[..., Tensor], *examples: Tensor) -> Tensor:
    """The coordinates (d,) of the last argument that enter more than sums, products and sines.

    Only along those can the function be plain in most places, and have a bump or an edge in a few.
    """
    *others, x = examples
    if (tape := graph_of(function, *examples)) is None:
        return torch.ones_like(x[0]).bool()
    powers = {slot: own.power for slot, own in _degrees(tape, len(examples), _TAME).items()}
    steps = [step for step in tape.steps_for(tape.outputs) if powers.get(step.output) == math.inf]
    entering = (slot for step in steps if step.name not in _ARITHMETIC for slot in step.inputs)
    tape.outputs = [s for s in entering if powers.get(s) and tape.dtype(s) == torch.double]
    run = tape.program()

    def size(y: Tensor) -> Tensor:
        return sum((v.square().sum() for v in run(*others, y)), 0 * y.sum())

    return differentiate(size, x)[1].any(0)


def _degrees(tape: Tape, arguments: int, linear: set[str]) -> dict[int, Degree]:
    """Of each slot, if the `linear` operations keep a degree."""
    degrees = dict(enumerate([*[Degree(varies=True)] * (arguments - 1), Degree(1)]))
    squares: dict[int, Degree] = {}  # of lengths, which are no polynomials themselves
    constants = tape.constants()
    for name, _, keywords, inputs, output in tape.steps_for(tape.outputs):
        if not tape.varies(output):
            continue
        own = [degrees.get(slot, Degree()) for slot in inputs]
        second = constants.get(inputs[1]) if inputs[1:] else None
        if name == "abs" or (name == "linalg_vector_norm" and (second == 2 or not inputs[1:])):
            squares[output] = _product(own[0], own[0])
        if not _sum(*own).power or (name in linear and tape.dtype(output) in (None, torch.double)):
            degrees[output] = _sum(*own)
        elif name == "mul" and inputs[0] == inputs[1] and inputs[0] in squares:
            degrees[output] = squares[inputs[0]]
        elif keywords.get("rounding_mode"):
            degrees[output] = Degree(math.inf)
        elif name in _PRODUCTS or (name in _DIVISORS and not own[_DIVISORS[name]].power):
            degrees[output] = _product(*own)
        elif name == "where":
            degrees[output] = _product(own[0], _sum(*own[1:]))
        elif name == "addmm":
            degrees[output] = _sum(own[0], _product(*own[1:]))
        else:
            degrees[output] = Degree(math.inf)
    return degrees
