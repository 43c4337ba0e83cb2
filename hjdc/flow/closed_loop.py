"""A control problem's dynamics under a feedback law, in physical time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjdc import progress
from hjdc.reading.formula import count


def simulate(
    rates: Callable[[Tensor, Tensor], Sequence[Tensor]],
    terminal_cost: Callable[[Tensor], Tensor],
    law: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    horizon: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Times, states, controls and the cost (n,), by RK4.

    `rates` gives ẋ and the running cost from x and c. `law` takes x (n, d) and a time (1,).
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
            velocity, running_cost = rates(here, c)
            end, cost = end + weight * velocity, cost + weight * running_cost
        x = end
        states.append(x)
    controls.append(law(x, times[-1:]))
    return times, torch.stack(states), torch.stack(controls), cost + terminal_cost(x)
