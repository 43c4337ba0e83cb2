"""A network that is a sum of terms, each on the coordinates near one site."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from hjdc.analysis import Graph
from hjdc.base.modes import is_transformed
from hjdc.model.circles import Circles
from hjdc.model.networks import compiled
from hjdc.model.networks.dense import Architecture, Network, Pass

_TRUNK = ("first", "hidden", "last", "kinks")
_FADING = 0.5  # of a fresh first layer with each step of distance, as influence fades
_MOST_PAIRS = 26  # in a row of the quadratic part


@dataclass
class LocalNetwork(Network):
    """One trunk serves all S terms. Row s of `sites` (S, k) names the inputs of term s, of which
    the time comes last. An index past the inputs stands for 0.

    Unless the sites are alike, `own_first` (W, S, k + 1, width) and `own_last` (W, S, width) add to
    the trunk's outer layers. Weights named `dense_…` are a further network on all the inputs.
    """

    sites: Tensor
    # Terms of all points: fewer do not repay the second that building the C code takes.
    least_compiled: ClassVar[int] = 512

    @property
    def terms(self) -> int:
        return len(self.sites)

    def part(self, prefix: str) -> Network | None:
        """The trunk for "", and the dense term for "dense_"."""
        own = {k: self.weights[prefix + k] for k in _TRUNK if prefix + k in self.weights}
        return Network(own, self.activation, self.kappa) if own else None

    def wants_c(self, inputs: Tensor, n: int) -> bool:
        """Whether these n points are enough for it, and need no graph."""
        has_graph = inputs.requires_grad or self.weights["first"].requires_grad
        is_plain = not (has_graph or torch.compiler.is_exporting() or is_transformed(inputs))
        return is_plain and n * self.terms >= self.least_compiled

    def __call__(self, inputs: Tensor) -> Pass:
        padded, found = torch.nn.functional.pad(inputs, (0, 1)), None
        if self.wants_c(inputs, inputs.shape[1]):
            found = compiled.summed(self, self.sites, padded)
        value, gradient = found or self._summed(padded)
        gradient = gradient[..., :-1]
        if dense := self.part("dense_"):
            whole = dense(inputs)
            value, gradient = value + whole.value, gradient + whole.gradient
        return Pass(value, gradient, inputs, [], [], [])

    def _summed(self, padded: Tensor) -> tuple[Tensor, Tensor]:
        (W, n, _), (S, k), trunk = padded.shape, self.sites.shape, self.part("")
        assert trunk is not None
        index = self.sites.to(padded.device).flatten()
        # By site and then by point, so that a site's own weights meet its points in one product.
        own = padded.mT.index_select(1, index).reshape(W, S, k, n).mT.reshape(W, S * n, k)
        first, last = self.weights.get("own_first"), self.weights.get("own_last")
        if first is None or last is None:
            run = trunk(own)
            slopes = run.gradient
        else:
            shift = own.view(W, S, n, k) @ first[:, :, :-1] + first[:, :, -1:]
            read_out = last[:, :, None].expand(W, S, n, -1)
            run = trunk.run(own, shift.flatten(1, 2), read_out.flatten(1, 2))
            pulled = run.adjoints[0][1].unflatten(1, (S, n)) @ first[:, :, :-1].mT
            slopes = run.gradient + pulled.flatten(1, 2)
        slopes = slopes.reshape(W, S, n, k).mT.reshape(W, S * k, n)
        gradient = torch.zeros_like(padded.mT).scatter_add(
            1, index[:, None].expand(W, -1, n), slopes
        )
        return run.value.view(W, S, n).double().sum(1), gradient.mT

    def backward(self, run: Pass, d_value: Tensor | None, d_gradient: Tensor) -> dict[str, Tensor]:
        with torch.enable_grad():
            leaves = {name: w.detach().requires_grad_() for name, w in self.weights.items()}
            again = replace(self, weights=leaves)(run.inputs)
            total = (again.gradient * d_gradient).sum()
            total = total if d_value is None else total + (again.value * d_value).sum()
            slopes = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        return dict(zip(leaves, slopes, strict=True))

    def widened(self, sites: Tensor) -> "LocalNetwork":
        """The same function, on sites that have further columns before the time's."""
        more, weights = sites.shape[1] - self.sites.shape[1], dict(self.weights)
        for name in {"first", "own_first"}.intersection(weights):
            space, rest = weights[name].split([self.sites.shape[1] - 1, 2], -2)
            weights[name] = torch.cat([torch.nn.functional.pad(space, (0, 0, 0, more)), rest], -2)
        return replace(self, weights=weights, sites=sites)

    def without_dense_term(self) -> "LocalNetwork":
        kept = {k: w for k, w in self.weights.items() if not k.startswith("dense_")}
        return replace(self, weights=kept)


