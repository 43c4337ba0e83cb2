"""Paths from far away that beat those from nearby. The march must hold where they pass, too."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import tolerating_refusal, wanted_points
from hjdc.base.workers import chunks, concatenated
from hjdc.methods.march import tuning
from hjdc.paths import Multistart, TrialPaths
from hjdc.solving import Survey


@dataclass
class DistantPaths:
    paths: TrialPaths
    width: Tensor

    @classmethod
    def find(cls, survey: Survey) -> "DistantPaths | None":
        """To wanted points of all times. If H is concave, they are for −u."""
        problem = survey.problem if survey.problem.form.convex else survey.problem.mirrored()
        problem.hamiltonian.only.compile()
        search = Multistart(problem, survey.flow.units, survey.flow.rate * problem.T)
        n = min(search.trials // 2, tuning.SEARCH_POINTS)
        # Far targets pay most at the end.
        t = torch.linspace(0.02, 1.3, n).clamp(max=1).to(survey.flow.units) * problem.T
        with tolerating_refusal("no better path could be sought"):  # the check reports that
            paths, is_better = search(wanted_points(problem, t, seed=0), t)
            return cls(paths.take(is_better), search.width) if is_better.any() else None
        return None

    def passing(self, start: float, end: float) -> tuple[Tensor, Tensor]:
        """Where the paths that go on afterwards are at these two times, and the space between them
        and their ends: a fit that had no points there could offer a false short cut."""
        paths = self.paths.take(self.paths.t > end)
        first, last = (paths.at(torch.full_like(paths.t, s))[0] for s in (start, end))
        share = (torch.arange(len(first)).to(first)[:, None] * 0.618) % 1
        ends = paths.x[:, -1]
        return concatenated([(first, last), (first.lerp(ends, share), last.lerp(ends, share))])

    def guess(self, start: float, end: float, x: Tensor, t: Tensor) -> Tensor:
        """For points of the window between these times, the momentum of the nearest path."""
        paths = self.paths.take(self.paths.t >= min(start, float(self.paths.t.max())))
        times = [paths.t.clamp(max=start + share * (end - start)) for share in (0.3, 0.65, 1.0)]
        places, momenta = concatenated([paths.at(s) for s in times])

        def scaled(y: Tensor, s: Tensor) -> Tensor:
            return torch.cat([y / self.width, 2 * s[:, None] / (end - start)], 1)

        known = scaled(places, torch.cat(times))
        asked = scaled(x, t)
        parts = chunks(len(x), len(known), budget=2**20)
        return momenta[torch.cat([torch.cdist(asked[part], known).argmin(1) for part in parts])]
