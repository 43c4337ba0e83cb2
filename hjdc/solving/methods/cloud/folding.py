"""A cloud that folds: the windows before its caustic and those past it are trained apart."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from hjdc import progress
from hjdc.analysis import Prepared
from hjdc.fitting import Slice
from hjdc.fitting.scaling import following_frame
from hjdc.model import Window, embedded
from hjdc.ode import Characteristics
from hjdc.ranks import Ranks
from hjdc.solving.forecast import Cost, integration_seconds, training_seconds
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.cloud import tuning
from hjdc.solving.methods.cloud.folding_plan import FoldingPlan, plan_folding, suits
from hjdc.solving.methods.cloud.labels import mean_momenta, own_momenta
from hjdc.solving.methods.cloud.method import Cloud
from hjdc.solving.methods.cloud.pilot import Pilot, follow_pilot
from hjdc.solving.methods.cloud.plan import plan_cloud
from hjdc.solving.survey import Survey


class FoldingCloud(Cloud):
    """With a reduction, each network sees only its one or two coordinates until it is trained."""

    plan: FoldingPlan

    def __init__(self, problem: Prepared, plan: FoldingPlan, pilot: Pilot) -> None:
        super().__init__(problem, plan, pilot)
        self._reduction = pilot.reduction if plan.means else None
        self._smooth, self._folded = len(plan.smooth_times), len(plan.folded_edges) - 1
        self.steps = self._smooth * plan.training.iterations
        self.steps += self._folded * plan.folded_training.iterations

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Cloud:
        """Or the plain cloud, if this one does not suit."""
        pilot = follow_pilot(survey)
        plain = plan_cloud(survey, pilot)
        if not suits(survey, pilot):
            return Cloud(survey.problem, plain, pilot)
        return cls(survey.problem, plan_folding(survey, pilot, plain), pilot)

    def cost(self) -> Cost:
        plan = self.plan
        moved = replace(plan, N=int(plan.N + plan.smooth_N * plan.folded_edges[0] / plan.edges[-1]))
        labels = integration_seconds(self.problem, moved, plan.M * plan.substeps)
        late = replace(plan, training=plan.folded_training)
        training = training_seconds(plan, 1, self._smooth) + training_seconds(late, 1, self._folded)
        if self._reduction and not self._reduction.has_only_gradients:
            labels += tuning.POISSON_SHARE * training
        return Cost(labels, training)

    def groups(self) -> Iterator[Group]:
        plan = self.plan
        self._move_the_cloud()
        self._seen = self.paths
        if self._reduction:
            self._seen = self.paths.along(self._reduction.axes.to(plan.device))
        sides = (
            (self._before, self._smooth, plan.training, "up to the caustic"),
            (self._past, self._folded, plan.folded_training, "past the caustic"),
        )
        for labelled, count, training, title in sides:
            if count:
                with progress.stage(f"finding labels {title}"):
                    parts = labelled()
                self._parts += parts
                yield Group(parts, training, self._objective, title, plan.together)

    def _lifted(self, slices: list[Slice]) -> list[Slice]:
        return [(t, self._circles.lift_state(state)) for t, state in slices]

    def _before(self) -> list[Part]:
        plan = self.plan

        @functools.lru_cache(1)
        def labels(draw: int) -> list[list[Slice]]:
            feet = self._starts(draw, plan.smooth_N)
            return list(map(self._lifted, own_momenta(self.problem, plan, feet, self._reduction)))

        others = own_momenta(self.problem, plan, self.held_out.states.x[0].cpu(), self._reduction)
        parts = [
            self._part(k, self._seen, lambda draw, k=k: labels(draw)[k], self._lifted(own), True)  # type: ignore[misc]
            for k, own in enumerate(others)
        ]
        for part in parts if self._reduction else ():
            _sharpen(part.window, tuning.SMOOTH_SHARPENING)
        return parts

    def _past(self) -> list[Part]:
        plan = self.plan
        if self._reduction is None or plan.means is None:
            return [self._on_the_momenta(k) for k in range(self._smooth, plan.windows)]
        means = mean_momenta(self.problem, plan, plan.means, self._reduction)
        return [
            self._on_the_means(k, self._lifted(labels), plan.means)
            for k, labels in enumerate(means, self._smooth)
        ]

    def _on_the_momenta(self, k: int) -> Part:
        """At the window's nodes, and at its start, which may be none."""
        start, end = self.plan.edges[k : k + 2]
        inner = [
            i for i, t in enumerate(self.paths.times.tolist()) if start < t <= end * (1 + 1e-9)
        ]

        def labels(paths: Characteristics) -> list[Slice]:
            first = (paths.times.new_tensor([start]), paths.at(start))
            return self._lifted([first]) + self._slices(paths, inner)

        own = labels(self.paths)
        return self._part(k, self.paths, lambda _: own, labels(self.held_out), is_smooth=False)

    def _on_the_means(self, k: int, labels: list[Slice], sizes: tuning.MeanSizes) -> Part:
        own = [(t, state.take(slice(sizes.points))) for t, state in labels]
        others = [(t, state.take(slice(sizes.points, None))) for t, state in labels]
        part = self._part(k, self._seen, lambda _: own, others, is_smooth=True)
        _sharpen(part.window, sizes.sharpening)
        part.window.network.kappa *= sizes.gain
        if (kinks := part.window.network.weights.get("kinks")) is not None:
            kinks[:, 1] = tuning.MEAN_ROUNDING
        return part

    def _windows(self) -> list[Window]:
        windows, reduction = super()._windows(), self._reduction
        for network in (window.network for window in windows):  # a file has one κ for all
            network.weights["hidden"] *= network.kappa / self.plan.network.kappa
            network.kappa = self.plan.network.kappa
        if reduction is None or self.problem.periodic:
            return windows
        axes, others = (v.to(self.plan.device) for v in (reduction.axes, reduction.other_axes))
        paths, options = (
            self.paths.along(others),
            (True, True, tuning.REST_TOLERANCE, self._circles),
        )

        def whole(window: Window) -> Window:
            if not others.numel():
                return embedded(window, axes, None)
            rest = following_frame(paths, window.frame.start, window.frame.end, *options)
            return embedded(window, axes, (rest, others))

        return list(map(whole, windows))


def _sharpen(window: Window, factor: float) -> None:
    assert window.stretch is not None
    window.stretch = factor * window.stretch
