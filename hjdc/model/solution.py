"""The `Solution`: what users query, in NumPy or in torch."""

import copy
import math
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis import prepare
from hjdc.autodiff import Expression
from hjdc.errors import InputError
from hjdc.model import arguments, storage
from hjdc.model.arrival import arrival_times
from hjdc.model.bounded import BoundedField
from hjdc.model.field import Field
from hjdc.model.function import with_derivatives
from hjdc.model.optimal import PathFinder, from_rollouts, on_common_times
from hjdc.model.results import Error, OptimalPaths, Refined, Rollout, by_time, in_form_of
from hjdc.model.sheets import Sheets, SheetSearch
from hjdc.model.signature import Signature
from hjdc.model.single import Single, law_at_a_point
from hjdc.model.truth import Truth
from hjdc.modes import own_modes
from hjdc.pointwise import NoisyLoop, ShootingReference, noisy_residual, simulate
from hjdc.problem import ControlHamiltonian, Problem, problem_to_spec
from hjdc.reading.formula import count, number
from hjdc.streams import stream
from hjdc.workers import sharing_cores

_TIGHT = (3e-5, 5000)  # the tolerance and the most steps of a rollout: its cost has six digits
_FINE = 0.15  # the coarseness of a sample path's steps
_SHOWN = 3  # times the T of an infinite horizon: the slowest mode has then lost six digits

# Preparing takes longer than most queries. It holds compiled code, which a copy of a solution,
# or a pickle, could not take along.
_truths: WeakKeyDictionary["Solution", Truth] = WeakKeyDictionary()
_searches: WeakKeyDictionary["Solution", tuple[Truth, SheetSearch]] = WeakKeyDictionary()
_singles: WeakKeyDictionary["Solution", Single] = WeakKeyDictionary()
_finders: WeakKeyDictionary["Solution", PathFinder] = WeakKeyDictionary()


