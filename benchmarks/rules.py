"""Whether a tuned rule earns its place: an example without it, beside two seeds with it.

OMP_NUM_THREADS=1 python benchmarks/rules.py [EXAMPLE ...]
"""

import sys
import time
from contextlib import nullcontext
from unittest import mock

import hjdc
from hjdc.base import presets
from hjdc.problem import problem_from_spec

# By example: the constants that switch a rule off.
RULES = {
    "chain10d": {"fitting.scaling._MOST_SHARPENING": 1, "fitting.scaling._BALANCED_SHARE": 0},
    "osher_shu": {"fitting.scaling._MOST_SHARPENING": 1, "fitting.warm_start._DEGREES": (1,)},
    "quadcopter12d": {
        "methods.policy_iteration.tuning.HARD_STARTS": 0,
        "methods.policy_iteration.tuning.SMOOTH_PROPORTIONS": {},
    },
    "air3d": {
        "methods.value_iteration.tuning.FOLLOWING": 0,
        "methods.value_iteration.tuning.BESIDE_MISSES": 0,
    },
}


def measure(example, label, seed=0, change=None):
    config, started = presets.compose(example=example), time.monotonic()
    with change or nullcontext():
        settings = {"seed": seed, "solution": config["solution"], "network.action": False}
        info = hjdc.solve(problem_from_spec(config), **settings, progress=False).info
    errors = f"{info['gradient_error']:.1e} | {info['value_error']:.1e}"
    print(f"| {example} | {label} | {errors} | {time.monotonic() - started:.0f} |", flush=True)


if __name__ == "__main__":
    for example in sys.argv[1:] or RULES:
        for seed in (0, 1):
            measure(example, f"seed {seed}", seed)
        for name, value in RULES[example].items():
            measure(example, f"{name} = {value}", change=mock.patch(f"hjdc.{name}", value))
