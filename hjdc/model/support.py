"""Where a window's particles went, so that a query elsewhere can be flagged."""

from dataclasses import dataclass

import torch
from torch import Tensor

_ANCHORS = 384


@dataclass
class Support:
    """Snapshots of the cloud in its own coordinates z, equally spaced over the window.

    A point is excluded if it is outside the nearest snapshot's bounding box (J, 2, d), or further
    from its anchors (J, n, d) than `radius` (J,), which nearly all other particles are within.
    """

    anchors: Tensor
    radius: Tensor
    box: Tensor

    @classmethod
    def of(cls, clouds: list[Tensor]) -> "Support":
        """From the whitened points (n, d) of each snapshot, in random order."""
        n = min(_ANCHORS, min(len(z) for z in clouds) // 2 + 1)
        radii, boxes = [], []
        for z in clouds:
            others = z[n : n + 4096] if len(z) > n else z
            radii.append(1.1 * _distance(others, z[:n]).quantile(0.998))
            margin = 0.02 * (z.amax(0) - z.amin(0))
            boxes.append(torch.stack([z.amin(0) - margin, z.amax(0) + margin]))
        anchors = torch.stack([z[:n] for z in clouds])
        return cls(anchors.float(), torch.stack(radii).float(), torch.stack(boxes).float())

    def excludes(self, z: Tensor, phase: Tensor) -> Tensor:
        z = z.float()
        nearest = ((phase + 1) / 2 * (len(self.radius) - 1)).round().expand(len(z))
        result = torch.ones_like(nearest, dtype=torch.bool)
        for j, (low, high) in enumerate(self.box):
            rows = nearest == j
            inside = ((low <= z[rows]) & (z[rows] <= high)).all(-1)
            result[rows] = ~(inside & (_distance(z[rows], self.anchors[j]) <= self.radius[j]))
        return result


def _distance(points: Tensor, anchors: Tensor) -> Tensor:
    return torch.cdist(points, anchors).amin(1)