class _Repeated(LocalNetwork):
    least_compiled = 1


def as_terms(network: Network, is_repeated: bool = False) -> LocalNetwork:
    """With the same weights. A dense network is one term on all the inputs.

    One that `is_repeated` will be called so often that C pays for any number of points.
    """
    if isinstance(network, LocalNetwork):
        sites = network.sites
    else:
        sites = torch.arange(network.weights["first"].shape[1] - 1, device="cpu")[None]
    kind = _Repeated if is_repeated else LocalNetwork
    return kind(network.weights, network.activation, network.kappa, sites)


@dataclass(frozen=True)
class LocalArchitecture(Architecture):
    """Terms reach as far as `radius`, and may grow to `widest`. Tables are of lifted points."""

    graph: Graph
    circles: Circles
    radius: int
    widest: int
    has_dense_term: bool

    @property
    def terms(self) -> int:
        return len(self.graph.near)

    def random(self, inputs: int, seed: int) -> LocalNetwork:
        sites, distances = self.sites(self.radius), self._table(self.radius)[1]
        weights = Network.random(self, sites.shape[1], seed).weights
        weights["first"][:, : len(distances)] *= 2 * _FADING ** distances[:, None]
        if not self.graph.is_alike:
            weights["own_first"] = weights["first"].new_zeros(
                1, self.terms, *weights["first"].shape[1:]
            )
            weights["own_last"] = weights["first"].new_zeros(1, self.terms, self.width)
        if self.has_dense_term:
            dense = Network.random(replace(self, kinks=0), inputs, seed + 1)
            weights |= {f"dense_{name}": w for name, w in dense.weights.items()}
        return LocalNetwork(weights, self.activation, self.kappa, sites)

    def sites(self, radius: int) -> Tensor:
        table, size = self._table(radius)[0], len(self._owners)
        return torch.nn.functional.pad(table.where(table >= 0, size + 1), (0, 1), value=size)

    def wider(self, network: LocalNetwork) -> LocalNetwork:
        """By about a half, if it may still grow."""
        radii = range(self.radius, self.widest + 1)
        now = max(r for r in radii if self.sites(r).shape[1] <= network.sites.shape[1])
        return network.widened(self.sites(min(now + 1 + now // 3, self.widest)))

    @property
    def _owners(self) -> Tensor:
        """The coordinate that each lifted one comes from."""
        dim = self.terms + len(self.graph.hubs)
        return torch.tensor(self.circles.order(dim) + self.circles.indices)

    def _table(self, radius: int) -> tuple[Tensor, Tensor]:
        """The site, the hubs and the sites within `radius`, or −1; and each column's distance."""
        graph, owners = self.graph, self._owners
        ends, hubs = torch.tensor(graph.ends[: radius + 1]), torch.tensor(graph.hubs).long()
        near = graph.near[:, : ends[-1]]
        table = torch.cat([near[:, :1], hubs.expand(len(near), -1), near[:, 1:]], 1)
        distances = torch.bucketize(torch.arange(-len(hubs), near.shape[1]), ends, right=True)
        dim, places = len(near) + len(hubs), torch.arange(len(owners))
        lifted = torch.full((dim + 1, 2), -1)  # a gap takes the last row
        lifted[owners, (places >= dim).long()] = places
        table = lifted[table].flatten(1)
        is_used = (table >= 0).any(0)
        return table[:, is_used], distances.repeat_interleave(2)[is_used]

    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each lifted coordinate: its partners (m,) in the quadratic part, or −1; its kind,
        which those that look alike share; and whether it belongs to a hub."""
        graph, owners = self.graph, self._owners
        radii = (r for r in range(2 * self.radius + 2) if graph.size(r) <= _MOST_PAIRS)
        table, places = self._table(max(radii, default=0))[0], torch.arange(len(owners))
        is_hub = torch.isin(owners, torch.tensor(graph.hubs).long())
        rows = torch.full((len(owners),), 0).index_copy(
            0, graph.near[:, 0], torch.arange(self.terms)
        )
        partners = table[rows[owners]]
        partners = partners.where(~is_hub[:, None] | is_hub[partners], -1)
        k = len(self.circles.indices)
        role = (places >= len(places) - 2 * k).long() + (places >= len(places) - k)
        kinds = (places + 3).where(is_hub | (not graph.is_alike), role)
        return partners, kinds.unique(return_inverse=True)[1], is_hub
