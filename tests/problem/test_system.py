"""A system is known to be affine and quadratic however it is typed, and only if it is so."""

import math

import pytest
import torch
from conftest import surveyed

import hjdc
from hjdc.solution.solve import choose

WHERE = {"region": hjdc.Uniform(-1, 1, dim=2)}
PIECES = {"f": "[x[1], sin(x[0])]", "B": "[0, 2 + cos(x[0])]", "q": "x@x", "R": 3}
WHOLE = {"dynamics": "[x[1], sin(x[0]) + (2 + cos(x[0]))*c[0]]", "cost": "x@x + 1.5*c@c"}
IN_TORCH = {
    "dynamics": lambda x, c: torch.stack(
        [x[:, 1], x[:, 0].sin() + (2 + x[:, 0].cos()) * c[:, 0]], 1
    ),
    "cost": lambda x, c: x.square().sum(-1) + 1.5 * c.norm(dim=-1) ** 2,
}


@pytest.mark.parametrize("whole", [WHOLE, IN_TORCH], ids=["formulas", "torch"])
@pytest.mark.parametrize(
    "rest",
    [{"horizon": 0.5, "terminal_cost": "x@x"}, {"horizon": math.inf, "limits": (-9, 9)}],
    ids=["finite", "endless"],
)
def test_the_plan_is_the_same_however_it_is_typed(whole, rest):
    problems = [
        hjdc.ControlProblem(**parts, controls=1, **rest, **WHERE) for parts in (PIECES, whole)
    ]
    one, other = (choose(surveyed(problem)).plan for problem in problems)
    assert type(one) is type(other) and one.lines == other.lines and one.chosen() == other.chosen()
    x, p = torch.randn(2, 9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(*(own.hamiltonian(x, p, 0 * x[:, 0]) for own in problems))


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": "[x[1], clip(c[0], -50, 50)]"},  # no sample comes near that limit
        {"dynamics": "[x[1], c[0] + where(norm(x - 30) < 0.01, c[0]**2, 0)]"},
        {"cost": "x@x + c@c + max(c[0] - 40, 0)**2"},
        {"cost": "x@x + (1 + (x[0] > 20))*c@c"},
        {"cost": "x@x + c@c + c[0]"},
        {"cost": "x@x + c@c + x[0]*c[0]"},
        {"cost": "x@x - c@c", "limits": (-1, 1)},
    ],
)
def test_what_only_looks_so_gets_no_closed_form(changes):
    parts = WHOLE | {"controls": 1, "horizon": 1} | changes
    assert not hjdc.ControlProblem(**parts, **WHERE).system.has_hamiltonian
