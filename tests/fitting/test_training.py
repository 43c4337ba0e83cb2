import math

import numpy as np
import pytest
import torch
from conftest import chain, relative, solve_fully, surveyed

import hjdc
from hjdc.fitting import (
    Monitor,
    Optimizer,
    Regression,
    SquaresOrDistance,
    TrainingSet,
    bregman,
    loop,
)
from hjdc.fitting.data import batches
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.pilot import follow_pilot
from hjdc.methods.cloud.plan import choose_nodes
from hjdc.model import Architecture, Network
from hjdc.ode import State, flow, launch
from hjdc.solving import Demand, rounds, settings_from_keywords
from hjdc.solving.sizing import size_training

SMALL = {
    "N": 256,
    "M": 5,
    "train.batch": 64,
    "network.width": 12,
    "network.depth": 3,
    "train.iterations": 40,
}
X = np.random.default_rng(0).normal(size=(20, 3))


def errors(solution, t):
    problem = solution.problem
    start = launch(problem, problem.density.draw(300, 99, held_out=True))
    x, p, action = flow(problem.hamiltonian, start, 0.0, t, 1e-9)
    value_error = (solution.value(x, t) - action).abs().mean() / action.std()
    return relative(solution.gradient(x, t), p), float(value_error)


@pytest.fixture
def stages(monkeypatch):
    """The stages of the next solves, each with its initial weights."""
    seen = []

    def train(stage, monitor):
        seen.append((stage, {name: w.clone() for name, w in stage.network.weights.items()}))
        return loop.train(stage, monitor)

    monkeypatch.setattr(rounds, "train", train)
    return seen


def test_a_small_real_run_is_accurate_between_the_nodes(solved):
    assert max(*errors(solved, 0.13), *errors(solved, 0.57)) < 5e-3


def test_the_quadratic_part_solves_the_oscillator_through_its_focus():
    problem = hjdc.Problem("0.5*(p@p + x@x)", "0.5*x@x", hjdc.Gaussian(3, 1, 3), 3)
    solution = hjdc.solve(problem, integrator="rk4")
    assert solution.info["steps"] == [0, 0, 0]
    for t in (0, 0.4, 3 * math.pi / 4 - 0.1, 3 * math.pi / 4 + 0.1, 3):
        cot = 1 / math.tan(t + math.pi / 4)
        assert relative(solution.gradient(X, t), cot * X) < 1e-4
        assert relative(solution.value(X, t), cot / 2 * (X**2).sum(1)) < 1e-4
        assert solution.residual(X, t).max() < 1e-3 * (1 + cot**2)
    assert np.isfinite(solution.value(X, 3 * math.pi / 4)).all()


@pytest.mark.slow
def test_units_offsets_and_time_scales_do_not_matter():
    def problem(length, offset, time, action):
        def H(x, p):
            y, q = (x - offset) / length, p * length / action
            return action / time * (0.5 * q**2 + 1 - y.cos()).sum(-1)

        def g(x):
            return action * (50 + 0.25 * ((x - offset) / length) ** 2).sum(-1)

        return hjdc.Problem(H, g, hjdc.Gaussian(offset, length, 2), 0.5 * time)

    options = SMALL | {
        "N": 1024,
        "M": 10,
        "network.width": 32,
        "network.depth": 5,
        "train.iterations": 1200,
        "train.batch": 128,
    }
    for scales in [(1, 0, 1, 1), (torch.tensor([1e-3, 1e2]), 1e4, 200, 1e-4)]:
        solution = hjdc.solve(problem(*scales), **options)
        assert max(errors(solution, 0.93 * solution.T)) < 1e-2


def test_a_time_dependent_hamiltonian_with_zero_initial_data():
    def H(x, p, t):
        return 0.5 * (p**2).sum(-1) - t * x[..., 0]

    solution = hjdc.solve(
        hjdc.Problem(H, lambda x: x.new_zeros(x.shape[:-1]), hjdc.Gaussian(dim=3), 1)
    )
    np.testing.assert_allclose(
        solution.value(X, 0.9), 0.9**2 / 2 * X[:, 0] - 0.9**5 / 40, atol=1e-5
    )


@pytest.mark.slow
def test_seeds_repeat_and_streams_are_separate():
    def fit(**changes):
        return solve_fully(chain(), **SMALL | changes)

    (first, a), (again, _), (other, b) = fit(seed=0), fit(seed=0), fit(seed=1)
    assert np.array_equal(first.gradient(X, 0.5), again.gradient(X, 0.5))
    assert not torch.equal(a.paths.states.x, b.paths.states.x)
    assert torch.equal(a.paths.states.x, fit(**{"network.width": 20})[1].paths.states.x)
    assert a.paths.states.x.shape == (6, 256, 3) and other.info["settings"]["N"] == 256


