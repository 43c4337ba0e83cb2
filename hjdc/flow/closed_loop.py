"""A control problem's dynamics under a feedback law, in physical time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjdc import progress
from hjdc.flow.player import Player
from hjdc.problem.control import ControlHamiltonian
from hjdc.reading.formula import count

_TIGHT = (3e-5, 5000)  # the tolerance and the most steps of a play: its cost then has six digits
_ENDLESS = 3  # times the T of an endless problem: its slowest mode has then lost six digits


def simulate(
    rates: Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]],
    terminal_cost: Callable[[Tensor], Tensor],
    law: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    horizon: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Times, states, controls and the cost (n,), by RK4.

    `rates` gives ẋ and the running cost from x, c and the times (n,).
    `law` takes x (n, d) and a time (1,).
    """
    steps = count(steps, "steps")
    times, h = (
        torch.linspace(0, horizon, steps + 1, dtype=x.dtype, device=x.device),
        horizon / steps,
    )
    states, controls, cost = [x], [], x.new_zeros(len(x))
    for time in progress.counted("closed loop", times[:-1, None].unbind()):
        velocity, end = torch.zeros_like(x), x
        for lead, weight in ((0, h / 6), (h / 2, h / 3), (h / 2, h / 3), (h, h / 6)):
            here = x + lead * velocity
            c = law(here, time + lead)
            if not lead:
                controls.append(c)
            velocity, running_cost = rates(here, c, (time + lead).expand(len(x)))
            end, cost = end + weight * velocity, cost + weight * running_cost
        x = end
        states.append(x)
    controls.append(law(x, times[-1:]))
    return times, torch.stack(states), torch.stack(controls), cost + terminal_cost(x)


@torch.no_grad()
def played(
    player: Player,
    x: Tensor,
    steps: int,
    duration: float | None = None,
    accuracy: tuple[float, int] = _TIGHT,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same for a stiff or endless loop, which takes further steps where it needs them.

    A path that blows up is NaN from then on. If it does so, or does not settle, its cost is inf.
    """
    H = player.problem.original.hamiltonian
    assert isinstance(H, ControlHamiltonian)
    problem, n, steps = player.problem, len(x), count(steps, "steps")
    end = duration or problem.T * (_ENDLESS if problem.is_endless else 1)
    times = torch.linspace(0, end, steps + 1, dtype=x.dtype, device=x.device)
    t, stops = (
        torch.full_like(x[:, 0], problem.T),
        torch.cat([times, times.new_tensor([torch.inf])]),
    )
    plays = player.play(x, t, accuracy[0], accuracy[1] + steps, stops=stops)
    paths, when = torch.arange(n, device=x.device).repeat(steps + 1), times.repeat_interleave(n)
    states = plays.at(plays.nodes.x, paths, when)
    controls = H.control(states, player.fit(states, player.to_go(plays.t[paths], when))[1], when)
    is_seen = (plays.finished[paths] | (when <= plays.nodes.elapsed[plays.last][paths]))[:, None]
    states, controls = (
        v.where(is_seen, torch.nan).unflatten(0, (-1, n)) for v in (states, controls)
    )
    return times, states, controls, plays.cost
