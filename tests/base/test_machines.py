"""GPUs, containers, clusters and terminals, as far as one machine can stand in for them."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
from conftest import TESTS, TINY, chain

import hjdc
from hjdc.base import devices, machine
from hjdc.cli import sweep
from hjdc.fitting import Monitor
from hjdc.methods import METHODS


@pytest.fixture
def gpus(monkeypatch):
    """Three GPUs, of which the first cannot be used. Gives those that were opened."""
    opened = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(
        devices, "_fault", lambda gpu: opened.append(gpu) or ("busy" if gpu == "cuda:0" else None)
    )
    return opened


def test_a_rank_opens_only_its_own_gpu(gpus):
    assert devices.chosen_device("auto", 5) == "cuda:2" and gpus == ["cuda:2"]


def test_a_gpu_that_cannot_be_used_is_passed_over_or_named(gpus, caplog):
    assert devices.chosen_device("auto") == "cuda:1" and "cuda:0 is passed over" in caplog.text
    with pytest.raises(hjdc.InputError, match=r"cuda:0 cannot be used \(busy\)"):
        devices.chosen_device("cuda:0")


def test_gpus_that_are_counted_without_a_driver_are_not_chosen(gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert devices.chosen_device("auto", 0) == "cpu" and not gpus


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A machine with 64 cores, and a function that puts this process into control groups."""
    for name in [*os.environ, "OMP_NUM_THREADS", "MKL_NUM_THREADS"]:
        if name.startswith("SLURM_") or name.endswith("_NUM_THREADS"):
            monkeypatch.setenv(name, "")  # so that it is put back
            monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 64)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def limit(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return limit


@pytest.mark.parametrize(
    ("files", "variables"),
    [
        ({"own": "0::/a/b\n", "a/b/memory.max": "max\n", "a/memory.max": f"{2**30}\n"}, {}),
        ({"own": "0::/elsewhere\n", "memory.max": f"{2**30}\n"}, {}),
        ({"own": "4:memory:/job\n", "memory/job/memory.limit_in_bytes": f"{2**30}\n"}, {}),
        ({}, {"SLURM_MEM_PER_NODE": "1024"}),
        ({}, {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_the_memory_guard_knows_the_limit_of_the_job(host, monkeypatch, files, variables):
    assert machine.memory() == psutil.virtual_memory().total
    host(files)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(hjdc.InputError, match=r"may use 1\.07 GB"):
        hjdc.solve(chain(), N=10**6, M=16, device="cpu")


def test_ranks_share_the_cores_unless_the_user_has_chosen(host, monkeypatch):
    host({"own": "0::/\n", "cpu.max": "1600000 100000\n"})
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as torchrun does
    monkeypatch.setattr(psutil.Process, "environ", lambda _: {})
    assert machine.automatic_threads() == 4
    monkeypatch.setattr(psutil.Process, "environ", lambda _: {"OMP_NUM_THREADS": "1"})
    assert machine.automatic_threads() is None


@pytest.mark.parametrize(("workers", "jobs", "threads"), [(-1, 4, 16), (8, 100, 8), (-1, 100, 1)])
def test_parallel_jobs_share_the_cores(host, workers, jobs, threads):
    sweep._share_cores(workers, jobs)
    assert os.environ["OMP_NUM_THREADS"] == str(threads)


@pytest.mark.slow
def test_a_job_at_its_time_limit_is_requeued_and_goes_on(cli, monkeypatch):
    from submitit.core.utils import UncompletedJobError

    output = cli("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")[1]
    assert "max_num_timeout: 20" in output
    for stop in (SystemExit(-1), UncompletedJobError()):  # with and without requeues left

        def stopped(*arguments, stop=stop):
            raise stop

        folder = type(stop).__name__
        with monkeypatch.context() as patch:
            patch.setattr(Monitor, "stepped", stopped)
            cli("-m", "example=./mine.yaml", *TINY, f"hydra.sweep.dir={folder}")
        assert json.loads(Path(folder, "0/metrics.json").read_text())["status"] == "interrupted"
        assert cli("resume", folder)[0] == 0


def test_ctrl_c_in_a_sweep_advises_resuming_the_sweep(cli, monkeypatch):
    def stopped(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "stepped", stopped)
    code, output = cli("-m", "example=./mine.yaml", *TINY, "seed=0,1", "hydra.sweep.dir=sweep")
    assert code == 130 and output.count("hjdc resume") == 1
    assert f"hjdc resume {Path('sweep').resolve()}\n" in output


def test_a_legacy_code_page_gets_the_letters_spelt_out(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli("example=./mine.yaml", *TINY, "hydra.run.dir=ψ")[0] == 0
    assert stream.buffer.getvalue().strip().endswith(b"psi")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "Cloud",
        *(f"NoisyPolicyIteration {how}" for how in ("with a law", "that stops")),
        *(method.__name__ for method in METHODS),
    ],
)
def test_every_method_runs_on_a_second_device(method):
    line = [sys.executable, str(TESTS / "second_device.py"), method]
    result = subprocess.run(line, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


def test_loading_chooses_a_device_or_names_the_absent_one():
    folder = TESTS / "released" / "v1-cloud"
    assert hjdc.load(folder, device="auto").dim == hjdc.load(folder, device=torch.device("cpu")).dim
    with pytest.raises(hjdc.InputError, match="device: 'cuda:99'"):
        hjdc.load(folder, device="cuda:99")


@pytest.mark.slow
def test_the_callers_default_device_is_not_used():
    torch.set_default_device("meta")
    try:
        region = hjdc.Mixture([hjdc.Uniform(dim=2), hjdc.Gaussian(cov=[[1, 0], [0, 1]])])
        parts = {"f": "-x", "B": [0, 1], "q": lambda x: (x * x).sum(-1), "R": 1, "terminal_cost": 0}
        solution = hjdc.solve(hjdc.ControlProblem(**parts, horizon=1, region=region), M=2)
        found = [solution.control([1, 1], 0), solution.gradient([[1, 1], [0, 1]], 1)[0, 1]]
        assert torch.get_default_device().type == "meta"
    finally:
        torch.set_default_device(None)
    assert found[0] == pytest.approx(-found[1]) and found[1] > 0
