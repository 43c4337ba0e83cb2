import csv
import errno
import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from conftest import PROBLEM_FILE, TINY

import hjdc
from hjdc.base.files import write_atomically
from hjdc.report.figures import FIGURES

MINE = ["example=./mine.yaml", *TINY]


def metrics(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_text())


def table(path):
    return list(csv.DictReader(io.StringIO(Path(path).read_text())))


@pytest.mark.slow
def test_a_run_folder_is_whole_and_can_be_moved_and_queried(cli):
    Path("mine.yaml").write_text(PROBLEM_FILE + "description: <script>alert(1)</script>\n")
    code, output = cli(*MINE, "N=2e2", "T=1/2", "figures.show=[loss,errors,error_map]")
    (folder,) = Path("outputs").glob("*/*")
    assert code == 0 and "the gradient error is" in output and str(folder) in output
    shutil.move(folder, "run")
    Path("mine.yaml").unlink()
    names = {"config.yaml", "errors.csv", "loss.csv", "nodes.csv", "report.html", "hjdc.log"}
    assert names < {path.name for path in Path("run").iterdir()}
    result, config = metrics(), yaml.safe_load(Path("run/config.yaml").read_text())
    assert (result["status"], result["caustic_time"], result["unchecked"]) == ("ok", None, 0)
    (warning,) = result["warnings"]  # sixty steps are too few
    assert "too little training" in warning and result["verdict"] in output
    assert hjdc.load("run").info["gradient_error"] == result["gradient_error"]
    assert set(result["seconds"]) == {"data", "train", "evaluate", "total"}
    assert (config["N"], config["integrator"]["kind"]) == (200, "verlet")
    assert all(float(row["t"]) % 0.125 > 1e-4 for row in table("run/errors.csv"))
    page = Path("run/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and page.count("data:image/png") == 3

    # The reported error is the one that shooting finds, on other points.
    solution, rng = hjdc.load("run"), np.random.default_rng(0)
    x, t = rng.normal(size=(300, 2)), rng.uniform(0, 0.5, 300)
    np.savetxt("points.csv", np.column_stack([t, x]), header="t x0 x1")
    assert cli("query", "run", "points.csv", "--refine", "-o", "out.csv")[0] == 0
    out = np.genfromtxt("out.csv", delimiter=",", names=True)
    truth = np.column_stack([out["du_dx0"], out["du_dx1"]])
    error = (
        np.linalg.norm(solution.gradient(x, t) - truth, axis=1).mean()
        / np.linalg.norm(truth, axis=1).mean()
    )
    assert out["converged"].all() and 0.5 < result["gradient_error"] / error < 2
    gaps = np.linalg.norm(solution.gradient(x, t) - truth, axis=1)
    assert np.median(abs(out["gradient_error"] / gaps - 1)) < 0.05
    np.save("far.npy", [[0.0, 0.0], [40.0, 0.0]])
    code, output = cli("query", "run", "far.npy", "--time", "1/4", "--no-errors")
    assert [line[-1] for line in output.splitlines()[1:3]] == ["0", "1"]
    assert cli("query", "run", "far.npy", "--time", "9")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train.iteration=3", "train.iterations"),
        ("width=3", "network.width"),
        ("network.activation=tahn", "Did you mean 'tanh'"),
        ("integrator=rk5", "Did you mean 'rk4'"),
        ("example=harmonic3d", "Did you mean"),
        ("example=./missing.yaml", "missing.yaml"),
        ("N=0", "N: needs"),
        ("N=2.5", "N: needs"),
        ("N=true", "N: needs"),
        ("T=nan", "T: needs"),
        ("T=-1", "T: must"),
        ("N=${nothing}", "N: "),
        ("train.lr=inf", "train.lr: "),
        ("M=3 partition.windows=4", "partition.windows: "),
        ("device=cuda:99", "device: "),
        ("N=1e12", "memory"),
        ("network.width=1e7", "memory"),
        ("rho0.std=-1", "rho0.std: "),
        ("rho0.mean=[1,2,3]", "rho0.mean: "),
        ("figures.show=[los]", "Did you mean 'loss'"),
        ("hamiltonian=nonseparable integrator=verlet", "Use integrator=gauss4"),
        ("region=uniform recipe=paper", "recipe=paper"),
    ],
)
def test_bad_input_is_refused_in_a_few_words_before_any_work(cli, arguments, message):
    code, output = cli("example=./mine.yaml", *arguments.split(), "hydra.run.dir=run")
    assert code == 2 and message in output and len(output) < 300
    assert not Path("run").exists()


def test_a_folder_is_never_shared(cli):
    assert cli(*MINE, "hydra.run.dir=run")[0] == 0
    before = metrics()
    code, output = cli(*MINE, "seed=1", "hydra.run.dir=run")
    assert code == 2 and "already holds a run" in output and metrics() == before


def test_a_run_that_diverges_is_failed(cli):
    assert cli(*MINE, "train.lr=1e30", "hydra.run.dir=run")[0] == 1
    assert metrics()["status"] == "failed" and "not finite" in metrics()["reason"]


