"""Particles in the network's own units, and the batches drawn from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.base.streams import stream
from hjdc.base.workers import chunks, concatenated, in_parallel
from hjdc.fitting.training import Training
from hjdc.model import Frame, LocalNetwork, Window, tangential
from hjdc.ode import State

BLOCK = 100  # steps whose random indices are drawn, and sent to the device, at once
_GROUPS = 32  # slices in a batch, about: enough to mix the times, few enough to gather their maps
_MOST_POINTS = 4096  # in one pass of a window's network, to bound its memory
_MOST_MAGNIFIED = 3  # times the median slice's: near a focus the cloud is tiny and its slope huge

Slice = tuple[Tensor, State]  # the times (1,) or (N,) of some particles, and their states


def quadratic_part(frame: Frame, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
    """`frame.quadratic`, in pieces of bounded memory."""
    parts = chunks(len(x), x.shape[1], 2**15)
    return concatenated([frame.quadratic(x[rows], t if len(t) == 1 else t[rows]) for rows in parts])


@dataclass
class TrainingSet:
    """Slices of N particles each, for a stack of windows. A slice is usually one time node.

    The mismatch ∇ψ − p, weighted and in units of the window's `unit`, is slope·maps − targets.
    """

    inputs: Tensor  # (slices, N, d + 1)
    targets: Tensor  # (slices, N, d)
    values: Tensor  # (slices, N): what the network's value should be
    maps: Tensor  # (slices, d, d), or for a local network their diagonals (slices, 1, d)
    unit: Tensor  # (W,)
    momentum: Tensor  # (W,): the mean of |p|, in the same units
    spans: list[range]  # each window's slices
    normals: Tensor  # (slices, N, 2k): along these the labels on k circles say nothing
    chains: Tensor  # (slices, N, r, d): they turn the mismatch in r features into one in x
    physical: State | None = None  # x, p and t, for a loss that needs H

    @classmethod
    def of(
        cls,
        windows: list[Window],
        slices: list[list[Slice]],
        weights: list[Tensor],
        units: list[float],
        with_physical: bool = False,
    ) -> "TrainingSet":
        """`weights` (d,) scale each coordinate's mismatch in each window."""
        like, (N, d) = windows[0].network.weights["first"], slices[0][0][1].x.shape
        total = sum(map(len, slices))
        inputs, targets = like.new_empty(total, N, d + 1), like.new_empty(total, N, d)
        is_local = isinstance(windows[0].network, LocalNetwork)
        identity = (torch.ones(1, d) if is_local else torch.eye(d)).to(weights[0])
        values, maps = like.new_empty(total, N), like.new_empty(total, *identity.shape)
        normals = like.new_empty(total, N, 2 * len(windows[0].frame.circles.indices))
        chains = like.new_empty(total, N, windows[0].frame.circles.features, d)
        spans, momenta, jobs = list[range](), [], []
        for window, own, weight, unit in zip(windows, slices, weights, units, strict=True):
            first = spans[-1].stop if spans else 0
            spans.append(range(first, first + len(own)))
            own_maps = [window.to_momentum(identity, t[:1]) * weight / unit for t, _ in own]
            sizes = torch.stack([matrix.norm() for matrix in own_maps])
            restraint = (_MOST_MAGNIFIED * sizes.median() / sizes).clamp(max=1)
            maps[spans[-1].start : spans[-1].stop] = restraint[:, None, None] * torch.stack(
                own_maps
            )
            factors = restraint[:, None] * weight / unit
            jobs += [(i, window, *rest) for i, *rest in zip(spans[-1], own, factors, strict=True)]
            sizes = torch.stack([(state.p * weight).norm(dim=-1).nanmean() for _, state in own])
            momenta.append(sizes.mean() / unit)

        def convert(job: tuple[Any, ...]) -> None:
            i, window, (t, state), factor = job
            value, gradient = quadratic_part(window.frame, state.x, t)
            normals[i] = own = window.frame.circles.normals(state.x)
            chain = window.frame.circles.chain(state.x)
            chains[i] = chain * factor / factor[d - chain.shape[1] :, None]
            inputs[i] = window.inputs(state.x, t)
            targets[i] = tangential((state.p - gradient) * factor, own)
            values[i] = (state.action - value) / window.scale

        in_parallel(convert, jobs)
        physical = None
        if with_physical:
            parts = [(s.x, s.p, t.expand(N)) for own in slices for t, s in own]
            physical = State(*map(torch.stack, zip(*parts, strict=True)))
        momentum = torch.stack(momenta)
        sizes = momentum.new_tensor(units)
        return cls(inputs, targets, values, maps, sizes, momentum, spans, normals, chains, physical)


