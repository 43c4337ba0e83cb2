"""Where a window's particles went, so that a query elsewhere can be flagged."""

from dataclasses import dataclass

import torch
from torch import Tensor

_ANCHORS, _ANCHOR_NUMBERS = (384, 2048), 2**12  # in few dimensions, more of them show finer holes
_NEIGHBOUR, _SLACK = 8, 1.2  # an anchor answers for this far beyond its so-manieth neighbour
_WITHIN = 0.998  # of fresh particles are to lie within a radius, and within a box
_FIRST_ANCHORS = 128  # cover many points, which then need not be held against the rest


@dataclass
class Support:
    """Snapshots of the cloud in its own coordinates z, equally spaced over the window.

    A point is excluded if it is outside the nearest snapshot's bounding box (J, 2, d), or beyond
    the reach of all its anchors (J, n, d). That is at most `radius` (J,), which nearly all other
    particles are within, and less where anchors are dense, so that a hole among them shows.
    """

    anchors: Tensor
    radius: Tensor
    box: Tensor

    @classmethod
    def of(cls, clouds: list[Tensor]) -> "Support":
        """From the whitened points (n, d) of each snapshot, in random order."""
        n = min(max(_ANCHOR_NUMBERS // clouds[0].shape[1], _ANCHORS[0]), _ANCHORS[1])
        n = min(n, min(len(z) for z in clouds) // 2 + 1)
        radii, boxes = [], []
        for z in clouds:
            others = z[n : n + 4096] if len(z) > n else z
            radii.append(1.1 * _distance(others, z[:n]).quantile(_WITHIN))
            # With few particles for each coordinate, a new one is beyond them all in some.
            low, high = z[::2].aminmax(dim=0)
            beyond = (torch.maximum(low - z, z - high) / (high - low)).nan_to_num(0, 0, 0)
            margin = beyond.amax(1).quantile(_WITHIN).clamp(0.02, 0.3) * (z.amax(0) - z.amin(0))
            boxes.append(torch.stack([z.amin(0) - margin, z.amax(0) + margin]))
        anchors = torch.stack([z[:n] for z in clouds])
        return cls(anchors.float(), torch.stack(radii).float(), torch.stack(boxes).float())

    def excludes(self, z: Tensor, phase: Tensor) -> Tensor:
        z = z.float()
        nearest = ((phase + 1) / 2 * (len(self.radius) - 1)).round().expand(len(z))
        result = torch.ones_like(nearest, dtype=torch.bool)
        for j, (low, high) in enumerate(self.box):
            rows = ((nearest == j) & ((low <= z) & (z <= high)).all(-1)).nonzero()[:, 0]
            start = 0
            while len(rows) and start < self.anchors.shape[1]:
                part = slice(start, start := max(2 * start, _FIRST_ANCHORS))
                is_outside = _is_outside(z[rows], self.anchors[j, part], self._reach(j)[part])
                result[rows], rows = is_outside, rows[is_outside]
        return result

    def tables(self) -> list[Tensor]:
        """For each snapshot, in one row: its box, and then each anchor with its reach."""
        balls = (torch.column_stack([z, self._reach(j)]) for j, z in enumerate(self.anchors))
        return [torch.cat([a.flatten(), b.flatten()]) for a, b in zip(self.box, balls, strict=True)]

    def __post_init__(self) -> None:
        self._reaches: dict[int, Tensor] = {}

    def _reach(self, j: int) -> Tensor:
        if j not in self._reaches:
            anchors, radius = self.anchors[j], self.radius[j]
            near = torch.cdist(anchors, anchors).topk(
                min(_NEIGHBOUR + 1, len(anchors)), largest=False
            )
            # Samples may repeat, so that all of an anchor's neighbours coincide with it.
            self._reaches[j] = (_SLACK * near.values[:, -1]).clamp(0.02 * radius, radius)
        return self._reaches[j]


def _distance(points: Tensor, anchors: Tensor) -> Tensor:
    return torch.cdist(points, anchors).amin(1)


def _is_outside(points: Tensor, centres: Tensor, radii: Tensor) -> Tensor:
    """Of all these balls, by |z − c|² − r² = |z|² − 2z·c + (|c|² − r²)."""
    offsets = (centres * centres).sum(1) - radii * radii
    nearest = torch.addmm(offsets, points, centres.T, alpha=-2).amin(1)
    return nearest + (points * points).sum(1) > 0
