"""Reachability as a game: ẋ = F(x, c, w), with the control c against the disturbance w.

At each moment the control chooses first, and the disturbance replies. For a forward set the system
runs in reverse, and both take the state as far as they can.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.problem.densities import Density
from hjdc.problem.dynamics import Dynamics, require_one_form
from hjdc.problem.input_search import InputSearch, spread_over
from hjdc.problem.input_sets import Box
from hjdc.problem.keywords import read_controls, read_sample_time, read_set, stated_size
from hjdc.problem.parts import Channel, Part
from hjdc.problem.sets import Sets
from hjdc.problem.system import System
from hjdc.reading.formula import count
from hjdc.reading.names import coordinates, with_names

_COASTING, _REPLIES = 8, 8  # inputs whose velocities are averaged; disturbances that c reckons with


_NO_INPUTS = Box(torch.zeros(2, 0, dtype=torch.float64))
_TRIALS = 128  # points at which the dynamics are tested for their form


class Game(System):
    """H = −p·F, with the best c and w for p = ∇u.

    `input_sets` holds the control's, which may be empty, and any disturbance's.
    """

    sets: Sets
    is_typed_in_full = True

    def __init__(
        self, typed: Mapping[str, Any], dim: int, parameters: dict[str, Any], horizon: float
    ) -> None:
        if horizon == math.inf:
            raise InputError(
                "horizon: a reach problem needs a finite one. If the set stops growing before "
                "the horizon, it holds for all time."
            )
        given = {key: value for key, value in typed.items() if value is not None}
        require_one_form(given, "dynamics", "f", "B", "D")
        self._states, self.horizon, self.input_sets = dim, horizon, [_NO_INPUTS]
        self.dim = coordinates(dim, parameters)
        self.sample_time = read_sample_time(given.get("sample_time"), horizon, parameters)
        (self._read_whole if "dynamics" in given else self._read_pieces)(given, parameters)
        sizes = zip(("control", "disturbance"), self.input_sets, strict=False)
        self.input_sizes = {name: own.size for name, own in sizes}
        self.controls = self.input_sizes["control"]
        wanted = (given.get("goal", "avoid"), given.get("tube", True))
        self.sets = Sets(
            given.get("target"), given.get("obstacle"), *wanted, dim, parameters, horizon
        )
        # For the control and the disturbance: 1 if it wants u large, and −1 if small.
        self.signs = (self.sets.sign, -1 if self.sets.is_forward else -self.sets.sign)

        x, _, time, first, second = self._trials()
        self.is_affine, is_separable = self.dynamics.form(x, time, first, second, self.controls)
        self.is_coupled = not is_separable
        self._searches = [InputSearch(own) for own in self.input_sets]
        self._coasting = torch.cat([own.centre for own in self.input_sets])[None]
        self._replies = self._coasting[:, self.controls :]
        if not self.is_affine:
            z = spread_over(self.dynamics.size, _COASTING).tensor_split([self.controls], 1)
            pairs = zip(self.input_sets, z, strict=False)
            self._coasting = torch.cat([own.at(part) for own, part in pairs], 1)
        if self.is_coupled:
            own = self.input_sets[1]
            places = spread_over(own.size, _REPLIES)
            self._replies = torch.cat([own.at(places), own.corner(places)]).unique(dim=0)

    def _bound(
        self,
        given: Mapping[str, Any],
        key: str,
        size: int,
        B: Channel | None,
        parameters: dict[str, Any],
    ) -> None:
        """Read the set of the control, or of the disturbance."""
        names = self.control_names if key == "limits" else ()
        own = read_set(given[key], key, size, B, self._states, parameters, names)
        if not own.is_bounded:
            raise InputError(f"{key}: needs finite numbers here, but got {given[key]!r:.80}.")
        self.input_sets = [own] if key == "limits" else [self.input_sets[0], own]

    def _read_pieces(self, given: Mapping[str, Any], parameters: dict[str, Any]) -> None:
        if "f" not in given:
            raise InputError("f: is missing. Give f, with B or D; or give dynamics.")
        channels = []
        for matrix, key, name in (("B", "limits", "control"), ("D", "disturbance", "disturbance")):
            if (matrix in given) != (key in given):
                raise InputError(
                    f"{key}: {matrix} and {key} go together. {matrix} is the matrix through which "
                    f"the {name} acts, and {key} bounds it, by [low, high] or a ball."
                )
            if matrix in given:
                channels.append(own := Channel(given[matrix], matrix, self._states, parameters))
                if matrix == "B":
                    self.control_names = read_controls(given.get("controls"), own)[1]
                self._bound(given, key, own.size, own, parameters)
        if "B" not in given and given.get("controls"):
            raise InputError("controls: there are none, since B is left out.")
        f = Part(given["f"], "f", self._states, parameters)
        self.dynamics = Dynamics(f, channels, sum(own.size for own in channels))

    def _read_whole(self, given: Mapping[str, Any], parameters: dict[str, Any]) -> None:
        """Unless its size is stated, w has the most entries that the dynamics take, and all use."""
        if "limits" in given:
            controls = given.get("controls") or stated_size(given["limits"], parameters)
            size, self.control_names = read_controls(controls, None)
            self._bound(given, "limits", size, None, parameters)
        elif given.get("controls"):
            raise InputError("limits: is missing. A game's controls need [low, high] or a ball.")
        parameters = with_names(parameters, "c", self.control_names)

        def read(disturbances: int) -> None:
            if disturbances:
                self._bound(given, "disturbance", disturbances, None, parameters)
            usual = self._drawn(torch.Generator().manual_seed(0))[0]
            F = Part(given["dynamics"], "dynamics", self._states, parameters, usual, disturbances)
            self.dynamics = Dynamics(F, [], len(usual))

        if "disturbance" not in given:
            if given.get("disturbances"):
                raise InputError("disturbance: is missing. Give w its [low, high], or a ball.")
            return read(0)
        if stated := given.get("disturbances") or stated_size(given["disturbance"], parameters):
            return read(count(stated, "disturbances"))
        for size in range(self._states, 0, -1):
            refusal = InputError("disturbance: the dynamics do not depend on every entry of w.")
            try:
                read(size)
            except InputError as error:
                refusal = error
                continue
            x, p, time, inputs, _ = self._trials()
            if self.dynamics.slope(x, inputs, p, time)[:, -size:].nan_to_num().any(0).all():
                return None
        raise refusal

    def _drawn(self, generator: torch.Generator) -> Tensor:
        shapes = ((_TRIALS, own.size) for own in self.input_sets)
        draws = (2 * torch.rand(shape, generator=generator).double() - 1 for shape in shapes)
        return torch.cat([own.at(z) for own, z in zip(self.input_sets, draws, strict=True)], 1)

    def _trials(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """x of all sizes, p, times, and two sets of inputs."""
        generator = torch.Generator().manual_seed(0)
        x, p = torch.randn(2, _TRIALS, self.dim, generator=generator).double()
        sizes = torch.logspace(-2, 3, _TRIALS).double()
        x = sizes[:, None] * x.where(torch.arange(_TRIALS)[:, None] % 2 == 0, x.abs())
        return x, p, sizes.roll(_TRIALS // 3), self._drawn(generator), self._drawn(generator)

    def find_form(self, density: Density, noise: Part | None) -> None:
        """Where no formula gives the best inputs, a search does."""

    @property
    def parts(self) -> list[Part]:
        return [*self.dynamics.parts, *self.sets.parts]

    def g(self, x: Tensor) -> Tensor:
        """u with no time to go."""
        return self.sets.clamped(None, x, x.new_tensor(self.horizon))

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        velocity = self.dynamics(x, inputs, self.sets.physical(time))
        return -velocity if self.sets.is_forward else velocity

    def running_cost(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0])

    def switching_function(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The slope (n, m) of p·velocity in the inputs."""
        p = -p if self.sets.is_forward else p
        return self.dynamics.slope(x, inputs, p, self.sets.physical(time))

    def coasting(self, x: Tensor, time: Tensor) -> Tensor:
        """The velocity in the middle of all that the inputs can give."""
        inputs = self._coasting.to(x)
        if len(inputs) == 1:
            return self.velocity(x, inputs + torch.zeros_like(x[:, :1]), time)
        return self._velocities(x, inputs + torch.zeros_like(x[:, None, :1]), time).mean(1)

    def _velocities(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        """(n, K, d), for K inputs at each point."""
        count = inputs.shape[1]
        many = x[:, None].expand(-1, count, -1), inputs, time[:, None].expand(-1, count)
        return self.velocity(*(v.flatten(0, 1) for v in many)).unflatten(0, (-1, count))

    def _rates(self, x: Tensor, c: Tensor, w: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """p·F (n, K, J), for controls (n, K, ·) and disturbances (n, J, ·)."""
        pairs = (
            c[:, :, None].expand(-1, -1, w.shape[1], -1),
            w[:, None].expand(-1, c.shape[1], -1, -1),
        )
        velocities = self._velocities(x, torch.cat(pairs, -1).flatten(1, 2), time)
        return (p[:, None] * velocities).sum(-1).unflatten(1, (c.shape[1], w.shape[1]))

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        time = time.expand(x.shape[:-1])
        if x.ndim != 2:
            flat = self.inputs(x.reshape(-1, self.dim), p.reshape(-1, self.dim), time.flatten())
            return flat.reshape(*x.shape[:-1], self.dynamics.size)
        if self.is_affine:
            middle = self._coasting.to(x) + torch.zeros_like(x[:, :1])
            slope = self.switching_function(x, middle, p, time)
            slopes = slope[:, : self.controls], slope[:, self.controls :]
            sides = zip(self.input_sets, self.signs, slopes, strict=False)
            return torch.cat([own.extreme(sign * slope) for own, sign, slope in sides], 1)
        replies = self._replies.to(x) + torch.zeros_like(x[:, None, :1])

        def gain(c: Tensor) -> Tensor:
            after_reply = (self.signs[1] * self._rates(x, c, replies, p, time)).amax(2)
            return self.signs[0] * self.signs[1] * after_reply

        c = self._searches[0](gain, time) if self.controls else x[:, :0]
        return self.with_reply(x, c, p, time)

    def with_reply(self, x: Tensor, c: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """All inputs: this control, and the disturbance's best reply to it."""
        if len(self.input_sets) == 1:
            return c

        def gain(w: Tensor) -> Tensor:
            return self.signs[1] * self._rates(x, c[:, None], w, p, time)[:, 0]

        return torch.cat([c, self._searches[1](gain, time)], 1)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor, holds_control: bool = True) -> Tensor:
        time = self.horizon - t
        best = self.inputs(x.detach(), p.detach(), time.detach())  # it enters no first derivative
        return -(p * self.velocity(x, best, time)).sum(-1)

    def keys(self) -> dict[str, Any]:
        bounds = zip(("limits", "disturbance"), self.input_sets, strict=False)
        keys: dict[str, Any] = {key: own.spec() for key, own in bounds if own.size}
        return keys | {
            "controls": self.control_names or None,
            "goal": self.sets.goal,
            "tube": self.sets.tube,
            "sample_time": self.sample_time,
        }
