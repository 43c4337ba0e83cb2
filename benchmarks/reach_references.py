"""Answers to reach problems and fronts that share no code with hjdc.

The grids are hj_reachability's, at fifth order. Each is kept in outputs/ once it is computed.
"""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

KEPT = Path(__file__).parents[1] / "outputs" / "grids"


@dataclass
class OnAGrid:
    """ẋ = f + Bc + Dw, with |cᵢ| ≤ 1 or |c| ≤ 1, and |w| ≤ 1. Coordinate 2 is an angle.

    f, B and D take jax.numpy and one state. The sets take NumPy arrays, with coordinates first.
    """

    name: str
    low: tuple
    high: tuple
    shape: tuple
    horizon: float
    f: Callable
    B: Callable
    target: Callable
    obstacle: Callable | None = None
    D: Callable | None = None
    reaches: bool = True
    tube: bool = True
    is_round: bool = False

    def _solve(self):
        import hj_reachability as hj
        import jax.numpy as jnp

        dim, outer = len(self.shape), self

        class System(hj.ControlAndDisturbanceAffineDynamics):
            def open_loop_dynamics(self, state, time):
                return jnp.array(outer.f(jnp, state))

            def control_jacobian(self, state, time):
                return jnp.array(outer.B(jnp, state))

            def disturbance_jacobian(self, state, time):
                return jnp.array(outer.D(jnp, state)) if outer.D else jnp.zeros((dim, 1))

        box = hj.sets.Box(np.array(self.low), np.array(self.high))
        angle = 2 if dim > 2 else None
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
            box, self.shape, periodic_dims=angle
        )
        ones = jnp.ones(len(self.B(jnp, jnp.zeros(dim))[0]))
        controls = hj.sets.Ball(0 * ones, 1.0) if self.is_round else hj.sets.Box(-ones, ones)
        modes = ("min", "max") if self.reaches else ("max", "min")
        system = System(*modes, controls, hj.sets.Box(-ones[:1], ones[:1]))
        x = np.moveaxis(np.asarray(grid.states), -1, 0)
        target = jnp.array(self.target(x))
        floor = jnp.array(-self.obstacle(x)) if self.obstacle else -jnp.inf
        ceiling = target if self.tube else jnp.inf
        settings = hj.SolverSettings.with_accuracy(
            "very_high",
            value_postprocessor=lambda t, v: jnp.maximum(jnp.minimum(v, ceiling), floor),
        )
        start = jnp.maximum(target, floor)
        end = hj.step(settings, system, grid, 0.0, start, -self.horizon, progress_bar=False)
        return np.asarray(end)

    @functools.cached_property
    def _table(self):
        path = KEPT / f"{self.name}-{'-'.join(map(str, self.shape))}.npz"
        if not path.exists():
            started = time.perf_counter()
            values = self._solve()
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, values=values, seconds=time.perf_counter() - started)
        values = np.load(path)["values"].astype(float)
        if values.ndim > 2:
            values = np.concatenate([values, values[:, :, :1]], 2)
        axes = map(np.linspace, self.low, self.high, values.shape)
        return RegularGridInterpolator(tuple(axes), values, bounds_error=False)

    def __call__(self, x):
        """The value at the horizon, at points (n, d)."""
        x = x.copy()
        x[:, 2:3] = (x[:, 2:3] + np.pi) % (2 * np.pi) - np.pi
        return self._table(x)


def disc(a, b, radius):
    return lambda x: np.hypot(x[0] - a, x[1] - b) - radius


def _around(half_width):
    return (-half_width, -half_width, -math.pi), (half_width, half_width, math.pi)


@functools.cache
def air3d_grid(half_width, nodes, angles):
    return OnAGrid(
        f"air3d-{half_width}",
        *_around(half_width),
        (nodes, nodes, angles),
        horizon=1.0,
        f=lambda np, x: [0.75 * (np.cos(x[2]) - 1), 0.75 * np.sin(x[2]), 0.0],
        B=lambda np, x: [[3 * x[1]], [-3 * x[0]], [-3.0]],
        D=lambda np, x: [[0.0], [0.0], [3.0]],
        target=disc(0, 0, 0.25),
        reaches=False,
    )


