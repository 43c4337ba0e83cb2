"""The training step in C, built for this processor when a run is long enough to repay it.

It does what `loop.descend` does, and a test holds the two together. Without a C compiler, and for
whatever the kernels do not cover, torch takes the step.
"""

import ctypes
import functools
import logging
from ctypes import c_float, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from hjdc.base.workers import helpers, thread_count
from hjdc.fitting.data import Batch, TrainingSet
from hjdc.fitting.losses import Regression, SquaresOrDistance
from hjdc.fitting.optimizer import Optimizer, refreshes_bases, updates_covariances
from hjdc.model import LocalNetwork, Net, Network, fields, pointer
from hjdc.model.networks import compiled

log = logging.getLogger(__name__)

_LEAST_POINTS = 64  # in one job, which has to lay out the weights first


@functools.cache
def library() -> ctypes.CDLL | None:
    if (built := compiled.build("hjdc.fitting", "regression", "soap", "team")) is None:
        log.info("No C compiler could build the fused step, so training takes twice as long.")
        return None
    built.run.argtypes = [c_void_p, c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_int64]
    built.serve.argtypes = [c_void_p, c_int64]
    built.regression_scratch.restype = built.soap_scratch.restype = c_int64
    return built


def serves(network: Network, objective: Regression) -> bool:
    return compiled.serves(network) and isinstance(objective.loss, SquaresOrDistance)


class _RegressionJob(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "dim circles features points particles use_distance is_diagonal"),
        ("value_weight", c_float),
        *fields(Net, "trunk dense"),
        *fields(c_void_p, "sites loss inputs targets values maps normals chains shares rows"),
    )


class _SoapJob(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "m n"),
        *fields(c_void_p, "weight gradient mean square L R QL QR numbers"),
    )


class Team:
    """The helper threads, waiting in C for jobs."""

    def __init__(self, built: ctypes.CDLL) -> None:
        self._built, self._state = built, (c_int64 * built.team_bytes())()

    def __enter__(self) -> "Team":
        if others := helpers():
            for thread in range(1, thread_count()):
                others.pool.submit(self._built.serve, self._state, thread)
        return self

    def __exit__(self, *error: object) -> None:
        self._built.dismiss(self._state)

    def task(self, kernel: str, jobs: list[Any]) -> Any:
        """A function that does the jobs. The caller keeps alive the tensors that they point to."""
        array = (type(jobs[0]) * len(jobs))(*jobs)
        size = max(self._built[f"{kernel}_scratch"](ctypes.byref(job)) for job in jobs)
        scratch = torch.zeros(thread_count(), size, dtype=torch.float32, device="cpu")
        arguments = (self._state, self._built[kernel], array, len(jobs), ctypes.sizeof(jobs[0]))
        return lambda: self._built.run(*arguments, scratch.data_ptr(), size)


class FusedUpdate:
    """`Optimizer.step`, where the threads share out the matrices."""

    def __init__(self, team: Team, optimizer: Optimizer) -> None:
        self._optimizer, self._numbers = optimizer, (c_float * 6)()
        self.gradients = {name: torch.zeros_like(w) for name, w in optimizer.weights.items()}
        jobs, state = [], optimizer.state
        for name in sorted(optimizer.rotated):
            weight = optimizer.weights[name]
            moments = (state[f"{name}.{key}"] for key in ("mean", "square", "L", "R", "QL", "QR"))
            stacks = (v.view(-1, *v.shape[-2:]) for v in (weight, self.gradients[name], *moments))
            for matrices in zip(*stacks, strict=True):
                pointers = (*(v.data_ptr() for v in matrices), ctypes.addressof(self._numbers))
                jobs.append(_SoapJob(*weight.shape[-2:], *pointers))
        self._soap = jobs and team.task("soap", sorted(jobs, key=lambda job: job.m * job.n))

    def __call__(self, gradients: dict[str, Tensor], lr: float, count: int) -> None:
        optimizer = self._optimizer
        for name in optimizer.rotated:
            self.gradients[name].copy_(gradients[name])
        if self._soap:
            updates = (updates_covariances(count), refreshes_bases(count))
            self._numbers[:] = [*optimizer.betas, *optimizer.corrected(lr, count), *updates]
            self._soap()
        if rest := {k: g for k, g in gradients.items() if k not in optimizer.rotated}:
            optimizer.step(rest, lr, count)


class FusedStep:
    """A `loop.Step`. The threads share out every window's batch, and then the matrices."""

    def __init__(
        self, team: Team, network: Network, objective: Regression, optimizer: Optimizer
    ) -> None:
        self._team, self._network, self._objective = team, network, objective
        self._update = FusedUpdate(team, optimizer)
        self._data: TrainingSet | None = None
        self.gradients = self._update.gradients

    def __call__(self, data: TrainingSet, batch: Batch, lr: float, count: int) -> Tensor:
        if data is not self._data:
            self._lay_out(data, batch)
        self._rows.copy_(batch.rows)
        self._regression()
        for name, gradient in self.gradients.items():
            torch.sum(self._partial[name], 0, out=gradient)
        self._update(self.gradients, lr, count)
        return self._losses.sum(0)

    def _lay_out(self, data: TrainingSet, batch: Batch) -> None:
        """All batches of one training set have the same shape and shares."""
        network, loss = self._network, self._objective.loss
        assert isinstance(loss, SquaresOrDistance)
        weights, (W, G, b) = network.weights, batch.rows.shape
        shards = max(1, min(thread_count(), G * b * network.terms // _LEAST_POINTS, G * b))
        self._data, self._rows = data, batch.rows.contiguous().clone()
        self._shares = batch.share.expand(W, G, b).contiguous()
        self._partial = {name: w.new_zeros(shards, *w.shape) for name, w in weights.items()}
        self._losses = weights["first"].new_zeros(shards, W)
        (_, N, d), circles, jobs = data.targets.shape, data.normals.shape[-1] // 2, []
        sites = network.sites.contiguous() if isinstance(network, LocalNetwork) else None
        self._sites = sites
        for k, use_distance in enumerate(loss.use_distance.tolist()):
            rows, shares = (v[k].flatten().tensor_split(shards) for v in (self._rows, self._shares))
            for j in range(shards):
                tensors = (sites, self._losses[j, k], data.inputs, data.targets, data.values)
                own = {name: partial[j] for name, partial in self._partial.items()}
                job = _RegressionJob(
                    *(d, circles, data.chains.shape[2], len(rows[j]), N),
                    2 if loss.by_coordinate else use_distance,
                    *(data.maps.shape[1] == 1, self._objective.weight_for(network)),
                    *(Net.of(network, k, own, prefix) for prefix in ("", "dense_")),
                    *map(pointer, (*tensors, data.maps, data.normals, data.chains)),
                    *map(pointer, (shares[j], rows[j])),
                )
                jobs.append(job)
        self._regression = self._team.task("regression", jobs)
