"""The solution of a control problem in full, whose law is a network of its own."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.errors import InputError
from hjdc.model import arguments
from hjdc.model.optimal import CollocationReference, PathFinder, on_common_times
from hjdc.model.policy import Law, PolicyField
from hjdc.model.results import Rollout, in_form_of
from hjdc.model.solution import Solution
from hjdc.modes import own_modes
from hjdc.reading.formula import count, number
from hjdc.workers import sharing_cores

log = logging.getLogger(__name__)
_laws: WeakKeyDictionary["PolicySolution", Law] = WeakKeyDictionary()


@dataclass
class ConstrainedRollout(Rollout):
    """A path that ends early stays at its end."""

    duration: Any  # (n,)
    violation: Any  # (n,): the most by which it breaks a constraint, as a share of that one's scale


class PolicySolution(Solution):
    """If u does not depend on time, t may be left out, and then the whole horizon is left."""

    _field: PolicyField

    def __init__(self, field: PolicyField, *parts: Any) -> None:
        super().__init__(field, *parts)
        self.T = field.horizon

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"policy": self._field.policy}

    def _reference(self, purpose: str) -> CollocationReference:
        reference = self._truth(purpose).reference
        assert isinstance(reference, CollocationReference)
        return reference

    def _finder(self) -> PathFinder:
        return self._reference("optimize").finder

    @property
    def _law(self) -> Law:
        if (law := _laws.get(self)) is None:
            with own_modes():
                law = _laws[self] = self._reference("a feedback law").law
        return law

    @property
    def _needs_time(self) -> bool:
        return self._field.policy.takes_time

    def _or_default(self, t: Any, default: float) -> Any:
        return default if t is None and not self._needs_time else t

    def _arguments(self, x: Any, t: Any) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
        return super()._arguments(x, self._or_default(t, self._field.frame.end))

    def _fitted(self, x: Any, t: Any, part: int) -> Any:
        return super()._fitted(x, self._or_default(t, self._field.frame.end), part)

    def _to_go(self, points: Tensor, t: Tensor) -> np.ndarray:
        if math.inf == self.T:
            return np.full(len(points), math.inf)
        return t.detach().expand(len(points)).clamp(0, self.T).cpu().numpy()

    def control(self, x: Any, time: Any = None) -> Any:
        """The feedback law (n, m) at physical `time`, which is T − t. Not differentiable."""
        time = self._or_default(time, 0.0)
        if one := arguments.one_point(x, time, self.dim, self.T):
            point, now, export = one
            return export(
                self._law.at_a_point(point, self.T - now if math.inf > self.T else self.T)
            )
        with own_modes():
            points, times, export = self._arguments(x, time)
            at = points.detach().cpu().numpy(), self._to_go(points, self.T - times)
            return export(torch.from_numpy(self._law.control(*at)))

    @own_modes()
    def extrapolates(self, x: Any, t: Any = None) -> Any:
        """True (n,) far from the fitted paths, and where the constraints cannot be met."""
        points, times, export = self._arguments(x, t)
        is_far = self._field.extrapolates(points.detach(), times.detach())
        if self._field.policy.substeps and self.problem is None:
            log.warning(
                "Infeasible points are not flagged: that needs hjdc.load(folder, problem=)."
            )
        elif self._field.policy.substeps:
            at = points.detach().cpu().numpy(), self._to_go(points, times)
            is_far |= is_far.new_tensor(self._law.finds_no_way(*at))
        return export(is_far)

    @own_modes()
    def residual(self, x: Any, t: Any = None) -> Any:
        """|ψ_t + ρψ − L − ∇ψ·F| under the law's control, of shape (n,). Not differentiable."""
        problem, (points, times, export) = self._problem("residual"), self._arguments(x, t)
        points, times = points.detach(), times.detach().expand(len(points))
        c = self._law.control(points.cpu().numpy(), self._to_go(points, times))
        value, gradient, rate = differentiate(lambda *at: self._field(*at)[0], points, times)
        time = self.T - times if math.inf > self.T else 0 * times
        gain = problem.system.pontryagin(points, points.new_tensor(c), gradient, time)
        return export((rate + problem.discount * value - gain).abs())

    @own_modes()
    def rollout(
        self, x: Any, steps: int = 400, duration: float | None = None, *, seed: int = 0
    ) -> ConstrainedRollout:
        """Run the law from x at physical time 0 to its end, and give `steps` steps of that.

        The control is held over short steps, at least as many. An infinite horizon is shown for
        `duration`, or until it settles; the cost is the whole. Not differentiable.
        """
        law, (points, _, export) = self._law, self._arguments(x, 0.0)
        duration = None if duration is None else number(duration, "duration")
        if duration is not None and (duration <= 0 or not law.equations.is_endless):
            raise InputError("duration: is a positive time, and only for an infinite horizon.")
        steps = count(steps, "steps")
        with sharing_cores():
            run = law.rollouts(points.detach().cpu().numpy(), steps, duration)
        sampled = on_common_times(law.equations, run.paths, steps, duration)
        rest = {"cost": run.cost, "violation": run.violations.max(1, initial=0)}
        return ConstrainedRollout(**in_form_of(x, export, **sampled, **rest))
