"""A cloud that folds: the windows before its caustic and those past it are trained apart."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

from hjdc.analysis import Prepared
from hjdc.base import progress
from hjdc.base.ranks import Ranks
from hjdc.fitting import Slice
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.embedding import embedded
from hjdc.methods.cloud.folding_plan import FoldingPlan, plan_folding, spaced_times, suits
from hjdc.methods.cloud.labels import mesh_means, newton_means, own_momenta
from hjdc.methods.cloud.method import Cloud, sharpen
from hjdc.methods.cloud.pilot import Pilot, follow_pilot
from hjdc.methods.cloud.plan import plan_cloud
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.plan import SheetLabels
from hjdc.model import Window
from hjdc.ode import Characteristics
from hjdc.solving import Cost, Group, Part, Survey, integration_seconds, training_seconds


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
        """Or another cloud, if this one does not suit."""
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
        if plan.sheets:
            labels += tuning.SHEET_SHARE * training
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
            sharpen(part.window, tuning.SMOOTH_SHARPENING)
        return parts

    def _past(self) -> list[Part]:
        plan, ks = self.plan, range(self._smooth, self.plan.windows)
        if self._reduction and plan.means:
            means = mesh_means(self.problem, plan, plan.means, self._reduction)
            return [self._on_the_mesh(k, means[k - self._smooth], plan.means) for k in ks]
        if self.pilot.flow_map and plan.sheets:
            finder = SheetFinder(self.pilot.flow_map)
            return [self._on_the_sheets(k, finder, plan.sheets) for k in ks]
        return [self._on_the_momenta(k) for k in ks]

    def _on_the_mesh(self, k: int, labels: list[Slice], sizes: tuning.MeanSizes) -> Part:
        part = self._on_the_means(k, labels, sizes.points, is_gradient=True)
        sharpen(part.window, sizes.sharpening, tuning.MEAN_ROUNDING)
        part.window.network.kappa *= sizes.gain
        return part

    def _on_the_sheets(self, k: int, finder: SheetFinder, sizes: SheetLabels) -> Part:
        start, end = self.plan.edges[k : k + 2]
        times = spaced_times(start, end, tuning.FOLDED_TIMES, tuning.CROWDING)
        labels = newton_means(finder, self.plan, times, sizes.points + tuning.EXACT_HELD_OUT)
        part = self._on_the_means(k, labels, sizes.points, sizes.is_gradient)
        if sizes.is_gradient:
            sharpen(part.window, tuning.SHEET_SHARPENING, tuning.MEAN_ROUNDING)
        return part

    def _on_the_means(self, k: int, labels: list[Slice], n: int, is_gradient: bool) -> Part:
        """The points after the first n are held out."""
        own, others = (
            [(t, state.take(rows)) for t, state in self._lifted(labels)]
            for rows in (slice(n), slice(n, None))
        )
        return self._part(k, self._seen, lambda _: own, others, is_smooth=is_gradient)

    def _on_the_momenta(self, k: int) -> Part:
        """Between the nodes too. Their spread is far above the error of interpolating them."""
        start, end = self.plan.edges[k : k + 2]
        nodes = math.ceil((end - start) / self.problem.T * self.plan.M)
        times = spaced_times(start, end, max(nodes, tuning.FOLDED_TIMES))

        def labels(paths: Characteristics) -> list[Slice]:
            return self._lifted([(paths.times.new_tensor([t]), paths.at(t)) for t in times])

        own = labels(self.paths.first(self.plan.N * (self.plan.M + 1) // len(times) + 1))
        return self._part(k, self.paths, lambda _: own, labels(self.held_out), is_smooth=False)

    def _windows(self) -> list[Window]:
        windows, reduction = super()._windows(), self._reduction
        for network in (window.network for window in windows):  # a file has one κ for all
            network.weights["hidden"] *= network.kappa / self.plan.network.kappa
            network.kappa = self.plan.network.kappa
        if reduction is None or self.problem.periodic:
            return windows
        return [
            embedded(window, reduction.axes.to(self.plan.device), self.paths) for window in windows
        ]
