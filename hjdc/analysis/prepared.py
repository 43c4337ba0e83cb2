"""A problem made ready for many evaluations: its derivatives are derived, and its form is known."""

import copy
import functools
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis.structure import Structure, agree, probe_points, structure, switches, time_breaks
from hjdc.base.errors import SolveError
from hjdc.functions import RAISED_BY_USER, Function, Replay, degree_of, may_hide_features, smoothed
from hjdc.functions.jumps import jumps
from hjdc.ode import flow, launch
from hjdc.problem import ENERGY, Derived, FunctionHamiltonian, Mirrored, Problem

log = logging.getLogger(__name__)
_SCAN_POINTS = 6  # at which H is scanned in time


@contextmanager
def tolerating_refusal(consequence: str) -> Iterator[list[str]]:
    """For work that calls the user's functions far outside the wanted set, where they may raise.

    If one does, the work is left, and the list holds a warning. Any other exception passes.
    """
    warnings: list[str] = []
    try:
        yield warnings
    except Exception as error:
        if RAISED_BY_USER not in getattr(error, "__notes__", ()):
            raise
        warnings.append(f"H or g failed far from the wanted points ({error!r}), so {consequence}.")
        log.debug(warnings[0], exc_info=True)


@dataclass(frozen=True)
class Lessons:
    """What earlier attempts at a problem have shown. Its fields are saved."""

    visited: list[Tensor] = field(default_factory=list)  # x, p and t on paths, if the probe misled
    sharpness: float = 1.0  # any smoothing or price must be so many times smaller than usual


