"""Inputs that are chosen by where the state is going, and not by where it is.

Where u equals the target's function, ∇u·B is often 0: no input changes u at once, and the noise of
a fit would choose. An input that is held may also overshoot a kink that lies just ahead. So both
sides act on the gradient of x ↦ ψ(y), where y is where x coasts to in a short `span` of time, with
every input midway between its limits. x is (n, d), and `time` and `span` are (n,).
"""

import torch
from torch import Tensor

from hjdc.problem import System

LOOKAHEAD = 2.0  # steps: with one, noise still breaks ties, and with four, switches come early


def _neutral(system: System, x: Tensor) -> Tensor:
    assert system.limits is not None
    return system.limits.mean(0).to(x) + torch.zeros_like(x[:, :1])


def coasted(system: System, x: Tensor, time: Tensor, span: Tensor) -> tuple[Tensor]:
    """y, by the midpoint rule."""
    inputs, h = _neutral(system, x), span[:, None]
    middle = x + h / 2 * system.velocity(x, inputs, time)
    return (x + h * system.velocity(middle, inputs, time + span / 2),)


def pulled_back(
    system: System, x: Tensor, y: Tensor, p: Tensor, time: Tensor, span: Tensor
) -> tuple[Tensor]:
    """The costate at x, from p at y."""
    inputs, h = _neutral(system, x), span[:, None]
    middle = p + h / 2 * system.adjoint(y, inputs, p, time + span)
    return (p + h * system.adjoint((x + y) / 2, inputs, middle, time + span / 2),)
