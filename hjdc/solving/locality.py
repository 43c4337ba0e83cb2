"""Whether ψ is to be a sum of local terms, and how far those reach."""

from dataclasses import dataclass
from itertools import zip_longest

import torch
from torch import Tensor

from hjdc.analysis import Graph, Prepared, find_graph, leaks
from hjdc.base.words import counted, first_true, short
from hjdc.model import Circles, Frame
from hjdc.ode import RK4, State, launch, momentum_scale, spread
from hjdc.solving.settings import Settings

_PROBES, _PARTICLES, _STEPS = 6, 4, 48  # sites whose influence is followed, and how

LEAST_LOCAL_DIRECTIONS = 6  # in fewer, a dense network is as good
# Shares of a coordinate's influence that may lie beyond a term: at first, after all widening, and
# if the network is to be local at all.
LEAK, LEAST_LEAK, MOST_LEAK = 2e-3, 1e-4, 0.1
DENSE_LEAK = 5e-3  # beyond the widest term: with more, a dense term is tried
USUAL_TERM = 16  # coordinates, at most, before the held-out error asks for more
MOST_DENSE_TERM = 256  # coordinates: with more, it sees too few points to learn anything


@dataclass(frozen=True)
class Locality:
    """With no `graph`, the network is dense."""

    reason: str
    graph: Graph | None = None
    circles: Circles | None = None
    radius: int = 0
    widest: int = 0
    has_dense_term: bool = False

    def given(self, directions: int, settings: Settings) -> "Locality":
        """Dense after all, if u varies in so few directions that a dense network resolves them."""
        if self.graph is None or settings.network.local:
            return self
        if directions < max(LEAST_LOCAL_DIRECTIONS, 2 * self.graph.size(self.radius)):
            return Locality("that is hardly more than a local term would need")
        return self


DENSE = Locality("as the settings ask")


def find_locality(problem: Prepared, settings: Settings, frame: Frame | None = None) -> Locality:
    """From the flow; or from the Riccati solution, if a `frame` holds that."""
    asked, d = settings.network.local, problem.dim
    if asked is False or (not asked and (against_local(settings) or settings.train.batch)):
        return DENSE
    if not asked and d < LEAST_LOCAL_DIRECTIONS:
        return Locality("the coordinates are few")
    if not asked and problem.is_quadratic and settings.network.quadratic:
        return Locality("H and g are quadratic")
    if (graph := find_graph(problem, bool(asked))) is None:
        return Locality("H and g couple most coordinates")
    probes = torch.linspace(0, len(graph.near) - 1, _PROBES + 2)[1:-1].round().long()
    columns = graph.near[probes, 0].to(problem.device)
    if frame and frame.hessian.coefficients.any():
        responses = _of_riccati(problem, frame, columns)
    elif frame and len(graph.ends) == 1:  # nothing is coupled, however the flow blows up
        responses = _of_costs(problem, columns)
    else:
        responses = _of_flow(problem, columns)
    shares = leaks(graph, probes, responses)
    if frame:  # the Riccati solution knows only the couplings at rest, and neither knows σ(x)
        shares = tuple(
            map(
                max,
                zip_longest(
                    shares, leaks(graph, probes, _of_costs(problem, columns)), fillvalue=0.0
                ),
            )
        )
    most = max(r for r in range(len(shares)) if asked or not r or graph.size(r) <= d / 2 + 1)
    usual = [r for r in range(most + 1) if not r or graph.size(r) <= USUAL_TERM]
    radius = next((r for r in usual if shares[r] < LEAK), max(usual[-1], min(1, most)))
    widest = next((r for r in range(radius, most) if shares[r] < LEAST_LEAK), most)
    needs_over_half = radius == most < len(shares) - 1 and shares[radius] > LEAK
    if not asked and (needs_over_half or shares[widest] > MOST_LEAK):
        return Locality("over this horizon a coordinate's influence reaches most others")
    hubs = f", apart from {counted(len(graph.hubs), 'hub')}" if graph.hubs else ""
    share = short(shares[radius]) if shares[radius] > 1e-7 else "none"
    reason = f"{share} of a coordinate's influence goes beyond distance {radius}{hubs}"
    leaves = shares[widest] > DENSE_LEAK and d <= MOST_DENSE_TERM
    reason = f"as asked; {reason}" if asked else reason
    return Locality(reason, graph, Circles.of(problem.periodic), radius, widest, leaves)


def against_local(settings: Settings) -> str | None:
    """A setting that only a dense network can follow."""
    unsupported = {
        "network.scaling=false (as in recipe=paper)": not settings.network.scaling,
        "train.loss=bregman": settings.train.loss == "bregman",
    }
    return first_true(unsupported)


def _of_flow(problem: Prepared, columns: Tensor) -> Tensor:
    """How x and p at T (2, particles, probes, d) change when each of these coordinates starts
    elsewhere. Each path's change has length 1; that of one that blows up is the same everywhere."""
    x = problem.density.draw(256, seed=0).to(problem.device)
    width = spread(x)
    starts = x[:_PARTICLES, None].repeat(1, 1 + len(columns), 1)
    starts[:, 1 + torch.arange(len(columns)), columns] += 0.3 * width[columns]
    state = launch(problem, starts.flatten(0, 1))
    # Off ∇g, which may rest on a corner of H.
    noise = problem.probe[1][:_PARTICLES].repeat_interleave(1 + len(columns), 0)
    state, span = State(state.x, state.p + 0.05 * noise, state.action), 0 * state.action + problem.T
    end = RK4().advance(problem.hamiltonian, state, 0 * span, span, _STEPS)
    units = (width, momentum_scale(width, problem.probe[1]))
    ends = torch.stack([(v / u).view_as(starts) for v, u in zip(end[:2], units, strict=True)])
    change = ends[:, :, 1:] - ends[:, :, :1]
    change = change / (change.abs().amax((0, 3), True) + 1e-300)
    return change.nan_to_num(1, 1, 1)


def _of_riccati(problem: Prepared, frame: Frame, columns: Tensor) -> Tensor:
    """How ∇ψ (probes, d) changes with each of these coordinates."""
    width = spread(problem.probe[0])
    x = frame.rest.repeat(1 + len(columns), 1)
    t = width.new_tensor([frame.end])
    x[1 + torch.arange(len(columns)), columns] += 0.1 * width[columns]
    slopes = frame.bare(x, t)[1] * width
    return slopes[1:] - slopes[:1]


def _of_costs(problem: Prepared, columns: Tensor) -> Tensor:
    """How ∇g and the rate of the costate (2, points, probes, d) change with each coordinate."""
    (x, p, t), count = problem.probe, 1 + len(columns)
    y = x[:_PARTICLES, None].repeat(1, count, 1)
    y[:, 1 + torch.arange(len(columns)), columns] = x[-_PARTICLES:, columns]
    p, t = (v[:_PARTICLES].repeat_interleave(count, 0) for v in (p, t))
    rate = problem.with_noise_in_H.derivatives(y.flatten(0, 1), p, t)[1]
    slopes = torch.stack([problem.initial(y.flatten(0, 1))[1], problem.T * rate]).view(2, *y.shape)
    return ((slopes[:, :, 1:] - slopes[:, :, :1]) * spread(x)).nan_to_num(0, 0, 0)
