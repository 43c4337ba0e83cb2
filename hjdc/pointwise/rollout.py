"""Playing a game's policy: both sides act on ∇ψ, and hold their inputs over each short step."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.prepared import Prepared
from hjdc.autodiff.derivatives import differentiate
from hjdc.autodiff.replay import Replay
from hjdc.ode.state import Fitted, length, spread
from hjdc.problem.game import Game
from hjdc.reading.formula import count
from hjdc.workers import chunks, in_parallel

# The step's number, the states, and the inputs that ψ asks for -> the inputs that are played.
Meddler = Callable[[int, Tensor, Tensor], Tensor]
R = TypeVar("R", bound=tuple[Tensor, ...])
_REGRET = 0.1  # of what the inputs could change: chatter along a straight path leaves less
_PLAYS, _NUMBERS = 2048, 2**22  # in one piece of the work: paths, and all their coordinates


class Trajectory(NamedTuple):
    """n paths of S steps. The inputs are c and w, side by side."""

    times: Tensor  # (S + 1, n), physical
    states: Tensor  # (S + 1, n, d)
    inputs: Tensor  # (S, n, m)


class Side(NamedTuple):
    inputs: Tensor  # (m,): which are its own
    wish: int  # 1 if it wants u large, and −1 if small


class Simulator:
    def __init__(self, problem: Prepared) -> None:
        game = problem.original.hamiltonian
        assert isinstance(game, Game)
        self.problem, self.game, (x, p, t) = problem, game, problem.probe
        inputs, self.width = game.inputs(x, p, t), spread(problem.density.draw(512, 0).to(x))
        for index, period in problem.periodic.items():
            self.width[index] = period / (2 * math.pi)
        is_control = torch.arange(inputs.shape[1], device=x.device) < game.controls
        sides = [Side(is_control, game.sets.sign), Side(~is_control, -game.sets.sign)]
        self.sides = sides[: len(game.channels)]
        self._inputs = Replay("B", lambda *at: (game.inputs(*at),), x, p, t)
        self._velocity = Replay("f", lambda *at: (game.velocity(*at),), x, inputs, t)
        self._pull = Replay("∂f/∂x", lambda *at: (game.pull(*at),), x, inputs, p, t)
        for part in (self._inputs, self._velocity, self._pull):
            part.compile()

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self._velocity((0,), x, inputs, time)[0]

    def pull(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        return self._pull((0,), x, inputs, p, time)[0]

    def play(
        self,
        fit: Fitted | None,
        x: Tensor,
        t: Tensor,
        end: Tensor | float,
        steps: int,
        meddler: Meddler | None = None,
    ) -> Trajectory:
        """From x (n, d) with t (n,) to go, until `end` is left. With no `fit`, nobody steers."""
        h, horizon = (t - end) / steps, self.game.horizon
        to_go = t - h * torch.arange(steps + 1).to(t)[:, None]
        times, states, played = horizon - to_go, [x], []
        for i in progress.counted("playing", range(steps)):
            # The middle of a step tells best what to hold over it.
            p = fit(x.nan_to_num(0, 0, 0), to_go[i] - h / 2)[1] if fit else torch.zeros_like(x)
            inputs = self._inputs((0,), x, p.nan_to_num(0, 0, 0), times[i])[0]
            played.append(inputs := meddler(i, x, inputs) if meddler else inputs)

            def moving(y: Tensor, share: float, i: int = i) -> Tensor:
                return self.velocity(y, played[i], times[i] + share * h)

            states.append(x := _step(moving, x, h))
        return Trajectory(times, torch.stack(states), torch.stack(played))

    def roamed(self, x: Tensor, t: Tensor, end: Tensor, steps: int, seed: int) -> Tensor:
        """Where paths end whose inputs are drawn at random, and drawn again at some step."""
        generator, limits = torch.Generator().manual_seed(seed), self.game.limits.to(x)
        shares = torch.rand(2, len(x), limits.shape[1], generator=generator).to(x)
        first, second = limits[0].lerp(limits[1], (2 * shares - 0.5).clamp(0, 1))
        turn = steps * torch.rand(len(x), 1, generator=generator).to(x)

        def roam(rows: slice) -> tuple[Tensor]:
            def meddler(i: int, *_: Tensor) -> Tensor:
                return first[rows].where(i < turn[rows], second[rows])

            return (self.play(None, x[rows], t[rows], end[rows], steps, meddler).states[-1],)

        return self.in_pieces(roam, len(x), steps)[0]

    def outcomes(self, path: Trajectory, last: Tensor | None = None) -> Tensor:
        """u (S + 1, n) at each node if these inputs were the best, from its `last` value or g.

        If a path blows up, a tube is judged by the part before, and a set is NaN.
        """
        (times, states, _), sets = path, self.game.sets
        x, time = states.flatten(0, 1), times.flatten()
        target = sets.target(x, time)
        bounds = sets.bounds(target, sets.obstacle(x, time) if sets.obstacle else None)
        low, high = (bound.view_as(times) for bound in bounds)
        values = [target.view_as(times)[-1] if last is None else last]
        for i in reversed(range(len(times))):
            below = values[-1].fmin(high[i]) if sets.tube else values[-1].minimum(high[i])
            values.append(below.maximum(low[i]))
        return torch.stack(values[:0:-1])

    def valued(
        self, path: Trajectory, ending: Fitted | None = None, is_strict: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The outcome (n,) and its gradient, with the inputs held. `ending` is u after the play.

        That is ∇u only if the inputs are the best for it. They are not if a path can hit the very
        bottom of the target, or trades it off against the obstacle: then a strict one is NaN.
        """
        (times, states, inputs), game = path, self.game
        last = ending(states[-1], game.horizon - times[-1]) if ending else None
        values = self.outcomes(path, last[0] if last else None)
        rows = torch.arange(times.shape[1], device=times.device)
        # The node that decides it is the first whose value is not that of the next.
        changes = torch.cat([values[:-1] != values[1:], rows[None] >= 0])
        node = changes.byte().argmax(0)
        x, time = states[node, rows], times[node, rows]
        after = values[(node + 1).clamp(max=len(inputs)), rows]

        def deciding(y: Tensor) -> Tensor:
            final = game.sets.target(y, time)
            if last:
                final = last[0] + (last[1] * (y - x)).sum(-1)
            return game.sets.clamped(final.where(node == len(inputs), after), y, time)

        slope, h = differentiate(deciding, x)[1], times[1] - times[0]
        p = slope.where((node == len(inputs))[:, None], 0)
        regret = most = torch.zeros_like(h)
        for i in reversed(range(int(node.max()) if len(node) else 0)):

            def pulling(q: Tensor, share: float, i: int = i) -> Tensor:
                y = states[i + 1].lerp(states[i], share)
                return self.pull(y, inputs[i], q, times[i + 1] - share * h)

            p = _step(pulling, p.where((node != i + 1)[:, None], slope), h)
            if is_strict:
                best = game.best(pushes := game.pushes(states[i], p, times[i]))
                regret = regret + (pushes * (best - inputs[i])).abs().sum(-1)
                both = (best, game.limits.to(p).sum(0) - best)
                span = torch.sub(*(self.velocity(states[i], own, times[i]) for own in both))
                most = most + length(p * self.width) * length(span / self.width)
        p = p.where((node > 0)[:, None], slope)
        return values[0], p.where(~(regret > _REGRET * most)[:, None], torch.nan)

    def in_pieces(
        self, function: Callable[[slice], R], n: int, steps: int, tries: int = 1
    ) -> tuple[Tensor, ...]:
        """A function that makes `tries` plays from each of some points, for all n, on all cores."""
        size = min(_PLAYS, _NUMBERS // ((steps + 1) * self.problem.dim)) // tries + 1
        size = min(size, max(n // 2, 128))

        def work(rows: slice) -> R:
            count.done += 1
            return function(rows)

        with progress.stage("plays", len(parts := chunks(n, 1, size))) as count:
            results = in_parallel(work, parts, self.problem.is_traced)
        return tuple(map(torch.cat, zip(*results, strict=True)))


def _step(rate: Callable[[Tensor, float], Tensor], y: Tensor, h: Tensor) -> Tensor:
    """RK4. `rate` takes y and the share of the step that has passed."""
    slope, total, h = rate(y, 0.0), y, h[:, None]
    for weight, share in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0)):
        total = total.addcmul(h, slope, value=weight)
        slope = rate(y.addcmul(h, slope, value=share), share)
    return total.addcmul(h, slope, value=1 / 6)


def simulate(
    rates: Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]],
    terminal_cost: Callable[[Tensor], Tensor],
    law: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    horizon: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Times, states, controls and the cost (n,), by RK4.

    `rates` gives ẋ and the running cost from x, c and the times (n,).
    `law` takes x (n, d) and a time (1,).
    """
    steps = count(steps, "steps")
    times, h = (
        torch.linspace(0, horizon, steps + 1, dtype=x.dtype, device=x.device),
        horizon / steps,
    )
    states, controls, cost = [x], [], x.new_zeros(len(x))
    for time in progress.counted("closed loop", times[:-1, None].unbind()):
        velocity, end = torch.zeros_like(x), x
        for lead, weight in ((0, h / 6), (h / 2, h / 3), (h / 2, h / 3), (h, h / 6)):
            here = x + lead * velocity
            c = law(here, time + lead)
            if not lead:
                controls.append(c)
            velocity, running_cost = rates(here, c, (time + lead).expand(len(x)))
            end, cost = end + weight * velocity, cost + weight * running_cost
        x = end
        states.append(x)
    controls.append(law(x, times[-1:]))
    return times, torch.stack(states), torch.stack(controls), cost + terminal_cost(x)
