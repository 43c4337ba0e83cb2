"""Rare events, finance, stopping and discrete time. Their answers share no code with hjdc.

An answer takes points (n, d) and one time to go. It gives u, ∇u and perhaps the control.
"""

import functools
import math

import numpy as np
from noise_grids import Grid
from scipy.integrate import solve_ivp
from scipy.special import expit, logsumexp, softmax

import hjdc

MAX_CALL = {2: 13.902, 5: 26.155, 10: 38.335}  # at 100: the middles of the published intervals


def lazily(make):
    made = functools.cache(make)
    return lambda x, t: made()(x, t)


def dock():
    g = "log(1 + x@x) - 15*exp(-((x[0] - 4)**2 + x[1]**2)/0.2**2)"
    parts = {"f": "0*x", "B": np.eye(2), "q": 0, "R": 1, "terminal_cost": g, "noise": 0.3}
    problem = hjdc.ControlProblem(**parts, horizon=1, region=hjdc.Uniform(-1, 1, dim=2))
    near, far = np.linspace(-2.2, 2.2, 221), np.linspace(-0.2, 0.2, 41)
    y = np.concatenate(
        [np.stack(np.meshgrid(v + s, v), -1).reshape(-1, 2) for v, s in ((near, 0), (far, 4))]
    )
    areas = np.repeat([0.02**2, 0.01**2], [len(near) ** 2, len(far) ** 2])
    ends = np.log1p((y * y).sum(1)) - 15 * np.exp(-((y - [4, 0]) ** 2).sum(1) / 0.04)

    def answer(x, t):
        """By the Cole–Hopf integral."""
        squares = (x * x).sum(1)[:, None] - 2 * x @ y.T + (y * y).sum(1)
        terms = np.log(areas / (2 * math.pi * 0.09 * t)) - (ends + squares / (2 * t)) / 0.09
        return -0.09 * logsumexp(terms, 1), (x - softmax(terms, 1) @ y) / t

    return problem, answer


def _weakly_steered(drift, q, sigma, half_width):
    def tries(x, forward, backward):
        return [np.clip(-(forward + backward) / 2, -0.1, 0.1)]

    parts = (lambda x, c: [drift(x[0]) + c], lambda x, c: [sigma], lambda x, c: q(x[0]) + c * c / 2)
    return Grid([np.linspace(-half_width, half_width, 1601)], *parts, tries)


def ruin():
    parts = {"f": "0*x", "B": [1], "q": "x[0]**2", "R": 1, "limits": (-0.1, 0.1), "noise": 1.1}
    g, region = "10000*sigmoid((abs(x[0]) - 4)/0.05)", hjdc.Uniform(-0.5, 0.5, dim=1)
    grid = _weakly_steered(np.zeros_like, np.square, 1.1, 7)
    answer = lazily(lambda: grid.in_time(1e4 * expit((abs(grid.x[0]) - 4) / 0.05), 1, 256))
    return hjdc.ControlProblem(**parts, terminal_cost=g, horizon=1, region=region), answer


def slow_wells():
    parts = {"f": "x - x**3", "B": [1], "q": "(x[0] - 1)**2", "R": 1, "limits": (-0.1, 0.1)}
    parts |= {"noise": 0.3, "discount": 0.02, "region": hjdc.Uniform(-1.5, 1.5, dim=1)}
    grid = _weakly_steered(lambda y: y - y**3, lambda y: (y - 1) ** 2, 0.3, 2.5)
    answer = lazily(lambda: grid.stationary(0 * grid.x[0], 0.02))
    return hjdc.ControlProblem(**parts, horizon=math.inf), answer


def growing_noise():
    parts = {"f": "0*x", "B": [1], "q": "x[0]**2/2", "R": 1, "noise": "0.5*x", "horizon": math.inf}
    P = (1 + math.sqrt(65)) / 8
    problem = hjdc.ControlProblem(**parts, region=hjdc.Uniform(-1, 1, dim=1))
    return problem, lambda x, t: (P * x[:, 0] ** 2 / 2, P * x, -P * x)


def merton():
    parts = {"dynamics": "[0.05*x[0] + 0.15*c[0]]", "noise": "0.25*c[0]", "controls": 1}
    parts |= {"terminal_cost": "exp(-x[0])", "region": hjdc.Uniform(0, 1, dim=1)}

    def answer(x, t):
        u = np.exp(-x * math.exp(0.05 * t) - 0.18 * t)
        return u[:, 0], -math.exp(0.05 * t) * u, 2.4 * math.exp(-0.05 * t) + 0 * x

    return hjdc.ControlProblem(**parts, horizon=1), answer


