"""The nearest point of a box that keeps some linear constraints, or comes closest to that.

A law must answer in a bounded time, and as plain C. Of CasADi's solvers only qrqp gives such C, and
it can stop at a wrong point and call that success. So these are a few steps of Mehrotra's interior
point method (Nocedal and Wright, Numerical Optimization, section 16.6) for

    minimise |z − target|² + Σ (excess of row i / softness i)²,   low ≤ z ≤ high,

where the rows are Az ≤ b, or Az = b.
"""

import numpy as np

from hjdc.functions import Expression, casadi

_STEPS, _SETTLED = 50, 1e-9  # at most; and the mean product of a gap and its multiplier
_TO_BOUNDARY = 0.995
# The solution mostly lies near the target. A start that is far from it needs larger multipliers.
_FIRST_GAP, _FIRST_PRODUCT, _FAR = 0.03, 1e-3, 1.0


def projection(pattern: Expression, is_equality: np.ndarray) -> Expression:
    """Of target, A, b, softness, low and high: z. `pattern` is the sparsity of A."""
    rows, n = pattern.shape
    sided = np.flatnonzero(~is_equality).tolist()
    target, low, high = (casadi.SX.sym(name, n) for name in ("target", "low", "high"))
    A, b, softness = casadi.SX.sym("A", pattern), casadi.SX.sym("b", rows), casadi.SX.sym("s", rows)
    data = [target, A, b, softness, low, high]

    # Rows of length 1 let one start serve every size of theirs.
    lengths = casadi.sqrt(casadi.sum2(A * A) + softness**2)
    unit_A, unit_b = casadi.diag(1 / lengths) @ A, b / lengths
    lowest, highest = low - 1e-9, high + 1e-9
    inner = _FIRST_GAP * (highest - lowest)
    z = casadi.fmin(casadi.fmax(target, lowest + inner), highest - inner)
    room = unit_b - unit_A @ z
    excess = casadi.fmax(-room, room * casadi.DM(is_equality))
    product = _FIRST_PRODUCT + _FAR * casadi.sumsqr(excess)
    slacks = casadi.fmax(room, _FIRST_GAP + casadi.norm_2(excess))[sided, 0]
    gaps, prices = casadi.vertcat(z - lowest, highest - z, slacks), casadi.SX.zeros(rows)
    prices[sided, 0] = product / slacks
    first = casadi.vertcat(z, gaps, product / gaps[: 2 * n], prices, 1)
    start = casadi.Function("start", data, [first, target, unit_A, unit_b, softness / lengths])

    arguments = start.mx_in()
    state, *fixed = start.call(arguments)
    step = _step(data[:4], sided)
    idle = casadi.Function("idle", at := step.mx_in(), [at[0]])
    unless_settled = casadi.Function.if_else("unless_settled", step, idle)
    for _ in range(_STEPS):
        state = unless_settled(state[-1] > _SETTLED, state, *fixed)
    return casadi.Function("projection", arguments, [state[:n]])


def _step(data: list[Expression], sided: list[int]) -> Expression:
    """Of the state and the data: the next state. Its last entry tells how much is left to do."""
    target, A, b, softness = data
    rows, n = A.shape
    sizes = (n, 2 * n + len(sided), 2 * n, rows, 1)
    state = casadi.SX.sym("state", sum(sizes))
    z, gaps, of_bounds, prices, _ = casadi.vertsplit(state, np.cumsum([0, *sizes]).tolist())
    multipliers = casadi.vertcat(of_bounds, prices[sided, 0])
    select = casadi.DM.eye(rows)[sided, :]

    ratios = multipliers / gaps
    curvature = casadi.diag(1 + ratios[:n] + ratios[n : 2 * n])
    give = casadi.diag(softness**2 + select.T @ (1 / ratios[2 * n :, 0]))
    # To eliminate z first is more exact, but costs the cube of the number of rows.
    order = list(range(n + rows))[:: 1 if rows <= 2 * n else -1]
    factors = casadi.ldl(casadi.blockcat(curvature, A.T, A, -give)[order, order], False)
    stationarity, excess = z - target + A.T @ prices, A @ z - softness**2 * prices - b

    def direction(products: Expression) -> tuple[Expression, ...]:
        """Newton's, towards these products of the gaps and their multipliers."""
        pulls = products / gaps
        residual = stationarity - pulls[:n] + pulls[n : 2 * n]
        slacks = (products / multipliers)[2 * n :, 0]
        wanted = -casadi.vertcat(residual, excess + select.T @ slacks)
        found = casadi.ldl_solve(wanted[order], *factors)[order]
        d_z, d_prices = found[:n], found[n:, 0]
        d_slacks = slacks - gaps[2 * n :, 0] - d_prices[sided, 0] / ratios[2 * n :, 0]
        d_gaps = casadi.vertcat(d_z, -d_z, d_slacks)
        d_multipliers = pulls - ratios * d_gaps - multipliers
        steepest = casadi.mmax(casadi.vertcat(-d_gaps / gaps, -d_multipliers / multipliers))
        length = _TO_BOUNDARY / casadi.fmax(steepest, _TO_BOUNDARY)
        return length, d_z, d_gaps, d_multipliers, d_prices

    def mean_product(
        length: Expression, d_gaps: Expression, d_multipliers: Expression
    ) -> Expression:
        return casadi.dot(gaps + length * d_gaps, multipliers + length * d_multipliers) / sizes[1]

    length, _, d_gaps, d_multipliers, _ = direction(0 * gaps)
    now = mean_product(0, 0, 0)
    centring = now * (mean_product(length, d_gaps, d_multipliers) / now) ** 3
    second_order = length**2 * d_gaps * d_multipliers
    length, d_z, d_gaps, d_multipliers, d_prices = direction(centring - second_order)
    change = casadi.vertcat(d_z, d_gaps, d_multipliers[: 2 * n], d_prices)
    left = mean_product(length, d_gaps, d_multipliers) + (length < 0.5)
    following = casadi.vertcat(state[:-1] + length * change, left)
    return casadi.Function("step", [state, *data], [following], {"cse": True})
