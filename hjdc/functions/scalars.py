"""A tape as C code for one point at a time, where a call of torch costs more than its arithmetic.

The tape is run on tensors that hold the numbers of terms in place of values. An operation that
only moves entries then needs no translation. The code holds no text of the user's.
"""

import ctypes
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from hjdc.base import native
from hjdc.functions.tape import REARRANGEMENTS, Program, Step, Tape

_MOST_TERMS = 3000  # more take the compiler seconds
_MOST_CALLS = 12  # of sin and its kin, which torch does faster, many points at a time
_MOVES = {*REARRANGEMENTS, "getitem", "as_list"}
_EXTREMES = {"amax": "maximum", "max": "maximum", "amin": "minimum", "min": "minimum"}
_CALLS = "sin cos tan asin acos atan sinh cosh tanh exp expm1 log log1p erf"
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LARGER, _SMALLER = "{0} > {1} || {0} != {0} ? {0} : {1}", "{0} < {1} || {0} != {0} ? {0} : {1}"
ARITHMETIC = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "reciprocal": "1 / {0}",
    "_to_copy": "{0}",
}
_POINTWISE = {
    **ARITHMETIC,
    **{name: name + "({0})" for name in (*_CALLS.split(), "sqrt")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(("sgn", "sign"), "({0} > 0) - ({0} < 0)"),
    **dict.fromkeys(("logical_and", "bitwise_and"), "{0} && {1}"),
    **dict.fromkeys(("maximum", "clamp_min"), _LARGER),
    **dict.fromkeys(("minimum", "clamp_max"), _SMALLER),
    "pow": "pow({0}, {1})",
    "abs": "fabs({0})",
    "where": "{0} ? {1} : {2}",
    "masked_fill": "{1} ? {2} : {0}",
    "lerp": "{0} + {2} * ({1} - {0})",
    "nan_to_num": "{0} == {0} ? {0} : 0",
    "tanh_backward": "{0} * (1 - {1} * {1})",
}


class Unsupported(Exception):
    pass


class _Terms:
    """Term k is the variable vk. Term 0 is zero, which is also what torch pads with."""

    def __init__(self, words: dict[str, str]) -> None:
        self._words = words
        self.numbers: dict[str, int] = {}
        self._zero, self._one = self.constant(0), self.constant(1)

    def term(self, code: str) -> int:
        if len(self.numbers) > _MOST_TERMS:
            raise Unsupported
        return self.numbers.setdefault(code, len(self.numbers))

    def constant(self, value: float) -> int:
        if math.isnan(value):
            return self.term("NAN")
        return self.term(repr(value + 0.0).replace("inf", "INFINITY"))

    def of(self, value: Any) -> Tensor:
        """The terms of a number, or of a tensor that does not vary."""
        values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        return _like(values, [self.constant(entry) for entry in values.flatten().tolist()])

    def _applied(self, name: str, *terms: int) -> int:
        if name == "mul" and self._zero in terms:
            return self._zero
        neutral = {"mul": self._one, "add": self._zero}.get(name)
        if neutral in terms:
            return terms[terms[0] == neutral]
        return self.term(self._words[name].format(*(f"v{k}" for k in terms)))

    def pointwise(self, name: str, *operands: Tensor) -> Tensor:
        operands = torch.broadcast_tensors(*operands)
        entries = zip(*(v.flatten().tolist() for v in operands), strict=True)
        return _like(operands[0], [self._applied(name, *terms) for terms in entries])

    def sum(self, terms: Tensor, axes: list[int], keep: bool = False, by: str = "add") -> Tensor:
        for axis in sorted((axis % terms.ndim for axis in axes), reverse=True):
            parts = list(terms.split(1, axis))
            while len(parts) > 1:  # in pairs, which keeps the terms shallow
                parts = [*parts[2:], self.pointwise(by, *parts[:2])]
            terms = parts[0] if keep else parts[0].squeeze(axis)
        return terms

    def step(self, step: Step, arguments: list[Any]) -> Any:
        name, keywords = step.name, dict(step.keywords)
        if name in _MOVES:
            return step.function(*arguments)
        if name == "sum" and len(arguments) > 1 and arguments[1] and not keywords:
            return self.sum(*arguments)
        if name in _EXTREMES and len(arguments) > 1 and isinstance(arguments[1], int | list):
            terms, axes, *keep = arguments
            axes = axes if isinstance(axes, list) else [axes]
            extreme = self.sum(terms, axes, any(keep), _EXTREMES[name])
            return extreme if name.startswith("a") else (extreme, None)  # None for the indices
        if name == "linalg_vector_norm" and arguments[1:2] == [2] and arguments[2:3] != [None]:
            terms, _, *axes = arguments
            return self.pointwise("sqrt", self.sum(self.pointwise("mul", terms, terms), *axes))
        if name in ("mm", "mv"):
            left, right = arguments[0] if name == "mv" else arguments[0][..., None], arguments[1]
            return self.sum(self.pointwise("mul", left, right), [1])
        operands: list[Any] = [
            a if a is None or isinstance(a, Tensor) else self.of(a) for a in arguments
        ]
        if name == "clamp":
            for limit, bound in zip(("maximum", "minimum"), operands[1:], strict=False):
                if bound is not None:
                    operands[0] = self.pointwise(limit, operands[0], bound)
            return operands[0]
        if name in ("add", "sub") and "alpha" in keywords:
            operands[1] = self.pointwise("mul", operands[1], self.of(keywords.pop("alpha")))
        takes = sum(f"{{{i}}}" in self._words.get(name, "") for i in range(3))
        if (
            takes != len(operands)
            or any(a is None for a in arguments)
            or (keywords and name != "_to_copy")
        ):
            raise Unsupported
        return self.pointwise(name, *operands)


def _like(shaped: Tensor, terms: list[int]) -> Tensor:
    return torch.tensor(terms, dtype=torch.long, device="cpu").view(shaped.shape)


def terms_of(
    tape: Tape, inputs: list[Tensor], words: dict[str, str], names: list[str]
) -> tuple[list[str], list[Tensor]]:
    """Each term's text, and the outputs' terms. `words` spell operations, and `names` inputs."""
    terms, values = _Terms(words), tape.slots(*(v[:1] for v in inputs))
    for k, v in enumerate(values[: len(inputs)]):
        values[k] = _like(v, [terms.term(names[k].format(j)) for j in range(v.numel())])

    def as_terms(slot: int) -> Any:
        value = values[slot]
        if isinstance(value, list) and not tape.varies(slot):
            return [terms.of(item) if isinstance(item, Tensor) else item for item in value]
        return terms.of(value) if isinstance(value, Tensor) and not tape.varies(slot) else value

    for step in tape.steps_for(tape.outputs):
        if not tape.varies(step.output):  # it depends on the shapes of its inputs at most
            own = (tape.example(i, values[i]) for i in step.inputs)
            values[step.output] = step.function(*own)
        elif tape.dtype(step.output) in (None, torch.float64, torch.bool):
            result = terms.step(step, list(map(as_terms, step.inputs)))
            # Every term is a double, so a cast or a sum must be brought back to 0 or 1.
            if tape.dtype(step.output) == torch.bool and step.name in ARITHMETIC:
                result = terms.step(step._replace(name="ne", keywords={}), [result, 0])
            values[step.output] = result
        else:
            raise Unsupported
    outputs = list(map(as_terms, tape.outputs))
    return list(terms.numbers), outputs


def _source(tape: Tape, inputs: list[Tensor]) -> tuple[str, list[torch.Size]]:
    """The code, and each output's shape for one point. Each array comes with its two strides."""
    names = [f"in{k}[i * in{k}_down + {{}} * in{k}_across]" for k in range(len(inputs))]
    terms, outputs = terms_of(tape, inputs, _POINTWISE, names)
    if sum(code.split("(")[0] in (*_CALLS.split(), "pow") for code in terms) > _MOST_CALLS:
        raise Unsupported
    arrays = [("const double *", f"in{k}") for k in range(len(inputs))]
    arrays += [("double *restrict ", f"out{k}") for k in range(len(outputs))]
    arguments = [f"{kind}{v}, int64_t {v}_down, int64_t {v}_across" for kind, v in arrays]
    lines = [f"const double v{k} = {code};" for k, code in enumerate(terms)]
    for k, output in enumerate(outputs):
        for j, term in enumerate(output.flatten().tolist()):
            lines.append(f"out{k}[i * out{k}_down + {j} * out{k}_across] = v{term};")
    head = f"#include <math.h>\n#include <stdint.h>\nvoid run(int64_t n, {', '.join(arguments)}) {{"
    source = "\n".join([head, "for (int64_t i = 0; i < n; i++) {", *lines, "}}"])
    return source, [output.shape[1:] for output in outputs]


def compiled(tape: Tape, inputs: list[Tensor]) -> Program | None:
    """For inputs (n,) or (n, d) on the CPU. None where it cannot be done, or would not pay."""
    try:
        source, shapes = _source(tape, inputs)
    except (Unsupported, RuntimeError, TypeError, IndexError):
        return None
    if any(len(shape) > 1 for shape in shapes) or not (library := native.build(source, "-O1")):
        return None
    array = (ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    library.run.argtypes = [ctypes.c_int64, *array * (len(inputs) + len(shapes))]
    kinds = [(v.shape[1:], v.dtype, v.device) for v in inputs]

    def run(*given: Tensor) -> list[Tensor]:
        n = len(given[0])
        # C would read past the end of anything else.
        if [(v.shape, v.dtype, v.device) for v in given] != [
            ((n, *s), *kind) for s, *kind in kinds
        ]:
            return tape.program()(*given)
        # Stored as the points are, since arithmetic that mixes the two orders is slow.
        if given[0].stride(0) == 1:
            outputs = [given[0].new_empty(*shape, n).t() for shape in shapes]
        else:
            outputs = [given[0].new_empty(n, *shape) for shape in shapes]
        arrays = ((v.data_ptr(), v.stride(0), v.stride(-1)) for v in (*given, *outputs))
        library.run(n, *itertools.chain.from_iterable(arrays))
        return outputs

    return run
