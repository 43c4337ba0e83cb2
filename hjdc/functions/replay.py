"""Functions whose derivatives are derived once, where tracing allows, and not at each call."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from hjdc.base.workers import concatenated
from hjdc.functions.compiled import compiled
from hjdc.functions.tape import Program, Tape
from hjdc.functions.tracing import Function, Untraceable, differing, nudged, reproduces, trace

log = logging.getLogger(__name__)

_LEAST_COMPILED_STEPS = 16  # a shorter tape does not repay the compiler's quarter of a second
_KEPT_CALLS, _KEPT_ROWS = 64, 8  # of the arguments that it has been given
_FARTHEST = 1e12  # such points have blown up, and rounding decides all that happens there
_TIES = 0.01  # the share of points that may lie on a switch, where rounding picks the side
_MOST_COMPILED_DIM = 16  # with more, torch's operations are long enough to be efficient


def by_columns(points: Tensor) -> Tensor:
    """The same (..., d), with each coordinate in one run of memory.

    Sums over coordinates and products with a number per point are then up to ten times faster.
    """
    if points.ndim < 2 or points.stride(-2) == 1:
        return points
    return points.movedim(-1, 0).contiguous().movedim(0, -1)


class Replay:
    """A function of points (..., d) and numbers (...), by the fastest way that gives the same.

    That is C once it is `compile`d, or a tape traced on the `examples`, or the function itself.
    Its results have no graph, and may be views of its arguments.
    """

    def __init__(self, name: str, function: Function, *examples: Tensor) -> None:
        self.name, self._calls = name, 0
        self._visits: list[list[Tensor]] = []
        self._gap = 1  # calls between two that are kept
        self._function, self._examples = function, list(map(by_columns, examples))
        self._programs: dict[tuple[int, ...], Program] = {}
        self._compiled: Program | None = None
        self.tape: Tape | None = None
        try:
            self.tape = trace(function, *self._examples) if examples else None
        except Untraceable as reason:
            log.debug("%s is run anew at each call, since %s.", name, reason)

    def compile(self) -> None:
        tape, examples = self.tape, self._examples
        if self._compiled or tape is None or not examples[0].is_cpu:
            return
        is_long = len(tape.steps_for(tape.outputs)) >= _LEAST_COMPILED_STEPS
        if is_long and examples[0].shape[-1] <= _MOST_COMPILED_DIM:
            program = compiled(tape, examples)
            if program and reproduces(program(*examples), tape.program()(*examples)):
                self._compiled = program

    def __call__(self, parts: tuple[int, ...], x: Tensor, *others: Tensor) -> list[Tensor]:
        """These of its results; a tape spares the work for the rest."""
        self._calls += 1
        if self._calls >= self._gap and x.ndim == 2 and x.numel():
            self._keep(x, *others)
        if self.tape is None or not x.numel() or x.dtype != torch.float64:
            results: Sequence[Tensor] = self._function(x, *others)
        elif x.ndim != 2:
            batch, tails = x.shape[:-1], (example.shape[1:] for example in self._examples)
            pairs = zip((x, *others), tails, strict=True)
            flat = self(parts, *(v.expand(batch + tail).reshape(-1, *tail) for v, tail in pairs))
            return [result.reshape(batch + result.shape[1:]) for result in flat]
        elif self._compiled:
            results = self._compiled(x, *others)
        else:
            if parts not in self._programs:
                self._programs[parts] = self.tape.program(parts)
            return self._programs[parts](*map(by_columns, (x, *others)))
        return [results[part] for part in parts]

    def _keep(self, x: Tensor, *others: Tensor) -> None:
        """A few rows, the farthest among them, from calls that are spread over all so far."""
        farthest = x.abs().nan_to_num(0, 0, 0).amax(1).argmax()[None]
        rows = torch.arange(0, len(x), 1 + len(x) // _KEPT_ROWS, device=x.device)
        rows = torch.cat([rows, farthest])
        self._visits.append([v.detach().expand(len(x), *v.shape[1:])[rows] for v in (x, *others)])
        self._calls = 0
        if len(self._visits) > _KEPT_CALLS:
            self._visits = self._visits[::2]
            self._gap *= 2

    def visited(self) -> list[Tensor]:
        """A sample of the finite arguments that it has been given. Empty if there are none."""
        if not self._visits:
            return []
        columns = concatenated([tuple(visit) for visit in self._visits])
        sizes = torch.column_stack(columns).abs().sum(1)
        return [v[rows] for v in columns] if (rows := sizes < _FARTHEST).any() else []

    def is_faithful(self) -> bool:
        """Whether the traced or compiled form gives what the function does, where it was used."""
        if self.tape is None or not (points := self.visited()):
            return True
        wanted = self._function(*points)
        found = (self._compiled or self.tape.program())(*points)
        results = zip(found, wanted, self._function(*nudged(points)), strict=True)
        differs = torch.stack([differing(*three) for three in results]).any(0)
        return float(differs.double().mean()) <= _TIES
