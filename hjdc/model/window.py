"""ψ on one time window."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hjdc.model.circles import Circles
from hjdc.model.networks.dense import Network
from hjdc.model.piecewise import Piecewise
from hjdc.model.support import Support


@dataclass
class Frame:
    """Coordinates that follow the cloud, and the part of ψ that needs no network. In float64.

    With y = x − mean(t), that part is level(t) + momentum(t)·y + ½yᵀhessian(t)y, and the cloud's
    own coordinates are z = y·whiten(t). Here x is a point as `circles` lift it. With an `onset`,
    the network sees log(t + onset) in place of t; and if the frame is `stationary`, no time at all.
    """

    start: float
    end: float
    mean: Piecewise
    whiten: Piecewise
    level: Piecewise
    momentum: Piecewise
    hessian: Piecewise
    circles: Circles = field(default_factory=Circles)
    onset: float | None = None
    stationary: bool = False

    @property
    def rest(self) -> Tensor:
        """The mean at the end, as a point (d,) that is not lifted."""
        return self.circles.lower(self.mean(self.mean.knots[-1:]))[0]

    def whitened(self, x: Tensor, t: Tensor) -> Tensor:
        return self.whiten.apply(x - self.mean(t), t)

    def quadratic(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        y, momentum = x - self.mean(t), self.momentum(t)
        bent = self.hessian.apply(y, t)
        return self.level(t) + ((momentum + bent / 2) * y).sum(-1), momentum + bent

    def bare(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ψ and ∇ψ with no network, at points that are not lifted."""
        value, gradient = self.quadratic(lifted := self.circles.lift(x), t)
        return value, self.circles.pull_back(x, lifted, gradient)

    def phase(self, t: Tensor) -> Tensor:
        """Time within the window, from −1 to 1."""
        if self.stationary:
            return 0 * t.clamp(max=self.end)
        if self.onset is not None:
            return 2 * (1 + t / self.onset).log() / math.log1p(self.end / self.onset) - 1
        return (2 * t - self.start - self.end) / (self.end - self.start)


def _times(rows: Tensor, factor: Tensor) -> Tensor:
    return rows @ factor if factor.ndim == 2 else rows * factor


@dataclass
class Window:
    """ψ = the frame's quadratic + scale·network(z·stretch, phase).

    `stretch` is a matrix, or for a local network one number (1,). Without one the network takes x
    and t as they are, as in the paper. Throughout, x is (n, d) and t is (n,) or (1,). `inputs` and
    `on_lifted` take x as the frame does.
    """

    frame: Frame
    network: Network
    scale: float
    stretch: Tensor | None
    support: Support | None = None

    def inputs(self, x: Tensor, t: Tensor) -> Tensor:
        if self.stretch is not None:
            x, t = _times(self.frame.whitened(x, t), self.stretch), self.frame.phase(t)
        inputs = torch.cat([x, t[:, None].expand(x.shape[0], 1)], 1)
        return inputs.to(self.network.weights["first"].dtype)

    def to_momentum(self, slope: Tensor, t: Tensor) -> Tensor:
        """What the network's slope (n, d) in its spatial inputs adds to ∇ψ."""
        if self.stretch is not None:
            slope = self.frame.whiten.apply(_times(slope, self.stretch.t()), t, transposed=True)
        return self.scale * slope

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ψ and ∇ψ."""
        lifted = self.frame.circles.lift(x)
        value, gradient = self.on_lifted(lifted, t)
        return value, self.frame.circles.pull_back(x, lifted, gradient)

    def on_lifted(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.frame.quadratic(x, t)
        if not torch.compiler.is_exporting() and self.network.is_silent():
            return value, gradient
        run = self.network(self.inputs(x, t)[None])
        slope = run.gradient[0, :, :-1].double()
        return value + self.scale * run.value[0].double(), gradient + self.to_momentum(slope, t)

    def negated(self) -> "Window":
        parts = {name: getattr(self.frame, name) for name in ("level", "momentum", "hessian")}
        flipped = {name: replace(p, coefficients=-p.coefficients) for name, p in parts.items()}
        return replace(self, frame=replace(self.frame, **flipped), scale=-self.scale)

    def extrapolates(self, x: Tensor, t: Tensor) -> Tensor:
        assert self.support is not None
        z = self.frame.whitened(self.frame.circles.lift(x), t)
        return self.support.excludes(z, self.frame.phase(t))