@pytest.mark.slow
def test_windows_train_the_same_together_or_alone():
    options = SMALL | {"partition.windows": 3, "dtype": "float64", "train.optimizer": "adam"}
    together, alone = (hjdc.solve(chain(), **options, train={"together": t}) for t in (True, False))
    times = np.linspace(0, 0.6, len(X))
    np.testing.assert_allclose(together.gradient(X, times), alone.gradient(X, times), atol=1e-8)


def test_the_paper_recipe_is_algorithm_1(stages):
    options = {"N": 30, "M": 4, "dtype": "float64", "train.iterations": 5, "train.lr": 1e-3}
    solution, check = solve_fully(chain(), "paper", **options)
    ((_, weights),) = stages
    first, hidden, last = (
        weights[name][0].requires_grad_() for name in ("first", "hidden", "last")
    )
    adam = torch.optim.Adam([first, hidden, last], lr=1e-3)

    def gradient(x, t):
        x = x.clone().requires_grad_()
        y = torch.tanh(x @ first[:3] + t * first[3] + first[4])
        for A in hidden:
            y = torch.tanh(y + 0.5 * (y @ A[:-1] + A[-1]))
        return torch.autograd.grad((y @ last).sum(), x, create_graph=True)[0]

    x, p, _ = check.paths.states
    for step in range(5):
        loss = (
            sum((gradient(x[i], 0.15 * i) - p[i]).square().sum(1).mean() for i in range(1, 5)) / 4
        )
        assert float(check.fit.losses[0][step]) == pytest.approx(loss.item(), rel=1e-6)
        adam.zero_grad()
        loss.backward()
        adam.step()
    torch.testing.assert_close(solution.gradient(x[2], 0.3), gradient(x[2], 0.3))


