"""The controlled system behind a problem: dynamics, a running cost, inputs and constraints."""

import copy
import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import Degree, degree_of, differentiate
from hjdc.problem.densities import Density, as_density
from hjdc.problem.dynamics import Dynamics, RunningCost, require_one_form
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.input_sets import Box
from hjdc.problem.keywords import read_controls, read_sample_time, read_set
from hjdc.problem.parts import Channel, Constraint, Part
from hjdc.reading.formula import constant, number
from hjdc.reading.names import CONTROL_KEYS, coordinates, with_names

_PIECES = {"f", "B", "q", "R", "controls", "limits"}


class System(Hamiltonian):
    """ẋ = velocity(x, inputs), at a running cost. x is (n, d), and `time` (n,) is physical.

    With the best inputs for a costate p, H(x, p) = −p·velocity − running cost, at the time
    `horizon` − t. The `path` constraints hold at all times, and the `ending` ones at the end.
    """

    # The sizes of the inputs that a user acts with, by name and in their order. A plain H has none.
    input_sizes: Mapping[str, int] = {}
    input_sets: Sequence[Box] = ()
    usual = torch.zeros(0)  # a control within the limits
    controls, discount, free_time = 0, 0.0, False
    sample_time: float | None = None  # for which the control is held. It is 1 in discrete time
    is_discrete = False
    shock: Density | None = None  # of the w that follows the control in a discrete step's inputs
    control_names: tuple[str, ...] = ()
    path: Sequence[Constraint] = ()
    ending: Sequence[Constraint] = ()
    is_priced = False  # whether a solver has added to the cost of its free controls
    has_hamiltonian = True  # whether u_t + H = 0 is all, and `inputs` knows the best ones
    is_typed_in_full = False  # with more than f, B, q, R and a box

    def __init__(
        self,
        typed: Mapping[str, Any],
        dim: int,
        parameters: dict[str, Any],
        horizon: float,
        discount: Any,
        has_noise: bool = False,
    ) -> None:
        given = {k: v for k in CONTROL_KEYS if (v := typed.get(k)) is not None and v is not False}
        require_one_form(given, "dynamics", "f", "B")
        require_one_form(given, "step", "dynamics", "f", "B", "sample_time")
        require_one_form(given, "cost", "q", "R")
        self.is_discrete = "step" in given
        motion = "step" if self.is_discrete else "dynamics"
        if "shock" in given:
            if not self.is_discrete:
                raise InputError("shock: is for a step. In continuous time, give noise.")
            self.shock = as_density(given["shock"])
        is_random = has_noise or bool(self.shock)
        is_uncontrolled = is_random and not given.keys() & {"B", "controls"}
        if is_uncontrolled and motion not in given:
            given.setdefault("f", "0*x")
        for piece in () if motion in given or is_uncontrolled else ("f", "B"):
            if piece not in given:
                raise InputError(f"{piece}: is missing. Give f and B, or dynamics, or step.")
        self.dim, self.horizon = coordinates(dim, parameters), horizon
        hold = 1 if self.is_discrete else given.get("sample_time")
        self.sample_time = read_sample_time(hold, horizon, parameters)
        self.discount = number(discount or 0, "discount", parameters)
        if self.discount < 0:
            raise InputError(f"discount: is a rate, and cannot be negative, but got {discount}.")
        self.free_time = given.get("free_time", False)
        if not isinstance(self.free_time, bool):
            raise InputError(f"free_time: needs true or false, but got {self.free_time!r:.40}.")
        if self.free_time and self.sample_time and not is_random:
            raise InputError(
                "free_time: cannot be used with sample_time or step. Give a fixed horizon; or "
                "solve without sample_time, and try the law with rollout(x, hold=...)."
            )

        B = Channel(given["B"], "B", dim, parameters) if "B" in given else None
        if not is_uncontrolled:
            self.controls, self.control_names = read_controls(given.get("controls"), B)
        if given.keys() - _PIECES:
            parameters = with_names(parameters, "c", self.control_names)
        if "c" in parameters and not self.control_names and {motion, "cost"} & set(given):
            raise InputError("parameters.c: c is the control. Rename it, or name the controls.")
        box = read_set(
            given.get("limits"), "limits", self.controls, B, dim, parameters, self.control_names
        )
        self.input_sizes, self.input_sets = {"control": box.size} if box.size else {}, [box]
        self._has_plain_box = box.is_unlimited or (box.is_bounded and not box.is_round)
        self.is_typed_in_full = bool(given.keys() - _PIECES) or not (
            self._has_plain_box and box.size
        )
        # No two entries are alike, so that a slip in any of them shows in the problem's tests.
        self.usual = box.inside(0.5 * torch.arange(1, box.size + 1, dtype=torch.float64).sin())

        self._known = parameters

        def part(whole: str, piece: str) -> Part:
            if whole == "step" and self.shock:
                inputs = torch.cat([self.usual, self.shock.draw(64, seed=0).mean(0)])
                return Part(given[whole], whole, dim, parameters, inputs, self.shock.dim)
            if whole in given:
                return Part(given[whole], whole, dim, parameters, self.usual)
            return Part(given[piece], piece, dim, parameters)

        def constraints(key: str, usual: Tensor) -> list[Constraint]:
            sources = {key: given[key]} if key in given else {}
            if isinstance(given.get(key), list | tuple) and any(map(callable, given[key])):
                sources = {f"{key}[{i}]": source for i, source in enumerate(given[key])}
            return [Constraint(v, label, dim, parameters, usual) for label, v in sources.items()]

        for key in () if self.is_typed_in_full else ("q", "R"):
            if key not in given:
                raise InputError(f"{key}: is missing. Give q and R, or cost.")
        self.dynamics = Dynamics(part(motion, "f"), [B] if B else [], box.size)
        R = _weights(constant(given.get("R", 0), "R", dim, parameters), box.size)
        self.cost = RunningCost(part("cost", "q") if {"cost", "q"} & set(given) else None, R, box)
        self.path, none = constraints("constraint", self.usual), self.usual[:0]
        self.ending = constraints("terminal_constraint", none) + constraints("target", none)
        if horizon == math.inf:
            self._require_no_end()

    def _require_no_end(self) -> None:
        if self.takes_time:
            raise InputError(
                "horizon: an infinite one needs functions that do not depend on time. Give a "
                "finite horizon, or make the time a further coordinate whose rate is 1."
            )
        if self.ending and not self.free_time:
            raise InputError(
                f"{self.ending[0].label}: holds at the end, and an infinite horizon has none. Give "
                "a finite horizon, or free_time."
            )

    def find_form(self, density: Density, noise: Part | None) -> None:
        """Whether the best control has a closed form, however the problem was typed.

        There is a method for any other problem, so only a proof counts. But with noise, samples
        stand in for one where the functions are code.
        """
        is_bound = self.path or self.ending or self.free_time or self.sample_time
        is_plain = not noise.takes_control if noise else self._has_plain_box
        if is_bound or not (is_plain and self.controls):
            self.has_hamiltonian = False
            return
        needs_proof = not (noise and any(part.is_code for part in self.parts))
        lacks = self._lacks(density.draw(256, seed=0), needs_proof)
        if lacks and not self.is_typed_in_full:
            raise InputError(f"R: the best control for f, B, q and R needs {lacks}.")
        self.has_hamiltonian = not lacks

    def _lacks(self, x: Tensor, needs_proof: bool) -> str | None:
        dynamics, cost = self.dynamics, self.cost
        time = torch.linspace(0, min(self.horizon, 1e3), len(x)).to(x)
        z = torch.randn(2, len(x), self.controls, generator=torch.Generator().manual_seed(0))
        c, other = self.input_sets[0].inside(z.to(x), 3.0)
        of_F = degree_of(dynamics.part, x, time, c) if dynamics.is_whole else Degree()
        if (needs_proof and of_F.power > 1) or not dynamics.form(x, time, c, other, 0)[0]:
            return "dynamics that are affine in the control, as f(x) + B(x)c is"
        of_L = degree_of(cost.part, x, time, c) if cost.part and cost.is_whole else Degree()
        is_proven = of_L.power <= 2 and not of_L.is_mixed
        if (needs_proof and not is_proven) or not cost.find_weights(x, c, time):
            return "a cost of the form q(x) + ½cᵀRc, with a constant R ≥ 0"
        if of_F.power == 1 and not of_F.is_mixed:
            dynamics.constant = dynamics.matrix(x, time).nanmedian(0).values.detach()
        return cost.lacks

    @property
    def parts(self) -> list[Part]:
        """The functions that it was typed with."""
        return [*self.dynamics.parts, *filter(None, [self.cost.part]), *self.path, *self.ending]

    @property
    def takes_time(self) -> bool:
        return any(part.takes_time for part in self.parts)

    @property
    def limits(self) -> Tensor | None:
        """The lower and upper limits (2, m) of all inputs, if they have any."""
        if all(own.is_unlimited and own.size for own in self.input_sets):
            return None
        return torch.cat([own.limits for own in self.input_sets], 1)

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self.dynamics(x, inputs, time)

    def running_cost(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self.cost(x, inputs, time)

    def rates(self, x: Tensor, inputs: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return self.velocity(x, inputs, time), self.running_cost(x, inputs, time)

    def pontryagin(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """Pontryagin's function, p·velocity + running cost."""
        velocity, cost = self.rates(x, inputs, time)
        return (p * velocity).sum(-1) + cost

    def adjoint(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The costate's rate backwards in time, with the inputs held."""
        return differentiate(lambda y: self.pontryagin(y, inputs, p, time), x)[1]

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The best inputs (n, m) for the costate p."""
        assert self.has_hamiltonian
        return self.cost.best(self.dynamics.along(x, p, time))

    def __call__(self, x: Tensor, p: Tensor, t: Tensor, holds_control: bool = False) -> Tensor:
        assert self.has_hamiltonian
        time = self.horizon - t if self.takes_time else None
        pB = self.dynamics.along(x, p, time)
        c = self.cost.best(pB.detach() if holds_control else pB)
        return (
            -(p * self.dynamics.drift(x, time)).sum(-1) - (pB * c).sum(-1) - self.cost(x, c, time)
        )

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The best control does not enter first derivatives."""
        H, H_x, H_p = differentiate(lambda x, p: self(x, p, t, holds_control=True), x, p)
        return H, H_x, H_p

    def with_price(self, price: float) -> Self:
        """With this running cost for each free control at its further limit."""
        twin, cost = copy.copy(self), copy.copy(self.cost)
        added = 2 * price * cost.is_free / cost.controls.limits.square().amax(0)
        cost.weigh(cost.R + added.diag())
        twin.cost, cost.is_whole, twin.is_priced = cost, False, True
        return twin

    def with_dynamics(self, plant: Any) -> Self:
        """Another plant, typed as its `dynamics` or its `step` would be."""
        twin, label = copy.copy(self), "step" if self.is_discrete else "dynamics"
        known = with_names(self._known, "c", self.control_names)
        part = Part(plant, label, self.dynamics.part.states, known, self.usual)
        twin.dynamics = Dynamics(part, [], self.controls)
        return twin

    def smoothed(self, share: float, x: Tensor, time: Tensor) -> Self:
        """With each jump spread over this share of its argument's spread at these points."""

        def smooth(part: Any) -> Any:
            return part.smoothed(share, x, time) if part and part.jumps(x, time) else part

        twin = copy.copy(self)
        twin.dynamics, twin.cost = copy.copy(self.dynamics), copy.copy(self.cost)
        twin.dynamics.part, twin.cost.part = smooth(self.dynamics.part), smooth(self.cost.part)
        twin.dynamics.channels = list(map(smooth, self.dynamics.channels))
        return twin

    def understood(self) -> dict[str, str]:
        """For the plan: each input's limits and each constraint, as they have been read."""
        lines = []
        for letter, own in zip("cw", self.input_sets, strict=False):
            names = self.control_names if letter == "c" else ()
            names = names or tuple(f"{letter}[{i}]" for i in range(own.size))
            for (low, high), run in groupby(
                zip(own.limits.T.tolist(), names, strict=True), lambda pair: pair[0]
            ):
                alike = [name for _, name in run]
                alike = alike if len(alike) < 5 else [f"{alike[0]} to {alike[-1]}"]
                if math.isfinite(low) or math.isfinite(high):
                    lines += [f"{name} in [{low:g}, {high:g}]" for name in alike]
            lines += ["all within the ellipsoid that touches these"] * own.is_round
        ending = (f"{name} at the end" for part in self.ending for name in part.names)
        constraints = [*(name for part in self.path for name in part.names), *ending]
        found = {"limits": lines, "constraints": constraints}
        found["control"] = (
            [f"is held for {self.sample_time:g}"]
            if self.sample_time and not self.is_discrete
            else []
        )
        return {topic: "; ".join(texts) for topic, texts in found.items() if texts}

    def keys(self) -> dict[str, Any]:
        """What it was typed with, besides its functions."""
        R = None if self.cost.is_whole else self.cost.R
        limits = None if self.limits is None else self.input_sets[0].spec()
        controls = self.control_names or self.controls
        hold = None if self.is_discrete else self.sample_time
        keys = {"R": R, "limits": limits, "controls": controls} if controls else {}
        return keys | {"free_time": self.free_time, "sample_time": hold}


def _weights(R: Tensor, m: int) -> Tensor:
    R = R.expand(m).diag() if R.shape in ((), (m,)) else R
    if R.shape != (m, m) or not torch.allclose(R, R.T) or (torch.linalg.eigvalsh(R) < -1e-12).any():
        raise InputError(
            f"R: needs a number that is not negative, {m} of them, or a positive semidefinite "
            f"{m}x{m} matrix."
        )
    return R


class HamiltonianSystem(System):
    """Any H as a system, by its Legendre transform: the input is a momentum q.

    The velocity is −∂H/∂p(x, q), and the running cost is the Lagrangian q·∂H/∂p − H. If H is convex
    in p, u is the least cost over all inputs; if concave, the greatest.
    """

    def __init__(self, H: Hamiltonian, horizon: float) -> None:
        self.H, self.horizon = H, horizon

    @property
    def parts(self) -> list[Part]:
        return []

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        return p

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self.rates(x, inputs, time)[0]

    def running_cost(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self.rates(x, inputs, time)[1]

    def rates(self, x: Tensor, inputs: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        energy, _, H_p = self.H.derivatives(x, inputs, self.horizon - time)
        return -H_p, (inputs * H_p).sum(-1) - energy

    def adjoint(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """−∂H/∂x, which needs no second derivative. It is exact if the input is best for p."""
        return -self.H.derivatives(x, p, self.horizon - time)[1]
