"""A control problem in full whose best control has a formula after all, as noise needs."""

from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.coefficients import Channel, Coefficient
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.general import GeneralControl
from hjdc.problem.input_sets import Ellipsoid
from hjdc.problem.limits import inside

_SLACK = 1e-8  # of a function's size


def _agree(a: Tensor, b: Tensor) -> bool:
    return bool(((a - b).abs() <= _SLACK * b.abs().max() + 1e-300).all())


def _refusal(reason: str) -> InputError:
    return InputError(f"noise: needs a best control in closed form, and {reason}.")


class QuadraticControl(ControlHamiltonian):
    """f, B, q and R, read off dynamics f + Bc and a cost q + ½cᵀRc, and tested at the points x.

    Its limits may be open on a side, or a ball.
    """

    def __init__(self, general: GeneralControl, x: Tensor, horizon: float) -> None:
        self.general, self.parts, self.takes_time = general, general.parts, general.takes_time
        self.dim, self._horizon, self.discount = general.dim, horizon, general.discount
        self.controls, self.control_names = general.controls, general.control_names
        self.input_sizes, self.is_round = general.input_sizes, general.is_round
        self.limits = None if general.limits.isinf().all() else general.limits
        self.f, self.q = (self._part(Coefficient, name) for name in "fq")
        self.B = general.B or self._part(Channel, "B")

        time = torch.linspace(0, min(horizon, 1e3), len(x)).to(x)
        if _agree(B := self.B.matrix(x, time), B[:1].expand_as(B)):
            self.B.constant = B[0]
        self._weigh(self._curvature(x[:1], time[:1]))
        z = torch.randn(len(x), self.controls, generator=torch.Generator().manual_seed(0))
        c = inside(general.limits, self.is_round, z.to(x), 3.0)
        if not _agree(self.velocity(x, c, time), general.velocity(x, c, time)):
            raise _refusal("so dynamics that are affine in the control, as f(x) + B(x)c is")
        is_convex = self.R.isfinite().all() and torch.linalg.eigvalsh(self.R)[0] >= 0
        if not (
            is_convex and _agree(self.running_cost(x, c, time), general.running_cost(x, c, time))
        ):
            raise _refusal("so a cost of the form q(x) + ½cᵀRc, with a constant R ≥ 0")
        self._require_simple_limits()

    def _part(self, kind: Any, name: str) -> Any:
        function = getattr(self, f"_{name}")
        without_time = lambda x: function(x, 0 * x[..., 0])  # noqa: E731
        return kind(function if self.takes_time else without_time, name, self.dim, {})

    def _f(self, x: Tensor, time: Tensor) -> Tensor:
        return self.general.velocity(x, 0 * x[..., :1].expand(*x.shape[:-1], self.controls), time)

    def _q(self, x: Tensor, time: Tensor) -> Tensor:
        return self.general.running_cost(
            x, 0 * x[..., :1].expand(*x.shape[:-1], self.controls), time
        )

    def _B(self, x: Tensor, time: Tensor) -> Tensor:
        units = torch.eye(self.controls, dtype=x.dtype, device=x.device)
        columns = [self.general.velocity(x, unit + 0 * x[..., :1], time) for unit in units]
        return torch.stack(columns, -1) - self._f(x, time)[..., None]

    def _curvature(self, x: Tensor, time: Tensor) -> Tensor:
        def cost(c: Tensor) -> Tensor:
            return self.general.running_cost(x, c[None], time).sum()

        with torch.enable_grad():
            R: Tensor = torch.autograd.functional.hessian(cost, x.new_ones(self.controls))
        return R

    def _require_simple_limits(self) -> None:
        weights, (low, high) = self.R.diag(), self.general.limits
        if self.limits is not None and not self.R.equal(weights.diag()):
            raise _refusal("with limits that takes a diagonal R")
        if ((weights == 0) & (high - low).isinf()).any():
            raise _refusal("a control that costs nothing has none without limits on both sides")
        scaled = weights * (high - low).square()
        is_centred = weights.all() or not (low + high).any()
        if self.is_round and not (_agree(scaled, scaled[:1].expand_as(scaled)) and is_centred):
            raise _refusal("within a ball that takes the same R·radius² for each control")

    def best(self, pB: Tensor) -> Tensor:
        if not self.is_round:
            return super().best(pB)
        ball = Ellipsoid(self.general.limits)
        if self.has_free_controls:
            return ball.extreme(-pB)
        return ball.at((-pB @ self._inverse_R.to(pB) - ball.centre.to(pB)) / ball.radius.to(pB))

    def spec(self) -> dict[str, Any] | None:
        return self.general.spec()
