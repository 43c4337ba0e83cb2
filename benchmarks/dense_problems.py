"""Problems in which everything is coupled to everything, with answers that owe nothing to hjdc."""

import numpy as np
import torch
from scipy import stats
from scipy.integrate import solve_bvp, solve_ivp

import hjdc


def chain(dim, T=0.6, is_rotated=True):
    Q = torch.tensor(stats.ortho_group.rvs(dim, random_state=0) if is_rotated else np.eye(dim))

    def H(x, p):
        y = x @ Q
        return (p * p / 2 + 1 - y.cos() + (y - y.roll(1, -1)) ** 2 / 4).sum(-1)

    return hjdc.Problem(H, lambda x: (x * x).sum(-1) / 4, hjdc.Gaussian(0, 1, dim=dim), T)


def recurrent(dim=100):
    J = torch.tensor(np.random.default_rng(0).normal(size=(dim, dim))) / dim**0.5
    parts = {"f": lambda x: 1.5 * x.tanh() @ J.T - x, "B": np.eye(dim), "q": "x@x/2", "R": 1}
    return hjdc.ControlProblem(
        **parts, terminal_cost="x@x/2", horizon=0.6, rho0=hjdc.Gaussian(dim=dim)
    )


def swarm(dim=100):
    def q(x):
        a, b = (v[..., None] - v[..., None, :] for v in (x[..., ::2], x[..., 1::2]))
        return 4 / dim * (-(a * a + b * b) / 2).exp().sum((-1, -2))

    parts = {"f": "0*x", "B": np.eye(dim), "q": q, "R": 1, "terminal_cost": "x@x/2"}
    return hjdc.ControlProblem(**parts, horizon=0.6, rho0=hjdc.Gaussian(dim=dim))


def flock(dim=100):
    def f(x):
        y, v = x.chunk(2, -1)
        pull = (v[..., None, :] - v[..., None]) / (1 + (y[..., None, :] - y[..., None]) ** 2)
        return torch.cat([v, pull.mean(-1)], -1)

    parts = {"f": f, "B": np.eye(dim)[:, dim // 2 :], "q": "x@x/2", "R": 1}
    return hjdc.ControlProblem(**parts, horizon=10, region=hjdc.Uniform(-2, 2, dim=dim))


def _rates(problem, x, p):
    """ẋ and ṗ, by autograd."""
    x, p = (torch.tensor(v, requires_grad=True) for v in (x, p))
    H_x, H_p = torch.autograd.grad(problem.hamiltonian(x, p, 0 * x[:, 0].detach()).sum(), (x, p))
    return H_p.numpy(), -H_x.numpy()


def particles(problem, n, times):
    """For each time, fresh particles and their momenta, by SciPy's DOP853."""
    x = problem.density.draw(n, seed=77)
    start = np.stack([x.numpy(), problem.initial(x)[1].numpy()])

    def rate(_, z):
        return np.ravel(_rates(problem, *z.reshape(start.shape)))

    found = solve_ivp(rate, (0, times[-1]), start.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12)
    return found.y.T.reshape(len(times), *start.shape)


def by_collocation(problem, n, times):
    """The same at points of the region, by SciPy's boundary value solver from a flat guess."""
    d, points = problem.dim, problem.density.draw(n * len(times), seed=77).numpy()

    def gradient(x, t):
        def rate(_, z):
            return np.hstack(_rates(problem, z[:d].T, z[d:].T)).T

        def ends(first, last):
            slope = problem.initial(torch.tensor(first[None, :d]))[1][0].numpy()
            return np.concatenate([first[d:] - slope, last[:d] - x])

        s = t * (1 - np.linspace(1, 0, 20) ** 2)
        found = solve_bvp(rate, ends, s, np.outer(np.append(x, 0 * x), np.exp(s - t)), tol=1e-4)
        assert found.success
        return found.y[d:, -1]

    blocks = zip(points.reshape(len(times), n, d), times, strict=True)
    return [(x, np.array([gradient(own, t) for own in x])) for x, t in blocks]
