"""Answers to the reachability examples that share no code with hjdc.

The grids are hj_reachability's, at fifth order. Each is kept in outputs/ once it is computed.
"""

import time
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

KEPT = Path(__file__).parents[1] / "outputs" / "grids"


def _solve(name, half_width, shape):
    """The value at the horizon on [−half_width, half_width]² × [−π, π)."""
    import hj_reachability as hj
    import jax.numpy as jnp

    class Dubins(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return jnp.array([jnp.cos(state[2]), jnp.sin(state[2]), 0.0])

        def control_jacobian(self, state, time):
            return jnp.array([[0.0], [0.0], [1.0]])

        def disturbance_jacobian(self, state, time):
            return jnp.zeros((3, 1))

    corner = np.array([half_width, half_width, np.pi])
    box = hj.sets.Box(-corner, corner)
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, shape, periodic_dims=2)

    def disc(x, y, radius):
        return jnp.hypot(grid.states[..., 0] - x, grid.states[..., 1] - y) - radius

    if name == "air3d":
        dynamics, horizon = hj.systems.Air3d(0.75, 0.75, 3.0, 3.0), 1.0
        target, floor = disc(0, 0, 0.25), -jnp.inf
    else:
        turn = hj.sets.Box(jnp.array([-2.0]), jnp.array([2.0]))
        dynamics, horizon = Dubins("min", "max", turn, turn), 2.5
        target, floor = disc(1, 0, 0.4), -disc(-0.2, 0, 0.5)
    settings = hj.SolverSettings.with_accuracy(
        "very_high",
        hamiltonian_postprocessor=(
            hj.solver.backwards_reachable_tube if name == "air3d" else hj.solver.identity
        ),
        value_postprocessor=lambda t, v: jnp.maximum(jnp.minimum(v, target), floor),
    )
    start = jnp.maximum(target, floor)
    return np.asarray(hj.step(settings, dynamics, grid, 0.0, start, -horizon, progress_bar=False))


def on_a_grid(name, half_width, nodes, angles):
    """The value at the horizon as a function of points (n, 3), and the seconds that it took."""
    path = KEPT / f"{name}-{half_width}-{nodes}-{angles}.npz"
    if not path.exists():
        started = time.perf_counter()
        values = _solve(name, half_width, (nodes, nodes, angles))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, values=values, seconds=time.perf_counter() - started)
    kept, side = np.load(path), np.linspace(-half_width, half_width, nodes)
    values = np.concatenate([kept["values"], kept["values"][..., :1]], -1).astype(float)
    axes = (side, side, np.linspace(-np.pi, np.pi, angles + 1))
    table = RegularGridInterpolator(axes, values, bounds_error=False)

    def value(x):
        return table(np.column_stack([x[:, :2], (x[:, 2] + np.pi) % (2 * np.pi) - np.pi]))

    return value, float(kept["seconds"])


def air3d(x):
    """From a fine grid near the target, and from a coarser one as far out as pursuit6d goes."""
    near, far = on_a_grid("air3d", 1.5, 121, 100)[0], on_a_grid("air3d", 3.2, 129, 80)[0]
    return np.where(np.hypot(x[:, 0], x[:, 1]) < 1.42, near(x), far(x))


def pursuit6d(x):
    (dx, dy, turn), cos, sin = (x[:, 3:] - x[:, :3]).T, np.cos(x[:, 2]), np.sin(x[:, 2])
    return air3d(np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turn]))


def dubins_reach(x):
    return on_a_grid("dubins", 2.8, 225, 160)[0](x)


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
