"""Kinks in a running cost, such as that of the fuel |c|, as further unknowns.

Every rounded kink is a root √Q, across which Newton's method overshoots. But √Q is the least of
(Q/s + s)/2 over s > 0. Where the cost grows with the root, the optimiser may so choose s as well,
and the barrier on s leads it to the kink gently.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hjdc.functions import Expression, casadi, evaluated


class Lifted(NamedTuple):
    cost: Expression  # of the arguments, and then of the unknowns, each in units of its usual size
    unknowns: Expression  # of the arguments: their best values


def _replayed(function: Expression, root: Callable[[int, Expression], Expression]) -> Expression:
    """The one result of an SX function, with `root` of a number and of Q in place of each √Q."""
    inputs, work, count = function.sx_in(), dict[int, Expression](), 0
    nodes = function.instructions_sx()
    for k in range(function.n_instructions()):
        operation, sources = function.instruction_id(k), function.instruction_input(k)
        if operation == casadi.OP_OUTPUT:
            return work[sources[0]]
        if operation == casadi.OP_CONST:
            value = casadi.SX(function.instruction_constant(k))
        elif operation == casadi.OP_INPUT:
            value = inputs[sources[0]][sources[1]]
        elif operation == casadi.OP_CALL:  # an entry of a table
            value = nodes[k].which_function()(work[sources[0]])
        elif operation == casadi.OP_SQRT:
            value, count = root(count, work[sources[0]]), count + 1
        else:
            apply = casadi.SX.unary if len(sources) == 1 else casadi.SX.binary
            value = apply(operation, *(work[i] for i in sources))
        work[function.instruction_output(k)[0]] = value
    return casadi.SX(0)


def lifted(cost: Expression, *examples: np.ndarray | float) -> Lifted:
    """With an unknown for each root with which the cost grows at all of the examples."""
    inputs, roots, nudges = cost.sx_in(), [], []

    def nudged(_: int, Q: Expression) -> Expression:
        roots.append(casadi.sqrt(Q))
        nudges.append(casadi.SX.sym("nudge"))
        return roots[-1] + nudges[-1]

    value = _replayed(cost, nudged)
    nudge, root = (casadi.vertcat(casadi.SX(0, 1), *own) for own in (nudges, roots))
    both = [root, casadi.densify(casadi.gradient(value, nudge))]
    root, slope = casadi.substitute(both, [nudge], [casadi.SX.zeros(nudge.numel())])
    sizes, slopes = evaluated(casadi.Function("roots", inputs, [root, slope]), *examples)
    chosen = np.flatnonzero((slopes > 0).all(0)).tolist()
    usual, unknowns = sizes.mean(0)[chosen], casadi.SX.sym("root", len(chosen))

    def bound(k: int, Q: Expression) -> Expression:
        if k not in chosen:
            return casadi.sqrt(Q)
        s = usual[chosen.index(k)] * unknowns[chosen.index(k)]
        return (Q / s + s) / 2

    return Lifted(
        casadi.Function("lifted", [*inputs, unknowns], [_replayed(cost, bound)]),
        casadi.Function("unknowns", inputs, [root[chosen, 0] / casadi.DM(usual)]),
    )
