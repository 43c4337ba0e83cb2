"""Python functions as people write them: slips are refused, and a solution keeps what it solved."""

import copy
import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import torch
from conftest import chain

import hjdc
from hjdc.analysis import Prepared
from hjdc.functions import Replay, UserFunction
from hjdc.solution.solve import checked
from hjdc.solving import settings_from_keywords

BOX = hjdc.Uniform(-1, 1, dim=2)
TINY = {"N": 256, "M": 4, "network.width": 8, "train.iterations": 20, "train.effort": 0.01}
TINY |= {"progress": False}
CART = {"f": "[x[1], 0]", "B": [0, 1], "limits": (-1, 1), "horizon": 0.3, "region": BOX}
RADIUS = 1.0


def with_potential(V):
    return hjdc.Problem(lambda x, p: (p * p).sum(-1) / 2 + V(x), "sum(x**2)/4", BOX, 0.5)


def control(**changes):
    parts = {"f": "-x", "B": [0, 1], "q": "x@x", "R": 1, "terminal_cost": 0, "horizon": 0.5}
    return hjdc.ControlProblem(**parts | changes, region=BOX)


def vetted(problem):
    return checked(problem, settings_from_keywords("fast", {}))


class WrongByHand(hjdc.Hamiltonian):
    def __call__(self, x, p, t):
        return (p * p + x * x).sum(-1) / 2

    def derivatives(self, x, p, t):
        return self(x, p, t), x, 1.01 * p


