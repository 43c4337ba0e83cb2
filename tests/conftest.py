import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hjdc
from hjdc.checking import check
from hjdc.fitting import Monitor
from hjdc.solution.solve import checked, run
from hjdc.solving import Survey, settings_from_keywords

# The suite runs a worker on each core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# No test may depend on the speed of the machine.
check.LEAST_SECONDS = 600

TESTS = Path(__file__).parent
RELEASED = TESTS / "released"
PROBLEM_FILE = """\
dim: 2
T: 0.5
hamiltonian: 0.5*sum(p**2) + k*sum(1 - cos(x)) + 0.1*x[0]*x[1]
g: 0.25*sum(x**2)
rho0: {kind: gaussian, mean: 0, std: 1}
parameters: {k: 1}
"""
# Overrides for a run that only has to finish.
TINY = [
    "N=200",
    "M=4",
    "integrator.substeps=2",
    "train.iterations=60",
    "train.batch=32",
    "network.width=12",
    "network.depth=3",
    "evaluate.particles=32",
    "figures.show=[]",
]


def command(*arguments, cwd, **options):
    """hjdc in a process of its own."""
    line = [sys.executable, "-m", "hjdc", *map(str, arguments)]
    return subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=600, **options)


def relative(found, wanted):
    found, wanted = (torch.as_tensor(v).reshape(len(v), -1) for v in (found, wanted))
    return float((found - wanted).norm(dim=-1).mean() / wanted.norm(dim=-1).mean())


def solve_fully(problem, recipe="fast", monitor=None, **keywords):
    """The solution and its check."""
    settings = settings_from_keywords(recipe, keywords)
    attempt = run(checked(problem, settings), settings, monitor or Monitor())
    return attempt.solution, attempt.check


def surveyed(problem, **keywords):
    settings = settings_from_keywords("fast", keywords)
    return Survey(checked(problem, settings), settings)


def chain(dim=3, T=0.6, **where):
    H = "0.5*sum(p**2) + sum(1 - cos(x)) + 0.25*sum((x - roll(x, 1))**2)"
    return hjdc.Problem(H, "0.25*sum(x**2)", T=T, **(where or {"rho0": hjdc.Gaussian(dim=dim)}))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """hjdc in this process, in a folder with mine.yaml. Returns the exit code and all output."""
    from hjdc.cli.main import main

    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text(PROBLEM_FILE)

    def call(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def solved():
    """A small nonlinear problem, solved roughly on two windows."""
    return hjdc.solve(
        chain(),
        N=2048,
        M=12,
        dtype="float64",
        partition={"windows": 2},
        network={"width": 24, "depth": 4},
        train={"iterations": 900, "batch": 128},
    )


@pytest.fixture(autouse=True, scope="session")
def medians_of_real_axes():
    """Along an expanded axis, torch's median reads foreign memory. Results seldom show it."""

    def guarded(median):
        def call(tensor, *axis, **options):
            assert not axis or tensor.stride(axis[0]) or tensor.shape[axis[0]] < 2
            return median(tensor, *axis, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("median", "nanmedian"):
            patch.setattr(torch.Tensor, name, guarded(getattr(torch.Tensor, name)))
        yield
