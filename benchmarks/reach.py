"""Reachable sets and fronts, against grids and closed forms that share no code with hjdc.

    python benchmarks/reach.py [NAME ...]

It solves each with default settings, and prints the true errors at the horizon beside the reported
ones. The grids need the `benchmark` extra, and take about five minutes each, once.
"""

import math
import sys
import time

import numpy as np
import reach_references as references

import hjdc
from hjdc.base import presets
from hjdc.problem import problem_from_spec

_POINTS = 50_000


def example(name):
    return problem_from_spec(presets.compose(example=name))


def mountain_car(tube):
    problem = hjdc.ReachProblem(
        f="[x[1], -0.001 - 0.0025*cos(3*x[0])]",
        B=[0, 0.001],
        limits=[0, 2],
        target="max(abs(x[0] - 0.5) - 0.05, abs(x[1]) - 0.01)",
        goal="reach",
        tube=tube,
        horizon=80,
        region=hjdc.Uniform([-1.2, -0.07], [0.6, 0.07]),
    )
    return problem, references.mountain_car(tube)


def head_wave(is_sharp):
    """A front in a slow strip between fast rock."""
    step = "sign(abs(x[0]) - 1)" if is_sharp else "tanh((abs(x[0]) - 1)/0.2)"
    region = hjdc.Uniform(-10, 10, dim=2)
    problem = hjdc.Problem(f"(4 + {step})*norm(p)", "norm(x) - 0.3", T=2, region=region)
    return problem, references.head_wave(is_sharp)


def room(reaches):
    clearance = "interp(room, x[:2], -3, 3)"
    sets = {"target": "norm(x[:2] - [1.8, -1.2]) - 0.5", "obstacle": clearance, "goal": "reach"}
    problem = hjdc.ReachProblem(
        f="[x[3]*cos(x[2]), x[3]*sin(x[2]), 0, 0.9 - x[3]]",
        B=[[0, 0], [0, 0], [1.5, 0], [0, 0.6]],
        limits=(-1, 1),
        **(sets if reaches else {"target": clearance}),
        parameters={"room": references.room_map()},
        periodic=[2],
        horizon=3,
        region=hjdc.Uniform([-3, -3, -math.pi, 0.3], [3, 3, math.pi, 1.5]),
    )
    return problem, references.car_in_a_room(reaches)


def in_a_wind(dim):
    wind = references.wind(dim)
    problem = hjdc.ReachProblem(
        f=wind,
        B=np.eye(dim),
        limits=hjdc.Ball(1),
        target="norm(x) - 0.3",
        goal="reach",
        horizon=2,
        region=hjdc.Uniform(-1, 1, dim=dim),
    )
    return problem, references.in_a_wind


CASES = {
    "mountain_car_set": lambda: mountain_car(False),
    "mountain_car_tube": lambda: mountain_car(True),
    "head_wave": lambda: head_wave(False),
    "head_wave_sharp": lambda: head_wave(True),
    "dubins_reach": lambda: (example("dubins_reach"), references.dubins_reach),
    "air3d": lambda: (example("air3d"), references.air3d),
    "wind2d": lambda: in_a_wind(2),
    "wind10d": lambda: in_a_wind(10),
    "room_avoid": lambda: room(False),
    "room_reach": lambda: room(True),
    "quadrotor13d": lambda: (example("quadrotor13d"), None),
}


def relative(found, wanted):
    return abs(found - wanted).mean() / abs(wanted).mean()


def measured(name, solution, reference):
    """The true figures, each with the reported one in brackets."""
    info, T = solution.info, solution.T
    n = 1500 if reference is references.dubins_reach else _POINTS  # that search is slow
    x = solution.problem.density.draw(n, seed=7).numpy()
    if reference:
        found, wanted = solution.value(x, T), reference(x)
        if not name.startswith("mountain_car"):  # its reference has only the sign
            yield f"value error {relative(found, wanted):.1e} ({info['final_value_error']:.1e})"
        own = f" ({info['wrong_signs']:.2%})" if "wrong_signs" in info else ""
        yield f"wrong signs {((found <= 0) != (wanted <= 0)).mean():.2%}{own}"
    if reference is references.in_a_wind:
        times = [t.clip(max=T) for t in (solution.arrival(x), references.arrival_in_a_wind(x))]
        arrives = np.minimum(*times) < T
        error = relative(*(t[arrives] for t in times))
        yield f"arrival error {error:.1e} ({info['arrival_error']:.1e})"
    if certificate := info.get("certificate"):
        yield f"certified {certificate['volume']:.1%} of {certificate['whole']:.1%}"
    if name == "quadrotor13d":
        x = x[solution.value(x, T) > certificate["level"]]
        lost = references.quadrotor_clearance(x, solution.control, info["step"]) <= 0
        yield f"{lost.sum()} of {len(x)} certified starts hit the pillar"


def main(names):
    for name in names or CASES:
        (problem, reference), started = CASES[name](), time.perf_counter()
        solution = hjdc.solve(problem, solution="viscosity", progress=False)
        seconds = time.perf_counter() - started
        figures = ", ".join(measured(name, solution, reference))
        print(f"{name}: {seconds:.0f} s, {figures}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
