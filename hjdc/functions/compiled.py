"""A tape as C code for one point at a time, where a call of torch costs more than its arithmetic.

CasADi writes the code, which holds no text of the user's.
"""

import ctypes
import itertools

import torch
from torch import Tensor

from hjdc.base import native
from hjdc.functions.tape import Program, Tape
from hjdc.functions.to_casadi import Expression, Refused, casadi, converted

_MOST_TERMS = 3000  # more take the compiler seconds
_MOST_CALLS = 12  # of sin and its kin, which torch does faster, many points at a time
_CALLS = "SIN COS TAN ASIN ACOS ATAN SINH COSH TANH EXP EXPM1 LOG LOG1P ERF POW CONSTPOW"
_LOOP = """
#include <stdint.h>
__attribute__((flatten)) void run(int64_t n, {arrays}) {{
  double {declared};
  const double *arg[] = {{{inputs}}};
  double *res[] = {{{outputs}}};
  for (int64_t i = 0; i < n; i++) {{
    {read}
    casadi_f0(arg, res, 0, 0, 0);
    {write}
  }}
}}
"""


def _pays(function: Expression) -> bool:
    calls = {getattr(casadi, f"OP_{name}") for name in _CALLS.split()}
    count = function.n_instructions()
    operations = list(map(function.instruction_id, range(count)))
    if casadi.OP_CALL in operations:  # a table needs work space, which the loop does not give
        return False
    return count <= 2 * _MOST_TERMS and sum(own in calls for own in operations) <= _MOST_CALLS


def _source(function: Expression, sizes: list[int]) -> str:
    """With a loop over points. Entry j of point i lies i steps `down` its array, and j `across`."""
    generator = casadi.CodeGenerator("tape")
    generator.add(function)
    inputs, outputs = range(function.n_in()), range(function.n_in(), len(sizes))
    arrays = (
        f"double *restrict p{k}, int64_t down{k}, int64_t across{k}" for k in range(len(sizes))
    )

    def copies(own: range, form: str) -> str:
        entries = ((k, j) for k in own for j in range(sizes[k]))
        places = ((f"v{k}[{j}]", f"p{k}[i * down{k} + {j} * across{k}]") for k, j in entries)
        return " ".join(form.format(*pair) for pair in places)

    return generator.dump() + _LOOP.format(
        arrays=", ".join(arrays),
        declared=", ".join(f"v{k}[{size}]" for k, size in enumerate(sizes)),
        inputs=", ".join(f"v{k}" for k in inputs),
        outputs=", ".join(f"v{k}" for k in outputs),
        read=copies(inputs, "{0} = {1};"),
        write=copies(outputs, "{1} = {0};"),
    )


def compiled(tape: Tape, inputs: list[Tensor]) -> Program | None:
    """For inputs (n,) or (n, d) on the CPU. None where it cannot be done, or would not pay."""
    program, constants = tape.program(), tape.constants().values()
    shapes = [result.shape[1:] for result in program(*inputs)]
    numbers = sum(int(v.count_nonzero()) for v in constants if isinstance(v, Tensor))
    # An expression is a double, to which 1 + 1 is 2. To torch, true + true is true.
    sums = (step for step in tape.steps_for(tape.outputs) if step.name in ("add", "sum"))
    is_logic = any(tape.dtype(step.output) != torch.float64 for step in sums)
    if is_logic or numbers > _MOST_TERMS or any(len(shape) > 1 for shape in shapes):
        return None
    try:
        function = converted(program, inputs)
    except Refused:
        return None
    sizes = [shape.numel() for shape in (*(v.shape[1:] for v in inputs), *shapes)]
    if not (library := _pays(function) and native.build(_source(function, sizes), "-O1")):
        return None
    kinds = [(v.shape[1:], v.dtype, v.device) for v in inputs]
    array = (ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    library.run.argtypes = [ctypes.c_int64, *array * len(sizes)]

    def run(*given: Tensor) -> list[Tensor]:
        n = len(given[0])
        # C would read past the end of anything else.
        if [(v.shape, v.dtype, v.device) for v in given] != [((n, *s), *k) for s, *k in kinds]:
            return program(*given)
        # Stored as the points are, since arithmetic that mixes the two orders is slow.
        if given[0].stride(0) == 1:
            outputs = [given[0].new_empty(*shape, n).t() for shape in shapes]
        else:
            outputs = [given[0].new_empty(n, *shape) for shape in shapes]
        places = ((v.data_ptr(), v.stride(0), v.stride(-1)) for v in (*given, *outputs))
        library.run(n, *itertools.chain.from_iterable(places))
        return outputs

    return run
