"""Kinks of g and corners of H, where characteristics cross at once or leave a gap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjdc.functions import steepest_change
from hjdc.ode import length, spread
from hjdc.problem import Problem

Gradient = Callable[[Tensor], Tensor]
_STARTS, _STEPS, _ROOT_STEPS, _PIECES = 96, 70, 10, 8
_TINY, _JUMP = 1e-5, 1e-2  # over so many widths, only a kink changes a gradient by this share
_RIM = 0.1  # of the points' extent: a kink further outside is none of their concern


class Corners(NamedTuple):
    crosses_at_once: bool = False  # along a whole surface on which g has a kink
    focuses: bool = False  # at a kink of g on any set
    opens_fan: bool = False  # likewise
    in_H: bool = False

    @property
    def cause(self) -> str | None:
        if self.opens_fan:
            return "g has a kink that opens a gap which no characteristic enters"
        if self.focuses:
            return "g has a kink at which characteristics cross at once"
        return "H has a corner in p, at which characteristics part or cross" if self.in_H else None


def find_corners(problem: Problem, x: Tensor, p: Tensor) -> Corners:
    """Among initial positions x and momenta p, each (n, d)."""
    H = problem.hamiltonian

    def slope(y: Tensor) -> Tensor:
        return problem.initial(y)[1]

    def parting(place: Tensor, p_a: Tensor, p_b: Tensor, direction: Tensor) -> Tensor:
        """1 where the two sides of a kink move apart, and −1 where they meet."""
        jump = p_b - p_a
        t = torch.zeros_like(place[:, 0])
        v_a, v_b = (H.derivatives(place, q, t)[2] for q in (p_a, p_b))
        # The jump in ∇g is normal to the kink; the bend's sign turns it to point from a to b.
        rate = ((v_b - v_a) * jump).sum(-1) * (jump * direction).sum(-1).sign()
        return rate.sign() * (rate.abs() > 1e-6 * length(v_a) * length(jump))

    # Over a long segment a smooth change can cancel a jump, so some are also cut into pieces.
    shares = torch.linspace(0, 1, _PIECES + 1).to(x)[:, None, None]
    marks = x[:-1][:_STARTS].lerp(x[1:][:_STARTS], shares)
    a = torch.cat([x[:-1], *marks[:-1]])
    b = torch.cat([x[1:], *marks[1:]])
    direction = b - a
    place, p_a, p_b = steepest_change(slope, a, b)
    size = (slope(a) * direction).sum(-1).abs().mean()
    is_real = ((p_b - p_a) * direction).sum(-1).abs() > 1e-3 * size
    on_surfaces = parting(place, p_a, p_b, direction)[is_real]
    anywhere = torch.cat([on_surfaces, parting(*_tips(problem.g, slope, x))])

    def at(q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = torch.arange(len(q), device=q.device) % _STARTS % len(x)
        return x[rows], q, torch.full_like(q[:, 0], problem.T / 2)

    in_H = _tips(lambda q: H(*at(q)), lambda q: H.derivatives(*at(q))[2], p)[0]
    flags = ((on_surfaces < 0).any(), (anywhere < 0).any(), (anywhere > 0).any())
    return Corners(*map(bool, (*flags, len(in_H))))


def _tips(
    function: Gradient, gradient: Gradient, points: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Jumps of a gradient on sets of any dimension: places, both sides' gradients, and directions.

    A segment misses the tip of a cone. But a second difference of the function grows towards it,
    whatever is quadratic around it, so each start climbs that on an ever finer scale.
    """
    low, high = points.amin(0), points.amax(0)
    bounds = low - 2 * _RIM * (high - low), high + 2 * _RIM * (high - low)
    generator = torch.Generator().manual_seed(0)
    width = spread(points)
    y = points[torch.arange(_STARTS) % len(points)]
    size = length((gradient(y) - gradient(y).nanmean(0)) * width).nanmean()
    sign = 1 - 2 * (torch.arange(_STARTS).to(y)[:, None] % 2)  # half seek tips that point up
    reach = len(width) ** 0.5
    step = torch.full_like(y[:, :1], reach / 2)
    last = torch.zeros_like(y)
    # In many dimensions a smooth part can lead every climb astray, so some start where a root ends.
    if (ends := _root_zeros(function, y, width, bounds)) is not None:
        is_moved = (torch.arange(_STARTS).to(y) % 4 < 2)[:, None] & ends.isfinite()
        y = ends.where(is_moved, y)
        step = step.where(~is_moved[:, :1], 1e-2)
    for _ in range(_STEPS):
        noise = torch.randn(y.shape, generator=generator, dtype=y.dtype).to(y)
        aside = 4 * step * noise / length(noise)[:, None] * width
        here, ahead, behind = gradient(torch.cat([y, y + aside, y - aside]).clamp(*bounds)).chunk(3)
        heading = (sign * (ahead + behind - 2 * here) * width).nan_to_num(0, 0, 0)
        heading = heading / (length(heading)[:, None] + 1e-300)
        turned = (heading * last).sum(-1, keepdim=True) <= 0
        step = (step * torch.where(turned, 0.5, 1.2)).clamp(_TINY / 16, reach)
        y = (y + step * heading * width).clamp(*bounds)
        last = heading
    across = _TINY * last * width
    before = gradient(y - across)
    after = gradient(y + across)
    # A steep but smooth gradient changes ten times as much over ten times the distance.
    jump = after - before
    wider = gradient(y + 10 * across) - gradient(y - 10 * across)
    is_tip = length(jump * width) > (0.5 * length(wider * width)).clamp(min=_JUMP * size + 1e-300)
    is_tip &= (((y - (low + high) / 2).abs()) <= (0.5 + _RIM) * (high - low)).all(-1)
    return y[is_tip], before[is_tip], after[is_tip], across[is_tip]


class _Roots(TorchFunctionMode):
    """Keeps the results of the norms and square roots that a function takes."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        is_root = name.endswith(("norm", "sqrt", "hypot", "dist"))
        is_root |= "pow" in name and isinstance(args[-1], float) and 0 < args[-1] < 1
        if is_root and isinstance(result, Tensor) and result.requires_grad:
            self.results.append(result)
        return result


def _root_zeros(
    function: Gradient, y: Tensor, width: Tensor, bounds: tuple[Tensor, Tensor]
) -> Tensor | None:
    """Newton's steps from each point towards a zero of one of the function's roots, if any."""
    rows = torch.arange(len(y), device=y.device)
    for _ in range(_ROOT_STEPS):
        with torch.enable_grad():
            leaf = y.clone().requires_grad_()
            with _Roots() as roots:
                function(leaf)
            own = [r.reshape(len(y), -1) for r in roots.results if r.shape[:1] == y.shape[:1]]
            if not own:
                return None
            values = torch.cat(own, 1)
            value = values[rows, rows // 4 % values.shape[1]]
            slope = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0] * width
        # A little short of the zero, where a root has no gradient.
        newton = (0.9 * value.detach() / slope.square().sum(-1))[:, None] * slope * width
        y = (y - newton.nan_to_num(0, 0, 0)).clamp(*bounds)
    return y
