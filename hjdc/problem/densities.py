"""Densities. Most map a unit cube onto themselves, so random and Sobol points serve alike."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from hjdc.base.errors import InputError
from hjdc.base.modes import own_modes
from hjdc.reading.formula import constant, count, number


class Density:
    """A density on R^dim. It draws float64 points on the CPU, the same for every device."""

    dim: int
    held_out = 2**62  # how many different points it has for scoring
    extra_coordinates = 0  # of the cube, beyond dim, for discrete choices

    def from_cube(self, u: Tensor) -> Tensor:
        """(n, dim + extra_coordinates) uniform numbers -> (n, dim) points."""
        raise NotImplementedError

    def log_prob(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def widened(self, x: Tensor, factor: float) -> Tensor:
        """Its points x (n, dim), spread so many times as far. Those of a surface stay on it."""
        return x.mean(0) + factor * (x - x.mean(0))

    def central(self, middle: Tensor) -> Tensor:
        """A point (dim,) through which figures cut: the `middle` of its points, if that is one."""
        return middle

    @property
    def has_density(self) -> bool:
        """Whether `log_prob` works. Samples have none."""
        try:
            self.log_prob(self.draw(2, seed=0))
        except NotImplementedError:
            return False
        return True

    @property
    def is_bounded(self) -> bool:
        """Whether the density is 0 somewhere near its points."""
        x = self.draw(256, seed=0)
        return not self.log_prob(2 * x - x.mean(0)).isfinite().all()

    def spec(self) -> dict[str, Any] | None:
        """Plain data that rebuilds this density, or None if it is code."""
        return None

    @own_modes()
    def draw(self, n: int, seed: int, sobol: bool = False, held_out: bool = False) -> Tensor:
        """n points. `held_out` asks for points that training cannot have seen."""
        size = self.dim + self.extra_coordinates
        if sobol:
            engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
            u = engine.draw(n, dtype=torch.float64)
        else:
            generator = torch.Generator().manual_seed(seed)
            u = torch.rand(n, size, generator=generator, dtype=torch.float64)
        return self.from_cube(u.clamp(1e-10, 1 - 1e-10))


def _vectors(dim: int | None, **named: Any) -> list[Tensor]:
    """Numbers or vectors, each as a vector of the common dimension."""
    values = {name: constant(value, name) for name, value in named.items()}
    lengths = [len(value) for value in values.values() if value.ndim]
    if dim is None and not lengths:
        raise InputError(f"dim: give it, or give {' or '.join(named)} as a vector.")
    size = lengths[0] if dim is None else count(dim, "dim")
    for name, value in values.items():
        if value.shape not in ((), (size,)) or not size:
            raise InputError(
                f"{name}: needs one number or dim={size} of them, but has shape "
                f"{tuple(value.shape)}."
            )
    return [value.expand(size).clone() for value in values.values()]


class Gaussian(Density):
    """A normal density, with `std` (a number or a vector) or a full covariance `cov`."""

    def __init__(
        self, mean: Any = 0.0, std: Any = None, dim: int | None = None, cov: Any = None
    ) -> None:
        if cov is None:
            self.mean, spread = _vectors(dim, mean=mean, std=1.0 if std is None else std)
            if (spread <= 0).any():
                raise InputError(f"std: must be positive, but got {std}.")
            self._factor = spread  # or with a covariance, its Cholesky factor
        elif std is not None:
            raise InputError("std: give either std or cov, not both.")
        else:
            cov = torch.atleast_2d(constant(cov, "cov"))
            (self.mean,) = _vectors(dim or len(cov), mean=mean)
            d = len(self.mean)
            is_symmetric = cov.shape == (d, d) and torch.allclose(cov, cov.T, atol=0)
            if not is_symmetric or torch.linalg.cholesky_ex(cov).info:
                raise InputError(f"cov: needs a symmetric positive definite {d}x{d} matrix.")
            self._factor = torch.linalg.cholesky(cov)
        self.dim = len(self.mean)

    def from_cube(self, u: Tensor) -> Tensor:
        z, factor = torch.special.ndtri(u), self._factor
        return self.mean + (z @ factor.T if factor.ndim > 1 else z * factor)

    def log_prob(self, x: Tensor) -> Tensor:
        if self._factor.ndim == 1:
            return Normal(self.mean, self._factor).log_prob(x).sum(-1)
        return MultivariateNormal(self.mean, scale_tril=self._factor).log_prob(x)

    def spec(self) -> dict[str, Any]:
        if self._factor.ndim == 1:
            return {"kind": "gaussian", "mean": self.mean, "std": self._factor}
        return {"kind": "gaussian", "mean": self.mean, "cov": self._factor @ self._factor.T}


class Uniform(Density):
    """Uniform on the box from `low` to `high` (numbers or vectors)."""

    def __init__(self, low: Any = -1.0, high: Any = 1.0, dim: int | None = None) -> None:
        self.low, self.high = _vectors(dim, low=low, high=high)
        if (self.low >= self.high).any():
            raise InputError(f"low: must be below high, but got low={low} and high={high}.")
        self.dim = len(self.low)

    def from_cube(self, u: Tensor) -> Tensor:
        return self.low + u[:, : self.dim] * (self.high - self.low)

    def log_prob(self, x: Tensor) -> Tensor:
        inside = ((self.low <= x) & (x <= self.high)).all(-1)
        return torch.where(inside, -(self.high - self.low).log().sum(), -math.inf)

    def spec(self) -> dict[str, Any]:
        return {"kind": "uniform", "low": self.low, "high": self.high}


class Step(Uniform):
    """On a box, with `lower_mass` on the half where the sum of x − centre is negative."""

    extra_coordinates = 1

    def __init__(
        self, low: Any = -1.0, high: Any = 1.0, lower_mass: Any = 0.5, dim: int | None = None
    ) -> None:
        super().__init__(low, high, dim)
        self.lower_mass = constant(lower_mass, "lower_mass")
        if self.lower_mass.ndim or not 0 <= self.lower_mass <= 1:
            raise InputError(f"lower_mass: needs a number from 0 to 1, but got {lower_mass}.")

    def _is_lower(self, x: Tensor) -> Tensor:
        return (2 * x - self.low - self.high).sum(-1) < 0

    def from_cube(self, u: Tensor) -> Tensor:
        x = super().from_cube(u)
        stays = self._is_lower(x) == (u[:, -1] < self.lower_mass)
        return torch.where(stays[:, None], x, self.low + self.high - x)

    def log_prob(self, x: Tensor) -> Tensor:
        mass = torch.where(self._is_lower(x), self.lower_mass, 1 - self.lower_mass)
        return super().log_prob(x) + (2 * mass).log()

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"kind": "step", "lower_mass": self.lower_mass}


class Sphere(Density):
    """Uniform on the surface |x − centre| = radius in R^dim. Unit quaternions have dim=4."""

    def __init__(self, dim: int | None = None, radius: Any = 1.0, centre: Any = 0.0) -> None:
        (self.centre,) = _vectors(dim, centre=centre)
        self.dim, self.radius = len(self.centre), number(radius, "radius")
        if self.dim < 2:
            raise InputError("dim: a sphere needs at least 2 coordinates. A quaternion has dim=4.")
        if self.radius <= 0:
            raise InputError(f"radius: must be positive, but got {radius}.")

    def from_cube(self, u: Tensor) -> Tensor:
        z = torch.special.ndtri(u)
        return self.centre + self.radius * z / z.norm(dim=-1, keepdim=True)

    def widened(self, x: Tensor, factor: float) -> Tensor:
        return x

    def central(self, middle: Tensor) -> Tensor:
        return self.centre + self.radius * (torch.arange(self.dim) == 0)

    def spec(self) -> dict[str, Any]:
        return {"kind": "sphere", "radius": self.radius, "centre": self.centre}


class Mixture(Density):
    """A weighted sum of densities; the weights are normalised, and equal by default."""

    def __init__(self, components: Sequence[Density], weights: Any = None) -> None:
        if len({component.dim for component in components}) != 1:
            raise InputError("components: needs at least one density, all of the same dimension.")
        self.components, self.dim = list(components), components[0].dim
        (shares,) = _vectors(len(components), weights=1.0 if weights is None else weights)
        if (shares < 0).any() or shares.sum() <= 0:
            raise InputError(f"weights: must not be negative or all zero, but got {weights}.")
        self.weights = shares / shares.sum()
        self.extra_coordinates = 1 + max(c.extra_coordinates for c in components)

    def from_cube(self, u: Tensor) -> Tensor:
        choice = torch.bucketize(u[:, -1].contiguous(), self.weights.cumsum(0)[:-1])
        x = u.new_empty(len(u), self.dim)
        for k, part in enumerate(self.components):
            x[choice == k] = part.from_cube(u[choice == k, : part.dim + part.extra_coordinates])
        return x

    def log_prob(self, x: Tensor) -> Tensor:
        parts = torch.stack([component.log_prob(x) for component in self.components], -1)
        return (parts + self.weights.log()).logsumexp(-1)

    def spec(self) -> dict[str, Any] | None:
        parts = [component.spec() for component in self.components]
        spec = {"kind": "mixture", "components": parts, "weights": self.weights}
        return spec if all(parts) else None


class Product(Density):
    """Independent blocks of coordinates, in order."""

    def __init__(self, factors: Sequence[Density]) -> None:
        if not factors:
            raise InputError("factors: needs at least one density.")
        self.factors = list(factors)
        self.dim = sum(factor.dim for factor in factors)
        self.extra_coordinates = sum(factor.extra_coordinates for factor in factors)

    def from_cube(self, u: Tensor) -> Tensor:
        blocks = u.split([f.dim + f.extra_coordinates for f in self.factors], -1)
        return torch.cat([f.from_cube(b) for f, b in zip(self.factors, blocks, strict=True)], -1)

    def log_prob(self, x: Tensor) -> Tensor:
        blocks = zip(self.factors, x.split([f.dim for f in self.factors], -1), strict=True)
        return torch.stack([factor.log_prob(block) for factor, block in blocks]).sum(0)

    def widened(self, x: Tensor, factor: float) -> Tensor:
        blocks = zip(self.factors, x.split([f.dim for f in self.factors], -1), strict=True)
        return torch.cat([own.widened(block, factor) for own, block in blocks], -1)

    def central(self, middle: Tensor) -> Tensor:
        blocks = zip(self.factors, middle.split([f.dim for f in self.factors]), strict=True)
        return torch.cat([own.central(block) for own, block in blocks])

    def spec(self) -> dict[str, Any] | None:
        parts = [(factor.spec(), factor.dim) for factor in self.factors]
        factors = [spec | {"dim": dim} for spec, dim in parts if spec]
        return {"kind": "product", "factors": factors} if len(factors) == len(parts) else None


class Samples(Density):
    """Given points. A fixed fifth of them is kept for scoring and never trained on."""

    def __init__(self, points: Any) -> None:
        self.points = constant(points, "samples")
        if self.points.ndim != 2 or len(self.points) < 10 or not self.points.shape[1]:
            raise InputError(
                f"samples: needs an array (n, dim) with n >= 10, but got shape "
                f"{tuple(self.points.shape)}."
            )
        n, self.dim = self.points.shape
        order = torch.randperm(n, generator=torch.Generator().manual_seed(0))
        self._held_out, self._training = order[: n // 5], order[n // 5 :]
        self.available, self.held_out = len(self._training), len(self._held_out)

    @own_modes()
    def draw(self, n: int, seed: int, sobol: bool = False, held_out: bool = False) -> Tensor:
        pool = self._held_out if held_out else self._training
        order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(seed))
        return self.points[pool[order[torch.arange(n) % len(pool)]]]

    def spec(self) -> dict[str, Any]:
        return {"kind": "samples", "points": self.points}


class TorchDensity(Density):
    """Any `torch.distributions` object whose samples are vectors (or numbers, in 1D)."""

    def __init__(self, distribution: torch.distributions.Distribution) -> None:
        shape = distribution.batch_shape + distribution.event_shape
        if len(shape) > 1:
            raise InputError(f"rho0: a sample must be a vector, but has shape {tuple(shape)}.")
        self.distribution, self.dim = distribution, shape.numel()
        with torch.random.fork_rng([]):
            self._sample = distribution.sample()
        self._device = self._sample.device

    @own_modes()
    def draw(self, n: int, seed: int, sobol: bool = False, held_out: bool = False) -> Tensor:
        # Distributions know only the global generators. To fork another GPU's would open that GPU.
        gpus = [self._device.index] if self._device.type == "cuda" else []
        with torch.random.fork_rng(gpus):
            torch.default_generator.manual_seed(seed)
            for index in gpus:
                torch.cuda.default_generators[index].manual_seed(seed)
            return self.distribution.sample((n,)).reshape(n, self.dim).cpu().double()

    def log_prob(self, x: Tensor) -> Tensor:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = x.to(self._sample).reshape(len(x), *shape)
        # A distribution may raise outside its support, so it is asked only inside.
        support: Any = self.distribution.support
        is_inside = support.check(values).reshape(len(x), -1).all(1)
        values = values.where(is_inside.view(-1, *[1] * len(shape)), self._sample)
        logs = self.distribution.log_prob(values).reshape(len(x), -1).sum(1)
        return logs.where(is_inside, -math.inf).to(x)


def as_density(source: Any) -> Density:
    if isinstance(source, Density):
        return source
    if isinstance(source, torch.distributions.Distribution):
        return TorchDensity(source)
    return Samples(source)
