"""Choosing the linearisation, the nodes and the steps, by measuring on held-out points."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.analysis import Prepared, tolerating_refusal
from hjdc.base.errors import InputError
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.base.words import counted, first_true, short
from hjdc.base.workers import chunks, in_batches, in_parallel
from hjdc.checking import Check, Fit
from hjdc.methods.action.answer import ActionAnswer, ActionCheck
from hjdc.methods.action.chord import Linearisation, stretch_of
from hjdc.methods.action.window import ActionWindow
from hjdc.model import Circles, Diagonal, Frame, Piecewise, Support
from hjdc.ode import State, flow, launch, length, momentum_scale, spread
from hjdc.solving import Cost, Demand, Group, Method, Plan, Settings, Survey, sized

log = logging.getLogger(__name__)
_GOAL, _MARGIN = 3e-5, 0.3  # for the gradient error; and of a tolerance
_ROUNDING = 1e-11
_NETWORK_ERROR, _MOST_ERROR = 1e-4, 2e-2  # that a network leaves, for each dimension and at most
_FEW_STATES = 12  # with no more, a network gives a control law that is as good, and far quicker
_NODES, _STEPS, _HOPELESS = (3, 4, 5, 7, 11, 16, 23, 32), (8, 32), 0.05
_SHARES = (1.0, 0.55, 0.15)  # of T, at which the held-out points lie
_POINTS, _NUMBERS = (16, 256), 2**13  # at each: the fewest, the most, and all their coordinates
_HESSIAN_POINTS = (12, 96)  # likewise
_SUPPORT_POINTS, _SNAPSHOTS = 1024, 7


@dataclass(frozen=True)
class ActionPlan(Plan):
    sizes: tuple[int, int]  # the nodes and the steps

    def chosen(self) -> dict[str, Any]:
        """The rest stays open, for the same trial to find again."""
        return {"solution": self.solution, "network": {"action": True}}


def _obstacle(problem: Prepared, settings: Settings) -> str | None:
    return (
        first_true(
            {
                "noise": problem.is_random,
                "a reach problem": problem.sets,
                "a problem that needs collocation": not problem.system.has_hamiltonian,
                "a discount or an infinite horizon": problem.discount or problem.infinite_horizon,
                "functions that cannot be traced": not problem.is_traced,
                "the key `method`": settings.method,
            }
        )
        or settings.needs_a_cloud()
    )


def _is_tried(survey: Survey) -> bool:
    """Any setting of a network or of its training asks for one."""
    problem, settings = survey.problem, survey.settings
    network, train = settings.network, settings.train
    if network.action is False or _obstacle(problem, settings) or settings.solution == "viscosity":
        return False
    given = (
        network.depth,
        network.width,
        network.kinks,
        network.local,
        train.batch,
        settings.partition.windows,
    )
    is_open = settings.leaves_sizes_open and set(given) == {None} and train.effort >= 1
    is_open &= settings.integrator.kind == "auto" and network.quadratic
    wants_a_law = problem.system.input_sizes and problem.dim <= _FEW_STATES
    if not network.action and (not is_open or wants_a_law or problem.is_quadratic):
        return False
    return not (problem.switches or problem.jumps or problem.hamiltonian.breaks)


class GuessedPaths(Method):
    plan: ActionPlan
    steps = 0

    def __init__(self, problem: Prepared, plan: ActionPlan, window: ActionWindow) -> None:
        self.problem, self.plan, self.window = problem, plan, window

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        if settings.network.action and (obstacle := _obstacle(problem, settings)):
            raise InputError(f"network=action cannot be used with {obstacle}.")

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        settings, window = survey.settings, None
        if _is_tried(survey):
            problem = survey.wanted
            plan = sized(settings, Demand(1), "mean", "auto", (0.0, problem.T))
            goal = _MARGIN * settings.tolerance if settings.tolerance else _GOAL
            effort = settings.train.effort  # a little more of it gives many digits
            goal = max(goal / max(effort, effort**4), _ROUNDING)
            most = (
                _MOST_ERROR
                if settings.network.action
                else min(_NETWORK_ERROR * problem.dim, _MOST_ERROR)
            )
            with tolerating_refusal("the action was not tried"):
                window = _fitted(problem, plan, goal, most)
        if not ranks.gather(window is not None)[0] or window is None:
            if settings.network.action:
                log.warning(
                    "The steps of network=action do not contract, as near a caustic or a kink. A "
                    "network takes over."
                )
            return None
        calls, d, steps = (
            window.nodes * window.steps,
            problem.dim,
            counted(window.steps, "chord step"),
        )
        lines = {
            "method": "the action of a guessed path, with nothing to train",
            "paths": f"{window.nodes} nodes and {steps}, for an error of {short(window.error)}",
            "query": f"{calls} gradients of H and {5 * calls} products with a {d}×{d} matrix, "
            "where network=dense would take about 10 products and be less accurate",
        }
        own = {"sizes": (window.nodes, window.steps), "warnings": survey.flight_warnings}
        return cls(problem, replace(plan.extended(ActionPlan, **own), lines=lines), window)

    def cost(self) -> Cost:
        return Cost(1.0, 0.0, (1 + self.problem.dim / 20) * self.window.dearness)

    def groups(self) -> Iterator[Group]:
        return iter(())

    def finish(self) -> Check:
        window, answer = self.window, ActionAnswer([self.window])
        return ActionCheck(
            Fit(self.problem, answer, "mean", [], window.nodes, window.error / 10, 0, 0)
        )


def _wanted(problem: Prepared, t: Tensor, seed: int, tolerance: float) -> State:
    """Particles at these times; or points of the region, whose momenta are only those of g."""
    start = launch(problem, problem.density.draw(len(t), stream(seed, "action")).to(t))
    return start if problem.region else flow(problem.hamiltonian, start, 0.0, t, tolerance)


def _linearised(
    problem: Prepared, z: Tensor, t: Tensor, feet: Tensor, unit: Tensor
) -> Linearisation:
    """On average over points z = (x, p) at times t, and over the feet of their paths."""

    def rate(points: Tensor, rows: Tensor) -> Tensor:
        x, p = points.chunk(2, 1)
        _, H_x, H_p = problem.hamiltonian.derivatives(x, p, t[rows])
        return torch.cat([H_p, -H_x], 1)

    def means(function: Any, at: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
        every = torch.arange(len(at), device=at.device)
        here = function(at, every)

        def columns(part: slice) -> tuple[Tensor]:
            moved = at + nudges.diag()[part, None]
            there = function(moved.flatten(0, 1), every.repeat(len(moved))).view_as(moved)
            return ((there - here).nanmean(1) / nudges[part, None],)

        return here.nanmean(0), in_batches(columns, chunks(len(nudges), at.numel()))[0].T

    nudges = 1e-6 * torch.cat([spread(feet), 1 / unit])
    mean, jacobian = means(rate, z, nudges)
    slope, hessian = means(lambda y, _: problem.initial(y)[1], feet, nudges[: problem.dim])
    slope = slope + hessian @ (z.mean(0)[: problem.dim] - feet.mean(0))
    # The steps correct their own rounding, so single precision serves for all that costs d².
    return Linearisation(z.mean(0), mean, jacobian.float(), slope, hessian.float(), unit)


def _fitted(problem: Prepared, plan: Plan, goal: float, most: float) -> ActionWindow | None:
    """With the fewest nodes and steps that meet the goal, or else the best. None if it is poor."""
    d, T, seed = problem.dim, problem.T, plan.seed
    n = min(max(_NUMBERS // d // (4 if problem.region else 1), _POINTS[0]), _POINTS[1])
    t = T * problem.probe[2].new_tensor(_SHARES).repeat_interleave(n)
    x, p, _ = particles = _wanted(problem, t, seed, min(goal / 100, 1e-8))
    if not particles.finite().all():
        return None
    few = min(max(2**5 * _NUMBERS // d**2, _HESSIAN_POINTS[0]), _HESSIAN_POINTS[1])
    times = T * torch.linspace(0, 1, few).to(t).square()
    guess, feet = (
        _wanted(problem, times, seed + 1, 1e-3),
        _wanted(problem, 0 * times, seed + 1, 1).x,
    )
    unit = 1 / momentum_scale(spread(x), p) / d**0.5 * 10
    linear = _linearised(problem, torch.cat(guess[:2], 1).nan_to_num(0, 0, 0), times, feet, unit)
    network = replace(plan.network, depth=2, width=1, init="quiet", kinks=0).random(
        d + 1 + len(problem.periodic), 0
    )
    frame, silent = _frame(problem, x), network.to(plan.device, plan.dtype)
    window = ActionWindow(
        frame, silent, 0.0, None, problem=problem.original, linear=linear, nodes=8, steps=4
    )

    def iterates(window: ActionWindow) -> list[Any]:
        def at_one_time(rows: slice) -> Any:
            return window.iterates(x[rows], t[rows], window.sweep(int(stretch_of(t[rows], T)[0])))

        window(x[:0], t[:0])
        return in_parallel(at_one_time, [slice(k * n, (k + 1) * n) for k in range(len(_SHARES))])

    if problem.region:  # only now is it known where the paths go
        path = iterates(window)[0][-1]
        picks = torch.arange(few, device=x.device)
        node = torch.bucketize((picks + 0.5) / few, window.mesh.weights[0].cumsum(0)).clamp(
            max=window.nodes - 1
        )
        z = torch.cat([path.X, path.P], -1)[node, picks % n]
        if not z.isfinite().all():
            return None
        window.linear = _linearised(problem, z, T * window.mesh.nodes[node], path.X[0, :few], unit)

    def gradients(nodes: int) -> tuple[Tensor, Tensor]:
        """After each step, with more of those if they gain too slowly. And the size of the last."""
        for steps in _STEPS:
            found = iterates(replace(window, nodes=nodes, steps=steps))
            last = (
                torch.cat([own[-1].change for own in found])
                .sqrt()
                .nan_to_num(1)
                .clamp(max=1)
                .mean()
            )
            if not goal / 10 < last < _HOPELESS:
                break
        return torch.cat([torch.stack([one.gradient for one in own]) for own in found], 1), last

    def errors(found: Tensor, truth: Tensor) -> Tensor:
        return (length(found - truth).mean(-1) / length(truth).mean()).nan_to_num(math.inf)

    best, finer = None, None
    for nodes, more in pairwise(_NODES):
        found, last = finer or gradients(nodes)
        if problem.region:  # no particle tells the truth, so a finer mesh must
            finer = gradients(more)
        misses = errors(found, finer[0][-1] if finer else p) + (last if finer else 0)
        log.debug("%d nodes leave an error of %.2g, after a step of %.2g.", nodes, misses[-1], last)
        error = max(goal, 1.2 * float(misses.min()))
        if best is None or error < 0.7 * best.error:
            count = 1 + int((misses <= error).byte().argmax())
            best = replace(
                window, nodes=nodes, steps=count, error=max(float(misses[count - 1]), goal)
            )
        elif nodes >= window.nodes or not problem.region:
            break
        if error <= goal:
            break
    if best is None or not best.error <= most:
        return None
    best.support = _support(problem, frame, seed)
    return best


def _frame(problem: Prepared, x: Tensor) -> Frame:
    circles = Circles.of(problem.periodic)
    centre, whiten = (x := circles.lift(x)).mean(0), 1 / circles.evened(spread(x))
    mean, level, momentum = (
        Piecewise.constant(v, 0.0, problem.T) for v in (centre, 0 * centre[0], 0 * centre)
    )
    whiten_, hessian = (Diagonal.constant(v, 0.0, problem.T) for v in (whiten, 0 * whiten))
    return Frame(0.0, problem.T, mean, whiten_, level, momentum, hessian, circles)


def _support(problem: Prepared, frame: Frame, seed: int) -> Support:
    """A snapshot answers for all the times that are nearest to it."""
    count = 1 if problem.region else _SNAPSHOTS
    n = min(max(2**5 * _NUMBERS // problem.dim // count, 128), 4 * _SUPPORT_POINTS)
    offsets = torch.rand(count, n, generator=torch.Generator().manual_seed(seed)).double() - 0.5
    t = ((torch.arange(count)[:, None] + offsets) / max(count - 1, 1)).clamp(
        0, 1
    ).flatten() * problem.T
    x = _wanted(problem, t.to(problem.device), seed + 2, 1e-3).x
    clouds = frame.whitened(frame.circles.lift(x), frame.mean.knots[:1]).chunk(count)
    return Support.of([z[z.isfinite().all(1)] for z in clouds])