def portfolio(assets=5):
    """Kim and Omberg's: u = exp(−0.03t + Σ(A + BY + CY²/2))/W."""
    one, hedge = np.eye(assets), -0.7 * 0.2
    premia = np.vstack([np.zeros(2 * assets), 0.2 * np.hstack([-0.7 * one, 0.51**0.5 * one])])
    own = {"S": premia, "first": np.eye(assets + 1)[0], "P": np.eye(assets, 2 * assets)}
    problem = hjdc.ControlProblem(
        dynamics="first*x[0]*(0.03 + dot(c, x[1:])) + (1 - first)*0.5*(0.2 - x)",
        noise="S + x[0]*(diag(first) @ E @ diag(c @ P))",
        controls=assets,
        terminal_cost="1/x[0]",
        horizon=2,
        region=hjdc.Uniform([0.5] + [-0.1] * assets, [2] + [0.5] * assets),
        parameters=own | {"E": np.ones((assets + 1, 2 * assets))},
    )

    def riccati(_, state):
        _, B, C = state
        return [
            -((hedge * B) ** 2) / 4 + 0.1 * B + 0.02 * (C + B * B),
            -hedge * B * (1 + hedge * C) / 2 + 0.1 * C - 0.5 * B + 0.04 * B * C,
            -((1 + hedge * C) ** 2) / 2 - C + 0.04 * C * C,
        ]

    path = solve_ivp(riccati, (0, 2), [0, 0, 0], rtol=1e-11, atol=1e-12, dense_output=True)

    def answer(x, t):
        (A, B, C), W, Y = path.sol(t), x[:, :1], x[:, 1:]
        u = np.exp(-0.03 * t + (A + B * Y + C * Y * Y / 2).sum(1, keepdims=True)) / W
        return u[:, 0], u * np.hstack([-1 / W, B + C * Y]), (Y + hedge * (B + C * Y)) / 2

    return problem, answer


def borrowing_limit():
    problem = hjdc.ControlProblem(
        states="a y",
        controls=["spend"],
        dynamics="[y + 0.03*a - spend, 0.1*(1 - y)]",
        cost="1/spend",
        limits=(0, math.inf),
        constraint="a >= 0",
        noise=[0, 0.07],
        discount=0.05,
        horizon=math.inf,
        region=hjdc.Uniform([0, 0.5], [20, 1.6]),
    )

    def tries(x, *slopes):
        return [x[1] + 0.03 * x[0], *(np.maximum(-v, 1e-4) ** -0.5 for v in slopes)]

    grid = Grid(
        [30 * np.linspace(0, 1, 801) ** 2, np.linspace(0.2, 2, 46)],
        lambda x, c: [x[1] + 0.03 * x[0] - c, 0.1 * (1 - x[1])],
        lambda x, c: [0, 0.07],
        lambda x, c: 1 / c,
        tries,
        lambda x, c: (x[0] > 0) | (c <= x[1]),
    )
    return problem, lazily(lambda: grid.stationary(20 / (grid.x[1] + 0.03 * grid.x[0]), 0.05))


def american_put():
    parts = {"dynamics": "0.06*x", "noise": "0.4*x", "terminal_cost": "-max(100 - x[0], 0)"}
    parts |= {"discount": 0.06, "horizon": 0.5, "region": hjdc.Uniform(60, 140, dim=1)}

    def answer(x, t, steps=600):
        """On the binomial tree of Cox, Ross and Rubinstein, which starts two steps early."""
        up, growth = math.exp(0.4 * math.sqrt(t / steps)), math.exp(0.06 * t / steps)
        chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros((len(x), steps + 4))
        for k in range(steps + 2, 1, -1):
            prices = x * up ** np.arange(-k, k + 1, 2)
            going_on = (chance * value[:, 1:] + (1 - chance) * value[:, :-1]) / growth
            value = np.maximum(going_on, 100 - prices)
        return -value[:, 1], -np.diff(value[:, ::2]) / np.diff(prices[:, ::2])

    return hjdc.ControlProblem(**parts, free_time=True), answer


