"""Sweeps, launchers, ranks, and runs that are cut short."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import TESTS, TINY, command

import hjdc
from hjdc.cli.folder import read_metrics
from hjdc.fitting import Monitor

MINE = ["example=./mine.yaml", *TINY]
X, TIMES = np.random.default_rng(0).normal(size=(20, 2)), np.linspace(0, 0.5, 20)


def summary():
    with Path("sweep/summary.csv").open() as file:
        return list(csv.DictReader(file))


def answers(folder):
    solution = hjdc.load(folder)
    return solution.gradient(X[:, np.arange(solution.dim) % 2], TIMES)


@pytest.mark.slow
def test_bad_jobs_are_rows_and_the_others_finish(cli):
    swept = ["N=0,64,128", "integrator=rk4,rk5"]
    code, output = cli("-m", *(a for a in MINE if a[:2] != "N="), *swept, "hydra.sweep.dir=sweep")
    rows = summary()
    assert code == 1 and [row["status"] for row in rows] == [
        "failed",
        "failed",
        "ok",
        "failed",
        "ok",
        "failed",
    ]
    assert "N: needs" in rows[0]["reason"] and "Did you mean 'rk4'" in rows[3]["reason"]
    assert (rows[3]["N"], rows[3]["integrator"]) == ("64", "rk5") and "gradient_error" in output
    assert sorted(p.name for p in Path("sweep/figures").iterdir()) == [
        "error_vs_N.png",
        "error_vs_integrator.png",
    ]
    Path("sweep/summary.csv").unlink()
    assert cli("summarize", "sweep")[0] == 0 and summary() == rows
    assert cli("-m", *MINE, "seed=0,1", "hydra.sweep.dir=sweep")[0] == 2 and summary() == rows


def interrupt_at(monkeypatch, count):
    """Checkpoint every few steps, and stop as Ctrl-C does after `count` steps."""
    steps, stepped = iter(range(count)), Monitor.stepped

    def counted(monitor, *arguments):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        stepped(monitor, *arguments)

    monkeypatch.setattr(Monitor, "stepped", counted)
    monkeypatch.setattr(Monitor, "is_due", lambda monitor: monitor.work.done % 7 == 0)


@pytest.mark.slow
def test_resuming_a_sweep_runs_only_what_is_unfinished(cli, monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_at(patch, 85)
        assert cli("-m", *MINE, "parameters.k=0.5,1,2", "hydra.sweep.dir=sweep")[0] == 130
    assert [row["status"] for row in summary()] == ["ok", "interrupted", "pending"]
    first = Path("sweep/0/metrics.json").read_text()
    Path("mine.yaml").rename("moved.yaml")
    assert cli("resume", "sweep")[0] == 0 and Path("sweep/0/metrics.json").read_text() == first
    assert cli("example=./moved.yaml", *TINY, "hydra.run.dir=whole")[0] == 0
    assert np.array_equal(answers("sweep/1"), answers("whole"))
    assert not np.allclose(answers("sweep/1"), answers("sweep/2"), atol=0.01)


@pytest.mark.parametrize(
    "options", [["train.resample=20"], ["region=uniform", "partition.windows=2"]], ids=str
)
@pytest.mark.slow
def test_resuming_with_fresh_particles_or_in_mid_march(cli, monkeypatch, options):
    with monkeypatch.context() as patch:
        interrupt_at(patch, 45)
        assert cli(*MINE, *options, "hydra.run.dir=cut")[0] == 130
    assert cli("resume", "cut")[0] == cli(*MINE, *options, "hydra.run.dir=whole")[0] == 0
    assert np.array_equal(answers("cut"), answers("whole"))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_killed_run_resumes_to_the_same_solution(cli, stop):
    arguments = [*MINE, "train.iterations=900", "train.tolerance=0"]
    script = (
        "import sys, hjdc.fitting.monitor as m;"
        "m._CHECKPOINT_SECONDS = 0; m._CHECKPOINT_SHARE = 0.1;"
        "from hjdc.cli.main import main; sys.exit(main(sys.argv[1:]))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments, "hydra.run.dir=cut"]
    ) as process:
        while not list(Path().glob("cut/checkpoints/*.safetensors")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        refusal = cli("resume", "cut")[1]
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
    assert "still running" in refusal
    assert (
        process.returncode
        and json.loads(Path("cut/metrics.json").read_text())["status"] == "interrupted"
    )
    assert cli("resume", "cut")[0] == cli(*arguments, "hydra.run.dir=whole")[0] == 0
    assert np.array_equal(answers("cut"), answers("whole"))


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["parallel", "submitit_local"])
def test_launchers(cli, launcher, monkeypatch):
    if launcher == "parallel":
        monkeypatch.delenv("OMP_NUM_THREADS")
    result = command(
        "-m", *MINE, "seed=0,-1", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep", cwd="."
    )
    assert [(row["status"], row["threads"]) for row in summary()] == [
        ("ok", "1"),
        ("failed", ""),
    ], result.stderr
    assert result.returncode == 1


@pytest.mark.parametrize(
    "folder",
    [
        pytest.param(folder, id=folder.name, marks=[pytest.mark.slow] * ("v1" not in folder.name))
        for folder in sorted(TESTS.glob("unfinished/*/"))
    ],
)
def test_a_run_that_an_earlier_release_left_unfinished_resumes_from_its_config(cli, folder):
    shutil.copytree(folder, "cut")
    code, output = cli("resume", "cut")
    assert code == 0 and "starts anew" in output
    metrics = read_metrics(Path("cut"))
    assert metrics["status"] == "ok" and metrics["seconds"]["train"] > 0


def test_the_slurm_config_composes(cli):
    code, output = cli("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert code == 0 and "SlurmLauncher" in output and "cpus_per_task: 4" in output


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        [*MINE, "rho0=gaussian", "partition.windows=3"],
        [*MINE, "region=uniform", "partition.windows=3"],
        ["example=air3d", *TINY, "T=0.5", "evaluate.risk=0.1"],
        ["example=van_der_pol", *TINY, "T=1", "discount=1", "N=2200"],
    ],
    ids=["cloud", "march", "value iteration", "policy iteration"],
)
def test_two_ranks_give_the_result_of_one_process(cli, problem):
    arguments = [*problem, "dtype=float64", "train.optimizer=adam"]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    result = subprocess.run(
        [*torchrun, "-m", "hjdc", *arguments], capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    (folder,) = Path("outputs").glob("*/*")
    assert cli(*arguments, "hydra.run.dir=alone")[0] == 0
    np.testing.assert_allclose(answers(folder), answers("alone"), atol=1e-8)
