"""The solution of a reach problem, and what users do with it."""

from typing import Any

from torch import Tensor

from hjdc.base import progress
from hjdc.base.errors import InputError
from hjdc.base.interrupts import interruptible
from hjdc.base.modes import own_modes
from hjdc.base.streams import stream
from hjdc.checking import Answer
from hjdc.functions import Expression
from hjdc.methods.value_iteration.answer import GameLaw, GameRollout
from hjdc.methods.value_iteration.certificates.certificate import Certificate, certify
from hjdc.methods.value_iteration.certificates.safety import filter_level
from hjdc.reading.formula import count, number
from hjdc.solution.arguments import in_form_of, per_point
from hjdc.solution.export.function import filter_function, for_users
from hjdc.solution.queries import working
from hjdc.solution.solution import Solution


class ReachSolution(Solution):
    """`value(x, t)` is at most 0 where the target can be reached, or cannot be avoided, within t.

    The other methods take the physical `time`, which is T − t. For a forward set it is t itself.
    """

    @property
    def _game(self) -> GameLaw:
        law = self._law("a policy")
        assert isinstance(law, GameLaw)
        return law

    @own_modes()
    def _inputs(self, x: Any, time: Any, side: int) -> Any:
        law, (points, times, export) = self._game, self._arguments(x, time)
        return export(law.inputs(points, times).tensor_split([law.system.controls], 1)[side])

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
        certified one. Beyond that level it steers back, and if no set is certified it gives the
        best control. Call it at least every `info["step"]`.
        """
        law, (points, times, export) = self._game, self._detached(x, time)
        level, own = self._level(level), per_point(c, "c", points, law.system.controls)
        return export(law.filtered(points, own, times, level))

    @own_modes()
    @interruptible()
    def filter_to_casadi(self, level: float | None = None) -> Expression:
        """The filter as a `casadi.Function` of x, the time to go t and the wanted control c."""
        return for_users(
            self._field, filter_function(self._field, self._game, self._level(level)), self._values
        )

    @property
    def _has_filter(self) -> bool:
        return bool(self.problem and self._game.system.controls and not self._game.sets.is_forward)

    def _level(self, level: float | None) -> float:
        if not self._has_filter:
            raise InputError("filter: needs a control, whose goal is avoid or reach.")
        return filter_level(self.info, self._game.sets) if level is None else number(level, "level")

    def _exported(self) -> dict[str, Expression]:
        functions = super()._exported()
        if self._has_filter:
            functions["hjdc_filter"] = filter_function(self._field, self._game, self._level(None))
        return functions

    @working()
    def rollout(  # type: ignore[override]  # a game has a disturbance, and no duration
        self,
        x: Any,
        steps: int | None = None,
        disturbance: Any = None,
        *,
        seed: int = 0,
        **others: Any,
    ) -> GameRollout:
        """Apply the best control from x at physical time 0 to the horizon. Not differentiable.

        It meets the worst disturbance found, or else `disturbance`: constant values, or a function
        of the states (n, d) and the time, in the form of x. Inputs are held over each step.
        For a forward set, x is where the path ends.
        """
        law, (points, _, export) = self._game, self._detached(x, 0.0)
        for key in others:
            raise InputError(f"{key}: is not for a reach problem. Solve it with a sample_time.")
        size = law.system.input_sizes.get("disturbance", 0)
        if disturbance is not None and not size:
            raise InputError("disturbance: this problem has none. Give it one, with limits.")

        def given(states: Tensor, time: float) -> Tensor:
            own = disturbance
            if callable(disturbance):
                own = disturbance(export(states[:, : self.dim]), time)
            return per_point(own, "disturbance", states, size)

        shown = None if steps is None else count(steps, "steps")
        played = law.played(points, shown, None if disturbance is None else given)
        return in_form_of(export, played, self.dim)

    @working()
    def certify(self, risk: float = 1e-3, confidence: float = 0.999, seed: int = 0) -> Certificate:
        """A level set of ψ(·, T) from which the control loses with a chance of at most `risk`.

        That is for a start drawn from the region within the set, against the worst disturbance
        found. The statement holds with this `confidence`. It takes about 15/risk starts.
        A family's parameters are drawn too, also after `at`.
        """
        asked = number(risk, "risk"), number(confidence, "confidence")
        seed = stream(count(seed, "seed", 0), "certificate")
        with progress.showing(), progress.stage("certifying"):
            return certify(self._game.reference, *asked, seed)


def solution_of(field: Answer, *parts: Any) -> Solution:
    """`parts` are the other arguments of `Solution`."""
    has_sets = field.transform and field.transform.sets
    return (ReachSolution if has_sets else Solution)(field, *parts)
