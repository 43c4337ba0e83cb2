"""The LQR warm start: the first policy, and what a few rollouts under it show."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.functions import differentiate
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.lqr.regulator import SETTLING, Regulator, regulator
from hjdc.methods.policy_iteration.lqr.rests import Rests, other_rests
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop
from hjdc.methods.policy_iteration.softening import softened
from hjdc.model import Circles, Frame, Piecewise
from hjdc.ode import State, spread

_PILOTS, _PILOT_TIMES = 32, 17


@dataclass(frozen=True)
class LqrStart:
    problem: Prepared  # with a region, and a time to look at if the horizon is infinite
    frame: Frame  # its quadratic is the first policy
    rests: bool  # at the frame's mean, where that quadratic is right
    turnpike: float | None  # or else the time to go from which paths dwell there, if they do
    rate: float  # of the closed loop's fastest mode
    earliest: float  # the least time to go with which paths start in the region
    steps: int  # of a usual rollout
    may_have_kinks: bool
    other_rests: Rests | None  # of an infinite horizon, if it has any
    cost: float = 0.0  # of a usual rollout, unless the problem is quadratic


def lqr_start(problem: Prepared) -> LqrStart:
    """The cheaper of two rivals, since a nominal path can stall at a ridge of the cost."""
    start = _from_regulator(problem)
    if start.rests or problem.infinite_horizon or not start.may_have_kinks:
        return start
    rival = _from_regulator(problem, follows_a_path=False)
    return start if start.cost < rival.cost - tuning.UPSET * abs(start.cost) else rival


def _from_regulator(problem: Prepared, follows_a_path: bool = True) -> LqrStart:
    problem = softened(problem)
    start = regulator(problem, follows_a_path)
    problem = problem.on_its_density().looked_at_for(float(start.knots[-1]))
    rests = None
    if problem.infinite_horizon and (found := other_rests(problem, start.centre, seed=0)):
        rests = found.with_idleness()
        # Along a curve of rests the Riccati solution has a mode that is slow, and of no concern.
        if found.rate * problem.T > SETTLING:
            problem = problem.looked_at_for(SETTLING / found.rate)
    frame, earliest, steps, cost = riccati_frame(problem, start), 0.0, 0, 0.0
    if not problem.is_quadratic:
        earliest, steps, cost = _pilot(ClosedLoop(problem, frame.bare, frame), frame)
    has_kinks = bool(problem.periodic or rests) or not has_convex_costs(problem)
    of_regulator = (start.rests, start.turnpike, start.rate)
    return LqrStart(problem, frame, *of_regulator, earliest, steps, has_kinks, rests, cost)


def _pilot(loop: ClosedLoop, frame: Frame) -> tuple[float, int, float]:
    """Widen the frame to the first policy's paths. Returns `earliest`, `steps` and `cost`."""
    problem = loop.problem
    x = problem.density.draw(_PILOTS, seed=0).to(problem.device)
    times = torch.linspace(problem.T, 0, 1 if problem.infinite_horizon else _PILOT_TIMES).to(x)
    t = times.repeat_interleave(len(x))
    paths = loop.rollout(x.repeat(len(times), 1), t, 3e-2, tuning.MOST_ROLLOUT_STEPS // 2)
    costs = paths.cost.abs().view(-1, len(x)).median(1).values
    promised = frame.bare(paths.start.x, t)[0].abs().view(-1, len(x)).median(1).values
    is_expensive = costs > tuning.MOST_EXPENSIVE_START * costs[0]
    is_expensive |= (costs > tuning.EXPENSIVE_START * costs[0]) & (costs > 2 * promised)
    earliest = float(times[int(is_expensive.long().argmax()) - 1]) if is_expensive.any() else 0.0
    seen = paths.take((paths.finished & (t >= earliest)).nonzero()[:, 0])
    if len(t := loop.to_go(seen.t[seen.owner], seen.nodes.elapsed)):
        offsets = frame.circles.lift(seen.nodes.x) - frame.mean(t)
        _whiten(frame, problem, offsets.abs().quantile(0.8, 0))
    return earliest, int(paths.sizes[: len(x)].median()) // 2, float(paths.cost[: len(x)].median())


def has_convex_costs(problem: Prepared) -> bool:
    x, p, t = problem.seen
    costs = (lambda y: -problem.hamiltonian(y, 0 * p, t), problem.g)
    ends = ([differentiate(cost, y)[1] for y in (x, x.lerp(x.roll(1, 0), 0.2))] for cost in costs)
    bends = (((b - a) * (x.roll(1, 0) - x)).sum(-1).nan_to_num() for a, b in ends)
    return all(bend.min() >= -1e-9 * bend.abs().max() for bend in bends)


def _whiten(frame: Frame, problem: Prepared, reach: Tensor | float = 0.0) -> None:
    """By the region's width, or the paths' if that is more. ψ ignores what u ignores."""
    circles, x = frame.circles, problem.density.draw(1024, seed=0).to(problem.device)
    width = circles.evened(spread(circles.lift(x)).clamp(min=reach))
    matters = problem.matters[circles.order(problem.dim) + circles.indices]
    frame.whiten = Piecewise.constant((matters / width).diag(), 0.0, problem.T)


def riccati_frame(problem: Prepared, start: Regulator) -> Frame:
    """The Riccati solution around the nominal path. An angle's square becomes 2(1 − cos)."""
    circles, T, centre = Circles.of(problem.periodic), problem.T, start.centre
    d = len(centre)
    k = len(circles.indices)
    path = start.path.clone()
    path[:, circles.indices] = centre[circles.indices]
    mean = Piecewise.constant(circles.lift(centre), 0.0, T)
    if start.turnpike:
        mean = Piecewise.constant(circles.lift(path[-1]), 0.0, T)
    elif not path.equal(centre.expand_as(path)):
        powers = torch.linalg.vander(2 * start.knots / T - 1, N=6)
        mean = Piecewise(mean.knots, (torch.linalg.pinv(powers) @ circles.lift(path))[None])
    lifted, along, _ = circles.lift_state(
        State(centre.expand(d, d), torch.eye(d).to(centre), centre)
    )
    across = torch.eye(k).to(centre).repeat(1, 2) * circles.normals(lifted[0])
    across = torch.nn.functional.pad(across, (d - k, 0))

    def parts(times: tuple[float, ...]) -> tuple[Tensor, ...]:
        S = start(t := centre.new_tensor(times))
        y = (mean(t) - lifted[:1]) @ along.T
        z, hessian = torch.cat([torch.ones_like(t[:, None]), y], 1), S[:, 1:, 1:]
        bent = (S @ z[..., None])[..., 0]
        own = hessian.diagonal(0, 1, 2)[:, circles.indices]
        hessian = along.T @ hessian @ along + across.T * own[:, None] @ across
        return (z * bent).sum(-1) / 2, bent[:, 1:] @ along, hessian

    whole = parts((0.0, T / 2, T))
    width = spread(problem.probe[0]).max()
    tolerance = tuning.EXACT_RICCATI if problem.is_quadratic else tuning.FITTED_RICCATI

    def fit(i: int) -> Piecewise:
        if problem.infinite_horizon:
            return Piecewise.constant(whole[i][-1], 0.0, T)
        floor = float(whole[2].flatten(1).abs().amax(1).median() * width ** (2 - i))
        shortest = min(start.onset, T / 256)
        return Piecewise.fit(
            lambda times: parts(times)[i], 0.0, T, shortest, tolerance, tolerance * floor
        )

    frame = Frame(
        0.0, T, mean, mean, fit(0), fit(1), fit(2), circles, start.onset, problem.infinite_horizon
    )
    _whiten(frame, problem)
    return frame
