"""A source of points for a reach problem: window after window, both sides play ψ's policy.

In a window's first round, a play follows the policy of the window before, and takes its value from
that. In the next it follows that draft, and goes on through some earlier windows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.corners import Corners
from hjdc.errors import SolveError
from hjdc.evaluation.fit import Fit
from hjdc.fitting.data import Slice
from hjdc.fitting.losses import Regression, SquaresOrDistance
from hjdc.fitting.warm_start import rescaled
from hjdc.model.bounded import BoundedField
from hjdc.model.circles import Circles
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.ode.state import Fitted, State, spread
from hjdc.pointwise.rollout import Simulator
from hjdc.solving import tuning
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.value_iteration.labels import contested
from hjdc.solving.plan import GamePlan
from hjdc.solving.windows import next_window, units_in
from hjdc.streams import stream


class ValueIteration:
    def __init__(self, plan: GamePlan, simulator: Simulator) -> None:
        self.plan, self.simulator, self.problem, self.sets = (
            plan,
            simulator,
            simulator.problem,
            simulator.game.sets,
        )
        self.circles = Circles.of(self.problem.periodic)
        self.steps = sum(self._iterations(k, s) for k in range(plan.windows) for s in plan.shares)
        self._windows: list[Window] = []
        self._losses: list[Tensor] = []
        self._lost = [0] * plan.windows

    def _iterations(self, k: int, share: float) -> int:
        """The first window starts from nothing; the others only adjust."""
        return math.ceil(self.plan.training.iterations * share * (1 if k else 2))

    def groups(self) -> Iterator[Group]:
        plan, ones = self.plan, torch.ones(1, dtype=torch.bool, device=self.plan.device)
        objective = Regression(SquaresOrDistance(ones, plan.is_local), tuning.GAME_VALUE_WEIGHT)
        for k in progress.counted("window", range(plan.windows)):
            parts: list[Part] = []
            for share in plan.shares:
                lr = plan.training.lr * (tuning.GAME_RATE if k or parts else 1)
                parts.append(self._part(k, len(parts), parts[-1].window if parts else None))
                training = replace(plan.training, iterations=self._iterations(k, share), lr=lr)
                yield Group(parts[-1:], training, lambda _: objective, strays=tuning.MARCH_STRAYS)
            self._windows.append(parts[-1].window)
            self._losses.append(torch.cat([part.losses for part in parts]))

    def _part(self, k: int, round_: int, draft: Window | None) -> Part:
        plan, held = self.plan, tuning.MARCH_HELD_OUT
        last = self._windows[-1] if k else None
        N = math.ceil(plan.N * plan.shares[round_] / plan.shares[-1])
        seed = stream(plan.seed, "plays", k, round_)
        t, data, self._lost[k] = self._label(k, draft, N + held, seed)
        held = min(held, len(t) // 2)
        own, other = ([(t[rows], data.take(rows))] for rows in (slice(-held), slice(-held, None)))
        sizes = (tuning.GAME_FLOOR, tuning.GAME_SHARPENING)
        if draft:
            units = units_in(plan, draft.frame, own, *sizes)
            window = rescaled(draft, units.stretch, units.scale)
        else:
            window, units = next_window(plan, own[0], k, last, self.circles, *sizes)
        window.support = Support.of([window.frame.whitened(data.x, t[:1])])

        def points(draw: int) -> list[Slice]:
            return [self._label(k, window, N, stream(seed, draw))[:2]] if draw else own

        is_last = round_ + 1 == len(plan.shares)
        return Part(f"window-{k}-{round_}", window, units, points, other, True, is_last)

    def _fit(self, windows: list[Window]) -> Fitted:
        """ψ on these windows, and after them as at their end. Before the first there is g."""
        if not windows:
            return lambda x, t: self.problem.initial(x)
        field = BoundedField(windows, self.sets, self.plan.step)
        return lambda x, t: field(x, t.clamp(max=windows[-1].frame.end))

    def _starts(self, k: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """In the region, and where plays that start there earlier can have gone by now."""
        plan, problem, (start, end) = self.plan, self.problem, self.plan.edges[k : k + 2]
        x = problem.density.draw(n, seed, sobol=True).to(plan.device)
        generator = torch.Generator().manual_seed(stream(seed, "times"))
        share, kind = torch.rand(2, n, generator=generator, dtype=x.dtype).to(x)
        t = start + (end - start) * (share / (1 - tuning.END_SHARE)).clamp(max=1)
        centre, width = x.mean(0), spread(x)
        x = centre + tuning.MARGIN * (x - centre)
        rows = (kind < tuning.UPSTREAM_SHARE).nonzero()[:, 0]
        early = t[rows] + (problem.T - t[rows]) * (kind[rows] / tuning.UPSTREAM_SHARE).sqrt()
        steps = math.ceil(plan.steps * (plan.windows - k) / tuning.ROAMING_STEP)
        moved = self.simulator.roamed(x[rows], early, t[rows], steps, seed)
        for index, period in problem.periodic.items():
            moved[:, index] = (moved[:, index] - centre[index] + period / 2) % period
            moved[:, index] += centre[index] - period / 2
        is_near = ((moved - centre).abs() < tuning.FARTHEST_UPSTREAM * width).all(-1)
        x[rows[is_near]] = moved[is_near]
        return x, t

    def _label(self, k: int, draft: Window | None, n: int, seed: int) -> tuple[Tensor, State, int]:
        """Times; what u adds to the target's function, at lifted x; how many plays blew up."""
        plan, simulator, first = (
            self.plan,
            self.simulator,
            max(k - self.plan.lookback, 0) if draft else k,
        )
        policy = self._fit([*self._windows[first:k], draft] if draft else self._windows[k - 1 : k])
        ending = self._fit(self._windows[first - 1 : first]) if first else None
        steps = plan.steps * (1 + k - first)
        x, t = self._starts(k, n * tuning.GAME_POOL, seed)
        # u keeps its value along a play, so its zero level owes most to the points near that level.
        (sizes,) = simulator.in_pieces(lambda rows: policy(x[rows], t[rows])[:1], len(x), 0)
        ranks = sizes.abs().argsort().argsort().cpu() / len(x)
        chances = tuning.NEAR_ZERO + (-ranks / tuning.NEAR_ZERO).exp()
        generator = torch.Generator().manual_seed(stream(seed, "near zero"))
        picks = chances.multinomial(n, generator=generator)[torch.randperm(n, generator=generator)]
        y, s = x[picks], t[picks]

        def label(rows: slice) -> tuple[Tensor, Tensor]:
            path = simulator.play(policy, y[rows], s[rows], plan.edges[first], steps)
            if not plan.is_local:  # whose many inputs are never all better at once
                hold = math.ceil(plan.steps * tuning.RIVAL_HOLD)
                path = contested(simulator, policy, path, ending, hold, seed + rows.start)
            return simulator.valued(path, ending)

        (value, p), (base, slope) = simulator.in_pieces(label, n, steps), self.sets.base(y, s)
        good = (data := State(y, p - slope, value - base)).finite()
        if (lost := n - int(good.sum())) > tuning.MOST_LOST * n:
            raise SolveError(
                f"{lost} of {n} plays blew up, or left the domain of f or of the target. Try a "
                "smaller region, a shorter horizon or a larger M."
            )
        return s[good], self.circles.lift_state(data.take(good)), lost

    def finish(self) -> Fit:
        return Fit(
            problem=self.problem,
            field=BoundedField(self._windows, self.sets, self.plan.step),
            losses=self._losses,
            M=self.plan.steps * self.plan.windows,
            caustic_time=None,
            integration_error=0.0,  # the check measures it
            lost=sum(self._lost),
            corners=Corners(False, False, False, False),
            directions=int(self.problem.matters.sum()),
        )
