"""The controlled system behind a problem: all that a rollout needs to know of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.input_sets import Box


class System:
    """ẋ = velocity(x, inputs), at a running cost. x is (n, d), and `time` (n,) is physical.

    With the best inputs for a costate p, H(x, p) = −p·velocity − running cost.
    """

    # The sizes of the inputs that a user acts with, by name and in their order. A plain H has none.
    input_sizes: dict[str, int]
    limits: Tensor | None = None  # the lower and upper limits (2, m) of all inputs
    control_names: tuple[str, ...] = ()
    # Only a game has the next three. They are the sets of its sides' inputs, whether each side
    # wants u large (1) or small (−1), and whether the best disturbance depends on the control.
    input_sets: Sequence[Box] = ()
    signs: Sequence[int] = ()
    is_coupled = False
    is_affine = True  # in the inputs, whose best then has a closed form

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The best inputs (n, m) for the costate p."""
        raise NotImplementedError

    def with_reply(self, x: Tensor, c: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """All inputs: this control, and the disturbance's best reply to it."""
        raise NotImplementedError

    def switching_function(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The slope (n, m) of p·velocity in the inputs."""
        raise NotImplementedError

    def coasting(self, x: Tensor, time: Tensor) -> Tensor:
        """The velocity in the middle of all that the inputs can give."""
        raise NotImplementedError

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        raise NotImplementedError

    def running_cost(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0])

    def rates(self, x: Tensor, inputs: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return self.velocity(x, inputs, time), self.running_cost(x, inputs, time)

    def pontryagin(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """Pontryagin's function, p·velocity + running cost."""
        velocity, cost = self.rates(x, inputs, time)
        return (p * velocity).sum(-1) + cost

    def adjoint(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """The costate's rate backwards in time, with the inputs held."""
        return differentiate(lambda y: self.pontryagin(y, inputs, p, time), x)[1]


class HamiltonianSystem(System):
    """Any H as a system, by its Legendre transform: the input is a momentum q.

    The velocity is −∂H/∂p(x, q), and the running cost is the Lagrangian q·∂H/∂p − H. If H is convex
    in p, u is the least cost over all inputs; if concave, the greatest.
    """

    def __init__(self, H: Hamiltonian, horizon: float) -> None:
        self.H, self.horizon = H, horizon
        self.input_sizes = {}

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
