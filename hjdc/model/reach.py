"""The solution of a reach problem, and what users do with it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hjdc import progress
from hjdc.errors import InputError
from hjdc.model.bounded import BoundedField
from hjdc.model.results import Rollout, by_time
from hjdc.model.solution import Solution
from hjdc.modes import as_float64, own_modes
from hjdc.pointwise import Certificate, RolloutReference, certify, filtered
from hjdc.problem import Sets, System, sets_to_spec
from hjdc.reading.formula import count, number
from hjdc.streams import stream
from hjdc.words import counted
from hjdc.workers import sharing_cores


@dataclass
class GameRollout(Rollout):
    """`cost` is the outcome: at most 0 if it reached the target, as u is."""

    disturbances: Any  # (steps + 1, n, k)


class ReachSolution(Solution):
    """`value(x, t)` is at most 0 where the target can be reached, or cannot be avoided, within t.

    The other methods take the physical `time`, which is T − t. For a forward set it is t itself.
    """

    _field: BoundedField

    def __init__(self, field: BoundedField, *parts: Any) -> None:
        super().__init__(field, *parts)
        if self._frozen and self._frozen.sets:
            self._field = replace(field, transform=replace(field.transform, sets=self._frozen.sets))

    @property
    def _sets(self) -> Sets:
        assert self._field.transform.sets is not None
        return self._field.transform.sets

    def _time_to_go(self, time: Any) -> Any:
        """The t of a physical time, and the other way round."""
        return time if self._sets.is_forward else self.T - time

    def _require_the_same_sets(self) -> None:
        if self.problem:
            self._problem("the value", "target", "obstacle")

    @own_modes()
    def _fitted(self, x: Any, t: Any, part: int) -> Any:
        self._require_the_same_sets()
        return self._in_torch(x, t, part)

    @own_modes()
    def arrival(self, x: Any) -> Any:
        """The least t (n,) at which value(x, t) ≤ 0, or inf if none up to T. Not differentiable."""
        self._require_the_same_sets()
        return super().arrival(x)

    def _content(self) -> dict[str, Any]:
        self._require_the_same_sets()
        sets = self._sets
        spec = sets_to_spec(sets, self.problem) if self.problem else sets.spec
        return super()._content() | {"reach": {"sets": spec}}

    @property
    def _system(self) -> System:
        return self._problem("a policy").system

    def _reference(self, purpose: str = "a rollout") -> RolloutReference:
        reference = self._truth(purpose).reference
        assert isinstance(reference, RolloutReference)
        return reference

    def _best(self, points: Tensor, times: Tensor) -> Tensor:
        """All inputs, as rollouts apply them."""
        t = self._time_to_go(times).clamp(min=0).expand(len(points))
        if not self._field.lookahead:  # it was saved with a law that does not look ahead
            return self._system.inputs(points, self._field.gradient(points, t), times)
        reference, points, t = self._reference("a policy"), points.detach(), t.detach()
        p = reference.simulator.costate(reference.fit, points, t, 0 * t + reference.step)
        return reference.simulator.inputs(points, p, self.T - t)

    @own_modes()
    def _inputs(self, x: Any, time: Any, which: int | None = None) -> Any:
        """The control for 0, the disturbance for 1, or both."""
        points, times, export = self._arguments(x, time)
        inputs, size = self._best(points, times), self._system.input_sizes["control"]
        return export(inputs if which is None else inputs.tensor_split([size], 1)[which])

    def control(self, x: Any, time: Any = None) -> Any:
        """The best control (n, m)."""
        return self._inputs(x, time, 0)

    def disturbance(self, x: Any, time: Any = None) -> Any:
        """The worst disturbance (n, k). Without D, k is 0."""
        return self._inputs(x, time, 1)

    @own_modes()
    def filter(self, x: Any, c: Any, time: Any = None, level: float | None = None) -> Any:
        """c itself where that is safe, or else the nearest control that is, of shape (n, m).

        It keeps ψ on the control's side of `level`, which by default lies a little inside the
        certified one. Beyond that level, or if no set is certified, it gives the best control.
        Call it at least every `info["step"]`.
        """
        system, (points, times, export) = self._system, self._arguments(x, time)
        if self._sets.is_forward or not system.input_sizes["control"]:
            raise InputError("filter: needs a control, whose goal is avoid or reach.")
        size, points, times = system.input_sizes["control"], points.detach(), times.detach()
        own = _per_point(c, "c", points, size)
        level = self._filter_level() if level is None else number(level, "level")
        t = (self.T - times).clamp(min=0).expand(len(points))
        best = self._best(points, times)
        return export(filtered(self._reference("the filter"), points, own, best, t, level))

    def _filter_level(self) -> float:
        """With no certified set no state is known to be safe, so the level is out of reach."""
        if self.info.get("certificate", {}).get("level") is None:
            return self._sets.sign * math.inf
        return float(self.info["filter_level"])

    @own_modes()
    def rollout(
        self, x: Any, steps: int | None = None, disturbance: Any = None, *, seed: int = 0
    ) -> GameRollout:
        """Apply the best control from x at physical time 0 to the horizon. Not differentiable.

        It meets the worst disturbance found, or else `disturbance`: constant values, or a function
        of the states (n, d) and the time, in the form of x. Inputs are held over each step.
        For a forward set, x is where the path ends.
        """
        points, _, export = self._arguments(x, 0.0)
        points, t = points.detach(), torch.full_like(points[:, 0], self.T)
        controls = self._system.input_sizes["control"]
        size = self._system.input_sizes.get("disturbance", 0)
        if disturbance is not None and not size:
            raise InputError("disturbance: this problem has none. Give it one, with limits.")
        with torch.no_grad(), sharing_cores():
            reference = self._reference()
            usual = reference.steps(t.new_tensor([self.T]))
            shown = usual if steps is None else count(steps, "steps")
            between = math.ceil(self.T / shown / reference.step - 1e-9)

            def override(i: int, states: Tensor, inputs: Tensor) -> Tensor:
                given = disturbance
                if callable(disturbance):
                    time = self.T * i / (shown * between)
                    given = disturbance(export(states), self._time_to_go(self.T - time))
                own = _per_point(given, "disturbance", states, size)
                return torch.cat([inputs[:, :controls], own], 1)

            if disturbance is None:
                path = reference.worst_case(points, t, shown * between)
            else:
                path = reference.simulator.rollout(
                    reference.fit, points, t, 0.0, shown * between, override
                )
            cost = reference.simulator.outcome(path)
        if self._sets.is_forward:
            path = path._replace(states=path.states.flip(0), inputs=path.inputs.flip(0))
        inputs = torch.cat([path.inputs[::between], path.inputs[-1:]])
        paths = (path.states[::between], *inputs.split([controls, size], -1))
        states, applied, disturbances = (by_time(part, x, export) for part in paths)
        times = export(torch.linspace(0, self.T, shown + 1, dtype=t.dtype)[None]).reshape(-1)
        return GameRollout(times, states, applied, export(cost), disturbances)

    @own_modes()
    def certify(self, risk: float = 1e-3, confidence: float = 0.999, seed: int = 0) -> Certificate:
        """A level set of ψ(·, T) from which the control loses with a chance of at most `risk`.

        That is for a start drawn from the region within the set, against the worst disturbance
        found. The statement holds with this `confidence`. It takes about 15/risk starts.
        """
        asked = number(risk, "risk"), number(confidence, "confidence")
        with torch.no_grad(), sharing_cores(), progress.showing(), progress.stage("certifying"):
            return certify(self._reference(), *asked, stream(count(seed, "seed", 0), "certificate"))


def _per_point(values: Any, name: str, points: Tensor, size: int) -> Tensor:
    """As (n, size), from that, from one row for all points, or for one input from (n,)."""
    try:
        own = as_float64(values, points.device)
        own = own[:, None] if size == 1 == own.ndim else own
        own = own.expand(len(points), size)
    except (TypeError, ValueError, RuntimeError):
        shape = tuple(getattr(values, "shape", ())) or f"{values!r:.60}"
        raise InputError(
            f"{name}: needs {counted(size, 'number')}, or {size} for each of "
            f"{counted(len(points), 'point')}, but "
            f"got {shape}."
        ) from None
    if not own.isfinite().all():
        raise InputError(f"{name}: must be finite, but holds NaN or infinity.")
    return own
