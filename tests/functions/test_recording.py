"""Torch code is saved as a graph, and opens with no `problem=` and without running any code."""

import json
import math

import numpy as np
import pytest
import torch
from conftest import command

import hjdc
from hjdc.functions import Recording, Untraceable

X = torch.randn(64, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
A = torch.tensor([[2.0, 0.5, 0], [0.5, 3, 1], [0, 1, 4]], dtype=torch.float64)
BRIEF = {"N": 64, "train.iterations": 5, "train.effort": 0.01, "progress": False}
BOX = hjdc.Uniform(-1, 1, dim=2)


def written_into(x):
    y = torch.zeros_like(x)
    y[:, 0] = x[:, 1].sin()
    y[:, 2] += x[:, 0]
    return y


def with_a_layer():
    layer = torch.nn.Linear(3, 2).double()
    return lambda x: layer(x).tanh().sum(-1)


TRACEABLE = {
    "writes": written_into,
    "layer": with_a_layer(),
    "solves": lambda x: torch.linalg.solve(A + x[:, :1, None] ** 2, x[..., None])[..., 0],
    "chooses": lambda x: torch.where(x > 5, -x, x.clamp(-math.inf, 3)).amax(-1),
    "einsum": lambda x: torch.einsum("ni,ij,nj->n", x, A, x) + x.norm(dim=-1),
    "constant": lambda x: torch.ones(len(x), dtype=x.dtype),
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_recording_holds_for_other_points_and_another_number_of_them(name):
    function, far = TRACEABLE[name], 10 * X[:7].flip(1)
    torch.testing.assert_close(Recording.of(function, X)(far), function(far))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum(-1) * (2 if (x > 9).any() else 1),
        lambda x: x.sum(-1) * (2 if x.detach().numpy().max() > 9 else 1),
        lambda x: x.sum(-1) * (2 if max(x.flatten().tolist()) > 9 else 1),
        lambda x: x.sum(-1) + 1e-30 * torch.rand(len(x)),
    ],
)
def test_what_a_graph_could_get_wrong_is_not_recorded(function):
    assert Recording.of(function, X) is None


@pytest.mark.parametrize("operation", ["from_file", "save", "add_", "_print"])
def test_a_file_can_name_only_operations_on_numbers(operation):
    with pytest.raises(Untraceable):
        Recording({}, [[operation, [0], {}, 1]], 1)


@pytest.mark.slow
def test_a_plain_problem_opens_whole_also_on_the_command_line(tmp_path):
    problem = hjdc.Problem(lambda x, p: p.sum(-1), lambda x: (x**2).sum(-1), BOX, 1)
    hjdc.solve(problem, M=4).save(tmp_path / "a")
    hjdc.load(tmp_path / "a").save(tmp_path / "b")
    loaded = hjdc.load(tmp_path / "b")
    assert loaded.refine([1, 2], 0.5).value == pytest.approx(0.5**2 + 1.5**2)
    assert loaded.residual([1, 2], 0.5) < 1e-8
    assert json.loads((tmp_path / "b/solution.json").read_text())["problem"]
    (tmp_path / "points.csv").write_text("1,2,0.5\n")
    assert "2.5" in command("query", "b", "points.csv", "--refine", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    "parts",
    [
        {"f": lambda x, time: x.flip(-1).sin() * time[:, None], "B": [0, 1], "R": 1},
        pytest.param(
            {
                "f": lambda x: -x,
                "B": lambda x: x[..., None].cos(),
                "R": 1,
                "noise": lambda x: x / 9,
            },
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "dynamics": lambda x, c: torch.stack([x[:, 1], c[:, 0].tanh()], -1),
                "R": 1,
                "controls": 1,
                "constraint": [lambda x: x[:, 0] - 3, lambda x, c: c[:, 0] - 2],
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_controller_opens_whole(parts, tmp_path):
    costs = {"q": lambda x: x.square().sum(-1), "terminal_cost": lambda x: x[:, 0].cosh()}
    problem = hjdc.ControlProblem(**parts, **costs, horizon=0.5, region=BOX)
    (solution := hjdc.solve(problem, **BRIEF)).save(tmp_path)
    x = BOX.draw(3, 1).numpy()
    mine, theirs = (own.rollout(x, 8) for own in (solution, hjdc.load(tmp_path)))
    np.testing.assert_allclose(theirs.cost, mine.cost, rtol=1e-6)


def test_code_that_has_no_graph_is_asked_for_when_it_is_needed(tmp_path):
    def H(x, p):
        return p.sum(-1) * (2 if (x > 1e9).any() else 1)

    problem = hjdc.Problem(H, lambda x: (x**2).sum(-1), BOX, 1)
    hjdc.solve(problem, M=4).save(tmp_path)
    assert hjdc.load(tmp_path).value([1, 2], 0.5) == pytest.approx(0.5**2 + 1.5**2)
    with pytest.raises(hjdc.InputError, match="problem=problem"):
        hjdc.load(tmp_path).residual([1, 2], 0.5)
    assert hjdc.load(tmp_path, problem=problem).residual([1, 2], 0.5) < 1e-8
