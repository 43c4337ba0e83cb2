"""Which coordinates H and g couple, and so which belong in one term of a local ψ."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared
from hjdc.base.workers import chunks
from hjdc.ode import momentum_scale, spread

_POINTS = 4  # at which every coordinate is moved: a coupling may vanish on much of the space
# Couplings below these shares of a coordinate's strongest are left out in turn, until few remain.
_THRESHOLDS = (1e-7, 1e-3, 1e-2, 0.1)
_MOST_NEIGHBOURS, _MOST_HUBS = 12, 4
MOST_COLUMNS = 48  # in one term


@dataclass(frozen=True)
class Graph:
    """`hubs` touch most coordinates, and the others are sites.

    Row i of `near` (sites, m) holds site i and then the others by their distance from it, with −1
    for gaps. Those within distance r stand in the first `ends[r]` columns. If it `is_alike`, the
    problem looks the same from every site, in that order.
    """

    hubs: tuple[int, ...]
    near: Tensor
    ends: tuple[int, ...]
    is_alike: bool

    def size(self, radius: int) -> int:
        """Of a term."""
        return self.ends[min(radius, len(self.ends) - 1)] + len(self.hubs)

    def __repr__(self) -> str:
        """Whole, for a plan's fingerprint."""
        return f"Graph({self.hubs}, {self.ends}, {self.is_alike}, {self.near.tolist()})"