def test_batches_of_nodes_sweep_through_the_window_with_the_same_particles(stages):
    options = {"batch_of": "nodes", "batch": 7, "iterations": 1}
    hjdc.solve(chain(), recipe="paper", N=30, M=3, train=options)
    ((stage, _),) = stages
    steps = batches(stage.data(0), stage.options, stage.seeds, 1)[:8]  # from step 100
    rows = torch.stack([step.rows.flatten() for step in steps])
    assert (rows // 30).T.tolist() == [[1, 2, 0, 1, 2, 0, 1, 2]] * 7
    assert [len((rows[k : k + 3] % 30).unique()) == 7 for k in (1, 2, 5)] == [False, True, True]


@pytest.mark.parametrize("batch", [142, 67, 512])
def test_a_batch_of_any_size_mixes_the_times(stages, batch):
    hjdc.solve(chain(), N=64, M=8, train={"batch": batch, "iterations": 1})
    rows = first_batch(stages[0][0]).rows
    assert rows.numel() == batch and len((rows // 64).unique()) >= 7


def test_bregman_is_half_of_least_squares_for_a_mechanical_hamiltonian(stages):
    hjdc.solve(chain(), **SMALL, dtype="float64", train={"loss": "bregman"})
    ((stage, _),) = stages
    data = stage.data(0)
    batch = batches(data, stage.options, stage.seeds, 0)[0]
    squares = Regression(SquaresOrDistance(torch.tensor([False])))(stage.network, data, batch)
    divergence = Regression(bregman(chain().hamiltonian.derivatives))(stage.network, data, batch)
    torch.testing.assert_close(divergence[0], squares[0] / 2)
    torch.testing.assert_close(divergence[1], {name: g / 2 for name, g in squares[1].items()})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "is_off"),
    [
        ({"network.scaling": False}, lambda window, stage: window.stretch is None),
        ({"network": "resnet"}, lambda window, stage: not window.frame.hessian.coefficients.any()),
        (
            {"train.batch_of": "trajectories", "train.batch": 50},
            lambda window, stage: first_batch(stage).rows.shape == (1, 5, 50),
        ),
        ({"train.optimizer": "adam"}, None),
        (
            {"train.optimizer": "adam", "train.schedule": "constant", "train.lr": 3e-3},
            lambda window, stage: stage.options.rate(199) == 3e-3,
        ),
        ({"train.resample": 50}, None),
        ({"sampling": "random"}, None),
    ],
    ids=["scaling", "quadratic", "points", "soap", "schedule", "one cloud", "sobol"],
)
def test_each_addition_can_be_switched_off(change, is_off, stages):
    def solved(iterations, change):
        return hjdc.solve(chain(), **SMALL | change | {"train.iterations": iterations})

    solution = solved(200, change)
    assert is_off is None or is_off(solution._field.windows[0], stages[0][0])
    usual = solved(200, {key: change[key] for key in change if key in ("train.lr", "train.batch")})
    assert not np.allclose(solution.gradient(X, 0.5), usual.gradient(X, 0.5), rtol=0, atol=1e-4)
    assert errors(solution, 0.5)[0] < 0.6 * errors(solved(0, change), 0.5)[0]


def first_batch(stage):
    return batches(stage.data(0), stage.options, stage.seeds, 0)[0]


def test_strays_are_left_out_of_the_held_out_error_once(stages, monkeypatch):
    hjdc.solve(chain(), **SMALL)
    ((stage, _),) = stages
    whole = loop.held_out_error(stage.network, stage.held_out, strays=2)
    monkeypatch.setattr("hjdc.fitting.data._MOST_POINTS", 2)  # as with thousands of local terms
    in_pieces = loop.held_out_error(stage.network, stage.held_out, strays=2)
    assert float(in_pieces) == pytest.approx(float(whole), rel=1e-4)
    assert 0.8 < whole / loop.held_out_error(stage.network, stage.held_out) < 1


def test_resampling_draws_other_particles(stages):
    hjdc.solve(chain(), **SMALL, train={"resample": 20})
    assert not torch.equal(stages[0][0].data(0).inputs, stages[0][0].data(1).inputs)


def test_training_stops_at_the_tolerance():
    solution = hjdc.solve(chain(), **SMALL | {"train.iterations": 5000, "train.tolerance": 0.08})
    assert solution.info["steps"] == [500]
    assert errors(solution, 0.3)[0] < 0.08


def test_what_is_not_finite_raises():
    with pytest.raises(hjdc.SolveError, match="not finite"):
        hjdc.solve(chain(), **SMALL, train={"lr": 1e30})
    with pytest.raises(hjdc.SolveError, match="blow up"):
        hjdc.solve(hjdc.Problem("sqrt(x[0]) - p[0]", "x[0]", hjdc.Uniform(1, 2, 1), 2))


def test_soap_converges_like_the_librarys():
    from pytorch_optimizer import SOAP

    generator = torch.manual_seed(0)
    A, B = (
        torch.linalg.qr(torch.randn(n, n, generator=generator)).Q * torch.logspace(0, -1.5, n)
        for n in (12, 8)
    )
    target, noise = (
        torch.randn(12, 8, generator=generator),
        torch.randn(400, 12, 8, generator=generator),
    )
    ours, adam, theirs = (torch.zeros(12, 8) for _ in range(3))
    optimizers = Optimizer({"w": ours}, rotate=True), Optimizer({"w": adam}, rotate=False)
    library = SOAP([theirs], betas=(0.93, 0.95), weight_decay=0, precondition_frequency=20)
    for step in range(400):
        lr = 0.05 * (1 - step / 400)
        slopes = [
            A @ (A.T @ (w - target) @ B + 1e-3 * noise[step]) @ B.T for w in (ours, adam, theirs)
        ]
        for optimizer, slope in zip(optimizers, slopes, strict=False):
            optimizer.step({"w": slope}, lr, step + 1)
        theirs.grad, library.param_groups[0]["lr"] = slopes[2], lr
        library.step()
    ours, adam, theirs = (float((A.T @ (w - target) @ B).norm()) for w in (ours, adam, theirs))
    assert ours < 1.5 * theirs and ours < 0.5 * adam


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_step_stays_on_its_device_and_never_reads_a_value(recipe):
    """On the meta device, a tensor made elsewhere or any host round trip is an error."""
    meta = torch.device("meta")
    _, options = size_training(
        settings_from_keywords(recipe, {"train.batch": 64, "train.iterations": 50}), Demand(3)
    )
    network = Network.random(Architecture(3, 8, "sin", 0.5, "quiet", kinks=2), inputs=4, seed=0)
    network = Network.stack([network] * 2).to(meta, torch.float32)
    shapes = [(5, 99, 4), (5, 99, 3), (5, 99), (5, 3, 3), (2,), (2,)]
    data = TrainingSet(
        *(torch.empty(shape, device=meta) for shape in shapes),
        [range(2), range(2, 5)],
        torch.empty(5, 99, 2, device=meta),
        torch.empty(5, 99, 1, 3, device=meta),
    )
    objective = Regression(SquaresOrDistance(torch.ones(2, dtype=torch.bool, device=meta)), 1.0)
    stage = loop.Stage("", network, lambda _: data, data, objective, options, [0, 1])
    optimizer = Optimizer(network.weights, rotate=recipe == "fast")
    for step, batch in enumerate(batches(data, options, stage.seeds, 0)[:2]):
        assert loop.descend(stage, optimizer, data, batch, 0.01, step + 1).device == meta


def test_particles_stay_on_their_device():
    from hjdc.ode import integrate
    from hjdc.ode.integrators import Verlet

    x = torch.empty(5, 3, dtype=torch.float64, device="meta")
    states = integrate(chain().hamiltonian, launch(chain(), x), 1.0, 2, Verlet())
    assert isinstance(states, State) and all(part.is_meta for part in states)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("where", [{}, {"region": hjdc.Uniform(dim=3)}])
def test_cuda_agrees_with_the_cpu(where, tmp_path):
    options = SMALL | {"train.iterations": 400}
    cpu, cuda = (hjdc.solve(chain(**where), device=d, **options) for d in ("cpu", "cuda"))
    assert cuda.gradient(torch.tensor(X, device="cuda"), 0.5).is_cuda
    cuda.save(tmp_path)
    assert relative(hjdc.load(tmp_path).gradient(X / 2, 0.5), cpu.gradient(X / 2, 0.5)) < 0.05
    assert cuda.refine(X / 2, 0.5).converged.all()


@pytest.fixture
def rounds_of(monkeypatch, stages):
    """Solves with 100 steps a round, and gives each round's windows, rate, batch and a point."""
    monkeypatch.setattr("hjdc.solving.sizing.WORK", 1e9)
    monkeypatch.setattr(rounds, "WORTHWHILE_ROUND", math.inf)
    monkeypatch.setattr(tuning, "POINTS", 2**12)

    def solve(problem, **settings):
        hjdc.solve(problem, **{"network.width": 16, "progress": False} | settings)
        rows = [
            (len(s.seeds), s.options.lr, s.options.batch, tuple(s.data(0).inputs[0, 0].tolist()))
            for s, _ in stages
        ]
        return list(zip(*rows, strict=True))

    return solve


def test_a_hard_window_gets_further_rounds_on_fresh_particles(rounds_of, caplog):
    _, rates, batches, points = rounds_of(chain())
    assert (rates, batches, len(set(points))) == ((0.02, 0.01, 0.005), (512, 1024, 2048), 3)
    assert "held-out error is still" in caplog.text


def test_further_rounds_keep_the_sizes_that_were_asked_for(rounds_of):
    _, _, batches, points = rounds_of(chain(), N=64, train={"batch": 32})
    assert (batches, len(set(points))) == ((32, 32, 32), 1)


@pytest.mark.parametrize(
    "train", [{"iterations": 20}, {"effort": 0.5}, {"effort": 8}, {"tolerance": 0.5}]
)
def test_one_round_is_all_for_a_fixed_budget_or_a_good_fit(rounds_of, train):
    assert rounds_of(chain(), train=train | {"batch": 32})[0] == (1,)


@pytest.mark.slow
def test_only_the_window_well_before_a_caustic_gets_a_second_round(rounds_of, monkeypatch):
    problem = hjdc.Problem("0.5*p@p", "cos(x[0])", hjdc.Uniform(-3, 3, 1), T=1.5)
    monkeypatch.setattr(tuning, "GOAL", 0.0)
    assert rounds_of(problem, train={"batch": 32})[0] == (2, 1, 3)


def test_nodes_are_halved_only_where_half_of_them_interpolate_well():
    pilot = follow_pilot(surveyed(chain()))
    for tolerance, steps in ((1e-15, 32), (2e-5, 16)):
        settings = settings_from_keywords("fast", {"integrator.tolerance": tolerance})
        assert choose_nodes(pilot, settings) == steps


@pytest.mark.slow
def test_checkpoints_of_other_automatic_sizes_are_not_picked_up(monkeypatch, tmp_path):
    def trains():
        monitor = Monitor(tmp_path)
        solve_fully(chain(), monitor=monitor, train={"iterations": 5})
        return monitor.seconds > 0

    monkeypatch.setattr(tuning, "POINTS", 2**12)
    assert trains() and not trains()
    monkeypatch.setattr(tuning, "POINTS", 2**13)
    assert trains()
