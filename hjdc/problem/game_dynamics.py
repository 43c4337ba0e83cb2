"""The dynamics of a game, in their two forms: f + Bc + Dw, or any F(x, c, w).

`inputs` (..., m) hold the control c and then the disturbance w. `time` is physical.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.errors import InputError
from hjdc.problem.coefficients import Channel, Coefficient, read_controls
from hjdc.problem.controlled import Controlled
from hjdc.problem.input_sets import Box, Ellipsoid
from hjdc.problem.limits import is_ball, read_ball, read_box, stated_size
from hjdc.reading.formula import count
from hjdc.reading.names import with_names
from hjdc.words import counted

_NO_INPUTS = Box(torch.zeros(2, 0, dtype=torch.float64))
_CHANNELS = (("B", "limits", "control"), ("D", "disturbance", "disturbance"))
_TRIALS = 128  # points at which the dynamics are tested for their form


def _read_set(
    limits: Any, label: str, size: int, reason: str, dim: int, parameters: dict[str, Any]
) -> Box:
    if is_ball(limits):
        return Ellipsoid(read_ball(limits, label, size, parameters))
    box = read_box(limits, label, size, reason, dim, parameters)
    if not box.isfinite().all():
        raise InputError(f"{label}: needs finite numbers here, but got {limits!r:.80}.")
    return Box(box)


class AffineDynamics:
    """f + Bc + Dw. `input_sets` holds the control's, which may be empty, and any disturbance's."""

    is_affine = True
    is_separable = True  # what c adds to the velocity does not depend on w

    def __init__(self, given: Mapping[str, Any], dim: int, parameters: dict[str, Any]) -> None:
        if "f" not in given:
            raise InputError("f: is missing. Give f, with B or D; or give dynamics.")
        self.f = Coefficient(given["f"], "f", dim, parameters)
        self.f.require_shape((dim,))
        self.channels, self.input_sets = list[Channel](), [] if "B" in given else [_NO_INPUTS]
        for matrix, limits, name in _CHANNELS:
            if (matrix in given) != (limits in given):
                raise InputError(
                    f"{limits}: {matrix} and {limits} go together. {matrix} is the matrix through "
                    f"which the {name} acts, and {limits} bounds it, by [low, high] or a ball."
                )
            if matrix in given:
                self.channels.append(channel := Channel(given[matrix], matrix, dim, parameters))
                reason = f"{matrix} has {counted(channel.size, 'column')}"
                own = _read_set(given[limits], limits, channel.size, reason, dim, parameters)
                self.input_sets.append(own)
        if "B" not in given and given.get("controls"):
            raise InputError("controls: there are none, since B is left out.")
        B = self.channels[0] if "B" in given else None
        self.control_names = read_controls(given.get("controls"), B)[1] if B else ()
        self.parts: list[Coefficient] = [self.f, *self.channels]

    def __call__(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        velocity, first = self.f(x, time), 0
        for channel in self.channels:
            own = inputs[..., first : first + channel.size]
            velocity, first = velocity + channel.velocity(x, own, time), first + channel.size
        return velocity

    def slope(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """Of p·velocity in the inputs: pᵀB and pᵀD, side by side."""
        return torch.cat([p[..., :0], *(own.along(x, p, time) for own in self.channels)], -1)


class GeneralDynamics:
    """F(x, c, w). Samples tell whether it is affine in the inputs after all."""

    def __init__(self, given: Mapping[str, Any], dim: int, parameters: dict[str, Any]) -> None:
        for piece in {"f", "B", "D"}.intersection(given):
            raise InputError(f"{piece}: give either f, B and D or dynamics, not both.")
        self._dim, self._source, self.control_names = dim, given["dynamics"], tuple[str, ...]()
        self.input_sets = [_NO_INPUTS]
        if "limits" in given:
            controls = given.get("controls") or stated_size(given["limits"], parameters)
            size, self.control_names = read_controls(controls, None)
            reason = f"the problem has {counted(size, 'control')}"
            self.input_sets = [_read_set(given["limits"], "limits", size, reason, dim, parameters)]
        elif given.get("controls"):
            raise InputError("limits: is missing. A game's controls need [low, high] or a ball.")
        self._parameters = with_names(parameters, "c", self.control_names)
        self._take(given.get("disturbance"), self._disturbances(given))
        self.parts: list[Coefficient] = [self._function]
        self.is_affine, self.is_separable = self._form()

    def _take(self, limits: Any, size: int) -> None:
        """Read the function, for a disturbance of this size."""
        dim, parameters, self.input_sets = self._dim, self._parameters, self.input_sets[:1]
        if size:
            reason = f"the problem has {counted(size, 'disturbance')}"
            self.input_sets.append(_read_set(limits, "disturbance", size, reason, dim, parameters))
        usual = self._drawn(torch.Generator().manual_seed(0))[0]
        self._function = Controlled(self._source, "dynamics", dim, parameters, usual, size)
        self._function.require_shape((dim,), *[()] * (dim == 1))

    def _disturbances(self, given: Mapping[str, Any]) -> int:
        """As stated; or else the most entries of w that the dynamics take, and all use."""
        if "disturbance" not in given:
            if given.get("disturbances"):
                raise InputError("disturbance: is missing. Give w its [low, high], or a ball.")
            return 0
        limits = given["disturbance"]
        if stated := given.get("disturbances") or stated_size(limits, self._parameters):
            return count(stated, "disturbances")
        refusal = InputError("disturbance: the dynamics do not depend on w.")
        for size in range(self._dim, 0, -1):
            try:
                self._take(limits, size)
            except InputError as error:
                refusal = error
                continue
            x, p, time, inputs, _ = self._trials()
            if self.slope(x, inputs, p, time)[:, -size:].nan_to_num().any(0).all():
                return size
            refusal = InputError("disturbance: the dynamics do not depend on every entry of w.")
        raise refusal

    def _drawn(self, generator: torch.Generator) -> Tensor:
        shapes = ((_TRIALS, own.size) for own in self.input_sets)
        draws = (2 * torch.rand(shape, generator=generator).double() - 1 for shape in shapes)
        return torch.cat([own.at(z) for own, z in zip(self.input_sets, draws, strict=True)], 1)

    def _trials(self) -> tuple[Tensor, ...]:
        """x of all sizes, p, times, and two sets of inputs."""
        generator = torch.Generator().manual_seed(0)
        x, p = torch.randn(2, _TRIALS, self._dim, generator=generator).double()
        sizes = torch.logspace(-2, 3, _TRIALS).double()
        x = sizes[:, None] * x.where(torch.arange(_TRIALS)[:, None] % 2 == 0, x.abs())
        return x, p, sizes.roll(_TRIALS // 3), self._drawn(generator), self._drawn(generator)

    def _form(self) -> tuple[bool, bool]:
        """Whether it is affine in all inputs; and whether it is a part in c plus a part in w."""
        x, _, time, first, second = self._trials()
        controls = self.input_sets[0].size
        mixed = torch.cat([first[:, :controls], second[:, controls:]], 1)
        usual, other, crossed = (self(x, inputs, time) for inputs in (first, second, mixed))
        opposite = self(x, first + second - mixed, time)
        middle = self(x, (first + second) / 2, time)

        def agree(a: Tensor, b: Tensor) -> bool:
            gaps = (a - b).abs() - 1e-9 * (usual.abs() + other.abs())
            return bool(gaps.isfinite().any() and not (gaps > 0).any())

        return agree(usual + other, 2 * middle), agree(usual + other, crossed + opposite)

    def __call__(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return self._function(x, time, inputs).reshape(x.shape)

    def slope(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """Of p·velocity in the inputs."""
        return differentiate(lambda own: (p * self(x, own, time)).sum(-1), inputs)[1]
