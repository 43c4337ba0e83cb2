"""The solution of a reach problem, and what users do with it."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc import progress
from hjdc.errors import InputError
from hjdc.model.bounded import BoundedField
from hjdc.model.solution import Rollout, Solution, by_time
from hjdc.modes import own_modes
from hjdc.pointwise.certificate import Certificate, certify
from hjdc.pointwise.deviations import RolloutReference
from hjdc.problem.game import Game
from hjdc.problem.spec import sets_to_spec
from hjdc.reading.formula import count, number
from hjdc.streams import stream
from hjdc.workers import sharing_cores

_APPROACH = 4  # steps: the filter lets the margin shrink no faster than to nothing in so many


@dataclass
class Play(Rollout):
    """`cost` is the play's outcome: at most 0 if it reached the target, as u is."""

    disturbances: Any  # (steps + 1, n, k)


class ReachSolution(Solution):
    """`value(x, t)` is at most 0 where the target can be reached, or cannot be avoided, within t.

    The other methods take the physical `time`, which is T − t.
    """

    _field: BoundedField

    def _fitted(self, x: Any, t: Any, part: int) -> Any:
        return self._in_torch(x, t, part)

    def _content(self) -> dict[str, Any]:
        sets = self._field.sets
        spec = sets_to_spec(sets, self.problem) if self.problem else sets.spec
        return super()._content() | {"reach": {"sets": spec, "step": self._field.step}}

    @property
    def _game(self) -> Game:
        game = self._problem("a policy").hamiltonian
        assert isinstance(game, Game)
        return game

    def _reference(self) -> RolloutReference:
        reference = self._truth("a play").reference
        assert isinstance(reference, RolloutReference)
        return reference

    @own_modes()
    def _inputs(self, x: Any, time: Any, columns: slice) -> Any:
        points, times, export = self._arguments(x, time)
        gradient = self._field.gradient(points, (self.T - times).clamp(min=0))
        return export(self._game.inputs(points, gradient, times)[:, columns])

    def control(self, x: Any, time: Any = None) -> Any:
        """The best control (n, m)."""
        return self._inputs(x, time, slice(self._game.controls))

    def disturbance(self, x: Any, time: Any = None) -> Any:
        """The worst disturbance (n, k). Without D, k is 0."""
        return self._inputs(x, time, slice(self._game.controls, None))

    @own_modes()
    def filter(self, x: Any, c: Any, time: Any = None, level: float | None = None) -> Any:
        """c itself where that is safe, or else the nearest control that is, of shape (n, m).

        It keeps ψ on the control's side of `level`, which by default lies a little inside the
        certified one. Beyond that level it gives the best control. Call it at least every
        `info["step"]`.
        """
        game, (points, times, export) = self._game, self._arguments(x, time)
        low, high = game.boxes[0].to(points)
        own = _per_point(c, "c", points, game.controls).clamp(low, high)
        level = self.info.get("filter_level", 0.0) if level is None else number(level, "level")
        value, gradient = self._field(points, (self.T - times).clamp(min=0))
        pushes = game.pushes(points, gradient, times)
        best, gains = (v[:, : game.controls] for v in (game.best(pushes), game.sets.sign * pushes))
        # Under the best control ψ does not get worse, and under another by this much at most.
        allowed = (game.sets.sign * (value - level)).clamp(min=0) / (_APPROACH * self._field.step)
        return export(_nearest(own, best, gains, allowed))

    @own_modes()
    def rollout(self, x: Any, steps: int | None = None, disturbance: Any = None) -> Play:
        """Play the best control from x at physical time 0 to the horizon. Not differentiable.

        It meets the worst disturbance found, or else `disturbance`: constant values, or a function
        of the states (n, d) and the time, in the form of x. Inputs are held over each step.
        """
        points, _, export = self._arguments(x, 0.0)
        game, t = self._game, torch.full_like(points[:, 0], self.T)
        size, points = len(game.wishes) - game.controls, points.detach()
        if disturbance is not None and not size:
            raise InputError("disturbance: this problem has none. Give it D and its limits.")
        with torch.no_grad(), sharing_cores():
            reference = self._reference()
            shown = (
                reference.steps(t.new_tensor([self.T])) if steps is None else count(steps, "steps")
            )
            between = math.ceil(self.T / shown / reference.step - 1e-9)

            def meddler(i: int, states: Tensor, inputs: Tensor) -> Tensor:
                given = disturbance
                if callable(disturbance):
                    given = disturbance(export(states), self.T * i / (shown * between))
                own = _per_point(given, "disturbance", states, size)
                return torch.cat([inputs[:, : game.controls], own], 1)

            if disturbance is None:
                path = reference.worst(points, t, shown * between)
            else:
                path = reference.simulator.play(
                    self._field, points, t, 0.0, shown * between, meddler
                )
            cost = reference.simulator.outcomes(path)[0]
        inputs = torch.cat([path.inputs[::between], path.inputs[-1:]])
        paths = (path.states[::between], *inputs.split([game.controls, size], -1))
        states, controls, disturbances = (by_time(path, x, export) for path in paths)
        times = export(torch.linspace(0, self.T, shown + 1, dtype=t.dtype)[None]).reshape(-1)
        return Play(times, states, controls, export(cost), disturbances)

    @own_modes()
    def certify(self, risk: float = 1e-3, confidence: float = 0.999, seed: int = 0) -> Certificate:
        """A level set of ψ(·, T) from which the control loses with a chance of at most `risk`.

        That is for a start drawn from the region within the set, against the worst disturbance
        found. The statement holds with this `confidence`. It takes about 20/risk plays.
        """
        asked = number(risk, "risk"), number(confidence, "confidence")
        with torch.no_grad(), sharing_cores(), progress.showing(), progress.stage("certifying"):
            return certify(self._reference(), *asked, stream(count(seed, "seed", 0), "certificate"))


def _per_point(values: Any, name: str, points: Tensor, size: int) -> Tensor:
    """As (n, size), from that, from one row for all points, or for one input from (n,)."""
    try:
        own = torch.as_tensor(values, dtype=torch.float64).to(points.device)
        own = own[:, None] if size == 1 == own.ndim else own
        own = own.expand(len(points), size)
    except (TypeError, ValueError, RuntimeError):
        shape = tuple(getattr(values, "shape", ())) or f"{values!r:.60}"
        raise InputError(
            f"{name}: needs {size} number(s), or {size} for each of {len(points)} point(s), but "
            f"got {shape}."
        ) from None
    if not own.isfinite().all():
        raise InputError(f"{name}: must be finite, but holds NaN or infinity.")
    return own


def _nearest(own: Tensor, best: Tensor, gains: Tensor, allowed: Tensor) -> Tensor:
    """The control nearest to `own`, within its box, for which gains·(best − c) ≤ `allowed`.

    It moves along `gains`, and each input stops at its limit, so the loss is convex and piecewise
    linear in the distance. Newton's method then passes one corner at least in each step.
    """
    c = own
    for _ in range(own.shape[1]):
        excess = ((gains * (best - c)).sum(-1) - allowed).clamp(min=0)
        if not excess.any():
            break
        free = gains * (c != best)
        c = c + free * (excess / (free.square().sum(-1) + 1e-300))[:, None]
        c = c.clamp(own.minimum(best), own.maximum(best))
    return c.where((allowed > 0)[:, None], best)
