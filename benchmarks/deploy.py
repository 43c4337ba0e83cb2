"""Controllers as they would be deployed, scored by simulations and optimisers of its own.

usage: deploy.py [CASE ...]

Each case is solved with default settings into outputs/deploy/CASE, unless that holds a solution.
"""

import ctypes
import math
import subprocess
import sys
import time
from pathlib import Path

import deploy_models as models
import numpy as np

import hjdc

ARM_LIMITS = ([-25, -10], [25, 10])


def solved(name, problem=None):
    """An example's whole command, or a problem from Python."""
    folder = Path("outputs/deploy", name)
    if not (folder / "solution.json").exists():
        if problem:
            hjdc.solve(problem).save(folder)
        else:
            command = ["-m", "hjdc", f"example={name}", f"hydra.run.dir={folder}"]
            subprocess.run([sys.executable, *command], check=True)
    return hjdc.load(folder)


def drawn(solution, n):
    """Starts, followed by their parameters."""
    return solution.problem.density.draw(n, 40).numpy()


def error(found, true, solution):
    reported = solution.info["final_value_error"] or solution.info["value_error"]
    share = np.abs(found - true).mean() / np.abs(true).mean()
    return f"The value error is {share:.1e}, and the reported one {reported:.1e}."


def compiled(name, states, controls):
    """The exported law, for rows of states and parameters; and the seconds of each call."""
    folder, seconds = Path("outputs/deploy", name), []
    subprocess.run([sys.executable, "-m", "hjdc", "export", folder, "--format", "c"], check=True)
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", "solution.c", "-o", "law.so", "-lm"],
        cwd=folder,
        check=True,
    )
    evaluate = ctypes.CDLL(str((folder / "law.so").absolute())).hjdc_evaluate

    def law(x):
        found = np.zeros((len(x), controls))
        for row, c in zip(np.ascontiguousarray(x), found, strict=True):
            at = (
                row[:states].ctypes,
                ctypes.c_double(0),
                row[states:].ctypes,
                None,
                None,
                c.ctypes,
            )
            started = time.perf_counter()
            evaluate(*at)
            seconds.append(time.perf_counter() - started)
        return found

    return law, seconds


def arm():
    x, step = drawn(solved("arm"), 200), models.held(models.arm, 7, 2, 0.02, 1)
    law, seconds = compiled("arm", 4, 2)
    states, controls, cost = models.closed_loop(step, law, x, 150)
    optimiser = models.Shooting(step, 150, ARM_LIMITS)
    excess = cost / [optimiser(*guess)[0] for guess in zip(states, controls, strict=True)] - 1
    print(f"In 3 s the cost is {excess.mean():.2%} too high, and at worst {excess.max():.2%}.")
    angles, speeds = np.abs(states[:, -1, :2] - x[:, 4:6]).max(), np.abs(states[:, -1, 2:4]).max()
    print(f"The angles are then within {angles:.1e}, and the speeds within {speeds:.1e}.")
    print(f"A call of the C law takes {1e3 * np.median(seconds):.3f} ms.")


def with_a_mass(**parts):
    parts |= {"f": [0], "B": "[1/mass]", "q": "x@x/2", "R": 1, "horizon": math.inf}
    line, masses = hjdc.Uniform(-1, 1, dim=1), hjdc.Uniform(0.3, 1, dim=1)
    return hjdc.ControlProblem(**parts, region=line, parameters={"mass": masses})


def unknown_mass():
    y, mass = drawn(solution := solved("unknown_mass", with_a_mass()), 1000).T
    print(error(solution.at(mass=mass).value(y[:, None]), mass * y**2 / 2, solution))


def sampled(h=0.2):
    y, mass = drawn(solution := solved("sampled", with_a_mass(sample_time=h)), 1000).T
    P, B = 0, h / mass
    for _ in range(500):  # the discrete Riccati equation, with a step's cost integrated exactly
        P = h + P - (h * B / 2 + P * B) ** 2 / (h + h * B**2 / 3 + P * B**2)
    print(error(solution.at(mass=mass).value(y[:, None]), P * y**2 / 2, solution))


def two_tanks():
    x = drawn(solution := solved("two_tanks"), 60)
    optimiser = models.Shooting(models.tanks(), 30, ([0, 0], [1, 1]), lambda y: y[0, :] - 1, 1e3)
    guesses = [np.full((30, 2), share) for share in (0.1, 0.5, 0.9)]
    least = np.array([min(optimiser([row] * 31, c)[0] for c in guesses) for row in x])
    print(f"No guess converged from {np.isinf(least).sum()} of {len(x)} starts.")
    x, least = x[np.isfinite(least)], least[np.isfinite(least)]
    members = solution.at(r=x[:, 2])
    print(error(members.value(x[:, :2], 30), least, solution))
    print(f"The law costs {members.rollout(x[:, :2]).cost.mean() / least.mean() - 1:.2%} more.")
    print("optimize gives", solution.at(r=[0.6, 0.4]).optimize([[0.2, 0.2], [0.8, 0.3]]).cost)


