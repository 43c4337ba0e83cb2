"""The `Solution`: what users query, in NumPy or in torch."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.flow import closed_loop
from hjdc.flow.prepared import Prepared
from hjdc.model import storage
from hjdc.model.field import Field
from hjdc.model.truth import Truth
from hjdc.modes import ordinary, own_modes
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.problem import Problem
from hjdc.problem.spec import problem_from_spec, problem_to_spec
from hjdc.workers import sharing_cores

# Preparing takes longer than most queries. It holds compiled code, which a copy of a solution,
# or a pickle, could not take along.
_truths: WeakKeyDictionary["Solution", Truth] = WeakKeyDictionary()


@dataclass
class Error:
    """Estimates of |ψ − u| and |∇ψ − ∇u|. They are infinite where u could not be found."""

    value: Any
    gradient: Any


@dataclass
class Refined:
    """u and ∇u by shooting. Where `converged` is false, they are the best estimate at hand."""

    value: Any
    gradient: Any
    converged: Any


@dataclass
class Rollout:
    """Closed-loop paths in physical time."""

    times: Any  # (steps + 1,)
    states: Any  # (steps + 1, n, d)
    controls: Any  # (steps + 1, n, m)
    cost: Any  # (n,)


class Solution:
    """ψ ≈ u on [0, T], from `hjdc.solve` or `hjdc.load`.

    x is (n, d) or (d,), and t is a number or (n,). NumPy in gives NumPy out; torch in gives
    differentiable torch out. `kind` is mean or viscosity, `caustic_time` is None if no
    characteristics crossed, and `info` holds the measured errors, a verdict and the settings used.
    """

    def __init__(
        self,
        field: Field,
        problem: Problem | None,
        kind: str,
        caustic_time: float | None,
        info: dict[str, Any],
    ) -> None:
        self._field = field
        self.problem, self.kind, self.caustic_time, self.info = problem, kind, caustic_time, info
        self.T: float = field.windows[-1].frame.end
        self.dim: int = field.windows[0].frame.mean.coefficients.shape[-1]

    def __repr__(self) -> str:
        return f"Solution(dim={self.dim}, T={self.T}, kind={self.kind!r})"

    @own_modes()
    def value(self, x: Any, t: Any) -> Any:
        """u, of shape (n,)."""
        points, times, export = self._arguments(x, t)
        return export(self._field(points, times)[0])

    @own_modes()
    def gradient(self, x: Any, t: Any) -> Any:
        """∇u, of shape (n, d)."""
        points, times, export = self._arguments(x, t)
        return export(self._field(points, times)[1])

    @own_modes()
    def residual(self, x: Any, t: Any) -> Any:
        """|∇(ψ_t + H(x, ∇ψ))|, of shape (n,)."""
        H = self._problem("residual").hamiltonian
        points, times, export = self._arguments(x, t)
        return export(self._field.residual(H, points, times))

    @own_modes()
    def extrapolates(self, x: Any, t: Any) -> Any:
        """True (n,) where x is far from the particles of time t, so that the fit means little."""
        points, times, export = self._arguments(x, t)
        points, times = points.detach(), times.detach()
        is_far = self._field.extrapolates(points, times)
        if self.info.get("has_gaps") and self.problem and (rows := ~is_far).any():
            # In many dimensions, a gap is narrower than the distance between two particles.
            with torch.no_grad(), sharing_cores():
                refiner, times = self._truth("extrapolates").refiner, times.expand(len(points))
                is_far[rows] = refiner.is_in_gap(points[rows], times[rows])
        return export(is_far)

    @own_modes()
    def error(self, x: Any, t: Any) -> Error:
        """How far ψ is from u at these points, each (n,). Not differentiable.

        Past a caustic a mean solution has no u to be held against, and the error is infinite.
        """
        points, times, export = self._arguments(x, t)
        with torch.no_grad(), sharing_cores():
            errors = self._truth("error").error(points.detach(), times.detach().expand(len(points)))
        return Error(*map(export, errors))

    @own_modes()
    def refine(self, x: Any, t: Any, tolerance: float = 1e-8) -> Refined:
        """Shoot, from the network's guess, for the characteristic that reaches (x, t).

        Past a caustic several do. A mean solution gives the one that its guess leads to; a
        viscosity solution searches widely for the least action. Not differentiable.
        """
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance: must be between 0 and 1, but got {tolerance}.")
        points, times, export = self._arguments(x, t)
        points, times = points.detach(), times.detach().expand(len(points))
        with torch.no_grad(), sharing_cores():
            found = self._truth("refine")(points, times, tolerance)
        return Refined(*map(export, found[:3]))

    @own_modes()
    def control(self, x: Any, time: Any) -> Any:
        """A control problem's feedback law (n, m) at physical `time`, which is T − t."""
        H = self._control_hamiltonian()
        points, times, export = self._arguments(x, time)
        return export(H.control(points, self._field.gradient(points, self.T - times)))

    @own_modes()
    def rollout(self, x: Any, steps: int = 400) -> Rollout:
        """Run the feedback law from x at physical time 0 to the horizon, with RK4."""
        H, g = self._control_hamiltonian(), self._problem("rollout").g
        points, _, export = self._arguments(x, 0.0)

        def law(x: Tensor, time: Tensor) -> Tensor:
            return H.control(x, self._field.gradient(x, (self.T - time).clamp(min=0)))

        times, states, controls, cost = closed_loop.simulate(H.rates, g, law, points, self.T, steps)
        # Time is the first axis of these, and `export` drops the axis of a single point.
        states, controls = (export(path.movedim(1, 0)) for path in (states, controls))
        if np.ndim(x) == 2:
            states, controls = states.swapaxes(0, 1), controls.swapaxes(0, 1)
        return Rollout(export(times[None]).reshape(-1), states, controls, export(cost))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write solution.json and solution.safetensors. A problem is kept only as formulas."""
        content = {
            "kind": self.kind,
            "caustic_time": self.caustic_time,
            "info": self.info,
            "problem": self.problem and problem_to_spec(self.problem),
            "windows": self._field.windows,
        }
        storage.write(folder, content)

    def _problem(self, purpose: str) -> Problem:
        if self.problem is None:
            raise InputError(
                f"{purpose} needs H and g, but they were Python functions, which are not saved. "
                "Give them again: hjdc.load(folder, problem=problem)."
            )
        return self.problem

    def _truth(self, purpose: str) -> Truth:
        problem, truth = self._problem(purpose), _truths.get(self)
        if truth is None or truth.problem.original is not problem or not truth.problem.is_current():
            prepared, error = Prepared(problem, self._field.device), self.info.get("gradient_error")
            # A solution that was saved without a check may be beaten too.
            searches = self.kind == "viscosity" or bool(self.info.get("beaten", True))
            truth = Truth(prepared, self._field, self.kind, self.caustic_time, searches, error)
            _truths[self] = truth
        return truth

    def _control_hamiltonian(self) -> ControlHamiltonian:
        H = self._problem("a feedback law").hamiltonian
        if not isinstance(H, ControlHamiltonian):
            raise InputError("a feedback law needs a control problem: see hjdc.ControlProblem.")
        return H

    def _arguments(self, x: Any, t: Any) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
        """Checked float64 points and times, and a function that gives results the user's form."""
        points, times = (
            _as_tensor(x, "x", self._field.device),
            _as_tensor(t, "t", self._field.device),
        )
        if points.ndim not in (1, 2) or points.shape[-1] != self.dim:
            shape = tuple(points.shape)
            raise InputError(f"x: needs shape (n, {self.dim}) or ({self.dim},), but has {shape}.")
        if times.ndim > 1 or (times.ndim == points.ndim - 1 == 1 and len(times) != len(points)):
            raise InputError(f"t: needs a number or one per point, but has {tuple(times.shape)}.")
        if not points.isfinite().all():
            raise InputError("x: must be finite, but holds NaN or infinity.")
        slack = self.T * (2e-7 if "32" in str(getattr(t, "dtype", "")) else 1e-12)
        if (outside := ~((times >= 0) & (times <= self.T + slack))).any():
            first = times[outside].flatten()[0].item()
            raise InputError(f"t: must be in [0, {self.T:g}], but got {first}.")
        single = points.ndim == 1 and times.ndim == 0
        if points.ndim == 1:
            points = points.expand(times.numel(), -1)
        like = next((v for v in (x, t) if isinstance(v, Tensor)), None)

        def export(result: Tensor) -> Any:
            result = result[0] if single else result
            if like is None:
                return result.detach().cpu().numpy()[()]
            is_float = result.is_floating_point() and like.is_floating_point()
            return result.to(like.device, like.dtype if is_float else result.dtype)

        return points, times.reshape(-1), export


def _as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return ordinary(value).to(device, torch.float64)
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C")).to(device)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: needs numbers ({error}).") from None


@own_modes()
def load(
    folder: str | os.PathLike[str], problem: Problem | None = None, device: str = "cpu"
) -> Solution:
    """Open a saved solution or a run folder. Give `problem` if its H or g was Python code."""
    content = storage.read(folder, device)
    try:
        if problem is None and content["problem"]:
            problem = problem_from_spec(content["problem"])
        parts = (content[key] for key in ("kind", "caustic_time", "info"))
        solution = Solution(Field(content["windows"]), problem, *parts)
        is_whole = solution.kind in ("mean", "viscosity") and storage.fit_together(content)
    except (LookupError, TypeError, AttributeError, RuntimeError, InputError) as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None
    if not is_whole:
        raise InputError(f"{folder}: solution.json is damaged: it does not match the weights.")
    if problem and problem.dim != solution.dim:
        raise InputError(f"problem: has dim {problem.dim}, but the solution has {solution.dim}.")
    return solution