@dataclass
class Batch:
    """For each of W windows, G slices with b particles each."""

    slices: Tensor  # (W, G)
    rows: Tensor  # (W, G, b), into the flattened slices and particles
    share: Tensor  # (W, G, 1): each point's weight in its window's mean

    def pick(self, tensor: Tensor) -> Tensor:
        flat = tensor.flatten(0, 1).index_select(0, self.rows.flatten())
        return flat.view(*self.rows.shape, *tensor.shape[2:])

    def pieces(self, least: int = 1, terms: int = 1) -> Iterator["Batch"]:
        """About `least` parts of the batch, or more, of a bounded size for so many `terms`."""
        _, G, b = self.rows.shape
        size = min(math.ceil(_MOST_POINTS / terms), -(-G * b // least))
        groups = max(1, size // b)
        for i in range(0, G, groups):
            part = slice(i, i + groups)
            for j in range(0, b, size):
                rows = self.rows[:, part, j : j + size]
                yield Batch(self.slices[:, part], rows, self.share[:, part])


def whole_slices(data: TrainingSet, particles: Tensor) -> Batch:
    """The particles (W, b) at every slice of their window. Shorter windows are padded."""
    most = max(map(len, data.spans))
    slices = torch.tensor(
        [[span[min(i, len(span) - 1)] for i in range(most)] for span in data.spans]
    )
    share = torch.tensor(
        [[(i < len(span)) / len(span) for i in range(most)] for span in data.spans]
    )
    slices, share = slices.to(particles.device), share.to(data.maps)[..., None] / particles.shape[1]
    return Batch(slices, slices[..., None] * data.inputs.shape[1] + particles[:, None], share)


def _at_a_node(data: TrainingSet, size: int, seeds: list[int], step: int) -> Batch:
    """The steps sweep through each window's nodes, with the same particles for a whole sweep."""
    N, nodes, picks = data.inputs.shape[1], [], []
    for span, seed in zip(data.spans, seeds, strict=True):
        sweep, node = divmod(step, len(span))
        generator = torch.Generator().manual_seed(stream(seed, "sweep", sweep))
        nodes.append([span[node]])
        picks.append(span[node] * N + torch.randperm(N, generator=generator)[None, :size])
    slices, rows = (v.to(data.inputs.device) for v in (torch.tensor(nodes), torch.stack(picks)))
    return Batch(slices, rows, data.maps.new_full((len(seeds), 1, 1), 1 / rows.shape[-1]))


def batches(data: TrainingSet, options: Training, seeds: list[int], block: int) -> list[Batch]:
    """The batches of one block of steps. They depend only on each window's seed and the block."""
    N, device, size = data.inputs.shape[1], data.inputs.device, options.batch
    generators = [torch.Generator().manual_seed(stream(seed, block)) for seed in seeds]
    if options.batch_of == "trajectories":
        picks = [[torch.randperm(N, generator=g)[:size] for _ in range(BLOCK)] for g in generators]
        particles = torch.stack([torch.stack(own) for own in picks], 1).to(device)
        first = whole_slices(data, particles[0])
        offsets = first.slices[..., None] * N
        return [Batch(first.slices, offsets + p[:, None], first.share) for p in particles]
    if options.batch_of == "nodes":
        return [_at_a_node(data, size, seeds, block * BLOCK + i) for i in range(BLOCK)]
    # Points come in groups that share a slice, and so a map.
    counts = (g for g in range(min(size, _GROUPS // 2), size + 1) if size % g == 0)
    G = 1 if len(data.inputs) == 1 else min(counts, key=lambda g: abs(g - _GROUPS))
    pairs = zip(data.spans, generators, strict=True)
    slices = torch.stack(
        [torch.randint(s.start, s.stop, (BLOCK, G), generator=g) for s, g in pairs], 1
    )
    shape = (BLOCK, G, size // G)
    particles = torch.stack([torch.randint(N, shape, generator=g) for g in generators], 1)
    slices, rows = slices.to(device), (slices[..., None] * N + particles).to(device)
    share = data.maps.new_full((len(seeds), G, 1), 1 / size)
    return [Batch(*step, share) for step in zip(slices, rows, strict=True)]
