"""The benchmark's peers: a physics-informed network, a grid solver and SciPy's collocation."""

import functools

import numpy as np
import torch

from hjdc.analysis import count_directions
from hjdc.base.streams import stream
from hjdc.fitting import Optimizer, choose_units, standing_frame
from hjdc.model import Circles, Network, Window
from hjdc.ode import State, flow, launch
from hjdc.solving import Demand
from hjdc.solving.sizing import size_training


@torch.no_grad()
def physics_informed(problem, settings, T):
    """Fit ψ = g + t·network on [0, T] to the PDE's residual. Returns ∇ψ(x, t).

    The network, its scaling, the optimiser and the cloud are hjdc's, but no momentum is seen.
    In its favour, g is built in.
    """
    H, generator = problem.hamiltonian, torch.Generator().manual_seed(settings.seed)
    points = int(2**18 * max(settings.train.effort, 0.1))
    t = T * torch.rand(points, generator=generator, dtype=torch.float64)
    feet = problem.density.draw(len(t), settings.seed, sobol=True)
    x = flow(H, launch(problem, feet), 0.0, t, 1e-3).x
    _, slope, _ = launch(problem, x)
    # The network starts out as u_t = −H(x, ∇g), so that sets its units.
    energy, H_x, _ = H.derivatives(x, slope, t)
    rate = State(x, -H_x + slope / T, -energy + problem.g(x) / T)
    frame = standing_frame(rate, t, 0.0, T, None, False, Circles())
    units = choose_units(frame, [(t, rate)], scaling=True, balance=False, floor=0.01)
    shape, options = size_training(settings, Demand(count_directions([rate], quadratic=False)))
    network = Network.random(shape, problem.dim + 1, stream(settings.seed, "weights", 0))
    network = network.to(x.device, torch.float32)
    window = Window(frame, network, units.scale, units.stretch)
    inputs = window.inputs(x, t)
    to_momentum = window.to_momentum(torch.eye(problem.dim).double(), t[:1])

    def linearised(rows, value, gradient):
        s, gradient = t[rows], gradient.double()
        p = slope[rows] + s[:, None] * gradient[:, :-1] @ to_momentum
        energy, _, velocity = H.derivatives(x[rows], p, s)
        residual = value + 2 * s / T * gradient[:, -1] + energy / units.scale
        by_gradient = torch.cat([velocity @ to_momentum.T / units.scale, 0 * s[:, None] + 2 / T], 1)
        return residual, s[:, None] * by_gradient

    optimizer = Optimizer(network.weights, rotate=True)
    for step in range(options.iterations):
        rows = torch.randint(len(x), (options.batch,), generator=generator)
        run = network(inputs[rows][None])
        residual, by_gradient = linearised(rows, run.value[0], run.gradient[0])
        sign = (residual.sign() / options.batch).to(inputs)
        slopes = network.backward(run, sign[None], (sign[:, None] * by_gradient).to(inputs)[None])
        optimizer.step(slopes, options.rate(step), step + 1)

    def fitted(x, t):
        run = network(window.inputs(x, x.new_tensor([t]))[None])
        return problem.initial(x)[1] + t * run.gradient[0, :, :-1].double() @ to_momentum

    return fitted


def on_grid(hamiltonian, speeds, g, dim, half_width, points):
    """hj-reachability's WENO5 solver. It takes times, and gives u(x, index of the time) by splines.

    `hamiltonian(x, p)` and `speeds(x, largest |p|)`, a bound on |∂H/∂p|, take JAX vectors.
    """
    import hj_reachability as hj
    import jax.numpy as jnp
    from scipy import ndimage

    class Dynamics:
        def hamiltonian(self, state, time, value, grad_value):
            return hamiltonian(state, grad_value)

        def partial_max_magnitudes(self, state, time, value, grad_value_box):
            return speeds(
                state, jnp.maximum(jnp.abs(grad_value_box.lo), jnp.abs(grad_value_box.hi))
            )

    box = hj.sets.Box(np.full(dim, -half_width), np.full(dim, half_width))
    edges = (hj.boundary_conditions.extrapolate,) * dim
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (points,) * dim, edges)
    settings = hj.SolverSettings.with_accuracy("very_high")
    dynamics = Dynamics()

    def solve(times):
        steps = jnp.array([0.0, *times])
        values = hj.solve(settings, dynamics, grid, steps, g(grid.states), progress_bar=False)
        values = np.asarray(values)[1:]

        @functools.cache
        def spline(index):
            return ndimage.spline_filter(values[index].astype(float), mode="nearest")

        def value(x, index):
            cells = (np.asarray(x) + half_width).T / (2 * half_width) * (points - 1)
            return ndimage.map_coordinates(spline(index), cells, prefilter=False, mode="nearest")

        return value

    return solve