class Clipped(torch.autograd.Function):
    """x², whose backward makes a choice in NumPy that no point near the region takes."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, slope):
        (x,) = ctx.saved_tensors
        return slope * (2 * x if np.abs(x.detach().numpy()).max() < 50 else 0 * x)


SLIPS = {
    "hamiltonian: mixes": [
        lambda: with_potential(lambda x: x[..., 0] / (1 + x.norm() ** 2)),
        lambda: with_potential(lambda x: (x - x.roll(1)).square().sum(-1)),
        lambda: with_potential(lambda x: (x - x.mean(0)).cos().sum(-1)),
    ],
    "hamiltonian: its derivative in x": [
        lambda: with_potential(lambda x: torch.from_numpy(np.cos(x.detach().numpy()).sum(-1))),
        lambda: with_potential(lambda x: x[..., 0] ** 2 + 0.01 * x[..., 1].detach().sin()),
    ],
    "hamiltonian: its derivative in p": [lambda: hjdc.Problem(WrongByHand(), "x@x", BOX, 1)],
    "hamiltonian: gives other values": [
        lambda: with_potential(lambda x: torch.nn.Dropout()(x).sum(-1))
    ],
    "f: mixes": [lambda: control(f=lambda x: -x / (1 + x.abs().max()))],
    "B: its derivative": [lambda: control(B=lambda x: 1 + x.detach() ** 2)],
    "terminal_cost: mixes": [lambda: control(terminal_cost=lambda x: x[..., 0] * x.sum())],
    "target: mixes": [lambda: hjdc.ReachProblem(**CART, target=lambda x: x[..., 0] - x.std())],
    "q: failed on": [lambda: control(q=lambda x: (x.view(-1) ** 2).view(x.shape).sum(-1))],
}


@pytest.mark.parametrize(
    ("message", "make"), [(message, make) for message, own in SLIPS.items() for make in own]
)
def test_a_slip_is_refused_by_name(message, make):
    with pytest.raises(hjdc.InputError, match=message):
        vetted(make())


@pytest.mark.parametrize(
    "V",
    [
        lambda x: x[:, 0] * x[:, 1],
        lambda x: (x[:, None] @ x[:, :, None]).squeeze(),
        lambda x: x.abs().amax(-1) + x[..., 0].sign(),
        lambda x: 1e9 + torch.where(x[..., 0] > 0, x[..., 1], 0),
        lambda x: x.float().sin().sum(-1).double(),
    ],
)
def test_a_sound_function_passes_and_means_the_same_in_any_shape(V):
    H, x = vetted(with_potential(V)).original.hamiltonian, BOX.draw(12, seed=1)
    wanted = H(x, x, x[:, 0])
    for shape in ((3, 4), (1, 12), (12, 1)):
        y = x.view(*shape, 2)
        torch.testing.assert_close(H(y, y, y[..., 0]), wanted.view(shape))
    torch.testing.assert_close(H(x[:1], x[:1], x[:1, 0]), wanted[:1])


def test_users_can_call_their_own_hamiltonian_as_they_like():
    H, x = WrongByHand(), torch.ones(2)
    assert H(x, x, 0.0) == H(x=x, p=x, t=x[0]) == H(np.ones(2), np.ones(2), None) == 2


def test_a_slip_that_only_the_solve_meets_is_refused_afterwards():
    def potential(x):
        return (x[..., 0].detach() - 6).clamp(min=0) ** 2

    problem = hjdc.Problem(lambda x, p: 20 * p[..., 0] + potential(x), "x@x", BOX, 0.5)
    vetted(problem)
    with pytest.raises(hjdc.InputError, match="its derivative in x"):
        hjdc.solve(problem, **TINY)


def test_a_backward_of_its_own_is_not_traced():
    problem = Prepared(with_potential(lambda x: Clipped.apply(x).sum(-1)))
    far = 100 + BOX.draw(4, seed=0)
    assert not problem.hamiltonian.derivatives(far, far, far[:, 0])[1].any()


def test_a_traced_form_is_held_against_its_function_where_it_was_used():
    speed = [1.0]
    problem = Prepared(with_potential(lambda x: speed[0] * x.sin().sum(-1)))
    problem.audit()
    speed[0] = 2.0
    with pytest.raises(hjdc.SolveError, match="does not give what was traced"):
        problem.audit()


def test_c_keeps_truth_values_at_0_and_1():
    """The examples show neither two true terms in a sum, nor a cast of anything but 0 or 1."""

    def function(x):
        either = (x[:, 0] > 5) + (x[:, 1] > 5)
        beyond = (x[:, 0] - 5).clamp(min=0).bool()
        return (sum((x * k).sin().sum(-1) for k in range(1, 5)) + x[:, 0] * either + beyond,)

    replay, far = Replay("f", function, BOX.draw(64, seed=0)), 7 + BOX.draw(8, seed=1)
    replay.compile()
    torch.testing.assert_close(replay((0,), far)[0], function(far)[0])


def from_a_global(x):
    return x.norm(dim=-1) - radius_now()


def radius_now():
    return RADIUS


@pytest.mark.slow
def test_a_solution_keeps_the_problem_that_it_solved(tmp_path, monkeypatch):
    gain = torch.tensor([0.0, 1.0])
    problem = hjdc.ReachProblem(**CART | {"B": lambda x: gain + 0 * x}, target=from_a_global)
    solution, x = hjdc.solve(problem, **TINY), [0.9, 0.0]

    def answers(own):
        return [
            own.value(x, 0.3),
            own.control(x, 0.0)[0],
            own.rollout(x).cost,
            own.refine(x, 0.3).value,
        ]

    before = answers(solution)
    monkeypatch.setitem(globals(), "RADIUS", 0.2)
    gain.neg_()
    assert answers(solution) == before and before[0] < 0
    assert answers(pickle.loads(pickle.dumps(solution))) == before
    solution.save(tmp_path)
    assert hjdc.load(tmp_path).value(x, 0.3) == pytest.approx(before[0])
    with pytest.raises(hjdc.InputError, match="is not the one"):
        hjdc.load(tmp_path, problem=problem)


def test_a_change_that_no_copy_can_hold_is_an_error():
    lock, radius = threading.Lock(), [1.0]

    def target(x):
        with lock:
            return x.norm(dim=-1) - radius[0]

    solution = hjdc.solve(hjdc.ReachProblem(**CART, target=target), **TINY)
    assert solution.value([0.9, 0], 0.3) < 0
    radius[0] = 0.2
    with pytest.raises(hjdc.InputError, match="target as it was solved"):
        solution.value([0.9, 0], 0.3)


def test_loading_takes_the_same_problem_in_any_spelling_and_no_other(tmp_path):
    def spelt(f=lambda x: -x, region=BOX, **changes):
        parts = {"B": [0, 1], "q": "x@x", "R": 1, "terminal_cost": 0, "horizon": 0.5} | changes
        return hjdc.ControlProblem(f=f, **parts, region=region)

    hjdc.solve(spelt(), **TINY).save(tmp_path / "a")
    hjdc.load(tmp_path / "a").save(tmp_path / "b")
    assert hjdc.load(tmp_path / "b", problem=spelt(f="-x")).control([1, 1], 0).shape == (1,)
    others = {"f": {"f": "-1.001*x"}, "T": {"horizon": 1}, "g": {"terminal_cost": 1}}
    others["cost"] = {"R": 2}
    others["region"] = {"region": hjdc.Uniform(-2, 2, dim=2)}
    for name, changes in others.items():
        with pytest.raises(hjdc.InputError, match=f"since its {name} "):
            hjdc.load(tmp_path / "b", problem=spelt(**changes))


@pytest.mark.slow
def test_labels_that_leave_the_network_nothing_to_fit():
    problem = hjdc.ReachProblem(**CART, target=lambda x: x.norm(dim=-1) - 0.2)
    solution = hjdc.solve(problem, N=256, M=4, train={"iterations": 100, "effort": 0.01})
    assert solution.value([0.9, 0], 0.3) == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("problem", [chain(), control(), control(f=lambda x: -x)])
def test_problems_can_be_pickled_and_copied(problem):
    x = problem.density.draw(5, seed=0)
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert twin.hamiltonian(x, x, x[:, 0]).equal(problem.hamiltonian(x, x, x[:, 0]))


def solved_elsewhere(problem):
    return hjdc.solve(problem, **TINY)


@pytest.mark.slow
def test_another_process_can_solve():
    problem = with_potential(lambda x: x.cos().sum(-1))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        solution = pool.apply(solved_elsewhere, (problem,))
    here = solved_elsewhere(problem)
    assert solution.refine([0.1, 0.2], 0.4).value == pytest.approx(
        here.refine([0.1, 0.2], 0.4).value
    )


def test_a_package_outside_the_environment_is_shared_and_not_copied(tmp_path, monkeypatch):
    (tmp_path / "far_away-1.0.dist-info").mkdir()
    code = "import threading\nLOCK = threading.Lock()\ndef twice(x):\n    return LOCK and 2 * x"
    (tmp_path / "far_away.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    from far_away import twice

    factor = [1.0]
    twin = copy.deepcopy(UserFunction(lambda x: factor[0] * twice(x)))
    factor[0] = 5.0
    assert twin(torch.ones(2, 1)).tolist() == [[2], [2]]