def perpetual_put(strike=5000):
    """Merton's: above the price b at which to stop, the value falls as a power."""
    power = 2 * 0.05 / 0.3**2
    b = strike * power / (1 + power)
    parts = {"dynamics": "0.05*x", "noise": "0.3*x", "terminal_cost": f"-max({strike} - x[0], 0)"}
    parts |= {"discount": 0.05, "horizon": math.inf, "region": hjdc.Uniform(2000, 8000, dim=1)}

    def answer(x, t):
        worth = np.where(x < b, strike - x, (strike - b) * (x / b) ** -power)
        return -worth[:, 0], np.where(x < b, 1, power * worth / x)

    return hjdc.ControlProblem(**parts, free_time=True), answer


def closing_a_firm(rate=0.1, growth=0.02, variance=0.0625):
    """It earns x − 1 for as long as it is kept open, which is best above some b."""
    middle = 0.5 - growth / variance
    power = middle - math.sqrt(middle**2 + 2 * rate / variance)
    b = power / (power - 1) * (rate - growth) / rate
    parts = {"dynamics": f"{growth}*x", "noise": f"{variance**0.5}*x", "cost": "1 - x[0]"}
    parts |= {"discount": rate, "horizon": math.inf, "region": hjdc.Uniform(0.3, 2, dim=1)}

    def answer(x, t):
        option = (1 / rate - b / (rate - growth)) * (x / b) ** power
        worth = (option + x / (rate - growth) - 1 / rate) * (x > b)
        return -worth[:, 0], -(power * option / x + 1 / (rate - growth)) * (x > b)

    return hjdc.ControlProblem(**parts, free_time=True), answer


def shaky_hand(growth=1.1, variance=0.25, beta=0.95):
    """An unstable step about x = 1000, whose control misses in proportion to its size."""
    P = 1.0
    for _ in range(1000):
        gain = beta * P * growth / (0.1 + beta * P * (1 + variance))
        P = 1 + 0.1 * gain**2 + beta * P * ((growth - gain) ** 2 + variance * gain**2)
    problem = hjdc.ControlProblem(
        step=f"1000 + {growth}*(x - 1000) + c*(1 + w)",
        shock=hjdc.Gaussian(0, variance**0.5, dim=1),
        cost="(x[0] - 1000)**2 + 0.1*c[0]**2",
        controls=1,
        discount=-math.log(beta),
        horizon=math.inf,
        region=hjdc.Uniform(990, 1010, dim=1),
    )
    return problem, lambda x, t: (P * (x[:, 0] - 1000) ** 2, 2 * P * (x - 1000), gain * (1000 - x))


def max_call(dim):
    parts = {"dynamics": "-0.05*x", "noise": "0.2*x", "terminal_cost": "-max(max(x) - 100, 0)"}
    parts |= {"discount": 0.05, "horizon": 3, "region": hjdc.Uniform(90, 110, dim=dim)}
    return hjdc.ControlProblem(**parts, sample_time=1 / 3, free_time=True), None


def exit_time(dim=10):
    """The region fills the ball, most of which lies near its edge."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(2**16, dim))
    x *= generator.uniform(size=(len(x), 1)) ** (1 / dim) / np.linalg.norm(x, axis=1)[:, None]
    parts = {"cost": 1, "noise": 1, "target": "1 - norm(x)", "free_time": True, "region": x}
    problem = hjdc.ControlProblem(**parts, horizon=math.inf)
    return problem, lambda x, t: ((1 - (x * x).sum(1)) / dim, -2 * x / dim)


def stochastic_growth(alpha=0.3, beta=0.95):
    """Brock and Mirman's: u = A − log(k)/(1 − αβ)."""
    problem = hjdc.ControlProblem(
        step=f"exp(w)*(x - c)**{alpha}",
        shock=hjdc.Gaussian(0, 0.1, dim=1),
        cost="-log(c[0])",
        controls=1,
        limits=(0, math.inf),
        constraint="c[0] <= x[0]",
        discount=-math.log(beta),
        horizon=math.inf,
        region=hjdc.Uniform(0.2, 1.5, dim=1),
    )
    saved = alpha * beta
    level = -(math.log(1 - saved) + saved * math.log(saved) / (1 - saved)) / (1 - beta)
    return problem, lambda x, t: (
        level - np.log(x[:, 0]) / (1 - saved),
        -1 / x / (1 - saved),
        (1 - saved) * x,
    )


CASES = {
    **{f.__name__: f for f in (dock, ruin, slow_wells, growing_noise, merton, borrowing_limit)},
    **{f.__name__: f for f in (american_put, exit_time, stochastic_growth)},
    **{f.__name__: f for f in (perpetual_put, closing_a_firm, shaky_hand)},
    "portfolio6d": portfolio,
    **{f"max_call{dim}d": functools.partial(max_call, dim) for dim in MAX_CALL},
}
