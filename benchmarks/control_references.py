"""Optimal control by SciPy, on models that share no code with hjdc.

A feedback law serves only as the first guess of a boundary value problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp
from scipy.ndimage import map_coordinates


class Model(NamedTuple):
    """Points are columns. The functions must take complex numbers, but for `control`."""

    rates: Callable  # x, c, time -> ẋ and the running cost
    control: Callable  # x, costate, time -> the best c
    final: Callable
    horizon: float
    discount: float = 0.0


def slopes(function, x):
    """The gradient of a function of columns, by complex steps."""
    return np.array([function(x + 1e-30j * e[:, None]).imag / 1e-30 for e in np.eye(len(x))])


def closed_loop(model, law, x):
    """The times and states of the steps, and the cost."""

    def rates(time, y):
        c = law(y[:-1], min(time, model.horizon))
        velocity, running = model.rates(y[:-1, None], c[:, None], time)
        return np.append(velocity, running * np.exp(-model.discount * time))

    path = solve_ivp(rates, (0, model.horizon), [*x, 0], "LSODA", rtol=1e-6, atol=1e-7)
    final = model.final(path.y[:-1, -1:])[0] * np.exp(-model.discount * model.horizon)
    return path.t, path.y[:-1], path.y[-1, -1] + final


def optimal_path(model, solution, x, tolerance=1e-5):
    """A function of times for the states, costates and costs to go; and the law's own cost."""
    d, T = len(x), model.horizon
    times, states, cost = closed_loop(model, solution.control, x)
    rows = np.unique(np.linspace(0, len(times) - 1, 150).astype(int))
    at = states[:, rows].T, (T - times[rows]).clip(0, solution.T)
    guess = np.vstack([at[0].T, solution.gradient(*at).T, solution.value(*at)])

    def rates(time, y):
        x, costate, value = y[:d], y[d:-1], y[-1]
        c = model.control(x, costate, time)

        def energy(x):
            velocity, running = model.rates(x, c, time)
            return (costate * velocity).sum(0) + running

        velocity, running = model.rates(x, c, time)
        pull = model.discount * costate - slopes(energy, x)
        return np.vstack([velocity, pull, model.discount * value - running])

    def ends(first, last):
        end = last[:d, None]
        final = np.append(slopes(model.final, end), model.final(end))
        return np.concatenate([first[:d] - x, last[d:] - final])

    found = solve_bvp(rates, ends, times[rows], guess, tol=tolerance, max_nodes=5000)
    assert found.success, found.message
    return lambda times: np.split(found.sol(times).T, [d, 2 * d], -1), cost


def burgers(dim):
    n, nodes = dim + 1, np.cos(np.pi * np.arange(dim + 2) / (dim + 1))
    chebyshev = np.polynomial.chebyshev
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, n))
    D1, D2 = (chebyshev.chebval(nodes, chebyshev.chebder(coefficients, k)).T for k in (1, 2))
    D1, D2 = D1[1:-1, 1:-1], D2[1:-1, 1:-1]
    w = chebyshev.chebval(1, chebyshev.chebint(coefficients, lbnd=-1))[1:-1]
    b = 1.0 * ((nodes > -0.5 + 1e-12) & (nodes < -0.2))[1:-1]

    def rates(x, c, time):
        drift = x * (D1 @ x) + 0.2 * D2 @ x + 1.5 * x * np.exp(-0.1 * x)
        return drift + b[:, None] * c, w @ x**2 / 2 + 0.05 * c[0] ** 2

    return Model(rates, lambda x, p, time: -10 * (b @ p)[None], lambda x: w @ x**2 / 2, 8.0)


def quadcopter():
    def up(x):
        (s1, s2, s3), (c1, c2, c3) = np.sin(x[3:6]), np.cos(x[3:6])
        return np.array([s1 * s3 + c1 * s2 * c3, s1 * s2 * c3 - c1 * s3, c2 * c3])

    def rates(x, c, time):
        gravity = np.array([[0], [0], [9.81]])
        return np.vstack([x[6:], c[0] * up(x) - gravity, c[1:]]), 2 + (c**2).sum(0)

    def control(x, p, time):
        return -np.vstack([(p[6:9] * up(x)).sum(0), p[9:]]) / 2

    target = np.array([2, 2, 2, *[0] * 9])[:, None]
    return Model(rates, control, lambda x: 2500 * ((x - target) ** 2).sum(0), 1.0)


def van_der_pol(horizon=30.0):
    """Over a horizon so long that it is as good as infinite."""

    def rates(x, c, time):
        push = 0.5 * (1 - x[0] ** 2) * x[1] - x[0] + c[0]
        return np.array([x[1], push]), ((x**2).sum(0) + c[0] ** 2) / 2

    return Model(rates, lambda x, p, time: -p[1:].clip(-1, 1), lambda x: 0 * x[0], horizon)


def swing_up_on_a_grid(horizon=4.0, discount=0.0, nodes=400, steps=200):
    """u as a function of points (n, 2), by dynamic programming with the midpoint rule."""
    h, speed = horizon / steps, 5.0
    axes = np.linspace(-np.pi, np.pi, nodes, endpoint=False), np.linspace(-speed, speed, nodes)
    angle, rate = np.meshgrid(*axes, indexing="ij")

    def cost(angle, rate):
        return 1 - np.cos(angle) + 0.05 * rate**2

    def read(u, angle, rate):
        rows = (angle + np.pi) / (2 * np.pi) % 1 * nodes
        columns = (rate + speed) / (2 * speed) * (nodes - 1)
        return map_coordinates(np.vstack([u, u[:1]]), [rows, columns], order=1, mode="nearest")

    def following(u, c):
        a, r = angle + h / 2 * rate, rate + h / 2 * (np.sin(angle) + c)
        later = read(u, angle + h * r, rate + h * (np.sin(a) + c))
        fading = np.exp(-discount * h / 2)
        return fading * (h * (cost(a, r) + c**2 / 4) + fading * later)

    u = cost(angle, rate)
    for _ in range(steps):
        smooth = (-np.gradient(u, axes[1], axis=1) / 0.5).clip(-0.8, 0.8)
        u = np.min([following(u, c) for c in (-0.8, smooth, 0.8)], 0)
    return lambda x: read(u, *x.T)
