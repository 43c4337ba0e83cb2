"""The training step in C against the one in torch, and the threads that share out work."""

import pickle
import shutil
import threading

import numpy as np
import pytest
import torch
from conftest import chain

import hjdc
from hjdc.base.workers import in_parallel, sharing_cores
from hjdc.fitting import (
    Optimizer,
    Regression,
    SquaresOrDistance,
    Training,
    TrainingSet,
    fused,
    loop,
)
from hjdc.fitting.data import batches
from hjdc.model import Architecture, Field, Frame, Network, Piecewise, Window

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture
def threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def stage(d, depth, width, kinks, value_weight, batch, batch_of="points", activation="sin"):
    generator = torch.Generator().manual_seed(0)
    shape = Architecture(depth, width, activation, 0.5, "torch", kinks)
    network = Network.stack([Network.random(shape, d + 1, seed) for seed in (0, 1)])
    network = network.to("cpu", torch.float32)
    network.weights = {name: w + 0.05 for name, w in network.weights.items()}
    sizes = [(5, 99, d + 1), (5, 99, d), (5, 99), (5, d, d), (2,), (2,)]
    arrays = [torch.randn(size, generator=generator) for size in sizes]
    angles = 9 * torch.rand(5, 99, d // 8, generator=generator)
    normals = torch.cat([angles.cos(), angles.sin()], -1)
    r = 2 * (d == 3)  # features, which never come with circles
    chains = torch.randn(5, 99, r, d, generator=generator)
    chains[..., d - r :] = -torch.eye(r)
    data = TrainingSet(4 * arrays[0], *arrays[1:], [range(2), range(2, 5)], normals, chains)
    objective = Regression(SquaresOrDistance(torch.tensor([True, False])), value_weight)
    options = Training(50, 0.01, "soap", "linear", batch, batch_of, 0.0, 0, compiles=True)
    return loop.Stage("", network, lambda _: data, data, objective, options, [0, 1])


@needs_compiler
@pytest.mark.parametrize(
    "sizes",
    [
        (3, 4, 48, 0, 0.0, 256),
        (1, 2, 5, 0, 1.0, 7),
        (15, 5, 32, 24, 3.0, 203),
        (30, 3, 17, 3, 0.0, 50, "trajectories"),
        (20, 6, 50, 2, 1.0, 50, "trajectories", "tanh"),
    ],
    ids=str,
)
def test_the_fused_step_is_torchs(sizes, threads):
    ours, theirs = stage(*sizes), stage(*sizes)
    data, own = ours.held_out, Optimizer(ours.network.weights, rotate=True)
    other, steps = Optimizer(theirs.network.weights, True), batches(data, ours.options, [0, 1], 0)
    assert fused.serves(ours.network, ours.objective)
    with sharing_cores(), fused.Team(fused.library()) as team:
        step = fused.FusedStep(team, ours.network, ours.objective, own)
        for count, batch in enumerate(steps[:14], 1):
            loss, gradients = theirs.objective(theirs.network, data, batch)
            torch.testing.assert_close(step(data, batch, 0.01, count), loss, rtol=1e-4, atol=0)
            for name in own.weights:
                slack = 1e-4 * float(gradients[name].abs().max())
                torch.testing.assert_close(
                    step.gradients[name], gradients[name], rtol=0, atol=slack
                )
            other.step(step.gradients, 0.01, count)
            # Before that, the bases are not settled, and the signs of noise decide the step.
            if count > 10:
                torch.testing.assert_close(own.weights, other.weights, rtol=0, atol=2e-4)
                for name, wanted in other.state.items():
                    slack = 1e-4 * float(wanted.abs().max())
                    torch.testing.assert_close(own.state[name], wanted, rtol=0, atol=slack)
            for mine, wanted in ((own.state, other.state), (own.weights, other.weights)):
                for name in mine:
                    mine[name].copy_(wanted[name])


@needs_compiler
@pytest.mark.parametrize(("inputs", "width"), [(1, 2), (30, 17), (4, 48)])
def test_the_fused_step_turns_its_bases_as_torch_does(inputs, width):
    """From covariances of full rank, which leave no direction to rounding."""
    torch.manual_seed(0)
    network = Architecture(3, width, "sin", 0.5, "torch", 0).random(inputs, 0)
    networks = [network.to("cpu", torch.float32).copy(0) for _ in range(2)]
    own, other = (Optimizer(net.weights, rotate=True) for net in networks)
    for name, array in own.state.items():
        noise = torch.rand_like(array) + 0.1
        if name[-2:] in (".L", ".R"):
            basis = torch.linalg.qr(noise - 0.6).Q
            noise = basis * torch.linspace(1, 5, basis.shape[-1]) @ basis.mT
        if ".Q" not in name:
            other.state[name].copy_(array.copy_(noise))
    with fused.Team(fused.library()) as team:
        step = fused.FusedUpdate(team, own)
        for count in (20, 40):
            for gradient in step.gradients.values():
                gradient.normal_()
            step(step.gradients, 0.01, count)
            other.step(step.gradients, 0.01, count)
    torch.testing.assert_close(own.weights, other.weights, rtol=0, atol=1e-5)
    torch.testing.assert_close(own.state, other.state, rtol=0, atol=1e-3)


def moving_window(d):
    """With frames of several pieces, as after a Riccati solution."""
    generator = torch.Generator().manual_seed(0)

    def part(pieces, powers, *shape):
        numbers = torch.randn(pieces, powers, *shape, generator=generator).double()
        return Piecewise(torch.linspace(0, 1, pieces + 1).double() ** 2, numbers / d)

    parts = (part(1, 1, d), part(2, 3, d, d), part(5, 6), part(3, 6, d), part(7, 6, d, d))
    network = Architecture(4, 24, "sin", 0.5, "torch", 3).random(d + 1, 0).to("cpu", torch.float32)
    stretch = torch.randn(d, d, generator=generator).double()
    return Window(Frame(0.0, 1.0, *parts, onset=0.1), network, 0.7, stretch)


@needs_compiler
@pytest.mark.parametrize("d", [1, 5, 19])
def test_a_compiled_window_gives_what_its_window_does(d):
    plain = Field([moving_window(d)])
    quick = pickle.loads(pickle.dumps(plain.compiled(is_repeated=True)))
    x = torch.randn(2000, d, generator=torch.Generator().manual_seed(1)).double()
    spans = [(0, 1), (0.3, 0.31), (0.6, 0.6)]  # over all pieces, within one, and at one time
    for t in (torch.linspace(*span, len(x)).double() for span in spans):
        one_by_one = [plain(x[i : i + 1], t[i : i + 1]) for i in range(0, len(x), 100)]
        wanted = tuple(map(torch.cat, zip(*one_by_one, strict=True)))
        for field in (plain, quick):
            found = tuple(v[::100] for v in field(x, t))
            torch.testing.assert_close(found, wanted, atol=1e-5, rtol=1e-5)
    assert quick.windows[0]._in_c and pickle.dumps(quick)
    assert quick(x.requires_grad_(), t)[0].requires_grad


@needs_compiler
@pytest.mark.slow
def test_threads_do_not_make_a_solve_depend_on_chance(threads, monkeypatch):
    monkeypatch.setattr("hjdc.solving.sizing.COMPILING_WORK", 0)
    options = {"N": 2**15, "M": 2, "integrator.substeps": 2, "network.width": 16}
    first, again = (hjdc.solve(chain(), **options, train={"iterations": 60}) for _ in range(2))
    x = np.random.default_rng(0).normal(size=(9, 3))
    assert np.array_equal(first.gradient(x, 0.5), again.gradient(x, 0.5))
    assert torch.get_num_threads() == 3


def test_pieces_run_side_by_side_and_an_error_reaches_the_caller(threads):
    meeting = threading.Barrier(3, timeout=60)

    def piece(k):
        meeting.wait()
        return 6 // k, torch.get_num_threads()

    with pytest.raises(ZeroDivisionError), sharing_cores():
        assert in_parallel(piece, [1, 2, 3]) == [(6, 1), (3, 1), (2, 1)]
        in_parallel(piece, [1, 0, 3])
    assert torch.get_num_threads() == 3
