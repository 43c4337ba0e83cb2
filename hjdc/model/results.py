"""What a solution's methods return, and its conversion to the form in which x was given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass
class Error:
    """Estimates of |ψ − u| and |∇ψ − ∇u|. They are infinite where u could not be found."""

    value: Any
    gradient: Any


@dataclass
class Refined:
    """u and ∇u by shooting. Where `converged` is false, they are the best estimate at hand."""

    value: Any
    gradient: Any
    converged: Any


@dataclass
class Rollout:
    """Closed-loop paths in physical time."""

    times: Any  # (steps + 1,)
    states: Any  # (steps + 1, n, d)
    controls: Any  # (steps + 1, n, m)
    cost: Any  # (n,)


@dataclass
class OptimalPaths(Rollout):
    """A path that ends early stays at its end. One that cannot keep the constraints costs inf."""

    duration: Any  # (n,)
    converged: Any  # (n,)


def by_time(path: Tensor, x: Any, export: Callable[[Tensor], Any]) -> Any:
    """A path (steps + 1, n, ·) in the form of the starts x, of which a single one has no axis."""
    own = export(path.movedim(1, 0))
    return own.swapaxes(0, 1) if np.ndim(x) == 2 else own


def in_form_of(x: Any, export: Callable[[Tensor], Any], **arrays: Any) -> dict[str, Any]:
    """The fields of a `Rollout`, from NumPy into the form of the starts x."""
    tensors = {name: torch.from_numpy(np.asarray(array)) for name, array in arrays.items()}
    times = {"times": export(tensors.pop("times")[None]).reshape(-1)}
    return times | {
        k: by_time(v, x, export) if v.ndim == 3 else export(v) for k, v in tensors.items()
    }
