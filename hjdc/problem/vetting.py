"""Tests of users' functions. A slip in one would mislead the solve and its check alike."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import by_columns, differentiate, differing, nudged
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.reading.names import SECOND_ORDER

_NEARLY = 1e-4  # of a function's size: a period such as 6.28319 is near enough
_SINGLES = 12  # points that are also tried alone
_STEPS = (1e-3, 1e-4, 1e-5)  # of the finite differences, in widths
_HIDDEN = 1e-4  # of the usual slope: an inner iteration may leave so much, and no fit shows it


def require_usable(name: str, function: Callable[..., Tensor], *inputs: Tensor) -> None:
    n, d = inputs[0].shape
    try:
        with torch.enable_grad():
            value = function(*(tensor.clone().requires_grad_() for tensor in inputs))
    except Exception as error:
        advice = "Use torch functions, not NumPy's. " if "numpy" in str(error).lower() else ""
        if name == "hamiltonian" and "used in the graph" in str(error):  # it differentiates p in x
            advice = f"{SECOND_ORDER} "
        raise InputError(
            f"{name}: failed on float64 torch tensors of shape ({n}, {d}). {advice}"
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(value, Tensor):
        raise InputError(
            f"{name}: must return a torch tensor, but returned {type(value).__name__}. Use torch "
            "functions, not NumPy's; for a constant, return 0 * x.sum(-1) + c."
        )
    if value.shape != (n,):
        raise InputError(
            f"{name}: must return shape ({n},) for inputs of shape ({n}, {d}), but returned "
            f"{tuple(value.shape)}. Sum over the last axis only: .sum(-1), without keepdim."
        )
    if value.requires_grad and value.dtype != torch.float64:
        raise InputError(
            f"{name}: returned {value.dtype} for float64 inputs, which is too coarse to integrate. "
            "Leave out any cast to a lower precision."
        )
    value, *gradients = (tensor.detach() for tensor in differentiate(function, *inputs))
    for what, tensor in (("value", value[:, None]), ("gradient", torch.cat(gradients, -1))):
        bad = ~tensor.isfinite().all(-1)
        if bad.any():
            point = zip("xp", (tensor[bad][0][:6].tolist() for tensor in inputs), strict=False)
            where = ", ".join(f"{symbol} = {[round(v, 4) for v in at]}" for symbol, at in point)
            raise InputError(
                f"{name}: its {what} is NaN or infinite at {where}. Check the domain of sqrt, log "
                "and division; for a length use norm(), whose gradient is finite at 0."
            )
    if value.std() > 1e-9 * value.abs().max() and not any(g.any() for g in gradients):
        raise InputError(
            f"{name}: its values vary, but its gradient is zero everywhere. It must be "
            "differentiable by torch: no NumPy, .detach(), .item() or rounding."
        )


def require_finite(name: str, values: Tensor, x: Tensor) -> None:
    bad = ~values.isfinite().all(-1)
    if bad.any():
        raise InputError(
            f"{name}: is NaN or infinite at x = {[round(v, 4) for v in x[bad][0][:6].tolist()]}, "
            "for a control within the limits. Check the domain of sqrt, log and division, and "
            "give limits or a constraint that keep the control inside it."
        )


def require_pointwise(name: str, function: Callable[..., Tensor], *inputs: Tensor) -> None:
    """Each point's result must be the same in any batch. `inputs` are (n, d) or (n,)."""
    n, d = inputs[0].shape
    whole = function(*inputs).detach()
    beside = function(*nudged(inputs)).detach()
    if differing(function(*inputs).detach(), whole).any():
        raise InputError(
            f"{name}: gives other values when it is called again. It must use no random numbers "
            "and keep no count. For a torch module, call .eval() first."
        )
    every = torch.arange(n, device=whole.device)
    alone = every[:: math.ceil(n / _SINGLES), None]
    # With 3 or d points, an operation on the wrong axis may find the size that it needs.
    for rows in (*alone, every[:3], every[:d], every.flip(0), *every.chunk(2)):
        try:
            found = function(*(by_columns(v[rows]) for v in inputs)).detach()
        except Exception as error:
            raise InputError(
                f"{name}: failed on {len(rows)} of the points that it took before. It must take "
                f"any number of them, in any layout: use .reshape, not .view. {error!r}"
            ) from error
        if found.shape != whole[rows].shape or differing(found, whole[rows], beside[rows]).any():
            raise InputError(
                f"{name}: mixes the points of a batch: its value at one changes with the others. "
                "Most likely a norm, sum, mean, max, roll or cross lacks dim=-1, x[0] stands for "
                "x[..., 0], or an `if` looks at the whole batch."
            )


