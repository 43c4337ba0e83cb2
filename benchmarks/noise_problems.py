"""Problems with noise, each with an exact answer that shares no code with hjdc.

An answer takes points (n, d) and one time to go, and gives u and ∇u.
"""

import functools
import math

import numpy as np
from scipy import linalg, sparse, stats
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu
from scipy.special import logsumexp, softmax

import hjdc


def rotation(dim):
    return stats.ortho_group.rvs(dim, random_state=0)


def linear_quadratic(dim, proportional, T=1.0):
    """A chain with half as many controls as states. The noise is S dW, or diag(0.4x) dW."""
    A = 0.5 * np.eye(dim, k=1) - 0.5 * np.eye(dim, k=-1) + 0.2 * np.eye(dim)
    B, S = rotation(dim)[:, : (dim + 1) // 2], 0.5 * np.tril(np.ones((dim, dim))) / math.sqrt(dim)
    noise, region = "0.4*x" if proportional else S, hjdc.Uniform(-1, 1, dim=dim)
    parts = {"f": "A @ x", "B": B, "q": "dot(x, x)/2", "R": 1, "terminal_cost": "dot(x, x)"}
    problem = hjdc.ControlProblem(
        **parts, horizon=T, region=region, parameters={"A": A}, noise=noise
    )

    def riccati(_, state):
        P = state[1:].reshape(dim, dim)
        rate = np.eye(dim) + A.T @ P + P @ A - P @ B @ B.T @ P
        rate = rate + proportional * 0.16 * np.diag(np.diag(P))
        return np.append(0 if proportional else np.trace(S.T @ P @ S) / 2, rate)

    start = np.append(0, 2 * np.eye(dim))
    path = solve_ivp(riccati, (0, T), start, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True)

    def answer(x, t):
        level, P = path.sol(t)[0], path.sol(t)[1:].reshape(dim, dim)
        return level + (x @ P * x).sum(1) / 2, x @ P

    return problem, answer


def cole_hopf(drift, q, g, sigma, T, half_width, nodes=4001, steps=2000):
    """dx = (drift + c)dτ + σdW in 1D, at the cost q + ½c². w = exp(−u/σ²) obeys a linear equation.

    It is solved by central differences and the backward differentiation formula of order 2.
    """
    z, h = np.linspace(-half_width, half_width, nodes, retstep=True)
    side, push = sigma**2 / 2 / h**2, drift(z) / 2 / h
    L = sparse.diags(
        [(side - push)[1:], -2 * side - q(z) / sigma**2, (side + push)[:-1]], [-1, 0, 1]
    )
    times = T * np.linspace(0, 1, steps + 1) ** 2
    w, one = [np.exp(-g(z) / sigma**2)], sparse.identity(nodes)
    for k, step in enumerate(np.diff(times)):
        ratio = step / (times[k] - times[k - 1]) if k else 0.0
        right = (1 + ratio) * w[-1] - ratio**2 / (1 + ratio) * w[max(k - 1, 0)]
        w.append(splu(((1 + 2 * ratio) / (1 + ratio) * one - step * L).tocsc()).solve(right))
    inner = slice(nodes // 8, -nodes // 8)  # the walls absorb, which no wanted point feels
    in_time = CubicSpline(times, -(sigma**2) * np.log(np.maximum(np.array(w)[:, inner], 1e-300)))
    return lambda t: CubicSpline(z[inner], in_time(t))


def summed(parts, Q):
    """The answer that is a sum of 1D ones, in the coordinates Qx."""

    def answer(x, t):
        pairs = list(zip((part(t) for part in parts), Q @ x.T, strict=True))
        return sum(u(y) for u, y in pairs), np.column_stack([u(y, 1) for u, y in pairs]) @ Q

    return answer


def pendula(dim, sigma=0.7):
    """Overdamped, and to be held upright."""
    Q, parts = rotation(dim), {"f": "sin(Q @ x) @ Q", "B": np.eye(dim), "R": 1}
    parts |= {"q": "sum(1 - cos(Q @ x))", "terminal_cost": "sum(1 - cos(Q @ x))"}
    region = hjdc.Uniform(-1, 1, dim=dim)
    problem = hjdc.ControlProblem(
        **parts, horizon=1, region=region, parameters={"Q": Q}, noise=sigma
    )
    one = cole_hopf(np.sin, lambda z: 1 - np.cos(z), lambda z: 1 - np.cos(z), sigma, 1, 10)
    return problem, summed([one] * dim, Q)


def double_well(dim, is_rotated):
    """The region turns with the coordinates, as a sample."""
    is_deep = np.arange(dim) < 3
    kappa, nu = np.where(is_deep, 5.0, 1.0), np.where(is_deep, 3.0, 1.0)
    Q, region = np.eye(dim), hjdc.Uniform(-1.5, 1.5, dim=dim)
    parts = {"f": "-4*kappa*x*(x**2 - 1)", "terminal_cost": "sum(nu*(x**2 - 1)**2)"}
    if is_rotated:
        Q = rotation(dim)
        region = region.draw(2**17, seed=0).numpy() @ Q
        parts = {"f": "(-4*kappa*y*(y**2 - 1)) @ Q", "terminal_cost": "sum(nu*(y**2 - 1)**2)"}
    problem = hjdc.ControlProblem(
        **parts,
        B=np.eye(dim),
        q=0,
        R=1,
        horizon=1,
        region=region,
        parameters={"kappa": kappa, "nu": nu} | ({"Q": Q, "y": "Q @ x"} if is_rotated else {}),
        noise=1,
    )

    @functools.cache
    def well(kappa, nu):
        drift, g = (lambda z: -4 * kappa * z * (z * z - 1)), (lambda z: nu * (z * z - 1) ** 2)
        return cole_hopf(drift, np.zeros_like, g, 1.0, 1, 2.6)

    return problem, summed(list(map(well, kappa, nu)), Q)


def log_cost(dim, heavy=0):
    """u = −log E[2/(1 + |x + √2·W|²)], where 1/a = ∫exp(−as)ds makes the mean a Gaussian one.

    The squares of the `heavy` first coordinates count twice, so that u is no longer radial.
    """
    region, w = hjdc.Gaussian(0, 1, dim=dim), 1.0 + (np.arange(dim) < heavy)
    parts = {"T": 1, "region": region, "noise": 2**0.5, "parameters": {"w": w}}
    problem = hjdc.Problem("dot(p, p)", "log((1 + dot(w*x, x))/2)", **parts)
    log_s, step = np.linspace(-30, 5, 1400, retstep=True)
    s = np.exp(log_s)[:, None]

    def answer(x, t):
        rates = s * w / (1 + 4 * t * s * w)
        terms = log_s - s[:, 0] - np.log1p(4 * t * s * w).sum(1) / 2 - (x * x) @ rates.T
        return -logsumexp(terms, 1) - np.log(2 * step), 2 * x * (softmax(terms, 1) @ rates)

    return problem, answer


def burgers(viscosity, g="cos(x[0])", exact_g=np.cos, periodic=None):
    """By the Cole–Hopf integral."""
    region, noise = hjdc.Uniform(-math.pi, math.pi, dim=1), math.sqrt(2 * viscosity)
    problem = hjdc.Problem("p[0]**2/2", g, T=2, region=region, noise=noise, periodic=periodic)
    z, step = np.linspace(-1, 1, 4001, retstep=True)

    def answer(x, t):
        reach = 2 * t + 8 * noise * math.sqrt(t)
        terms = -(exact_g(x - reach * z) + (reach * z) ** 2 / (2 * t)) / (2 * viscosity)
        logs = logsumexp(terms, 1) + math.log(reach * step / math.sqrt(4 * math.pi * viscosity * t))
        return -2 * viscosity * logs, (softmax(terms, 1) @ z * reach / t)[:, None]

    return problem, answer


def errors(solution, answer, n=500, count=16):
    """Of the gradient, the value and any control, on fresh points at evenly spread times."""
    sums, T = 0, solution.T
    for k, share in enumerate((np.arange(count) + 0.5) / count):
        x = solution.problem.density.draw(n, seed=100 + k, held_out=True).numpy()
        t = share * T if math.inf > T else None
        value, gradient, *control = answer(x, t)
        pairs = [
            (solution.gradient(x, t), gradient),
            (solution.value(x, t)[:, None], value[:, None]),
        ]
        pairs += [(solution.control(x, t and T - t), own) for own in control]
        sums += np.array([[linalg.norm(v, axis=1).mean() for v in (a - b, b)] for a, b in pairs])
    return sums[:, 0] / sums[:, 1]


CASES = {
    "additive20d": lambda: linear_quadratic(20, False),
    "proportional20d": lambda: linear_quadratic(20, True),
    "pendula10d": lambda: pendula(10),
    "log_cost100d": lambda: log_cost(100),
    "double_well10d": lambda: double_well(10, False),
    "double_well10d_rotated": lambda: double_well(10, True),
    **{f"burgers_{v}": functools.partial(burgers, v) for v in (0.3, 0.03, 0.003)},
    "moving_shock": lambda: burgers(
        0.01, "cos(x[0]) + 0.4*sin(2*x[0] + 1)", lambda z: np.cos(z) + 0.4 * np.sin(2 * z + 1)
    ),
    "uneven_log_cost20d": lambda: log_cost(20, heavy=5),
}
