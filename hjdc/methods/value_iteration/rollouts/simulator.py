"""Rollouts with held inputs: the closed loop, its outcome, and the gradient of that.

They suit inputs that switch, for which no integrator has its order and adaptive steps would stall.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.workers import R, chunks, in_batches
from hjdc.functions import differentiate
from hjdc.methods.value_iteration.rollouts.approach import at_closest_approach, continued
from hjdc.methods.value_iteration.rollouts.lookahead import coasted, pulled_back
from hjdc.methods.value_iteration.rollouts.sides import Inputs
from hjdc.ode import Fitted, length, rk4, spread
from hjdc.paths import Trajectory
from hjdc.paths.rollout import rollout
from hjdc.problem import Sets

# The step's number, the states, and the inputs that ψ asks for -> the inputs that are applied.
Override = Callable[[int, Tensor, Tensor], Tensor]
_REGRET = 0.1  # of what the inputs could change: chatter along a straight path leaves less
_PATHS, _NUMBERS = 4096, 2**24  # in one batch: starts, and all their paths' coordinates


def _can_wait(problem: Prepared) -> bool:
    """Whether a front only advances: H ≥ 0, also for a p against its drift."""
    H, (x, p, t) = problem.hamiltonian, problem.probe
    if not (problem.is_front and problem.form.convex):
        return False
    drift = H.derivatives(x, p, t)[2] + H.derivatives(x, -p, t)[2]
    return not any((H(x, q, t) < 0).any() for q in (p, -p, -drift))


class Simulator:
    """Rollouts of a problem's system, in which all sides act on ∇ψ and hold their inputs.

    They take ∇ψ from `lookahead` steps ahead: see `lookahead.py`.
    """

    def __init__(self, problem: Prepared, lookahead: float = 0.0) -> None:
        self.problem, self.sets, self.lookahead = problem, problem.sets, lookahead
        self.can_wait = _can_wait(problem)
        if not self.sets and self.can_wait:  # then g counts at any time, as a tube's target does
            self.sets = Sets(problem.g, None, "reach", True, problem.dim, {}, problem.T)
        self._floor: float | None = None
        system, (x, p, t) = problem.system, problem.probe
        self.width = spread(problem.density.draw(512, 0).to(x))
        for index, period in problem.periodic.items():
            self.width[index] = period / (2 * math.pi)
        self.choices = Inputs(problem, self.width)
        self.sides = self.choices.sides
        inputs, controls = system.inputs(x, p, t), self.choices.sets[0].size
        self._inputs = problem.replay("The inputs", lambda *at: (system.inputs(*at),), x, p, t)
        self._rates = problem.replay("The dynamics", system.rates, x, inputs, t)
        self._adjoint = problem.replay(
            "The adjoint", lambda *at: (system.adjoint(*at),), x, inputs, p, t
        )
        self._reply, game = None, problem.game
        if game and game.is_coupled:
            at = (x, inputs[:, :controls], p, t)
            self._reply = problem.replay("The reply", lambda *at: (game.with_reply(*at),), *at)
        if game and lookahead:
            ahead, back = (functools.partial(own, game) for own in (coasted, pulled_back))
            span = 1e-3 * t
            self._ahead = problem.replay("The dynamics", ahead, x, t, span)
            self._back = problem.replay("The adjoint", back, x, x.roll(1, 0), p, t, span)

    def costate(self, fit: Fitted, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        """What the inputs act on, if they are to be held for h (n,) with t (n,) to go."""
        if not self.lookahead:  # the middle of a step tells best what to hold over it
            return fit(x.nan_to_num(0, 0, 0), t - h / 2)[1]
        time = self.problem.T - t
        span = (self.lookahead * h).clamp(min=self.problem.system.sample_time or 0).minimum(t)
        (y,) = self._ahead((0,), x, time, span)
        p = fit(y.nan_to_num(0, 0, 0), t - span)[1]
        return self._back((0,), x, y, p, time, span)[0]

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        return self._inputs((0,), x, p.nan_to_num(0, 0, 0), time)[0]

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self._rates((0,), x, inputs, time)[0]

    def adjoint(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        return self._adjoint((0,), x, inputs, p, time)[0]

    def rollout(
        self,
        fit: Fitted,
        x: Tensor,
        t: Tensor,
        end: Tensor | float,
        steps: int,
        override: Override | None = None,
    ) -> Trajectory:
        """From x (n, d) with t (n,) to go, until `end` is left."""
        h = (t - end) / steps
        to_go = t - h * torch.arange(steps + 1).to(t)[:, None]
        times = self.problem.T - to_go

        hold, size = self.problem.system.sample_time, self.choices.sets[0].size
        control = x[:, :0]

        def policy(i: int, y: Tensor, _: float) -> Tensor:
            nonlocal control
            p = self.costate(fit, y, to_go[i], h)
            inputs = self.inputs(y, p, times[i])
            if not (override or hold):
                return inputs
            applied = override(i, y, inputs) if override else inputs
            if hold and i:  # the control changes only in the step that is nearest to a sample
                is_due = (times[i] + h / 2) // hold > (times[i] - h / 2) // hold
                applied = torch.cat(
                    [applied[:, :size].where(is_due[:, None], control), applied[:, size:]], 1
                )
            control = applied[:, :size]
            if not self._reply:
                return applied
            # A disturbance that follows its policy replies to the control that is applied.
            (replied,) = self._reply((0,), y, control, p.nan_to_num(0, 0, 0), times[i])
            return replied.where((applied == inputs)[:, size:].all(1, True), applied)

        return rollout(functools.partial(self._rates, (0, 1)), policy, x, times, holds=True)

    def open_loop(
        self, inputs: Callable[[int], Tensor], x: Tensor, t: Tensor, end: Tensor, steps: int
    ) -> Trajectory:
        """The same, under the inputs (n, m) that are given for each step."""
        times = self.problem.T - t + (t - end) / steps * torch.arange(steps + 1).to(t)[:, None]
        rates = functools.partial(self._rates, (0, 1))
        return rollout(rates, lambda i, *_: inputs(i), x, times, holds=True)

    def random_ends(self, x: Tensor, t: Tensor, end: Tensor, steps: int, seed: int) -> Tensor:
        """Where paths end whose inputs are drawn at random, and drawn again at a random step."""
        generator = torch.Generator().manual_seed(seed)
        shares = torch.rand(2, len(x), self.choices.size, generator=generator).to(x)
        first, second = self.choices.at(4 * shares - 2)
        turn = steps * torch.rand(len(x), 1, generator=generator).to(x)

        def ends(rows: slice) -> tuple[Tensor]:
            def inputs(i: int) -> Tensor:
                return first[rows].where(i < turn[rows], second[rows])

            return (self.open_loop(inputs, x[rows], t[rows], end[rows], steps).states[-1],)

        return self.in_batches(ends, len(x), steps)[0]

    def continuing_below(self, floor: float | None) -> "Simulator":
        """A twin whose outcomes are `continued` below the floor, if paths can stay there."""
        twin = copy.copy(self)
        twin._floor = floor if self.can_wait else None
        return twin

    def outcome(self, path: Trajectory, ending: Fitted | None = None) -> Tensor:
        """u (n,) at the start, if these inputs were the best. `ending` is u after the path, or g.

        If a path blows up, a tube is judged by the part before. Any other outcome is then NaN.
        """
        return self.outcome_at_nodes(self._closest(path), ending)

    def outcome_at_nodes(self, path: Trajectory, ending: Fitted | None = None) -> Tensor:
        """The same, but quicker, since it tests the sets only at the ends of steps."""
        return self._values(path, self._final(path, ending)[0])[0]

    def _closest(self, path: Trajectory) -> Trajectory:
        if not (sets := self.sets) or not sets.counts_always or not path.costs.numel():
            return path
        to_target = (sets.tube or sets.goal == "avoid") and self._floor is None
        return at_closest_approach(path, sets, self.velocity, to_target)

    def _final(self, path: Trajectory, ending: Fitted | None) -> tuple[Tensor, ...]:
        x = path.states[-1]
        return ending(x, self.problem.T - path.times[-1]) if ending else self.problem.initial(x)

    def _values(self, path: Trajectory, final: Tensor) -> Tensor:
        """The outcome (S + 1, n) from each node on, held within the bounds that the sets give."""
        low = torch.full_like(path.times, -math.inf)
        high = torch.full_like(path.times, math.inf)
        if self.sets:
            low, high = self.sets.bounds_along(path.states, path.times)
        if self._floor is not None:
            h = path.times.diff(dim=0).median(0).values  # a node may have been moved
            steps_left = (self.problem.T - path.times) / (h + 1e-300)
            high = continued(high, steps_left, self._floor)
        lesser = torch.fmin if self.sets and self.sets.tube else torch.minimum
        values = [lesser(final, high[-1]).maximum(low[-1])]
        for i in reversed(range(len(path.costs))):
            values.append(lesser(values[-1] + path.costs[i], high[i]).maximum(low[i]))
        return torch.stack(values[::-1])

    def costates(self, path: Trajectory, ending: Fitted | None = None) -> tuple[Tensor, ...]:
        """The outcome (n,), its gradient (S + 1, n, d) in each node, and the node that decides it.

        The gradient comes from the adjoint equation, with the inputs held. After that node it is 0.
        """
        times, states, inputs, costs = path
        final, slope = self._final(path, ending)
        closest = self._closest(path)
        values = self._values(closest, final)
        # The adjoint starts at the first node at which a bound acts, or else at the last.
        unbounded = torch.cat([values[1:] + costs, final[None]])
        is_bounded = (values != unbounded) & bool(self.sets)
        node = torch.cat([is_bounded[:-1], torch.ones_like(is_bounded[:1])]).byte().argmax(0)
        at = (node, torch.arange(len(node), device=node.device))
        if self.sets:
            sets, free, time = self.sets, unbounded[at], closest.times[at]
            bound = differentiate(lambda y: sets.clamped(free, y, time), closest.states[at])[1]
            slope = bound.where(is_bounded[at][:, None], slope)
        h = times[1] - times[0]

        def rate(i: int, costate: Sequence[Tensor], share: float) -> tuple[Tensor]:
            y = states[i + 1].lerp(states[i], share)
            return (self.adjoint(y, inputs[i], costate[0], times[i + 1] - share * h),)

        p = torch.zeros_like(states)
        p[at] = slope
        for i in reversed(range(int(node.max()) if len(node) else 0)):
            (earlier,) = rk4(functools.partial(rate, i), (p[i + 1],), h)
            p[i] = earlier.where((node > i)[:, None], p[i])
        return values[0], p, node

    def outcome_and_gradient(
        self, path: Trajectory, ending: Fitted | None = None, is_strict: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The gradient is ∇u only if the inputs are the best for it.

        They are not if a path can hit the very bottom of g, or trades the target off against the
        obstacle: then a strict one is NaN.
        """
        value, p, node = self.costates(path, ending)
        if not is_strict:
            return value, p[0]
        steps, n = path.costs.shape
        nodes = (v[:steps].flatten(0, 1) for v in (path.states, path.inputs, p, path.times))
        counts = torch.arange(steps, device=node.device)[:, None] < node
        lost, most = self._regret(*nodes).view(2, steps, n).where(counts, 0).sum(1)
        return value, p[0].where(~(lost > _REGRET * most)[:, None], torch.nan)

    def _regret(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """(2, n): the rate at which the sides lose by these inputs, and the most they could."""
        system = self.problem.system
        best = self.inputs(x, p, time)
        opposite = self.inputs(x, -p, time)
        applied = system.pontryagin(x, inputs, p, time)
        changed = (best.where(side.inputs, inputs) for side in self.sides)
        lost = sum((system.pontryagin(x, own, p, time) - applied).abs() for own in changed)
        span = self.velocity(x, best, time) - self.velocity(x, opposite, time)
        return torch.stack([lost + 0 * applied, length(p * self.width) * length(span / self.width)])

    def batches(self, n: int, steps: int, tries: int = 1) -> list[slice]:
        """For n points, from each of which there are `tries` rollouts."""
        size = min(_PATHS, _NUMBERS // ((steps + 1) * self.problem.dim * tries)) + 1
        return chunks(n, 1, min(size, max(n // 2, 128)))

    def in_batches(self, function: Callable[[slice], R], n: int, steps: int, tries: int = 1) -> R:
        return in_batches(function, self.batches(n, steps, tries), self.problem.is_traced)