def usual_width(points: Tensor) -> Tensor:
    """Each coordinate's (d,). A few far points do not change it."""
    return (points - points.median(0).values).abs().median(0).values


def require_true_slopes(
    name: str, derivatives: Callable[..., Sequence[Tensor]], points: dict[str, Tensor]
) -> None:
    """`derivatives` gives a value (n,) and its gradient in each of the `points` (n, d), by name."""
    generator = torch.Generator().manual_seed(0)
    value, *gradients = derivatives(*points.values())
    for (symbol, at), gradient in zip(points.items(), gradients, strict=True):
        width = usual_width(at) + 1e-5 * at.abs()
        direction = width * torch.randn(at.shape, generator=generator, dtype=at.dtype).to(at)
        claimed = (gradient * direction).sum(-1)
        estimates = []
        for step in _STEPS:
            sides = (points | {symbol: at + sign * step * direction} for sign in (1, -1))
            ahead, behind = (derivatives(*side.values())[0] for side in sides)
            estimates.append((ahead - behind) / (2 * step))
        fine, spread = estimates[-1], torch.stack(estimates).diff(dim=0).abs().sum(0)
        # Near a kink or a jump, and under rounding, the estimates disagree with each other too.
        noise = 30 * spread + 1e-13 * value.abs() / _STEPS[-1]
        is_wrong = (claimed - fine).abs() > noise + _HIDDEN * (fine.abs() + fine.abs().nanmedian())
        if is_wrong.any():
            row = int(is_wrong.byte().argmax())
            raise InputError(
                f"{name}: its derivative in {symbol} disagrees with its values. At {symbol} = "
                f"{[round(v, 4) for v in at[row, :6].tolist()]} a slope is "
                f"{float(claimed[row]):.3g}, but finite differences give {float(fine[row]):.3g}. "
                "Most likely a part hides from autograd, in NumPy, .detach(), .item(), no_grad or "
                "torch.tensor(...); or a derivative that is written by hand is wrong."
            )


def vet_coefficient(name: str, function: Callable[..., Tensor], x: Tensor, time: Tensor) -> None:
    """A function of x and the time, whose result may have any shape."""
    require_pointwise(name, function, x, time)
    entries = function(x, time).detach().reshape(len(x), -1)
    weights = torch.rand(entries.shape[1], generator=torch.Generator().manual_seed(0)).to(x) + 1
    sizes = entries.abs().nanmedian(0).values + 1e-3 * entries.abs().nan_to_num(0, 0).amax(0)
    weights = weights / sizes.where(sizes > 0, 1)

    def mixture(y: Tensor) -> Tensor:
        return function(y, time).reshape(len(y), -1).to(y) @ weights

    require_true_slopes(name, functools.partial(differentiate, mixture), {"x": x})


def vet_hamiltonian(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor) -> None:
    def derivatives(y: Tensor, q: Tensor) -> tuple[Tensor, ...]:
        return H(y, q, t).detach(), *H.derivatives(y, q, t)[1:]

    def everything(*at: Tensor) -> Tensor:
        return torch.column_stack(H.derivatives(*at))

    require_pointwise("hamiltonian", H, x, p, t)
    require_true_slopes("hamiltonian", derivatives, {"x": x, "p": p})
    require_pointwise("hamiltonian", everything, x, p, t)
    values = (H(*at).detach() for at in ((x, p, t), nudged((x, p, t))))
    if differing(H.derivatives(x, p, t)[0], *values).any():
        raise InputError("hamiltonian: the first result of `derivatives` must be H, but differs.")


def require_periodic(
    periods: dict[int, float], functions: Mapping[str, Callable[[Tensor], Tensor]], x: Tensor
) -> None:
    for index, period in periods.items():
        turn = torch.zeros_like(x[0]).index_fill(0, torch.tensor(index, device=x.device), period)
        for name, function in functions.items():
            here, there = function(x).detach(), function(x + turn).detach()
            if not ((here - there).abs() <= _NEARLY * here.abs().amax(0) + 1e-12).all():
                raise InputError(
                    f"periodic: {name} does not repeat when x[{index}] grows by {period:.6g}. "
                    f"Write it in sin and cos, such as 1 - cos(x[{index}]) for a square, or give "
                    f"the period: {{{index}: period}}."
                )
