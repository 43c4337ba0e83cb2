"""The speed of queries and of a training step, on chain10d's dense network."""

import itertools
import statistics
import time

import psutil
import torch
from cases import case, measured

import hjdc
from hjdc.base import presets
from hjdc.base.workers import sharing_cores
from hjdc.fitting import (
    Monitor,
    Optimizer,
    Regression,
    SquaresOrDistance,
    Stage,
    Training,
    TrainingSet,
    train,
)
from hjdc.model import Network
from hjdc.problem import problem_from_spec


def seconds(function, repeats):
    """For one call: the median of five bursts."""

    def burst():
        started = time.perf_counter()
        for _ in range(repeats):
            function()
        return (time.perf_counter() - started) / repeats

    function()
    return statistics.median(burst() for _ in range(5))


def speeds():
    problem = case("chain10d").problem
    solution = hjdc.solve(problem, network="dense", progress=False)
    network, batch = solution._field.windows[0].network, solution.info["settings"]["train"]["batch"]
    figures = queries(solution, problem.density.draw(10**6, 0)) | training_step(network, batch)
    figures |= control_at_a_point("van_der_pol")
    return figures | optimizers(network, windows=1) | optimizers(network, windows=3)


def queries(solution, x):
    before = psutil.Process().memory_info().rss / 1e9
    with measured(bulk := {}):
        solution.gradient(x, 0.3)
    *_, times, states = case("chain10d")
    y, t = states.x[-1], times[-1]
    ratio = solution.error(y, t).gradient / (solution.gradient(y, t) - states.p[-1]).norm(dim=-1)
    return {
        "points per second": len(x) / bulk["seconds"],
        "extra GB for a million points": bulk["GB"] - before,
        "ms for one point": 1e3 * seconds(lambda: solution.gradient(x[0], 0.3), 200),
        "ms for the gradient at 1000 points": 1e3 * seconds(lambda: solution.gradient(y, t), 10),
        "ms for their error": 1e3 * seconds(lambda: solution.error(y, t), 4),
        "share of errors right to 20%": float(((ratio - 1).abs() < 0.2).double().mean()),
        "seconds to refine them to 1e-6": seconds(lambda: solution.refine(y, t, 1e-6), 1),
    }


def control_at_a_point(example):
    """The network has its default size, and its time does not depend on the training."""
    problem = problem_from_spec(presets.compose(example=example))
    solution = hjdc.solve(problem, progress=False, N=256, train={"iterations": 300})
    x = problem.density.draw(1, seed=0)[0].numpy()
    return {f"ms for one control, {example}": 1e3 * seconds(lambda: solution.control(x, 0.3), 500)}


def training_step(network, batch):
    d, steps = network.weights["first"].shape[1] - 2, 500
    sizes = [(16, 4096, d + 1), (16, 4096, d), (16, 4096), (16, d, d), (1,), (1,)]
    normals, chains = torch.zeros(16, 4096, 0), torch.zeros(16, 4096, 0, d)
    data = TrainingSet(*map(torch.rand, sizes), [range(16)], normals, chains)
    objective = Regression(SquaresOrDistance(torch.tensor([True])))

    def step(compiles):
        options = Training(steps, 1e-4, "soap", "linear", batch, "points", 0.0, 0, compiles)
        stage = Stage("", network.copy(0), lambda _: data, data, objective, options, [0])
        with sharing_cores():
            return seconds(lambda: train(stage, Monitor()), 1) / steps

    # A hidden layer takes six products with the batch, and five in SOAP.
    _, layers, _, width = network.weights["hidden"].shape
    flops = 2 * layers * width**2 * (6 * batch + 5 * width)
    big = torch.randn(2048, 2048)
    peak, plain, fused = 2 * 2048**3 / seconds(lambda: big @ big, 2), step(False), step(True)
    return {
        "ms per training step in torch": 1e3 * plain,
        "ms per training step in C": 1e3 * fused,
        "GFLOP/s of a large matrix product": peak / 1e9,
        "the share of that peak in torch": flops / plain / peak,
        "the share of that peak in C": flops / fused / peak,
    }


def optimizers(network, windows):
    from pytorch_optimizer import SOAP

    weights = Network.stack([network] * windows).weights
    slopes = {name: torch.randn_like(weight) for name, weight in weights.items()}
    own, counts, matrices = Optimizer(weights, rotate=True), itertools.count(20), []
    for name, weight in weights.items():
        for matrix, slope in zip(weight.flatten(0, -3), slopes[name].flatten(0, -3), strict=True):
            matrices.append(matrix.clone())
            matrices[-1].grad = slope
    library = SOAP(matrices, precondition_frequency=20)
    ours = seconds(lambda: own.step(slopes, 1e-3, next(counts)), 40)
    return {
        f"ms for our SOAP, {windows} window(s)": 1e3 * ours,
        f"ms for pytorch-optimizer's, {windows} window(s)": 1e3 * seconds(library.step, 40),
    }
