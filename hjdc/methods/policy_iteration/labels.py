"""u and ∇u along rollouts of the present policy."""

import logging
import math

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import SolveError
from hjdc.base.ranks import Ranks
from hjdc.fitting import Slice
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.lqr.start import LqrStart
from hjdc.methods.policy_iteration.plan import PolicyPlan
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, tolerance_for
from hjdc.methods.policy_iteration.rollouts.optimisation import (
    SuccessiveApproximation,
    is_shared,
    path_batches,
)
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.methods.policy_iteration.rollouts.settling import node_values
from hjdc.ode import Fitted, State, length
from hjdc.paths import Status
from hjdc.solving import MOST_LOST, Starts

log = logging.getLogger(__name__)


class Labeller:
    def __init__(self, plan: PolicyPlan, lqr: LqrStart) -> None:
        self.plan, self.lqr, self.problem = plan, lqr, lqr.problem
        self.shares_lost: list[float] = []  # of the rollouts of each call so far
        self.lost = self.most_steps = 0
        self._hard: tuple[Tensor, Tensor] | None = None  # the last call's starts where ψ was worst

    def __call__(
        self, fit: Fitted | None, n: int, seed: int, accuracy: float, is_last: bool, ranks: Ranks
    ) -> Slice:
        """Points of n rollouts under the policy of `fit` or of LQR, path by path, and lifted."""
        loop = self._loop(fit)
        found = self._labelled(loop, bool(fit), n, seed, accuracy, ranks)
        to_go, *state, status, steps = (tensor.to(self.problem.device) for tensor in found)
        data = State(*state)
        lost, n = int((status != Status.FOUND).sum()), len(status)
        self.most_steps = max([self.most_steps, *steps.tolist()])
        log.debug(
            "%d of %d rollouts were lost; the longest has %d steps.", lost, n, self.most_steps
        )
        self._note_hard_starts(loop, to_go, data)
        # Next to a start from which a poor policy diverges, its cost is far steeper than u.
        size = length(data.p * loop.scales.width).nan_to_num(math.inf)
        good = data.finite() & (size <= tuning.STEEPEST_LABEL * _usual(size))
        # Early policies often diverge, so give up only when the share of diverged rollouts has
        # stopped falling.
        two_passes_ago = self.shares_lost[-2] if len(self.shares_lost) > 1 else math.inf
        is_falling = not is_last and lost / n <= 0.9 * two_passes_ago
        self.shares_lost.append(lost / n)
        if (lost / n > MOST_LOST and not is_falling) or int(good.sum()) < 4 * tuning.PATH_LABELS:
            raise SolveError(_failure(self.problem, status))
        if is_last:
            self.lost = lost
        return to_go[good], self.lqr.frame.circles.lift_state(data.take(good))

    def _loop(self, fit: Fitted | None) -> ClosedLoop:
        loop = ClosedLoop(self.problem, fit or self.lqr.frame.bare, self.lqr.frame)
        loop.rests = self.lqr.other_rests
        return loop

    def _labelled(
        self, loop: ClosedLoop, is_fitted: bool, n: int, seed: int, accuracy: float, ranks: Ranks
    ) -> tuple[Tensor, ...]:
        """The t, x, ∇u and u of the labels; and for each start, its status and its steps."""
        options = (tolerance_for(accuracy), self.plan.most_steps)
        optimiser, fallback = SuccessiveApproximation(loop, *options), None
        # A poor fit can upset a loop that the LQR policy held.
        if is_fitted and self.shares_lost[0] <= MOST_LOST:
            fallback = SuccessiveApproximation(self._loop(None), *options)
        x, t = self._starts(n, seed)

        def label(batch: slice) -> tuple[Tensor, ...]:
            paths, status = self._best(optimiser, fallback, x[batch], t[batch], seed + batch.start)
            rows = _label_rows(paths, loop, seed + batch.start)
            nodes = paths.nodes.take(rows)
            to_go = loop.to_go(paths.t[paths.owner[rows]], nodes.elapsed)
            values = node_values(self.problem, paths)[rows]
            return to_go, nodes.x, nodes.costate, values, status, paths.sizes // 2

        return ranks.in_batches(label, path_batches(*x.shape), is_shared(self.problem))

    def _starts(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Some start at physical time 0, and the rest later: evenly in t, or in its logarithm."""
        starts, T, onset = Starts(self.problem, n, seed), self.problem.T, self.lqr.frame.onset
        is_even = starts.uniform() < 0.7
        share = starts.uniform()
        t = torch.full_like(share, T)
        if onset:
            low = self.lqr.earliest + onset
            high = T + onset
            later = (low + share * (high - low)).where(is_even, low * (high / low) ** share)
            is_later = starts.uniform(torch.float32) < tuning.LATER_STARTS
            t = (later - onset).clamp(0, T).where(is_later, t)
        x = starts.points(t)
        if self._hard:  # the first rows move, since the last are held out
            rows = torch.arange(int(tuning.HARD_STARTS * n), device=x.device)
            near, t[rows] = (v[rows % len(v)] for v in self._hard)
            x[rows] = near.lerp(x[rows], tuning.HARD_BLUR)
            x[rows] = (x[rows] + tuning.HARD_BLUR * (near - x.mean(0))).clamp(*x.aminmax(dim=0))
        if rests := self.lqr.other_rests:  # ψ must not turn a path back on its way to one of them
            first = int(tuning.HARD_STARTS * n)
            rows = first + torch.arange(int(tuning.STARTS_TO_RESTS * n), device=x.device)
            ends = rests.centres[: len(rests)]
            x[rows] = x[rows].lerp(ends[rows % len(ends)], starts.uniform()[rows, None].sqrt())
        return x, t

    def _note_hard_starts(self, loop: ClosedLoop, t: Tensor, data: State) -> None:
        # Where late starts are expensive, the worst are the latest, whose labels are no better.
        if self.lqr.earliest or not len(t):
            return
        starts, t = data.take(slice(0, None, tuning.PATH_LABELS)), t[:: tuning.PATH_LABELS]
        errors = length((starts.p - loop.fit(starts.x, t)[1]) * loop.scales.width)
        worst = errors.nan_to_num().topk(math.ceil(tuning.HARDEST * len(t))).indices
        self._hard = starts.x[worst], t[worst]

    def _best(
        self,
        optimiser: SuccessiveApproximation,
        fallback: SuccessiveApproximation | None,
        x: Tensor,
        t: Tensor,
        seed: int,
    ) -> tuple[Rollouts, Tensor]:
        """The rollouts that were finished, and the status of those from x."""
        paths = optimiser.improved(optimiser(x, t), self.plan.sweeps)[0]
        if self.plan.explores:
            rough = optimiser.rough(int(paths.sizes.median()))
            others = rough.multistart(x, t, paths.cost, 1, tuning.MULTISTART_SWEEPS, seed)
            if len(rows := (others.cost < optimiser.threshold(paths.cost)).nonzero()[:, 0]):
                others = optimiser.improved(optimiser.again(others.take(rows), 0 * t[rows]), 1)[0]
                better = (others.cost < paths.cost[rows]).nonzero()[:, 0]
                paths = paths.replaced(rows[better], others.take(better))
        promised = optimiser.loop.fit(x, t)[0]
        is_upset = paths.cost > promised + tuning.UPSET * optimiser.loop.scales.size_of(promised)
        if fallback and len(rows := is_upset.nonzero()[:, 0]):
            others = fallback(x[rows], t[rows])
            better = (others.cost < paths.cost[rows]).nonzero()[:, 0]
            paths = paths.replaced(rows[better], others.take(better))
        status, x = paths.status, x.clone()
        # A lost start moves towards rest, so that the policy learns outwards from where it holds.
        for _ in range(tuning.RETREATS):
            if not len(rows := (~paths.finished).nonzero()[:, 0]):
                break
            x[rows] = x[rows].lerp(self.lqr.frame.rest, 0.3)
            paths = paths.replaced(rows, optimiser(x[rows], t[rows]))
        return paths.take(paths.finished.nonzero()[:, 0]), status


def _usual(sizes: Tensor) -> Tensor:
    some = sizes[:: 1 + len(sizes) // 2**20]  # torch limits the size for a quantile
    return some.quantile(0.9, interpolation="lower") if len(some) else some


def _failure(problem: Prepared, status: Tensor) -> str:
    lost, n = int((status != Status.FOUND).sum()), len(status)
    limits = ", wider limits" * (problem.system.limits is not None)
    if problem.infinite_horizon and not problem.discount:
        return (
            f"The closed loop does not settle from {lost} of {n} starts, so the cost over an "
            f"infinite horizon is probably not finite there. Try a discount, a finite "
            f"horizon{limits} or a smaller region."
        )
    sooner = "a larger discount" if problem.infinite_horizon else "a shorter horizon"
    blown_up = int((status == Status.BLOWN_UP).sum())
    return (
        f"The closed loop blew up from {blown_up} of {n} starts, and took too many steps from "
        f"{lost - blown_up}. Try {sooner}{limits} or a smaller region."
    )


def _label_rows(paths: Rollouts, loop: ClosedLoop, seed: int) -> Tensor:
    """The same number of rows from each path: its start, and others mostly where it moves."""
    nodes, problem, generator = paths.nodes, loop.problem, torch.Generator().manual_seed(seed)
    moves = length(nodes.x.diff(dim=0, prepend=nodes.x[:1]) * problem.matters / loop.scales.width)
    is_early = (nodes.elapsed < 2 * problem.T) | (not problem.infinite_horizon)
    weights = (moves * (paths.place > 0), paths.durations.clamp(max=problem.T) * is_early)
    # Late on a path of an infinite horizon, the cost is mostly ψ's own guess.
    is_own = nodes.elapsed <= nodes.elapsed[paths.last][paths.owner] / (
        1 + problem.infinite_horizon
    )
    by_motion, by_time = (
        w / paths.total(w)[paths.owner] for w in (v * is_own + 1e-300 for v in weights)
    )
    chances = by_motion.lerp(by_time, tuning.LABELS_BY_TIME)
    count = tuning.PATH_LABELS - 1
    offsets = torch.rand(len(paths.t), 1, generator=generator).to(chances)
    marks = torch.arange(len(paths.t)).to(chances)[:, None]
    marks = marks + (torch.arange(count).to(chances) + offsets) / count
    rows = torch.searchsorted(chances.cumsum(0), marks).clamp(
        paths.first[:, None], paths.last[:, None]
    )
    return torch.cat([paths.first[:, None], rows], 1).flatten()
