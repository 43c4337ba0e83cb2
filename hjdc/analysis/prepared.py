"""A problem made ready for many evaluations: its derivatives are derived, and its form is known."""

import copy
import functools
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis.structure import Structure, agree, probe_points, structure, switches, time_breaks
from hjdc.base.errors import SolveError
from hjdc.functions import RAISED_BY_USER, Function, Replay, smoothed
from hjdc.functions.jumps import jumps
from hjdc.ode import flow, launch
from hjdc.problem import Derived, FunctionHamiltonian, Mirrored, Problem

log = logging.getLogger(__name__)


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


class Prepared(Problem):
    """`original` as the solver uses it. `probe` holds x, p and t from all over phase space.

    With an `infinite_horizon`, T is only a time over which its paths are looked at.
    """

    hamiltonian: Derived

    def __init__(self, original: Problem, device: torch.device | str = "cpu") -> None:
        self.original, self.device = original, torch.device(device)
        self.probe = probe_points(original, device)
        self.infinite_horizon = math.inf == original.T
        T = 1.0 if self.infinite_horizon else original.T
        H = Derived(original.hamiltonian, *self.probe if original.system.has_hamiltonian else ())
        super().__init__(H, original.g, original.rho0, T, region=original.region)
        self.periodic, self.discount = original.periodic, original.discount
        self.states, self.noise = original.states, original.noise
        self._replays: list[Replay] = []
        self._study()

    def _study(self) -> None:
        """Find the form of H, and trace g."""
        H, (x, p, t) = self.hamiltonian, self.probe
        breaks = time_breaks(H, self.T, x, p) if H.may_use_time else None
        H.breaks = breaks or []
        self.form = structure(H, x, p, t, is_autonomous=breaks is None)
        self._initial = Replay("g", self.original.initial, x)
        self.is_traced = H.is_traced and self._initial.tape is not None
        self._replays = [H.only, self._initial]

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
        x, p, t = self.probe
        with tolerating_refusal("no jump was sought"):
            return jumps(lambda y: self.hamiltonian(y, p, t), x) or jumps(self.g, x)
        return False

    def smoothed_by(self, share: float) -> "Prepared":
        """With each jump spread over this share of its argument's spread, if that can be done."""
        if not self.jumps or self.sets:
            return self
        (x, p, t), twin = self.probe, copy.copy(self.original)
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
        H, (x, p, t) = self.hamiltonian, self.probe
        return not self.discount and agree(2 * H(x, p, t), H(x, 2 * p, t))

    @functools.cached_property
    def matters(self) -> Tensor:
        """The coordinates (d,) that bear on a cost, or on another that does. u ignores the rest."""
        x, p, t = self.probe
        found = self.initial(x)[1].any(0)
        while True:
            more = found | self.with_noise_in_H.derivatives(x, p * found, t)[1].any(0)
            if more.equal(found):
                return found
            found = more

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether the derivatives of H and g are affine, on and well beyond the probe."""
        x, p, t = self.probe
        reach = torch.logspace(0, 2, len(x)).to(x)[:, None]

        def slopes(share: float) -> Tensor:
            y, q = (v + share * reach * (v.roll(1, 0) - v) for v in (x, p))
            return torch.stack([*self.hamiltonian.derivatives(y, q, t)[1:], self.initial(y)[1]])

        with tolerating_refusal("the problem is not taken for a quadratic one"):
            middle = slopes(0.5)
            mean = (slopes(0.0) + slopes(1.0)) / 2
            is_affine = bool(mean.isfinite().all()) and all(map(agree, middle, mean))
            return is_affine and not self.jumps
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
        kin = Prepared(problem, self.device)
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
        x, _, t = self.probe
        return any(part.jumps(x, t) for part in self.parts) or jumps(self.g, x)


def prepare(problem: Problem, device: torch.device | str = "cpu") -> Prepared:
    if isinstance(problem, Prepared):
        return problem
    return (Prepared if problem.system.has_hamiltonian else _WithoutHamiltonian)(problem, device)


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
