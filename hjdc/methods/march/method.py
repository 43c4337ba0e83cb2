"""The march from 0 to T: a rough one first, if paths enter the region from outside."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from hjdc.analysis import crossing_times
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.checking import Answer, Check, Fit
from hjdc.fitting import Slice
from hjdc.methods.march import tuning
from hjdc.methods.march.check import MarchCheck
from hjdc.methods.march.cover import Cover
from hjdc.methods.march.distant import DistantPaths
from hjdc.methods.march.labels import Labeller
from hjdc.methods.march.plan import MarchPlan, plan_march
from hjdc.model import Circles, Field, Support, Window
from hjdc.ode import RK4, Characteristics, Initial, State, join
from hjdc.paths import SemiLagrangian
from hjdc.solving import (
    HELD_OUT,
    STRAYS,
    SURVEY_TANGENTS,
    TANGENT_STEPS,
    VALUE_WEIGHT,
    Cost,
    Crossing,
    Group,
    Method,
    Part,
    Stepper,
    Survey,
    evaluation_seconds,
    integration_seconds,
    next_window,
    part_of,
    split,
    timed,
    training_seconds,
)

_WINDOW_CALLS = 10_000  # of torch, for a window's frame, checks and scoring
_USUAL_STEPS = 8  # of the integrator, in a window
# Paths traced for each point, and so evaluations of the earlier window.
_TRACES = {"mean": 4, "viscosity": (tuning.GUESSES + 4) * tuning.DESCENT_STEPS // 3}


@dataclass
class _Sweep:
    """One march from 0 to T."""

    name: str  # of its random streams and its checkpoints
    stepper: Stepper
    schemes: list[SemiLagrangian] = field(default_factory=list)
    lost: int = 0
    integration_error: float = 0.0


class March(Method):
    plan: MarchPlan

    def __init__(self, survey: Survey, distant: DistantPaths | None, ranks: Ranks) -> None:
        self.plan = plan = plan_march(survey, distant is not None)
        self.flow, self.ranks = survey.flow, ranks
        self.wanted = survey.wanted
        self.problem = self.wanted.mirrored() if plan.is_mirrored else self.wanted
        self.circles = Circles.of(self.problem.periodic)
        self.cover = Cover(self.problem, plan.edges, distant)
        self.labeller = Labeller(self.problem, plan, distant)
        self.scout = _Sweep("scout", self._stepper(tuning.SCOUT_SHARE, "a rough "))
        self.final = _Sweep("window", self._stepper(1.0, ""))
        self.steps = self.final.stepper.steps + self.scout.stepper.steps * plan.scouts

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if survey.suits_a_cloud:
            return None
        if survey.falls_back and (survey.flow.corners.cause or survey.problem.switches):
            raise Crossing(survey.flow.corners.cause or "The control jumps")
        return cls(
            survey, DistantPaths.find(survey) if survey.solution == "viscosity" else None, ranks
        )

    def cost(self) -> Cost:
        plan, traces = self.plan, _TRACES[self.plan.solution]
        usual = 1 if plan.is_straight else _USUAL_STEPS * (3 if plan.is_exact else 1)
        steps = sum(min(max(allowed[0], usual), allowed[-1]) for allowed in plan.steps)
        number = self.problem.probe[2][:1]
        each = _WINDOW_CALLS * timed(lambda: number + number)
        each += 0 if plan.is_exact else traces * evaluation_seconds(plan, plan.N)
        labels = traces * integration_seconds(self.problem, plan, steps) + each * plan.windows
        return Cost(labels, training_seconds(plan, plan.windows + 1))

    def _stepper(self, share: float, title: str) -> Stepper:
        plan = self.plan
        warm_rate = 1 if plan.is_local else tuning.WARM_RATE
        by_coordinate = plan.is_local and plan.solution == "viscosity"
        weight = VALUE_WEIGHT[plan.solution]
        return Stepper(plan, (share,), weight, warm_rate, STRAYS, by_coordinate, title=title)

    def groups(self) -> Iterator[Group]:
        if self.plan.scouts:
            scout = self.scout
            yield from scout.stepper.groups(lambda k, *_: self._part(scout, k))
            if self.plan.falls_back:
                self._caustic_time(scout)
            self.cover.trace(scout.stepper.windows, scout.schemes, stream(self.plan.seed, "scout"))
        yield from self.final.stepper.groups(lambda k, *_: self._part(self.final, k))

    def _part(self, sweep: _Sweep, k: int) -> Part:
        plan, (share,) = self.plan, sweep.stepper.shares
        N = math.ceil(plan.N * min(1.0, 2 * share))
        seed = stream(plan.seed, sweep.name, k)
        last = sweep.stepper.windows[-1] if k else None
        earlier = _at_its_end(last) if last else self.problem.initial
        scouted = self.scout.stepper.windows

        def guess(x: Tensor, t: Tensor) -> Tensor:
            return Field([scouted[k]]).gradient(x, t) if k < len(scouted) else earlier(x)[1]

        x, t = self.cover.targets(k, N + HELD_OUT, seed)
        # The next window usually needs about as many steps as the last.
        steps = sweep.schemes[-1].steps - 1 if k else 1
        tolerance = plan.integration_tolerance / share**2
        scheme, error = self.labeller.scheme(k, earlier, guess, x, t, steps, tolerance)
        t, data, lost = self.labeller.label(scheme, guess, x, t, seed, self.ranks, plan.may_shorten)
        sweep.schemes.append(scheme)
        sweep.lost += lost
        sweep.integration_error = max(sweep.integration_error, error)
        data = self.circles.lift_state(data)
        own, held_out = split((t, data), HELD_OUT)

        def fresh(draw: int) -> Slice:
            other = stream(seed, "draw", draw)  # only the rank that trains asks for these
            t, data, _ = self.labeller.label(scheme, guess, *self.cover.targets(k, N, other), other)
            return t, self.circles.lift_state(data)

        window, units = next_window(plan, own, k, last, self.circles, tuning.FLOOR)
        z = window.frame.whitened(data.x, t[:1])
        snapshots = 1 if plan.holds_still else 3
        nearest = ((window.frame.phase(t) + 1) / 2 * (snapshots - 1)).round()
        window.support = Support.of([z[nearest == j] for j in range(snapshots)])
        return part_of(
            f"{sweep.name}-{k}", window, units, own, held_out, fresh, sweep is self.final
        )

    def finish(self) -> Check:
        plan, final, windows = self.plan, self.final, self.final.stepper.windows
        warnings = []
        if plan.scouts:
            outside = self.cover.trace(windows, final.schemes, stream(plan.seed, "check"))
            if outside > tuning.MOST_OUTSIDE:
                warnings.append(
                    f"Up to {outside:.0%} of the paths into the region pass where no particle "
                    "went, so errors may enter from outside. Try a larger region, or more N."
                )
        caustic = 0.0 if self.flow.corners.crosses_at_once else self._caustic_time(final)
        if caustic is not None and plan.solution == "mean":
            warnings.append(
                f"Characteristics cross in the region from t={caustic:.4g}. After that, ψ "
                "follows no particular sheet: use solution=viscosity."
            )
        windows = [window.negated() if plan.is_mirrored else window for window in windows]
        fit = Fit(
            problem=self.wanted,
            field=Answer(windows, has_kinks=plan.solution == "viscosity"),
            kind=plan.solution,
            losses=final.stepper.losses,
            M=sum(scheme.steps for scheme in final.schemes),
            caustic_time=caustic,
            integration_error=final.integration_error,
            lost=final.lost,
            corners=self.flow.corners,
            directions=self.flow.directions,
            warnings=warnings,
        )
        return MarchCheck(fit)

    def _caustic_time(self, sweep: _Sweep) -> float | None:
        """The first crossing among characteristics that stay where the solution is wanted."""
        H, plan = self.problem.hamiltonian, self.plan
        n = 8 if plan.is_exact else SURVEY_TANGENTS // self.problem.dim**2
        steps = max(8, TANGENT_STEPS // plan.windows)
        for k, (window, scheme) in enumerate(
            zip(sweep.stepper.windows, sweep.schemes, strict=True)
        ):
            x, _ = self.cover.targets(k, max(24, min(256, n)), stream(0, "caustics"))
            start, span = scheme.start, window.frame.end - scheme.start
            value, gradient = scheme.earlier(x)
            states = [State(x, gradient, value)]
            h = torch.full_like(value, span / steps)
            for i in range(steps):
                states.append(RK4().step(H, states[-1], start + i * h, h))
            paths = Characteristics(span, join(states, torch.stack))
            times = crossing_times(H, scheme.earlier, paths, steps, start, plan.is_local)
            for i in times.argsort().tolist():
                if not (when := float(times[i])) <= span:
                    break
                place = paths.at(when).x[i : i + 1]
                if not window.extrapolates(place, x.new_tensor([start + when])):
                    if plan.falls_back:
                        raise Crossing(f"Characteristics cross from t={start + when:.3g}")
                    return start + when
        return None


def _at_its_end(window: Window) -> Initial:
    end = window.frame.mean.knots.new_tensor([window.frame.end])
    return functools.partial(Field([window]).compiled(), t=end)
