"""The law of the example `arm` beside an MPC by IPOPT, and beside do-mpc's approximate MPC.

Both look 25 steps ahead. do-mpc learns from closed loops of its own MPC.
All run for 3 s from the same starts, on the plant of deploy_models.py.
"""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path

import casadi
import deploy
import deploy_models as models
import do_mpc
import numpy as np

STEP = models.held(models.arm, 7, 2, 0.02, 1)
STARTS, STEPS, AHEAD = 12, 150, 25
LOOPS, LOOP_STEPS, EPOCHS = 200, 20, 500


def timed(law, seconds):
    def each(x):
        controls = []
        for i, row in enumerate(x):
            started = time.perf_counter()
            controls.append(law(i, row))
            seconds.append(time.perf_counter() - started)
        return np.array(controls)

    return each


def ipopt():
    optimiser, plans = models.Shooting(STEP, AHEAD, deploy.ARM_LIMITS), {}

    def law(i, x):
        states, controls = plans.get(i, ([x] * (AHEAD + 1), np.zeros((AHEAD, 2))))
        plans[i] = optimiser([x, *states[2:], states[-1]], [*controls[1:], controls[-1]])[1:]
        return plans[i][1][0]

    return law


def approximate(region, folder):
    model = do_mpc.model.Model("discrete")
    x, c = model.set_variable("_x", "x", (7, 1)), model.set_variable("_u", "c", (2, 1))
    model.set_rhs("x", STEP(x, c)[0])
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = AHEAD, 0.02
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=casadi.DM(0), lterm=STEP(model.x["x"], model.u["c"])[1])
    for side, sign, end, limit in zip(
        ("lower", "upper"), (-1, 1), region, deploy.ARM_LIMITS, strict=True
    ):
        mpc.bounds[side, "_x", "x"] = end + sign * np.array([1, 1, 12, 12, 0.01, 0.01, 0.01])
        mpc.bounds[side, "_u", "c"] = limit
    mpc.setup()
    sampler, network = do_mpc.approximateMPC.AMPCSampler(mpc), do_mpc.approximateMPC.ApproxMPC(mpc)
    trainer = do_mpc.approximateMPC.Trainer(network)
    vars(sampler.settings).update(
        n_samples=LOOPS,
        closed_loop_flag=True,
        trajectory_length=LOOP_STEPS,
        lbx=region[0][:, None],
        ubx=region[1][:, None],
    )
    vars(trainer.settings).update(
        n_epochs=EPOCHS, results_dir=folder, scheduler_flag=False, batch_size=256
    )
    for part in sampler, trainer:
        part.settings.dataset_name, part.settings.data_dir = "arm", folder
    for part in network, sampler, trainer:
        part.setup()
    sampler.default_sampling()
    trainer.default_training()
    return lambda _, row: network.make_step(row[:, None])[:, 0]


if __name__ == "__main__":
    solution = deploy.solved("arm")
    x, region = deploy.drawn(solution, STARTS), deploy.drawn(solution, 4000)
    seconds = json.loads(Path("outputs/deploy/arm/metrics.json").read_text())["seconds"]["total"]
    laws = {"hjdc, in C": (*deploy.compiled("arm", 4, 2), seconds)}
    with tempfile.TemporaryDirectory() as folder:
        ends = region.min(0), region.max(0)
        for name, build in {"IPOPT": ipopt, "do-mpc": lambda: approximate(ends, folder)}.items():
            started, calls = time.perf_counter(), []
            with contextlib.redirect_stdout(io.StringIO()):
                laws[name] = (timed(build(), calls), calls, time.perf_counter() - started)
    optimiser, least = models.Shooting(STEP, STEPS, deploy.ARM_LIMITS), None
    print("| law | mean excess | worst | beyond a limit | off the set point | a step | to build |")
    for name, (law, calls, building) in laws.items():
        states, controls, cost = models.closed_loop(STEP, law, x, STEPS)
        least = least or [optimiser(*guess)[0] for guess in zip(states, controls, strict=True)]
        excess, off = cost / least - 1, np.abs(states[:, -1, :2] - x[:, 4:6]).max()
        breach = max((np.abs(controls) - deploy.ARM_LIMITS[1]).max(), 0)
        print(
            f"| {name} | {excess.mean():.2%} | {excess.max():.2%} | {breach:.0e} | {off:.1e} "
            f"| {1e3 * np.median(calls):.3f} ms | {building:.0f} s |"
        )