class Prepared(Problem):
    """`original` as the solver uses it.

    `probe` holds x, p and t from around the starts. Its form is judged on all that has been `seen`.
    With an `infinite_horizon`, T is only a time over which its paths are looked at.
    """

    hamiltonian: Derived

    def __init__(
        self, original: Problem, device: torch.device | str = "cpu", lessons: Lessons | None = None
    ) -> None:
        self.original, self.device = original, torch.device(device)
        self.lessons = lessons or Lessons()
        self.probe = probe_points(original, device)
        self.infinite_horizon = math.inf == original.T
        T = 1.0 if self.infinite_horizon else original.T
        H = Derived(original.hamiltonian, *self.probe if original.system.has_hamiltonian else ())
        super().__init__(H, original.g, original.rho0, T, region=original.region)
        self.periodic, self.discount = original.periodic, original.discount
        self.states, self.noise = original.states, original.noise
        self._replays: list[Replay] = []
        self._study()

    @property
    def seen(self) -> tuple[Tensor, ...]:
        pairs = zip(self.probe, self.lessons.visited, strict=False)
        return tuple(map(torch.cat, pairs)) or self.probe

    def _study(self) -> None:
        """Find the form of H, and trace g."""
        H, (x, p, t) = self.hamiltonian, self.seen
        few = slice(None, None, math.ceil(len(x) / _SCAN_POINTS))

        def energies(times: Tensor) -> Tensor:
            shape = (_SCAN_POINTS, len(times), self.dim)
            y, q = (v[few, None].expand(shape) for v in (x, p))
            return H.only((ENERGY,), y, q, times.to(t).expand(shape[:2]))[0]

        breaks = time_breaks(energies, self.T, _SCAN_POINTS * self.dim) if H.may_use_time else None
        H.breaks = breaks or []
        self.form = structure(H, x, p, t, is_autonomous=breaks is None)
        self._initial = Replay("g", self.original.initial, self.probe[0])
        self.is_traced = H.is_traced and self._initial.tape is not None
        self._replays = [H.only, self._initial]

    def taught(self, visited: list[Tensor]) -> Lessons | None:
        """If these x, p and t refute something that it was taken to be, what to prepare it with."""
        twin = copy.copy(self)
        for name in ("jumps", "is_quadratic", "is_front", "matters"):
            vars(twin).pop(name, None)
        earlier = zip(visited, self.lessons.visited, strict=False)
        twin.lessons = replace(self.lessons, visited=[*map(torch.cat, earlier)] or visited)
        if self.system.has_hamiltonian:
            x, p, t = twin.seen
            twin.form = structure(self.hamiltonian, x, p, t, self.form.autonomous)
        pairs = zip(self._assumptions(), twin._assumptions(), strict=True)
        return twin.lessons if any(before and not now for before, now in pairs) else None

    def _assumptions(self) -> list[bool]:
        """Each lets a method, and its check, leave something out."""
        ignored = (~self.matters).tolist() if self.system.has_hamiltonian else []
        return [not self.jumps, self.is_quadratic, self.is_front, *astuple(self.form), *ignored]

    def initial(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._initial((0, 1), x)
        return value.clone(), gradient.clone()

    @functools.cached_property
    def switches(self) -> bool:
        """Whether paths turn corners. No integrator then has its order, and some paths chatter."""
        return switches(self.hamiltonian, *self.probe)

    @functools.cached_property
    def jumps(self) -> bool:
        """Whether H or g jumps in x, as under dry friction. A path's momentum then jumps too."""
        x, p, t = self.seen
        with tolerating_refusal("no jump was sought"):
            return jumps(lambda y: self.hamiltonian(y, p, t), x) or jumps(self.g, x)
        return False

    def smoothed_by(self, share: float) -> "Prepared":
        """With each jump spread over this share of its argument's spread, if that can be done."""
        if not self.jumps or self.sets:
            return self
        (x, p, t), twin = self.seen, copy.copy(self.original)
        try:
            if system := self.control_affine:
                twin.hamiltonian = system.smoothed(share, x, t)
            else:
                function = smoothed(self.hamiltonian, share, x, p, t)
                twin.hamiltonian = FunctionHamiltonian(lambda y, q, s: function(y, q, s))
            smooth = self.kin(twin)
        except (RuntimeError, TypeError, IndexError):  # a comparison may be needed as a mask
            return self
        is_sound = smooth.hamiltonian(x, p, t).isfinite().all()
        return smooth if is_sound and not smooth.jumps else self

    @functools.cached_property
    def is_front(self) -> bool:
        """Whether H(x, λp) = λH(x, p). Each level set of u then moves by itself."""
        H, (x, p, t) = self.hamiltonian, self.seen
        return not self.discount and agree(2 * H(x, p, t), H(x, 2 * p, t))

    @functools.cached_property
    def matters(self) -> Tensor:
        """The coordinates (d,) that bear on a cost, or on another that does. u ignores the rest."""
        x, p, t = self.seen
        found = self.initial(x)[1].any(0)
        while True:
            more = found | self.with_noise_in_H.derivatives(x, p * found, t)[1].any(0)
            if more.equal(found):
                return found
            found = more

    @functools.cached_property
    def may_hide_features(self) -> Tensor:
        """The coordinates (d,) along which a long step could pass a bump of H."""
        x, p, t = self.probe
        may = may_hide_features(lambda s, q, y: self.hamiltonian(y, q, s), t, p, x)
        return self.matters & may & (not self.is_quadratic)

    @functools.cached_property
    def moves(self) -> Tensor:
        """The coordinates (d,) that change along a path. The others are parameters."""
        return self.hamiltonian.derivatives(*self.seen)[2].any(0)

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether the derivatives of H and g are affine, on and well beyond what has been seen.

        Samples can miss a narrow feature, so a graph that is no quadratic overrules them.
        """
        x, p, t = self.seen
        reach = torch.logspace(0, 2, len(x)).to(x)[:, None]

        def slopes(share: float) -> Tensor:
            y, q = (v + share * reach * (v.roll(1, 0) - v) for v in (x, p))
            return torch.stack([*self.hamiltonian.derivatives(y, q, t)[1:], self.initial(y)[1]])

        def both(time: Tensor, z: Tensor) -> Tensor:
            y, q = z.chunk(2, -1)
            return self.hamiltonian(y, q, time) + self.g(y)

        with tolerating_refusal("the problem is not taken for a quadratic one"):
            middle = slopes(0.5)
            mean = (slopes(0.0) + slopes(1.0)) / 2
            is_affine = bool(mean.isfinite().all()) and all(map(agree, middle, mean))
            if not is_affine or self.jumps:
                return False
            return not self.is_traced or degree_of(both, t, torch.cat([x, p], -1)).power <= 2
        return False

    def replay(self, name: str, function: Function, *examples: Tensor) -> Replay:
        """Of a further function that is made of the problem's. It is audited with them."""
        self._replays.append(Replay(name, function, *examples))
        self._replays[-1].compile()
        return self._replays[-1]

    def audit(self) -> None:
        """Test the functions and their traced forms again, where they have been used."""
        if not self.original.python_parts:
            return
        visited = [points[0] for replay in self._replays if (points := replay.visited())]
        for replay in self._replays:
            if not replay.is_faithful():
                raise SolveError(
                    f"{replay.name} does not give what was traced of it, at points that the solve "
                    "visited. Most likely a function of the problem changed meanwhile, or makes a "
                    "choice outside torch. Write such a choice with torch.where."
                )
        if own := self.hamiltonian.only.visited():
            self.original.vet(*own)
        if visited:
            x = torch.cat(visited)
            _, p, t = (v[torch.arange(len(x)) % len(v)] for v in self.probe)
            self.original.vet(x, p, t)

    def on_its_density(self) -> "Prepared":
        """With ρ₀ as the region."""
        twin = copy.copy(self)
        twin.rho0, twin.region = None, self.density
        return twin

    def looked_at_for(self, span: float) -> "Prepared":
        twin = copy.copy(self)
        twin.T = span if self.infinite_horizon else self.T
        return twin

    def mirrored(self) -> "Prepared":
        """The problem that −u solves."""
        H = Mirrored(self.original.hamiltonian)
        where: dict[str, Any] = {"rho0": self.rho0, "region": self.region}
        problem = Problem(H, lambda x: -self.g(x), T=self.T, periodic=self.periodic, **where)
        return self.kin(problem)

    def kin(self, problem: Problem) -> "Prepared":
        """Another problem that is made of the same functions, and is audited with them."""
        kin = Prepared(problem, self.device, self.lessons)
        self._replays += kin._replays
        kin._replays = self._replays
        return kin


class _WithoutHamiltonian(Prepared):
    """A control problem in full. Its paths start where ρ₀ is, which so is its region."""

    switches = is_quadratic = is_traced = is_front = False

    def _study(self) -> None:
        self.rho0, self.region = None, self.density
        is_autonomous = not self.system.takes_time
        self.form = Structure(False, is_autonomous, False, convex=True, concave=False)

    initial = Problem.initial

    @functools.cached_property
    def jumps(self) -> bool:
        x, _, t = self.seen
        return any(part.jumps(x, t) for part in self.parts) or jumps(self.g, x)


def prepare(
    problem: Problem, device: torch.device | str = "cpu", lessons: Lessons | None = None
) -> Prepared:
    if isinstance(problem, Prepared):
        return problem
    kind = Prepared if problem.system.has_hamiltonian else _WithoutHamiltonian
    return kind(problem, device, lessons)


def wanted_points(problem: Problem, t: Tensor, seed: int, held_out: bool = False) -> Tensor:
    """A point for each time: from the region, or else from where ρ₀'s particles sweep."""
    x = problem.density.draw(len(t), seed, sobol=not held_out, held_out=held_out).to(t.device)
    if problem.region is not None:
        return x
    moves = (flow(problem.hamiltonian, launch(problem, x), 0.0, t, 1e-3).x - x).nan_to_num(0, 0, 0)
    # Half of them blend their move with another's, to reach the fans that particles leave empty.
    order = t.argsort(stable=True)
    others = torch.empty_like(moves)
    others[order] = moves[order.roll(1)]
    generator = torch.Generator().manual_seed(seed + 1)
    blend = (2 * torch.rand(len(t), 1, generator=generator, dtype=x.dtype) - 1).clamp(min=0)
    return x + moves.lerp(others, blend.to(x.device))