def find_graph(problem: Prepared, is_forced: bool = False) -> Graph | None:
    """None if too much is coupled; or if it `is_forced`, that of the strongest couplings."""
    (x, p, t), d = problem.probe, problem.dim
    strength = sum(
        _responses(problem, x[k], p[k], t[k], x[-1 - k], p[-1 - k]).abs().amax(0)
        for k in range(_POINTS)
    )
    assert isinstance(strength, Tensor)
    strength = strength.maximum(strength.T)
    size = strength.amax(1).sqrt() + 1e-150
    strength = (strength / size / size[:, None]).fill_diagonal_(0)
    for threshold in _THRESHOLDS:
        coupled = strength > threshold
        is_hub = coupled.sum(1) > max(d / 2, 3)
        coupled &= ~is_hub & ~is_hub[:, None]
        if is_hub.sum() <= min(_MOST_HUBS, d // 4) and coupled.sum(1).max() <= _MOST_NEIGHBOURS:
            return _graph(problem, coupled, is_hub)
    if not is_forced:
        return None
    coupled = strength >= strength.topk(min(3, d)).values[:, -1:].clamp(min=_THRESHOLDS[0])
    return _graph(problem, coupled & (coupled.cumsum(1) <= 3), torch.zeros_like(is_hub))


def _responses(
    problem: Prepared, x: Tensor, p: Tensor, t: Tensor, other_x: Tensor, other_p: Tensor
) -> Tensor:
    """(5, d, d): how ∂H/∂x, ∂H/∂p and ∇g change when each coordinate of x or p takes another value.

    These are second derivatives by differences so wide that they also span a kink or a switch.
    """
    H = problem.with_noise_in_H
    d = len(x)
    width = spread(problem.probe[0])
    momentum = momentum_scale(width, problem.probe[1])

    def slopes(rows: Tensor) -> Tensor:
        is_moved = rows[:, None] == torch.arange(d, device=x.device)
        y = other_x.where(is_moved, x)
        q = other_p.where(is_moved, p)
        s = t.expand(len(rows))
        by_x = H.derivatives(y, p.expand_as(y), s)
        by_p = H.derivatives(x.expand_as(y), q, s)
        rates = (by_x[1] * width, by_x[2] * momentum, by_p[1] * width, by_p[2] * momentum)
        return torch.stack([*(problem.T * v for v in rates), problem.initial(y)[1] * width])

    every = torch.arange(d, device=x.device)
    still = slopes(every[:1] - 1)
    change = torch.cat([slopes(every[part]) - still for part in chunks(d, d, 2**18)], 1)
    return change.where(change.abs() > 1e-10 * still.abs(), 0).nan_to_num(0, 0, 0).cpu()


def _graph(problem: Prepared, coupled: Tensor, is_hub: Tensor) -> Graph:
    d, sites = problem.dim, (~is_hub).nonzero()[:, 0]
    kinds = _kinds(problem, sites)
    neighbours: list[list[int]] = [[] for _ in range(d)]
    pairs = zip(coupled.nonzero().tolist(), kinds[coupled].tolist(), strict=True)
    for (i, j), _ in sorted(pairs, key=lambda pair: (pair[1], (pair[0][1] - pair[0][0]) % d)):
        neighbours[i].append(j)
    rings = [[[i] for i in sites.tolist()]]
    seen = [{i} for i in sites.tolist()]
    ends = [1]
    while True:
        ring = []
        for last, own in zip(rings[-1], seen, strict=True):
            ring.append(list(dict.fromkeys(j for i in last for j in neighbours[i] if j not in own)))
            own.update(ring[-1])
        if not (size := max(map(len, ring))) or ends[-1] + size > MOST_COLUMNS:
            break
        rings.append(ring)
        ends.append(ends[-1] + size)
    sizes = [b - a for a, b in pairwise([0, *ends])]
    blocks = ([row + [-1] * (n - len(row)) for row in r] for r, n in zip(rings, sizes, strict=True))
    near = torch.cat([torch.tensor(block) for block in blocks], 1)
    hubs = is_hub.nonzero()[:, 0]
    seen_from = torch.cat([near[:, : ends[min(3, len(ends) - 1)]], hubs.expand(len(sites), -1)], 1)
    pattern = kinds[seen_from[:, :, None], seen_from[:, None]]
    is_alike = bool(
        ((seen_from >= 0) == (seen_from[0] >= 0)).all() and (pattern == pattern[0]).all()
    )
    return Graph(
        tuple(hubs.tolist()), near, tuple(ends), is_alike and _spread_alike(problem, sites)
    )


def _kinds(problem: Prepared, sites: Tensor) -> Tensor:
    """(d, d) numbers that agree where two pairs respond alike, at points on the diagonal."""
    x, p, t = (v[:, sites[0]] if v.ndim > 1 else v for v in problem.probe)
    units = spread(problem.probe[0]).cpu()
    total = torch.zeros(())
    for k in range(2):
        even = (v.expand(problem.dim) for v in (x[k], p[k], x[-1 - k], p[-1 - k]))
        a, b, c, e = even
        responses = _responses(problem, a, b, t[k], c, e)
        # Without the sampled units, which differ a little from coordinate to coordinate.
        responses = responses * torch.stack([1 / units, units] * 2 + [1 / units])[:, None]
        size = responses.abs().amax((1, 2), keepdim=True) + 1e-300
        total = total + (responses / size * torch.arange(2 + k, 7 + k).sqrt()[:, None, None]).sum(0)
    return (1e6 * total + 0.371).floor().long()


def _spread_alike(problem: Prepared, sites: Tensor) -> bool:
    x = problem.density.draw(512, seed=0)[:, sites]
    is_near = (x.mean(0) - x.mean()).abs().max() < 0.5 * x.std()
    periods = {problem.periodic.get(i) for i in sites.tolist()}
    return bool(is_near and x.std(0).max() < 2 * x.std(0).min()) and len(periods) == 1


def leaks(graph: Graph, probes: Tensor, responses: Tensor) -> tuple[float, ...]:
    """By radius, the share of some sites' influence (..., probes, d) that lies further away."""
    power = responses.square().reshape(-1, *responses.shape[-2:]).sum(0).cpu()
    power[:, list(graph.hubs)] = 0
    near = graph.near[probes]
    within = (power.gather(1, near.clamp(min=0)) * (near >= 0)).sum(0).cumsum(0)
    shares = 1 - within[[end - 1 for end in graph.ends]] / (power.sum() + 1e-300)
    return tuple(shares.clamp(min=0).sqrt().nan_to_num(1).tolist()) if power.any() else (0.0,)