@pytest.mark.slow
def test_past_a_caustic_there_is_a_mean_error_but_no_gradient_error(cli):
    figures = "figures.show=[field,mismatch,bound,energy,phase]"
    code, output = cli("example=caustic2d", "dim=1", *TINY, "M=12", figures, "hydra.run.dir=run")
    assert code == 0 and "not the viscosity solution" in output
    assert 0.985 < metrics()["scored_times"][1] < 1 and metrics()["mismatch_past_caustic"] > 0.1
    assert metrics()["unchecked"] < 0.01 < metrics()["mean_error"]
    assert all(
        (row["gradient_error"] == "") == (float(row["t"]) > 1) for row in table("run/errors.csv")
    )
    assert len(list(Path("run/figures").iterdir())) == 5
    assert "gradient error (fast)" not in cli("table", ".")[1]  # dim=1 is not the paper's problem


@pytest.mark.slow
def test_a_coarse_integrator_is_named_as_the_limit(cli):
    figures = ["figures.show=[heat_maps,surface,orbits]", "figures.times=[0.1]"]
    code, output = cli(
        "example=harmonic2d", *TINY, "M=16", "integrator=euler", *figures, "hydra.run.dir=run"
    )
    assert code == 0 and "not the fit, limits the accuracy" in output
    assert metrics()["energy_drift"] > 0.1 and len(list(Path("run/figures").iterdir())) == 3
    assert "gradient error (fast)" in cli("table", ".")[1]


@pytest.mark.slow
def test_a_control_problem_file_with_samples(cli):
    np.savetxt("starts.csv", np.random.default_rng(0).normal(size=(400, 2)), delimiter=";")
    Path("mine.yaml").write_text(
        "dim: 2\nhorizon: 0.5\nterminal_cost: x@x\nrho0: starts.csv\n"
        "control: {f: '[x[1], -sin(x[0])]', B: [0, 1], q: x@x, R: 1}\n"
    )
    assert cli(*MINE, "figures.show=[closed_loop,cost]", "hydra.run.dir=run")[0] == 0
    Path("starts.csv").unlink()
    assert abs(metrics()["closed_loop_excess"]) < 1e-2
    assert all("too little training" in warning for warning in metrics()["warnings"])
    assert hjdc.load("run").problem.rho0.points.shape == (400, 2)


@pytest.mark.slow
def test_a_viscosity_run_is_scored_at_all_times(cli):
    figures = ["figures.show=[diagonal,fronts,mismatch]", "figures.times=[2]"]
    assert cli("example=cosines", *TINY, *figures, "hydra.run.dir=run")[0] == 0
    assert metrics()["scored_times"][1] == 2 and metrics()["scored_against"] == "shooting from g"
    assert sorted(path.stem for path in Path("run/figures").iterdir()) == ["diagonal", "fronts"]


@pytest.mark.slow
def test_a_run_that_needs_no_training_draws_no_loss(cli):
    assert cli("example=harmonic2d", "T=0.5", "figures.show=[loss]", "hydra.run.dir=run")[0] == 0
    assert "data:image" not in Path("run/report.html").read_text() and not metrics()["warnings"]


@pytest.mark.slow
def test_a_broken_figure_costs_only_itself(cli, monkeypatch):
    monkeypatch.setitem(FIGURES, "loss", lambda data: 1 / 0)
    code, output = cli(*MINE, "figures.show=[loss]", "hydra.run.dir=run")
    assert code == 0 and "'loss' could not be made" in output
    assert hjdc.load("run").dim == 2


@pytest.mark.slow
def test_a_full_disk_does_not_cost_the_solution(cli, monkeypatch, tmp_path):
    save = hjdc.Solution.save

    def save_unless_full(solution, folder):
        if Path(folder).name == "run":
            raise OSError(errno.ENOSPC, "No space left on device")
        save(solution, folder)

    with monkeypatch.context() as patch:
        patch.setattr(hjdc.Solution, "save", save_unless_full)
        patch.setattr("tempfile.tempdir", str(tmp_path))
        code, output = cli(*MINE, "hydra.run.dir=run")
    assert code == 1 and "No space left" in output
    rescued = hjdc.load(output.split("safe in ")[1].strip().rstrip("."))
    assert cli("resume", "run")[0] == 0 and metrics()["seconds"]["train"] == 0
    assert hjdc.load("run").value([1, 1], 0.3) == rescued.value([1, 1], 0.3)


@pytest.mark.slow
def test_a_density_that_names_its_kind_replaces_the_examples(cli):
    code, output = cli(
        "example=./mine.yaml", "rho0={kind:uniform,low:-2,high:3}", *TINY, "hydra.run.dir=run"
    )
    assert code == 0, output
    assert hjdc.load("run").problem.rho0.high.tolist() == [3, 3]


def test_an_output_that_is_a_link_or_a_pipe_stays_one(tmp_path):
    (link := tmp_path / "link").symlink_to(real := tmp_path / "real")
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically({link: "a", pipe: "b"})
    assert link.is_symlink() and real.read_text() == "a"
    assert pipe.is_fifo() and os.read(reader, 9) == b"b"
    os.close(reader)


def test_a_table_is_written_with_every_digit_and_with_what_json_lacks():
    from hjdc.cli.query import _as_csv

    table = np.array([[1, -0.0, 0.1, 1e22], [np.nan, np.inf, -np.inf, 10.0], [1 / 3, 5e-324, 2, 0]])
    text = _as_csv(table).decode()
    assert text.splitlines()[1] == "nan,inf,-inf,10" and text.endswith(",2,0\n")
    np.testing.assert_array_equal(np.loadtxt(text.splitlines(), delimiter=","), table)