def quadrotor():
    problem = hjdc.ControlProblem(
        states="px pz angle vx vz spin",
        controls="left right",
        dynamics="[vx, vz, spin, -push*sin(angle), push*cos(angle) - 9.81, 10*(right - left)]",
        cost="2*(px**2 + pz**2) + angle**2 + 0.2*(vx**2 + vz**2) + 0.05*spin**2"
        " + 0.1*sum((c - 4.905*mass)**2)",
        limits=(0, 8),
        constraint="(px + 1.2)**2 + pz**2 >= 0.4**2",
        horizon=math.inf,
        region=hjdc.Uniform([-2.5, -1, -0.4, -1, -1, -1], [0.5, 1, 0.4, 1, 1, 1]),
        parameters={"mass": hjdc.Uniform(0.8, 1.2, dim=1), "push": "(left + right)/mass"},
    )
    x = drawn(solution := solved("quadrotor", problem), 300)
    x = np.vstack([x, [-0.7239, 0.2558, 0.3767, -0.452, -0.7071, 0.1797, 1]])
    step = models.held(models.quadrotor, 7, 2, 0.02, 1)

    def law(y):
        return solution.at(mass=y[:, 6]).control(y[:, :6].clip(-1e6, 1e6))

    states, _, cost = models.closed_loop(step, law, x, 250)
    depth = np.array([models.in_the_disc(path.T).max() for path in states])
    print(f"{(np.abs(states[:, -1, :6]).max(1) < 0.05).sum()} of {len(x)} settle within 5 s.")
    optimiser = models.Shooting(step, 125, ([0, 0], [8, 8]), models.in_the_disc, 1e3 * 0.02)
    is_inside = models.in_the_disc(x.T) > 0
    for name, rows in ("graze the disc", ~is_inside & (depth > 1.6e-3)), ("start in it", is_inside):
        soft = [optimiser([y] * 126, np.full((125, 2), 4.9 * y[6])) for y in x[rows]]
        ratios = cost[rows] / [own[0] for own in soft]
        deeper = depth[rows] - [models.in_the_disc(own[1].T).max() for own in soft]
        print(
            f"{rows.sum()} {name}. They cost {np.median(ratios):.2f} times the optimum with a soft "
            f"constraint, and at worst {ratios.max():.2f}. "
            f"They break it by up to {deeper.max():.3f} more."
        )


def car():
    problem = hjdc.ReachProblem(
        states="px py yaw v steer",
        f="[v*cos(yaw), v*sin(yaw), v*tan(steer)/2.7, 0, 0]",
        B=np.eye(5)[:, 3:],
        limits=([-4, -0.8], [2, 0.8]),
        D=[0, 1, 0, 0, 0],
        disturbance=(-0.1, 0.1),
        target="min(norm([px, py + 1]) - 2, 3.5 - abs(py), 5*(0.55 - abs(steer)))",
        horizon=2.5,
        region=hjdc.Uniform([-20, -3.8, -0.9, 0, -0.55], [6, 3.8, 0.9, 10, 0.55]),
    )
    solution, generator = solved("car", problem), np.random.default_rng(0)
    lanes, speeds = generator.uniform(-3, 3, 100), generator.uniform(5, 9, 100)
    x, least = np.column_stack([0 * lanes - 19, lanes, 0 * lanes, speeds, 0 * lanes]), np.inf
    for _ in range(600):  # each driver keeps its speed, and steers straight
        px, py, yaw, v, steer = x.T
        c = solution.filter(x, np.column_stack([2 * (speeds - v), -4 * yaw - 3 * steer]), 0.0)
        rates = np.column_stack([v * np.cos(yaw), v * np.sin(yaw), v * np.tan(steer) / 2.7, c])
        x = x + 0.01 * rates * (px < 5.5)[:, None]
        least = np.minimum(least, np.minimum(np.hypot(px, py + 1) - 2, 3.5 - np.abs(py)))
    is_clear = np.minimum(np.abs(lanes + 1) - 2, 3.5 - np.abs(lanes)) > 0.2
    certificate, level = solution.info["certificate"], solution.info["filter_level"]
    print(f"{certificate['volume'] / certificate['whole']:.0%} of the safe set is certified.")
    print(f"At the level {level:.2f}, {(least < 0).sum()} of 100 cars crash.")
    print(f"Of {is_clear.sum()} whose own path is clear, {(x[is_clear, 0] > 3).sum()} get past.")


CASES = {case.__name__: case for case in (arm, unknown_mass, sampled, two_tanks, quadrotor, car)}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"## {name}", flush=True)
        CASES[name]()