class Solution:
    """ψ ≈ u on [0, T], from `hjdc.solve` or `hjdc.load`.

    x is (n, d) or (d,), and t is a number or (n,). NumPy in gives NumPy out; torch in gives
    differentiable torch out. If T is infinite, t may be left out. `kind` is mean or viscosity,
    `caustic_time` is None if no characteristics were seen to cross, and `info` holds the measured
    errors, a verdict and the settings used.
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
        self._signature: Signature | None = None
        self.problem, self.kind, self.caustic_time, self.info = problem, kind, caustic_time, info
        self.T: float = math.inf if field.frame.stationary else field.frame.end
        self.dim: int = len(field.frame.rest)

    @property
    def problem(self) -> Problem | None:
        """As it was given. The solution works on a copy, which later changes do not reach."""
        return self._given

    @problem.setter
    def problem(self, problem: Problem | None) -> None:
        self._given = self._frozen = problem
        if problem is None:
            return
        with own_modes():
            self._signature = Signature.of(problem)
            with suppress(TypeError, RuntimeError):  # a `Hamiltonian` may hold what has no copy
                self._frozen = copy.deepcopy(problem)
        self._code = problem.python_parts

    @property
    def _needs_time(self) -> bool:
        return math.inf > self.T

    def __repr__(self) -> str:
        return f"Solution(dim={self.dim}, T={self.T}, kind={self.kind!r})"

    def value(self, x: Any, t: Any = None) -> Any:
        """u, of shape (n,)."""
        return self._fitted(x, t, 0)

    def gradient(self, x: Any, t: Any = None) -> Any:
        """∇u, of shape (n, d)."""
        return self._fitted(x, t, 1)

    @own_modes()
    def arrival(self, x: Any) -> Any:
        """The least t (n,) at which value(x, t) ≤ 0, or inf if none up to T. Not differentiable."""
        if not self._needs_time:
            raise InputError("arrival needs a u that changes with t, and this one does not.")
        points, _, export = self._arguments(x, 0.0)
        with torch.no_grad(), sharing_cores():
            return export(arrival_times(self._field, points.detach()))

    @own_modes()
    def residual(self, x: Any, t: Any = None) -> Any:
        """|∇(ψ_t + H(x, ∇ψ))|, of shape (n,). A discount ρ adds ρψ.

        Noise takes off ½ tr(σσᵀ∇²ψ), and the result is then not differentiable.
        """
        problem = self._problem("residual")
        points, times, export = self._arguments(x, t)
        if problem.noise:
            with torch.no_grad(), sharing_cores():
                at = (self._field.in_float64(), points.detach(), times.detach())
                return export(noisy_residual(self._truth("residual").problem, *at))
        return export(self._field.residual(problem.hamiltonian, points, times, problem.discount))

    @own_modes()
    def extrapolates(self, x: Any, t: Any = None) -> Any:
        """True (n,) where x is far from the particles of time t, so that the fit means little."""
        points, times, export = self._arguments(x, t)
        points, times = points.detach(), times.detach()
        is_far = self._field.extrapolates(points, times)
        if self.info.get("has_gaps") and self.problem and (rows := ~is_far).any():
            # In many dimensions, a gap is narrower than the distance between two particles.
            with torch.no_grad(), sharing_cores():
                reference, times = self._truth("extrapolates").reference, times.expand(len(points))
                assert isinstance(reference, ShootingReference)
                is_far[rows] = reference.is_in_gap(points[rows], times[rows])
        return export(is_far)

    @own_modes()
    def error(self, x: Any, t: Any = None) -> Error:
        """How far ψ is from u at these points, each (n,). Not differentiable.

        Past a caustic a mean solution has no u to be held against, and the error is infinite.
        """
        points, times, export = self._arguments(x, t)
        with torch.no_grad(), sharing_cores():
            errors = self._truth("error").error(points.detach(), times.detach().expand(len(points)))
        return Error(*map(export, errors))

    @own_modes()
    def refine(self, x: Any, t: Any = None, tolerance: float | None = None) -> Refined:
        """Shoot, from the network's guess, for the characteristic that reaches (x, t).

        Past a caustic several do. A mean solution gives the one that its guess leads to; a
        viscosity solution searches widely for the least action. With noise it is a mean over sample
        paths. The tolerance is 1e-8 unless given, or with noise 1e-3. Not differentiable.
        """
        if tolerance is None:
            tolerance = 1e-3 if self._problem("refine").noise else 1e-8
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance: must be between 0 and 1, but got {tolerance}.")
        points, times, export = self._arguments(x, t)
        points, times = points.detach(), times.detach().expand(len(points))
        with torch.no_grad(), sharing_cores():
            found = self._truth("refine")(points, times, tolerance)
        gradient = found.gradient
        if gradient.isnan().any():
            gradient = gradient.where(~gradient.isnan(), self._field.gradient(points, times))
        return Refined(*map(export, (found.value, gradient, found.converged)))

    @own_modes()
    def sheets(self, x: Any, t: Any = None) -> Sheets:
        """All characteristics from ρ₀ that reach (x, t). They owe nothing to ψ."""
        points, times, export = self._arguments(x, t)
        with torch.no_grad(), sharing_cores():
            search = self._sheet_search("sheets")
            return search.sheets(points.detach(), times.detach().expand(len(points)), export)

    @own_modes()
    def density(self, x: Any, t: Any = None) -> Any:
        """The particles' ρ (n,): the sum of ρ₀/|det ∂x/∂x₀| over the sheets. Not differentiable."""
        points, times, export = self._arguments(x, t)
        with torch.no_grad(), sharing_cores():
            search = self._sheet_search("density")
            return export(search.density(points.detach(), times.detach().expand(len(points))))

    def control(self, x: Any, time: Any = None) -> Any:
        """A control problem's feedback law (n, m) at physical `time`, which is T − t."""
        H, end, infinite_horizon = (
            self._control_hamiltonian(),
            self._field.frame.end,
            math.inf == self.T,
        )
        if not H.is_round and (one := arguments.one_point(x, time, self.dim, self.T)):
            point, now, export = one
            p = self._single(point, end if infinite_horizon else end - now)[1]
            return export(law_at_a_point(H)(point, p, now))
        with own_modes():
            points, times, export = self._arguments(x, time)
            gradient = self._field.gradient(points, times if infinite_horizon else end - times)
            return export(H.inputs(points, gradient, times))

    @own_modes()
    def rollout(
        self, x: Any, steps: int = 400, duration: float | None = None, *, seed: int = 0
    ) -> Rollout:
        """Run the feedback law from x at physical time 0 to the horizon, and give `steps` steps.

        An infinite horizon is shown for `duration`, or until it settles; the cost is the whole.
        With noise each row of x gets a sample path of its own, which the `seed` decides.
        """
        field, is_noisy = self._field, self._field.reference == "monte carlo"
        H = self._problem("rollout").system if is_noisy else self._control_hamiltonian()
        points, _, export = self._arguments(x, 0.0)
        if duration is not None and (math.inf > self.T or number(duration, "duration") <= 0):
            raise InputError("duration: is a positive time, and only for an infinite horizon.")
        steps = count(steps, "steps")

        def law(x: Tensor, time: Tensor) -> Tensor:
            return H.inputs(x, field.gradient(x, (self.T - time).clamp(min=0)), time)

        if field.may_be_stiff:
            with torch.no_grad(), sharing_cores():
                loop = field.closed_loop(self._truth("rollout").problem)
                duration = duration or min(self.T, _SHOWN * field.frame.end)
                if is_noisy:
                    sampler, seed = NoisyLoop(loop, _FINE), stream(count(seed, "seed", 0), "paths")
                    paths = sampler.sampled(points.detach(), steps, duration, seed)
                else:
                    paths = loop.sampled(points.detach(), steps, duration, *_TIGHT)
        else:
            paths = simulate(H.rates, self._problem("rollout"), law, points, steps)
        times, states, controls, cost = paths
        states, controls = (by_time(path, x, export) for path in (states, controls))
        return Rollout(export(times[None]).reshape(-1), states, controls, export(cost))

    @own_modes()
    def optimize(self, x: Any, steps: int = 400) -> OptimalPaths:
        """The optimal paths from x at physical time 0, at `steps` equal steps. Not differentiable.

        Each is the best that collocation finds, from the law's path and from other guesses.
        """
        points, _, export = self._arguments(x, 0.0)
        steps, starts = count(steps, "steps"), points.detach().cpu().numpy()
        with torch.no_grad(), sharing_cores(), progress.showing(), progress.stage("optimising"):
            finder = self._finder()
            paths, converged = finder(starts, np.full(len(starts), self.T), 0.0)
        cost = [path.values[0] if path and path.is_feasible else math.inf for path in paths]
        sampled = on_common_times(finder.optimiser.equations, paths, steps)
        return OptimalPaths(**in_form_of(x, export, **sampled, cost=cost, converged=converged))

    @own_modes()
    def to_casadi(self) -> Expression:
        """A `casadi.Function` of x (d) and t, with exact derivatives of any order.

        It gives the `value`, the `gradient` and, if the problem has one, the `control`. Here t is
        the time to go also for the control. A t outside [0, T] is taken to be the nearer end.
        """
        return with_derivatives(self._field, self.T, self.problem and self._problem("to_casadi"))

    def _finder(self) -> PathFinder:
        self._control_hamiltonian()
        self._require_no_noise("optimize")
        if self not in _finders:
            _finders[self] = from_rollouts(self._problem("optimize"), self.rollout)
        return _finders[self]

    @own_modes()
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write solution.json and solution.safetensors. A problem is kept only as formulas."""
        storage.write(folder, self._content())

    def _content(self) -> dict[str, Any]:
        field = self._field
        own = {"transform": field.transform.numbers()} if isinstance(field, BoundedField) else {}
        return own | {
            "kind": self.kind,
            "caustic_time": self.caustic_time,
            "info": self.info,
            "problem": self._frozen and problem_to_spec(self._frozen),
            "signature": self._signature,
            "windows": self._field.windows,
            "field": {name: getattr(self._field, name) for name in storage.FIELD_KEYS},
        }

    def _problem(self, purpose: str, *parts: str) -> Problem:
        """As it was solved. `parts` name the functions that are needed, if not all are."""
        if self._frozen is None or self._signature is None:
            raise InputError(
                f"{purpose} needs H and g, but they were Python functions, which are not saved. "
                "Give them again: hjdc.load(folder, problem=problem)."
            )
        names = [name for name in self._code if name in parts or not parts]
        if names and (name := self._signature.changed(self._frozen, names)):
            raise InputError(
                f"{purpose} needs {name} as it was solved, but it has changed. It reads something "
                "that hjdc cannot copy, such as an attribute of a module or a class. Set that "
                "back, or solve anew."
            )
        return self._frozen

    def _truth(self, purpose: str) -> Truth:
        problem, truth = self._problem(purpose), _truths.get(self)
        if truth is None or truth.problem.original is not problem:
            prepared, error = prepare(problem, self._field.device), self.info.get("gradient_error")
            # A solution that was saved without a check may be beaten too.
            searches = self._field.has_kinks or bool(self.info.get("beaten", True))
            truth = Truth(
                prepared,
                self._field,
                self.kind,
                self.caustic_time,
                searches,
                error,
                self.info.get("value_error"),
            )
            _truths[self] = truth
        return truth

    def _sheet_search(self, purpose: str) -> SheetSearch:
        self._require_no_noise(purpose)
        truth = self._truth(purpose)
        if self not in _searches or _searches[self][0] is not truth:
            _searches[self] = truth, SheetSearch(truth.problem, purpose)
        return _searches[self][1]

    def _require_no_noise(self, purpose: str) -> None:
        if self._problem(purpose).noise:
            raise InputError(
                f"{purpose} needs a problem without noise, in which a start has one path. For "
                "sample paths, use rollout(x, seed=0)."
            )

    def _control_hamiltonian(self) -> ControlHamiltonian:
        if (H := self._problem("a feedback law", "B").control_affine) is None:
            raise InputError("a feedback law needs a control problem: see hjdc.ControlProblem.")
        return H

    def _arguments(self, x: Any, t: Any) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
        points, times, export = arguments.checked(x, t, self.dim, self.T, self._field.device)
        if math.inf == self.T:  # any time will do
            times = torch.full_like(times, self._field.frame.end)
        return points, times, export

    def _fitted(self, x: Any, t: Any, part: int) -> Any:
        """ψ or ∇ψ."""
        is_plain = not isinstance(self._field, BoundedField)
        if is_plain and (one := arguments.one_point(x, t, self.dim, self.T)):
            point, time, export = one
            return export(self._single(point, min(time, self._field.frame.end))[part])
        return self._in_torch(x, t, part)

    @own_modes()
    def _in_torch(self, x: Any, t: Any, part: int) -> Any:
        points, times, export = self._arguments(x, t)
        return export(self._field(points, times)[part])

    def _single(self, x: np.ndarray, t: float) -> tuple[float, np.ndarray]:
        if (single := _singles.get(self)) is None:
            single = _singles[self] = Single(self._field)
        return single(x, t)
