"""A second device without hardware. Its tensors wrap CPU tensors, and obey CUDA's rules.

It shows that no tensor is left on the wrong device, handed to C or read by NumPy. Registering it
changes torch for good, so it needs a process of its own:

    python tests/second_device.py METHOD
"""

import importlib
import sys

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import hjdc
from hjdc.base import devices
from hjdc.checking import check
from hjdc.solving import settings

NAME, aten = "gpu", torch.ops.aten
# These take a CPU tensor with no axes beside CUDA tensors.
TAKE_SCALARS = {
    *("add", "sub", "rsub", "mul", "div", "pow", "remainder", "fmod", "maximum", "minimum"),
    *("eq", "ne", "lt", "le", "gt", "ge", "where", "fill", "masked_fill", "index_put"),
    *("bitwise_and", "bitwise_or", "logical_and", "logical_or"),
}
TAKE_CPU_INDICES = {"index", "index_put", "_index_put_impl", "_unsafe_index_put"}
PRODUCTS = {"mm", "bmm", "mv", "addmm", "dot"}
FACTORIES = (
    *(aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.linspace.default, aten.logspace.default, aten.eye.default, aten.eye.m),
)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = (host.shape, host.stride(), host.storage_offset())
        self = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=f"{NAME}:0")
        self.host = host
        return self

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __format__(self, spec):
        return format(self.host, spec)

    def tolist(self):
        return self.host.tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        raise AssertionError("Device memory was handed to C.")

    def numpy(self, force=False):
        if not force:
            raise TypeError("A device tensor cannot be converted to NumPy.")
        return self.host.numpy(force=True)

    def follow_host(self):
        """After an operation that has changed the shape in place, as `out=` may."""
        host = self.host
        if (self.shape, self.stride()) == (host.shape, host.stride()):
            return self
        storage = torch._C.TensorBase.untyped_storage(self)
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            before = torch._C._meta_in_tls_dispatch_include()
            torch._C._set_meta_in_tls_dispatch_include(True)
            try:
                layout = (host.storage_offset(), host.shape, host.stride())
                aten.set_.source_Storage_storage_offset(self, storage, *layout)
            finally:
                torch._C._set_meta_in_tls_dispatch_include(before)
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return dispatch(op, *args, **(kwargs or {}))


def tensors_of(values):
    return [v for v in tree_leaves(values) if isinstance(v, torch.Tensor)]


def require_cudas_rules(op, name, args, kwargs):
    indexes = name in TAKE_CPU_INDICES and isinstance(args[0], OnDevice)
    operands = tensors_of(args[2:] if indexes else (args, kwargs))
    strays = [v for v in operands if not isinstance(v, OnDevice)]
    target = kwargs.get("out", args[0])
    writes_to_cpu = op._schema.is_mutable and not isinstance(target, OnDevice | list)
    are_scalars = name in TAKE_SCALARS and not any(v.ndim for v in strays)
    if strays and name not in ("copy", "_copy_from") and (writes_to_cpu or not are_scalars):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")
    if name in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{op} is not implemented for integers.")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} got a CPU generator for a device tensor.")


def dispatch(op, *args, **kwargs):
    name = op._schema.name.removeprefix("aten::").rstrip("_")
    require_cudas_rules(op, name, args, kwargs)
    stays = kwargs.get("device") is None or kwargs["device"].type == NAME
    if kwargs.get("device") is not None and stays:
        kwargs["device"] = torch.device("cpu")
    if name == "_copy_from":
        op, args = aten.copy_.default, (args[1], args[0])
    given = {id(getattr(v, "host", v)): v for v in tensors_of((args, kwargs))}
    args, kwargs = tree_map_only(OnDevice, lambda v: v.host, (args, kwargs))

    def wrapped(host):
        if op._schema.is_mutable and id(host) in given:
            same = given[id(host)]
            return same.follow_host() if isinstance(same, OnDevice) else same
        return OnDevice(host) if stays else host

    return tree_map_only(torch.Tensor, wrapped, op(*args, **kwargs))


