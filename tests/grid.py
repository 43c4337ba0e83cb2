"""Random problems in 1D and 2D, and a plain grid scheme that shares no code with hjdc."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import hjdc


@dataclass
class Case:
    """H and g are formulas in x/L and L·p, and the same in NumPy with coordinates first."""

    dim: int
    T: float
    L: float
    H: str
    g: str
    speed: float  # a bound on |∂H/∂p|, in units of L
    reach: float  # no path of use starts further out

    def problem(self, where="region"):
        H, g = (
            text.replace("X", f"(x/{self.L})").replace("P", f"(p*{self.L})")
            for text in (self.H, self.g)
        )
        box = hjdc.Uniform(low=-self.L, high=self.L, dim=self.dim)
        return hjdc.Problem(H, g, T=self.T, **{where: box})

    def evaluate(self, text, X, P=None):
        names = {"X": X, "P": P, "sum": lambda v: v.sum(0), "min": np.minimum, "max": np.maximum}
        names |= {"norm": lambda v: np.sqrt((v * v).sum(0))}
        names |= {name: getattr(np, name) for name in ("abs", "cos", "exp", "sin", "sqrt")}
        return eval(text, names)


def random_case(seed):
    """Wells, kinks, bounded speeds and bad scales. H is convex in p, and least at p = 0."""
    rng = np.random.default_rng(seed)
    dim = 1 + seed % 2

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def distance(low, high):
        way = rng.normal(size=dim)
        centre = number(low, high) * way / np.linalg.norm(way)
        return "(" + " + ".join(f"(X[{i}] - {c:.2f})**2" for i, c in enumerate(centre)) + ")"

    H, speed = [
        ("0.5*sum(P**2)", 4.0),
        (f"0.5*sum(P**2) + {number(0.2, 1)}*exp(-2*{distance(0, 1.5)})", 4.0),
        (f"(1 + 0.3*sin({number(1, 2)}*X[0]))*norm(P)", 1.3),
        ("2*sqrt(1 + sum(P**2))", 2.0),
        (f"0.5*sum(P**2) - {number(0.2, 0.6)}*sum(cos(2*X))", 4.0),
    ][rng.integers(5)]
    g = [
        f"min(0.3*sum(X**2), {number(0.5, 2)}*{distance(1.5, 3)} - {number(1, 2.5)})",
        f"0.2*sum(X**2) - {number(1.5, 3)}*exp(-{number(1, 3)}*{distance(1.5, 2.5)})",
        f"sqrt({distance(0, 0.6)} + 1e-30) - 0.5",
        f"{number(0.3, 0.8)}*sum(cos({number(1, 2.5)}*X + {number(0, 3)}))",
        f"{number(-1, 1)}*abs(X[0] - {number(-0.5, 0.5)}) + 0.2*sum(X**2)",
    ][rng.integers(5)]
    return Case(dim, number(0.5, 1.6), float(rng.choice([1, 1, 0.01, 100])), H, g, speed, 4.0)


def grid_solution(case, times):
    """For each time, u and ∇u as a function of points (n, d). Godunov's scheme with ENO2."""
    axis = np.linspace(-case.reach, case.reach, 2001 if case.dim == 1 else 201)
    X, h = np.stack(np.meshgrid(*[axis] * case.dim, indexing="ij")), axis[1] - axis[0]

    def upwind(u, i):
        slope = np.diff(
            np.pad(np.moveaxis(u, i, 0), [(2, 2)] + [(0, 0)] * (u.ndim - 1), "edge"), axis=0
        )
        bend = np.diff(slope, axis=0)
        least = np.where(abs(bend[:-1]) < abs(bend[1:]), bend[:-1], bend[1:])
        left, right = slope[1:-2] + least[:-1] / 2, slope[2:-1] - least[1:] / 2
        return np.moveaxis(np.maximum(np.maximum(left, -right), 0), 0, i) / h

    def rate(u):
        return -case.evaluate(case.H, X, np.stack([upwind(u, i) for i in range(case.dim)]))

    def reader(u):
        fields = np.stack([u, *np.reshape(np.gradient(u, h * case.L), (-1, *u.shape))], -1)
        return RegularGridInterpolator([axis * case.L] * case.dim, fields)

    u, now, results = case.evaluate(case.g, X), 0.0, []
    for t in times:
        steps = int(np.ceil((t - now) * 1.3 * case.speed * case.dim / h))
        for _ in range(steps):
            ahead = u + (t - now) / steps * rate(u)
            u = (u + ahead + (t - now) / steps * rate(ahead)) / 2
        now = t
        results.append(reader(u))
    return results


def true_errors(case, solution, until):
    """The gradient error and the value error over the region and [0, until], by the grid."""
    times = (np.arange(8) + 0.5) / 8 * until
    x = np.random.default_rng(0).uniform(-case.L, case.L, (len(times), 500, case.dim))
    true = np.concatenate([at(y) for at, y in zip(grid_solution(case, times), x, strict=True)])
    x, t = x.reshape(-1, case.dim), times.repeat(500)
    gap = np.linalg.norm(solution.gradient(x, t) - true[:, 1:], axis=1).mean()
    value_gap = abs(solution.value(x, t) - true[:, 0]).mean()
    return gap / np.linalg.norm(true[:, 1:], axis=1).mean(), value_gap / abs(true[:, 0]).mean()
