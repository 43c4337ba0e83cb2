"""u and ∇u at the targets of a marching window, from paths that start on the window before."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import SolveError
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.workers import chunks
from hjdc.methods.march import tuning
from hjdc.methods.march.crossover import crossed
from hjdc.methods.march.distant import DistantPaths
from hjdc.methods.march.plan import MarchPlan
from hjdc.ode import Initial, State, flow, relative_distance, spread
from hjdc.paths import SemiLagrangian, guesses_around, rounded_if_cornered
from hjdc.solving import HELD_OUT, Restart

Guess = Callable[[Tensor, Tensor], Tensor]  # x, t -> roughly ∇u


class Labeller:
    def __init__(self, problem: Prepared, plan: MarchPlan, distant: DistantPaths | None) -> None:
        self.plan, self.distant, self.is_viscous = plan, distant, plan.solution == "viscosity"
        self.H = rounded_if_cornered(problem) if self.is_viscous else problem.hamiltonian
        self.H.only.compile()
        self._is_traced = problem.is_traced

    def scheme(
        self,
        k: int,
        earlier: Initial,
        guess: Guess,
        x: Tensor,
        t: Tensor,
        steps: int,
        tolerance: float,
    ) -> tuple[SemiLagrangian, float]:
        """For window k, with the fewest steps from `steps` on that suffice; and their error."""
        allowed, (start, end) = self.plan.steps[k], self.plan.edges[k : k + 2]
        left = [n for n in allowed if n >= steps] if allowed[0] == 1 else list(allowed)
        scheme = SemiLagrangian(self.H, earlier, start, self.plan.integrator, (left or allowed)[0])
        if self.plan.is_straight:
            return scheme, 0.0
        x, p, t = x[:128], guess(x[:128], t[:128]), torch.full_like(t[:128], end)
        foot = scheme.back(x, p, t, 2)[0]
        exact = flow(self.H, foot, start, end, tolerance / 30, tuning.MOST_TRACE_STEPS).take(None)
        while True:
            error = relative_distance(scheme.forward(foot, t).take(None), exact)
            if error < tolerance or scheme.steps >= allowed[-1]:
                return scheme, error
            more = scheme.steps + max(1, scheme.steps // 3)
            scheme.steps = next((n for n in allowed if n >= more), allowed[-1])

    def label(
        self,
        scheme: SemiLagrangian,
        guess: Guess,
        x: Tensor,
        t: Tensor,
        seed: int,
        ranks: Ranks = ALONE,
        may_shorten: bool = False,
    ) -> tuple[Tensor, State, int]:
        """The times and states at or near the targets, and how many could not be reached."""
        (n, d), width = x.shape, spread(x)

        def label(rows: slice) -> State:
            p = guess(x[rows], t[rows])
            if self.is_viscous:
                return self._least(scheme, x[rows], p, t[rows], seed + rows.start)
            state, miss = scheme.aim(x[rows], p, t[rows], width)
            if self.plan.is_exact:  # a quadratic is as well served by a far point
                return state
            return state._replace(action=state.action.where(miss < 1, torch.nan))

        batches = chunks(n, 1, min(tuning.LABEL_NUMBERS // d, math.ceil(n / 2)))
        data = State(*(v.to(x.device) for v in ranks.in_batches(label, batches, self._is_traced)))
        good = data.finite()
        lost = n - int(good.sum())
        is_late = t > t.median()
        early, late = (float((~good[rows]).double().mean()) for rows in (~is_late, is_late))
        is_too_long = late > max(tuning.TOO_MANY_LOST, 2 * early) or lost > n / 2
        if may_shorten and is_too_long:
            reason = f"After t={scheme.start:.4g}, {lost} of {n} paths were lost."
            raise Restart(f"{reason} Starting anew with windows of half the length.", {}, 2)
        if lost > n / 2 or n - lost <= min(n - 1, HELD_OUT):
            raise SolveError(
                f"After t={scheme.start:.4g}, no characteristic was found for {lost} of {n} "
                "points. Try more partition.windows, a smaller region, or solution=viscosity."
            )
        return t[good], data.take(good), lost

    def _least(
        self, scheme: SemiLagrangian, x: Tensor, guess: Tensor, t: Tensor, seed: int
    ) -> State:
        speed = self.H.derivatives(x, guess, t)[2].nan_to_num().square().mean(0).sqrt()
        reach = tuning.GUESS_REACH * speed * (t - scheme.start)[:, None]
        is_on_g = scheme.start == 0 and self.plan.is_straight
        iterations = tuning.DESCENT_STEPS_ON_G if is_on_g else tuning.DESCENT_STEPS
        end = next(edge for edge in self.plan.edges if edge > scheme.start)
        distant = [self.distant.guess(scheme.start, end, x, t)] if self.distant else []
        if not self.plan.is_local:
            around = guesses_around(lambda y: scheme.earlier(y)[1], x, reach, tuning.GUESSES, seed)
            return scheme.least(x, [guess, *around, *distant], t, iterations)
        # Guesses come from either side of x in every coordinate, and each takes its best.
        sides = torch.rand(x.shape, generator=torch.Generator().manual_seed(seed)).to(x) - 0.5
        shift = sides.sign() * (0.3 + sides.abs()) * reach
        iterations = iterations * 2 // 3
        best = scheme.descend(x, guess, t, iterations)
        for start in (*(scheme.earlier(x + sign * shift)[1] for sign in (1, -1)), *distant):
            best = crossed(scheme, best, scheme.descend(x, start, t, iterations).p, t)
        return scheme.descend(x, best.p, t, iterations)