def install():
    """Let hjdc take device="gpu". The result must be kept, or torch forgets the factories."""
    _setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    library = torch.library.Library("aten", "IMPL")
    for op in FACTORIES:
        library.impl(
            op, lambda *args, op=op, **kwargs: dispatch(op, *args, **kwargs), "PrivateUse1"
        )

    def chosen_device(asked, slot=None):
        return f"{NAME}:0" if asked.startswith(NAME) else devices.chosen_device(asked, slot)

    settings.chosen_device = chosen_device
    return library


def cases():
    """By the name of its method, a problem and its settings."""
    box, gain = hjdc.Uniform(dim=2), torch.tensor([[0.0, 0], [1, 0]])
    damped = {"f": "-sin(x)", "B": [0, 1], "q": "x@x", "R": 1, "region": box}
    cart = {"f": lambda x: x @ gain, "B": [0, 1], "limits": (-1, 1), "target": "1 - x[0]"}
    wind = {"D": [0, 1], "disturbance": (-0.25, 0.25), "horizon": 0.5, "region": box}
    shocked = {"shock": box, "controls": 1, "constraint": "c[0] <= 1 + x[0]", "horizon": 2}
    dated = {"free_time": True, "sample_time": 0.25, "horizon": 0.5}
    return {
        "Cloud": (hjdc.Problem("p@p/2 + sum(cos(x))", "x@x/4", box, 0.3), {"M": 4}),
        "GuessedPaths": (hjdc.Problem("p@p/2", "cos(sum(x))", box, 0.2), {"network.action": True}),
        "FoldingCloud": (hjdc.Problem("p@p/2", "sum(cos(4*x))", box, 0.3), {"M": 4}),
        "March": (
            hjdc.Problem("p@p/2 + sum(cos(x))", "sum(cos(x))", T=0.3, region=box),
            {"solution": "viscosity", "partition.windows": 2, "M": 2},
        ),
        "PolicyIteration": (hjdc.ControlProblem(**damped, horizon="inf"), {"N": 16}),
        "NoisyPolicyIteration": (
            hjdc.ControlProblem(**damped, horizon=0.5, noise="0.3 + 0.1*x"),
            {"N": 16},
        ),
        "NoisyPolicyIteration with a law": (
            hjdc.ControlProblem(step="x/2 + c + w", cost="x@x + cosh(c[0])", **shocked, region=box),
            {"N": 16},
        ),
        "NoisyPolicyIteration that stops": (
            hjdc.ControlProblem(noise=1, terminal_cost="-max(x)", **dated, region=box),
            {"N": 16},
        ),
        "Collocation": (
            hjdc.ControlProblem(**damped, horizon=1, terminal_constraint="x[1] == 0"),
            {"N": 48},
        ),
        "ValueIteration": (hjdc.ReachProblem(**cart, **wind), {"M": 4, "partition.windows": 2}),
    }


def main(method):
    check.LEAST_SECONDS = 600
    solving = importlib.import_module("hjdc.solution.solve")
    library, chosen, choose = install(), [], solving.choose
    solving.choose = lambda *given: chosen.append(choose(*given)) or chosen[-1]
    problem, own = cases()[method]
    tiny = {"N": 256, "network.width": 8, "train.iterations": 4, "train.effort": 0.01}
    solution = hjdc.solve(problem, device=NAME, progress=False, **tiny | own)
    assert type(chosen[-1]).__name__ == method.split()[0]
    assert solution._field.device.type == NAME and solution.info["value_error"] > 0
    x = problem.density.draw(2, seed=0).numpy()
    assert solution.gradient(x, 0.2).shape == x.shape
    if "Cloud" in method:
        assert solution.density(x / 2, 0.2).min() > 0
    if method == "Collocation":
        assert solution.rollout(x, 4).states.shape == solution.optimize(x, 4).states.shape
    if problem.is_random:
        assert abs(solution.rollout(x).cost).min() > 0
    if problem.sets:
        assert abs(solution.filter(x, 0.5, 0.0, level=0)).max() <= 1
    del library


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(sys.argv[1])
