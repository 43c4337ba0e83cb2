"""A law turns ψ into inputs, and so into paths. This one takes the best inputs for ∇ψ."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import Prepared, prepare, probe_points
from hjdc.functions import Expression, symbolic
from hjdc.model import Single, law_at_a_point
from hjdc.paths import STEPS, Rollout, simulate
from hjdc.problem import Problem

if TYPE_CHECKING:
    from hjdc.checking.answer import Answer

_SETTLING = 3  # times the T of an infinite horizon: the slowest mode has then lost six digits


class Law:
    """x is (n, d). `time` is physical and t is the time to go; each is (n,) or (1,)."""

    reads: Sequence[str] = ("B", "dynamics")  # of the problem's functions, at every call
    looks_ahead = False  # whether `ahead` is anywhere else

    def __init__(self, problem: Problem, field: "Answer") -> None:
        self.problem, self.field, self.system = problem, field, problem.system

    @cached_property
    def prepared(self) -> Prepared:
        """It takes longer than most calls, and few of them need it."""
        return prepare(self.problem, self.field.device, self.field.lessons)

    def to_go(self, time: Any) -> Any:
        """Over a finite horizon, it is also the physical time of a t."""
        frame = self.field.frame
        return frame.end + 0 * time if frame.stationary else frame.end - time

    def inputs(self, x: Tensor, time: Tensor) -> Tensor:
        """(n, m): the control, and then any disturbance."""
        return self.system.inputs(x, self.field.gradient(x, self.to_go(time)), time)

    def at_a_point(self, x: np.ndarray, time: float) -> np.ndarray:
        """The same for x (d,), in NumPy."""
        if not self.is_quick:
            point = torch.tensor(x, device=self.field.device)[None]
            return self.inputs(point, point.new_tensor([time]))[0].numpy(force=True)
        gradient, best = self._in_numpy
        return best(x, gradient(x, self.to_go(time))[1], time)

    @property
    def is_quick(self) -> bool:
        """Whether NumPy can do it."""
        return self.field.is_plain

    @cached_property
    def _in_numpy(self) -> tuple[Single, Callable[..., np.ndarray]]:
        return Single(self.field), law_at_a_point(self.system)

    @property
    def duration(self) -> float:
        """For which a closed loop is followed. An endless one has then settled."""
        return min(self.problem.T, _SETTLING * self.field.frame.end)

    def time_left(self, x: Tensor, time: Tensor) -> Tensor:
        """(n,): until a path ends."""
        return self.to_go(time)

    def violation(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        """(n,): the most by which paths (S, n, ·) break a constraint, as a share of its scale."""
        return torch.zeros_like(time[0])

    def rollout(self, x: Tensor, steps: int | None, duration: float | None, seed: int) -> Rollout:
        """From physical time 0. `duration` is for an infinite horizon, and `seed` for noise."""

        def inputs(y: Tensor, time: Tensor) -> Tensor:
            return self.inputs(y, time.clamp(max=self.problem.T))

        return simulate(self.system.rates, self.problem, inputs, x, steps or STEPS)

    def residual(self, x: Tensor, t: Tensor) -> Tensor:
        """(n,): by how much ψ fails its equation."""
        return self.field.residual(self.problem.hamiltonian, x, t, self.problem.discount)

    def finds_no_way(self, x: Tensor, t: Tensor) -> Tensor:
        """(n,): where it cannot keep the constraints."""
        return x[:, 0].isnan()

    # The law for export: it is `acting` on ∇ψ at the place and the time to go that lie `ahead`.

    def ahead(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return x, t

    def acting(self, x: Tensor, t: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        T = self.problem.T
        return self.system.inputs(x, gradient, T - t if math.inf > T else 0 * t)

    def expression(self, x: Expression, t: Expression, psi: Expression) -> tuple[Expression, Any]:
        """In CasADi, where `psi` gives ψ and ∇ψ: the inputs, and whether constraints will break."""
        y, p, times = (v[:64] for v in probe_points(self.problem))
        ahead = symbolic("f or B", lambda *at: torch.column_stack(self.ahead(*at)), y, times)(x, t)
        acting = symbolic("B", self.acting, y, times, y, p)
        return acting(x, t, ahead[:-1], psi(ahead[:-1], ahead[-1])[1]), 0
