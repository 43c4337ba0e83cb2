"""Inputs that are chosen by where the state is going, and not by where it is.

Where u equals the target's function, ∇u·B is often 0: no input changes u at once, and the noise of
a fit would choose. An input that is held may also overshoot a kink that lies just ahead. So both
sides act on the gradient of x ↦ ψ(y), where y is where x coasts to in a short `span` of time, with
every input midway between its limits. x is (n, d), and `time` and `span` are (n,).
"""

from torch import Tensor

from hjdc.functions import differentiate
from hjdc.problem import Game

LOOKAHEAD = 2.0  # steps: with one, noise still breaks ties, and with four, switches come early


def coasted(game: Game, x: Tensor, time: Tensor, span: Tensor) -> tuple[Tensor]:
    """y, by the midpoint rule."""
    h = span[:, None]
    middle = x + h / 2 * game.coasting(x, time)
    return (x + h * game.coasting(middle, time + span / 2),)


def pulled_back(
    game: Game, x: Tensor, y: Tensor, p: Tensor, time: Tensor, span: Tensor
) -> tuple[Tensor]:
    """The costate at x, from p at y."""

    def adjoint(place: Tensor, costate: Tensor, now: Tensor) -> Tensor:
        return differentiate(lambda z: (costate * game.coasting(z, now)).sum(-1), place)[1]

    h = span[:, None]
    middle = p + h / 2 * adjoint(y, p, time + span)
    return (p + h * adjoint((x + y) / 2, middle, time + span / 2),)