def chain_on_grid(dim, points):
    """A solver of chain10d in `dim` dimensions. It takes times, and gives ∇u(x, t) at them."""
    import jax.numpy as jnp

    def H(x, p):
        return 0.5 * p @ p + (1 - jnp.cos(x)).sum() + 0.25 * ((x - jnp.roll(x, 1)) ** 2).sum()

    values = on_grid(H, lambda x, p: p, lambda x: 0.25 * (x**2).sum(-1), dim, 5.0, points)

    def solve(times):
        value = values(times)

        def gradient(x, t):
            x, index = x.numpy(), times.index(t)
            slopes = [value(x + h, index) - value(x - h, index) for h in 1e-4 * np.eye(dim)]
            return torch.tensor(np.stack(slopes, 1) / 2e-4)

        return gradient

    return solve


def satellite_hamiltonian(x, p):
    """Of satellite6d, for columns (6, n), from its matrices. It shares no code with hjdc."""
    (c0, c1, c2), (s0, s1, s2), w = np.cos(x[:3]), np.sin(x[:3]), x[3:]
    one, zero, J = c0**0, 0 * c0, np.array([[2], [3], [4]])
    E = np.array([[one, s0 * s1 / c1, c0 * s1 / c1], [zero, c0, -s0], [zero, s0 / c1, c0 / c1]])
    about_x = np.array([[one, zero, zero], [zero, c0, s0], [zero, -s0, c0]])
    about_y = np.array([[c1, zero, -s1], [zero, one, zero], [s1, zero, c1]])
    about_z = np.array([[c2, s2, zero], [-s2, c2, zero], [zero, zero, one]])
    h = np.einsum("ijn,jkn,kln->in", about_x, about_y, about_z)
    B = np.array([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]])
    c = -2 * B.T @ (p[3:] / J)
    f = np.vstack([np.einsum("ijn,jn->in", E, w), (np.cross(h, w, axis=0) + B @ c) / J])
    return -(p * f).sum(0) - (0.5 * x[:3] ** 2 + 5 * w**2 + 0.25 * c**2).sum(0)


def satellite_by_collocation(start):
    """u and ∇u at t = 20, by SciPy's `solve_bvp` over ever longer horizons."""
    from scipy.integrate import solve_bvp

    def rhs(_, y):
        steps = y[:12] + 1e-30j * np.eye(12)[..., None]  # complex-step derivatives
        slopes = np.array([satellite_hamiltonian(z[:6], z[6:]).imag * 1e30 for z in steps])
        cost = (y[6:12] * slopes[6:]).sum(0) - satellite_hamiltonian(y[:6], y[6:12])
        return np.vstack([-slopes[6:], slopes[:6], -cost])

    def ends(a, b):
        return [*a[:6] - start, *b[6:12] - b[:6], b[12] - 0.5 * b[:6] @ b[:6]]

    times, y = np.linspace(0, 1, 20), np.tile([*start, *start, 0], (20, 1)).T
    for horizon in (0.1, 0.3, 0.6, 1, 2, 4, 7, 12, 20):
        tolerance = 1e-6 if horizon == 20 else 1e-2
        path = solve_bvp(rhs, ends, times / times[-1] * horizon, y, tol=tolerance, max_nodes=5000)
        times, y = path.x, path.y
    return (y[12, 0], y[6:12, 0]) if path.success else (np.nan, np.full(6, np.nan))