def air3d(x):
    """From a fine grid near the target, and from a coarser one as far out as pursuit6d goes."""
    is_near = np.hypot(x[:, 0], x[:, 1]) < 1.42
    value = air3d_grid(1.5, 121, 100)(x)
    return value if is_near.all() else np.where(is_near, value, air3d_grid(3.2, 129, 80)(x))


def pursuit6d(x):
    (dx, dy, turn), cos, sin = (x[:, 3:] - x[:, :3]).T, np.cos(x[:, 2]), np.sin(x[:, 2])
    return air3d(np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turn]))


_dubins_on_a_grid = OnAGrid(
    "dubins",
    *_around(2.8),
    (169, 169, 120),
    horizon=2.5,
    f=lambda np, x: [np.cos(x[2]), np.sin(x[2]), 0.0],
    B=lambda np, x: [[0.0], [0.0], [2.0]],
    target=disc(1, 0, 0.4),
    obstacle=disc(-0.2, 0, 0.5),
)


def _dubins_by_search(x, members=48, generations=260, restarts=4):
    """The best path of four arcs, by differential evolution. It bounds u from above.

    At the many kinks of this u, the grid's error is as large as hjdc's. This one's is not.
    """
    rng, n = np.random.default_rng(0), len(x)

    def cost(z):
        """z (members, n, 8) holds each arc's curvature and length."""
        place, heading = x[:, 0] + 1j * x[:, 1] + 0.2, np.exp(1j * x[:, 2])  # from the obstacle
        lengths = abs(z[..., 4:]) * 2.5 / np.maximum(abs(z[..., 4:]).sum(-1, keepdims=True), 1)
        nearest = abs(place)
        for k in range(4):
            bend = np.copysign(abs(3 * z[..., k]).clip(1e-5, 2), z[..., k])
            centre, turn = place + 1j * heading / bend, bend * lengths[..., k]
            to_nearest = np.angle(-centre / (place - centre)) * np.sign(bend) % (2 * np.pi)
            rotation = np.exp(1j * turn)
            place, heading = centre + (place - centre) * rotation, heading * rotation
            on_circle = np.where(to_nearest < abs(turn), abs(abs(centre) - 1 / abs(bend)), np.inf)
            nearest = np.minimum(nearest, np.minimum(on_circle, abs(place)))
        return np.maximum(abs(place - 1.2) - 0.4, 0.5 - nearest)

    best = np.full(n, np.inf)
    for _ in range(restarts):
        z = rng.uniform(-1, 1, (members, n, 8))
        costs = cost(z)
        for _ in range(generations):
            leader = z[costs.argsort(0)[rng.integers(members // 6, size=members)], np.arange(n)]
            a, b = (z[rng.permutation(members)] for _ in range(2))
            tried = (z + rng.uniform(0.4, 0.9, (members, 1, 1)) * (leader - z + a - b)).clip(-1, 1)
            gains = (own := cost(tried)) < costs
            z[gains], costs[gains] = tried[gains], own[gains]
        best = np.minimum(best, costs.min(0))
    return best


def dubins_reach(x):
    """The search misses some loops, and the grid rounds kinks upwards. So the lower counts."""
    return np.minimum(_dubins_by_search(x), _dubins_on_a_grid(x))


@functools.cache
def mountain_car(tube, pixels=1500, steps=400):
    """−1 where the target can be reached, and 1 elsewhere.

    A grid loses the thin parts of this set. But its boundary lies on Pontryagin's extremals, which
    run back from the target's edge. The set is what their closed curve winds around.
    """
    low, high = np.array([-1.2, -0.07]), np.array([0.6, 0.07])
    h, is_inside = 80 / steps, np.zeros((pixels, pixels), bool)

    def extremals(s, power):
        """Their positions at each step. s goes once round the box, and fans out at its corners."""
        side, share = np.divmod(s % 8, 1)
        angle = np.pi / 2 * (side // 2 + share * (side % 2))
        corners = np.array([[1, -1], [1, 1], [-1, 1], [-1, -1], [1, -1]])
        k, along = (side // 2).astype(int), np.maximum(share, side % 2)[:, None]
        x, v = ((corners[k] + along * (corners[k + 1] - corners[k])) * [0.05, 0.01] + [0.5, 0]).T
        p, q = np.cos(angle) / 0.05, np.sin(angle) / 0.01
        for _ in range(steps):  # Verlet, with the control's mean over a step in which it switches
            x, q = x - h / 2 * v, q + h / 2 * p
            p = p + h * 0.0075 * np.sin(3 * x) * q
            push = -power * np.clip(q / (h / 2 * abs(p) + 1e-300), -1, 1)
            v = v - h * (push - 0.0025 * np.cos(3 * x))
            x, q = x - h / 2 * v, q + h / 2 * p
            yield np.stack([x, v], 1)

    def wound(curve):
        a = (curve - low) / (high - low) * pixels - 0.5
        b, crossings = np.roll(a, -1, 0), np.zeros((pixels + 1, pixels), int)
        first, last = (
            np.ceil(f(a[:, 1], b[:, 1])).clip(0, pixels).astype(int)
            for f in (np.minimum, np.maximum)
        )
        edge = np.repeat(np.arange(len(a)), last - first)
        row = np.arange(len(edge)) - (np.cumsum(last - first) - last)[edge]
        a, b = a[edge], b[edge]
        column = a[:, 0] + (row - a[:, 1]) / (b[:, 1] - a[:, 1]) * (b[:, 0] - a[:, 0])
        place = (np.ceil(column).clip(0, pixels).astype(int), row)
        np.add.at(crossings, place, np.sign(b[:, 1] - a[:, 1]).astype(int))
        return crossings.cumsum(0)[:-1] != 0

    for power in (1e-3, 5e-4):  # the weaker fills any loop that the curve unwinds
        s = np.linspace(0, 8, 4001)
        for _ in range(12):
            *_, ends = extremals(s, power)
            gaps = np.linalg.norm(np.diff(ends, axis=0) / (high - low), axis=1)
            s = np.union1d(s, (s[:-1] + np.diff(s) / 2)[gaps > 2e-3])
        for i, curve in enumerate(extremals(s, power)):
            if i == steps - 1 or (tube and i % 2 == 0):
                is_inside |= wound(curve)
    return lambda x: (
        1.0
        - 2
        * is_inside[tuple(((x - low) / (high - low) * pixels).astype(int).clip(0, pixels - 1).T)]
    )


def head_wave(is_sharp, nodes=801):
    """A front may wait, so its u is that of a tube."""

    def speeds(np, x):
        beyond = abs(x[0]) - 1
        return (4 + (np.sign(beyond) if is_sharp else np.tanh(beyond / 0.2))) * np.eye(2)

    name = "head_wave" + "_sharp" * is_sharp
    parts = {"f": lambda np, x: [0.0, 0.0], "B": speeds, "target": disc(0, 0, 0.3)}
    half_width = 0.025 * (nodes - 1) / 2 + 0.0125 * 10  # no node lies on the jump
    corners = (-half_width,) * 2, (half_width,) * 2
    return OnAGrid(name, *corners, (nodes, nodes), 2.0, **parts, is_round=True)


def room_map(nodes=61):
    """The signed distance on [−3, 3]² to the walls, a table, a partition and a pillar."""
    x = np.stack(np.meshgrid(*[np.linspace(-3, 3, nodes)] * 2, indexing="ij"))

    def block(centre, half_sides):
        gaps = abs(x - np.reshape(centre, (2, 1, 1))) - np.reshape(half_sides, (2, 1, 1))
        return np.hypot(*np.maximum(gaps, 0)) + np.minimum(gaps.max(0), 0)

    walls = -block((0, 0), (2.7, 2.7))
    furniture = [block((-1.2, 0.9), (0.6, 0.4)), block((0.7, -1.8), (0.2, 1.2))]
    return np.min([walls, *furniture, disc(1.3, 1.2, 0.4)(x)], 0)


def car_in_a_room(reaches, shape=(81, 81, 48, 9)):
    """Position, heading and speed. It must miss the furniture, and may have a corner to reach."""
    distance = RegularGridInterpolator([np.linspace(-3, 3, 61)] * 2, room_map())

    def clearance(x):
        return distance(np.stack([x[0], x[1]], -1).clip(-3, 3))

    return OnAGrid(
        f"room-{'reach' if reaches else 'avoid'}",
        (-3.2, -3.2, -math.pi, 0.3),
        (3.2, 3.2, math.pi, 1.5),
        shape,
        horizon=3.0,
        f=lambda np, x: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0.0, 0.9 - x[3]],
        B=lambda np, x: [[0.0, 0.0], [0.0, 0.0], [1.5, 0.0], [0.0, 0.6]],
        target=disc(1.8, -1.2, 0.5) if reaches else clearance,
        obstacle=clearance if reaches else None,
        reaches=reaches,
    )


def subscribers(x, t=1.0):
    """Each follower is linear once the leader is known, and can shift its end by 0.17·∫Φ."""

    def rates(time, state):
        leader, (gain, push, _) = x[:, 0] * np.exp(-time / 2), state.reshape(3, -1)
        damping = 0.5 + 20 * leader**2
        return np.concatenate(
            [-damping * gain, -leader - damping * push, 0.17 - damping * state[-len(x) :]]
        )

    start = np.repeat([1.0, 0.0, 0.0], len(x))
    end = solve_ivp(rates, (0, t), start, rtol=1e-9, atol=1e-11).y[:, -1]
    gain, push, shift = end.reshape(3, -1, 1)
    followers = np.maximum(abs(gain * x[:, 1:] + push) - shift, 0)
    return 0.5 * (x[:, :1] ** 2 * np.exp(-t) + followers**2 - 0.25**2).sum(1)


def wind(dim):
    return 0.4 * np.cos(np.arange(dim)) / np.linalg.norm(np.cos(np.arange(dim)))


def in_a_wind(x, t=2.0):
    """A point of unit speed outruns the wind, so it is nearest to the target at the end."""
    return np.maximum(np.linalg.norm(x + t * wind(x.shape[1]), axis=1) - t, 0) - 0.3


def arrival_in_a_wind(x):
    """The positive root of |x + t·wind| = t + 0.3."""
    w = wind(x.shape[1])
    a, b, c = 1 - w @ w, 0.3 - x @ w, np.maximum((x * x).sum(1) - 0.09, 0)
    return (np.sqrt(b * b + a * c) - b) / a


def quadrotor_clearance(x, control, step):
    """The least distance from the pillar within a second, by the midpoint rule in quarter steps."""

    def velocity(y, c):
        (w, a, b, k), (r1, r2, r3) = y[:, 3:7].T, y[:, 10:].T
        spin = [-a * r1 - b * r2 - k * r3, w * r1 + b * r3 - k * r2]
        spin += [w * r2 + k * r1 - a * r3, w * r3 + a * r2 - b * r1]
        up = np.stack([2 * (w * b + a * k), 2 * (b * k - w * a), 1 - 2 * a**2 - 2 * b**2], 1)
        turning = c[:, 1:] + 5 / 9 * np.stack([-r2 * r3, r1 * r3, 0 * r3], 1)
        push = c[:, :1] * up - [0, 0, 9.8]
        return np.column_stack([y[:, 7:10], np.stack(spin, 1) / 2, push, turning])

    least, h = np.hypot(x[:, 0], x[:, 1]), step / 4
    for i in range(round(1 / step)):
        c = control(x, i * step)
        for _ in range(4):
            x = x + h * velocity(x + h / 2 * velocity(x, c), c)
            least = np.minimum(least, np.hypot(x[:, 0], x[:, 1]))
    return least - 0.67
