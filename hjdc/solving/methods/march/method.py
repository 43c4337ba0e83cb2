"""A source of points for a region or for viscosity: each window's paths start on the one before."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.caustics import crossing_times
from hjdc.analysis.prepared import Prepared
from hjdc.evaluation.fit import Fit
from hjdc.fitting.data import Slice
from hjdc.fitting.losses import Regression, SquaresOrDistance
from hjdc.model.circles import Circles
from hjdc.model.field import Field
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.ode.characteristics import Characteristics
from hjdc.ode.integrators import RK4
from hjdc.ode.state import Initial, State, join
from hjdc.pointwise.semi_lagrangian import SemiLagrangian
from hjdc.ranks import Ranks
from hjdc.solving import tuning
from hjdc.solving.method import Crossing, Group, Part
from hjdc.solving.methods.march.cover import Cover
from hjdc.solving.methods.march.labels import Labeller
from hjdc.solving.plan import MarchPlan
from hjdc.solving.survey import RegionSurvey
from hjdc.solving.windows import next_window
from hjdc.streams import stream


@dataclass
class _Sweep:
    """One march from 0 to T, with this share of the work."""

    name: str
    share: float
    windows: list[Window] = field(default_factory=list)
    schemes: list[SemiLagrangian] = field(default_factory=list)
    losses: list[Tensor] = field(default_factory=list)
    lost: int = 0
    integration_error: float = 0.0


class March:
    def __init__(
        self, problem: Prepared, plan: MarchPlan, survey: RegionSurvey, ranks: Ranks
    ) -> None:
        self.wanted = problem.on_its_density() if plan.holds_still else problem
        self.problem = self.wanted.mirrored() if plan.is_mirrored else self.wanted
        self.plan, self.survey, self.ranks = plan, survey, ranks
        self.cover = Cover(self.problem, plan.edges, survey.distant)
        self.labeller = Labeller(self.problem, plan, survey.distant)
        self.scout, self.final = _Sweep("scout", tuning.SCOUT_SHARE), _Sweep("window", 1.0)
        sweeps = [self.scout] * plan.scouts + [self.final]
        self.steps = sum(self._iterations(s, k) for s in sweeps for k in range(plan.windows))

    def _iterations(self, sweep: _Sweep, k: int) -> int:
        """The first window starts from nothing; the others only adjust."""
        return math.ceil(self.plan.training.iterations * sweep.share * (1 if k else 2))

    def groups(self) -> Iterator[Group]:
        if self.plan.scouts:
            yield from self._march(self.scout)
            if self.plan.gives_way:
                self._caustic_time(self.scout)
            self.cover.trace(
                self.scout.windows, self.scout.schemes, stream(self.plan.seed, "scout")
            )
        yield from self._march(self.final)

    def _march(self, sweep: _Sweep) -> Iterator[Group]:
        plan, ones = self.plan, torch.ones(1, dtype=torch.bool, device=self.plan.device)
        loss = SquaresOrDistance(ones, plan.is_local and plan.solution == "viscosity")
        objective = Regression(loss, tuning.VALUE_WEIGHT[plan.solution])
        for k in progress.counted(sweep.name, range(plan.windows)):
            part = self._part(sweep, k)
            lr = plan.training.lr * (tuning.WARM_RATE if k and not plan.is_local else 1)
            training = replace(plan.training, iterations=self._iterations(sweep, k), lr=lr)
            yield Group([part], training, lambda _: objective, strays=tuning.MARCH_STRAYS)
            sweep.windows.append(part.window)
            sweep.losses.append(part.losses)

    def _part(self, sweep: _Sweep, k: int) -> Part:
        plan, held, last = self.plan, tuning.MARCH_HELD_OUT, sweep.windows[-1] if k else None
        N, seed = math.ceil(plan.N * min(1.0, 2 * sweep.share)), stream(plan.seed, sweep.name, k)
        earlier = _at_its_end(last) if last else self.problem.initial

        def guess(x: Tensor, t: Tensor) -> Tensor:
            is_scouted = k < len(self.scout.windows)
            return Field([self.scout.windows[k]]).gradient(x, t) if is_scouted else earlier(x)[1]

        x, t = self.cover.targets(k, N + held, seed)
        # The next window usually needs about as many steps as the last.
        steps = sweep.schemes[-1].steps - 1 if k else 1
        tolerance = plan.integration_tolerance / sweep.share**2
        scheme, error = self.labeller.scheme(k, earlier, guess, x, t, steps, tolerance)
        t, data, lost = self.labeller.label(scheme, guess, x, t, seed, self.ranks)
        sweep.schemes.append(scheme)
        sweep.lost, sweep.integration_error = sweep.lost + lost, max(sweep.integration_error, error)
        circles = Circles.of(self.problem.periodic)
        data = circles.lift_state(data)
        own, other = ([(t[rows], data.take(rows))] for rows in (slice(-held), slice(-held, None)))

        def points(draw: int) -> list[Slice]:
            if not draw:
                return own
            fresh = stream(seed, "draw", draw)  # only the rank that trains asks for these
            t, data, _ = self.labeller.label(scheme, guess, *self.cover.targets(k, N, fresh), fresh)
            return [(t, circles.lift_state(data))]

        window, units = next_window(plan, own[0], k, last, circles, tuning.MARCH_FLOOR)
        z, snapshots = window.frame.whitened(data.x, t[:1]), 1 if plan.holds_still else 3
        nearest = ((window.frame.phase(t) + 1) / 2 * (snapshots - 1)).round()
        window.support = Support.of([z[nearest == j] for j in range(snapshots)])
        return Part(f"{sweep.name}-{k}", window, units, points, other, True, sweep is self.final)

    def finish(self) -> Fit:
        plan, final, warnings = self.plan, self.final, []
        if plan.scouts:
            outside = self.cover.trace(final.windows, final.schemes, stream(plan.seed, "check"))
            if outside > tuning.MOST_OUTSIDE:
                warnings.append(
                    f"Up to {outside:.0%} of the paths into the region pass where no particle "
                    "went, so errors may enter from outside. Try a larger region, or more N."
                )
        caustic = 0.0 if self.survey.corners.crosses_at_once else self._caustic_time(final)
        if caustic is not None and plan.solution == "mean":
            warnings.append(
                f"Characteristics cross in the region from t={caustic:.4g}. After that, ψ "
                "follows no particular sheet: use solution=viscosity."
            )
        return Fit(
            problem=self.wanted,
            field=Field([w.negated() if plan.is_mirrored else w for w in final.windows]),
            losses=final.losses,
            M=sum(scheme.steps for scheme in final.schemes),
            caustic_time=caustic,
            integration_error=final.integration_error,
            lost=final.lost,
            corners=self.survey.corners,
            directions=self.survey.directions,
            warnings=warnings,
        )

    def _caustic_time(self, sweep: _Sweep) -> float | None:
        """The first crossing among characteristics that stay where the solution is wanted."""
        H, K = self.problem.hamiltonian, self.plan.windows
        n = 8 if self.plan.is_exact else tuning.SURVEY_TANGENTS // self.problem.dim**2
        for k in progress.counted("caustics", range(K)):
            window, scheme = sweep.windows[k], sweep.schemes[k]
            x, _ = self.cover.targets(k, max(24, min(256, n)), stream(0, "caustics"))
            start, length, steps = (
                scheme.start,
                window.frame.end - scheme.start,
                max(8, tuning.TANGENT_STEPS // K),
            )
            value, gradient = scheme.earlier(x)
            states, h = [State(x, gradient, value)], torch.full_like(value, length / steps)
            for i in range(steps):
                states.append(RK4().step(H, states[-1], start + i * h, h))
            paths = Characteristics(length, join(states, torch.stack))
            times = crossing_times(H, scheme.earlier, paths, steps, start, self.plan.is_local)
            for i in times.argsort().tolist():
                if not (when := float(times[i])) <= length:
                    break
                place = paths.at(when).x[i : i + 1]
                if not window.extrapolates(place, x.new_tensor([start + when])):
                    if self.plan.gives_way:
                        raise Crossing(f"Characteristics cross from t={start + when:.3g}")
                    return start + when
        return None


def _at_its_end(window: Window) -> Initial:
    end = window.frame.mean.knots.new_tensor([window.frame.end])
    return functools.partial(Field([window]), t=end)
