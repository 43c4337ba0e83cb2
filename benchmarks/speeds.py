"""The speed of queries and of a training step, on chain10d's default network."""

import itertools
import statistics
import time

import psutil
import torch
from cases import case, measured

import hjdc
from hjdc.fitting.optimizer import Optimizer
from hjdc.model.network import Network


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
    solution = hjdc.solve(problem, N=4096, train={"iterations": 300}, progress=False)
    network, batch = solution._field.windows[0].network, solution.info["settings"]["train"]["batch"]
    figures = queries(solution, problem.density.draw(10**6, 0)) | training_step(network, batch)
    return figures | optimizers(network, windows=1) | optimizers(network, windows=3)


def queries(solution, x):
    before = psutil.Process().memory_info().rss / 1e9
    with measured(bulk := {}):
        solution.gradient(x, 0.3)
    return {
        "points per second": len(x) / bulk["seconds"],
        "extra GB for a million points": bulk["GB"] - before,
        "ms for one point": 1e3 * seconds(lambda: solution.gradient(x[0], 0.3), 200),
        "seconds to refine 1000 points": seconds(lambda: solution.refine(x[:1000], 0.6), 1),
    }


def training_step(network, batch):
    optimizer, counts = Optimizer(network.weights, rotate=True), itertools.count(20)
    inputs = torch.randn(1, batch, network.weights["first"].shape[1] - 1)
    step = seconds(
        lambda: optimizer.step(network.backward(network(inputs), None, inputs), 1e-9, next(counts)),
        100,
    )
    # A hidden layer takes six products with the batch, and five in SOAP.
    _, layers, _, width = network.weights["hidden"].shape
    flops = 2 * layers * width**2 * (6 * batch + 5 * width)
    big = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / seconds(lambda: big @ big, 2)
    return {
        "ms per training step": 1e3 * step,
        "GFLOP/s of a large matrix product": peak / 1e9,
        "a step's share of that peak": flops / step / peak,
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
