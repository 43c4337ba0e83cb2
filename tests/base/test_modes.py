"""Torch's modes and devices belong to the caller, and change no answer."""

from contextlib import contextmanager, nullcontext

import pytest
import torch

import hjdc
from hjdc.functions import differentiate

X = torch.linspace(-1, 1, 10, dtype=torch.float64).view(5, 2)


@contextmanager
def coarse_products():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


MODES = {
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "medium": coarse_products,
}


def everything(mode, folder, seen):
    """Every public call, with the problem's own tensors made in that mode too."""
    with mode():
        A, x = torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), X.clone()

        def f(x):
            seen.add((torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")))
            return x.sin() @ A

        def q(x):
            return (x * x).sum(-1)

        where = {"horizon": 0.3, "rho0": hjdc.Gaussian(dim=2)}
        problem = hjdc.ControlProblem(f=f, B=[0, 1], q=q, R=1, terminal_cost=q, **where)
        train = {"iterations": 20, "effort": 0.01}
        hjdc.solve(problem, N=128, M=4, train=train, progress=False).save(folder)
        solution = hjdc.load(folder, problem)
        names = ("value", "gradient", "residual", "extrapolates", "control")
        results = {name: getattr(solution, name)(x, 0.2) for name in names}
        return results | vars(solution.refine(x, 0.2)) | vars(solution.rollout(x, 5))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return everything(nullcontext, tmp_path_factory.mktemp("plain"), set())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_every_call_gives_the_same_in_any_mode(mode, plain, tmp_path):
    results = everything(MODES[mode], tmp_path, seen := set())
    torch.testing.assert_close(results, plain, rtol=0, atol=0)
    assert results["converged"].all() and seen == {("highest", False)}


def test_a_callable_that_holds_a_cpu_tensor_follows_the_points_to_their_device():
    A, weights = torch.eye(2), torch.tensor([1.0, 2.0])

    def H(x, p):
        return (torch.cat([p[..., :1], (p @ A)[..., 1:]], -1) * weights).sum(-1)

    class Own(hjdc.Hamiltonian):
        def __call__(self, x, p, t):
            return (p * weights + x * torch.ones(2)).sum(-1)

    x = X.to("meta")
    for hamiltonian in (H, Own()):
        problem = hjdc.Problem(hamiltonian, lambda x: (x * weights).sum(-1), hjdc.Uniform(dim=2), 1)
        results = [*problem.hamiltonian.derivatives(x, x, x[:, 0]), *differentiate(problem.g, x)]
        assert all(result.is_meta for result in results)
        assert problem.initial(X)[1].tolist() == [[1, 2]] * 5


def test_a_control_problem_may_hold_tensors_of_another_device():
    weights = torch.ones(2, device="meta")
    problem = hjdc.ControlProblem(
        f=lambda x: x * weights,
        B=lambda x: x[..., None] * weights,
        q=lambda x: (x * weights).sum(-1),
        R=1,
        terminal_cost=0,
        horizon=1,
        region=hjdc.Uniform(dim=2),
    )
    x = X.to("meta")
    assert problem.system.inputs(x, x, x[:, 0]).shape == (5, 2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("held", "device"), [("cpu", "cuda"), ("cuda", "cuda"), ("cuda", "cpu")])
def test_held_tensors_on_a_gpu_machine(held, device):
    weights = torch.tensor([1.0, 2.0], device=held)
    where = {"rho0": hjdc.Gaussian(dim=2), "T": 1}
    problem = hjdc.Problem(lambda x, p: (weights * p * p).sum(-1) / 2, "x@x/2", **where)
    found = hjdc.solve(problem, device=device).gradient(X, 1.0)
    torch.testing.assert_close(found, X / X.new_tensor([2, 3]), atol=1e-4, rtol=0)
