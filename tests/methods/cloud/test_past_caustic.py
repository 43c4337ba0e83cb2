"""The fit past a caustic and its check, against minimisers that share no code with them."""

import csv
import functools
import itertools
import json
import math
from pathlib import Path

import caustic_references as references
import numpy as np
import pytest
import torch
from caustics import mean_error
from conftest import TINY, solve_fully
from test_sheets import COSINE, FREE, RIDGE, box, rotation

import hjdc
from hjdc.checking import Scoring
from hjdc.methods.cloud import check as cloud_check
from hjdc.methods.cloud.sheets import check as sheets_check
from hjdc.methods.cloud.sheets import finder
from hjdc.ode import adaptive

pytestmark = pytest.mark.filterwarnings("ignore:invalid value")  # see `caustics.py`
BRIEF = {"train": {"effort": 0.06}, "progress": False}
ROUGH = {"train": {"effort": 0.01, "iterations": 50}, "progress": False}


def cosines(dim, std=1.2):
    """Each coordinate folds by itself, so the mean is a gradient."""
    line = references.Line(lambda y: -np.sin(y), (-9, 9))
    reference = references.Separable(
        [line] * dim, np.eye(dim), lambda *feet: np.exp(-sum(y**2 for y in feet) / (2 * std**2))
    )
    reference.minimiser = lambda x, t, cells: reference.mean(x, t)
    return hjdc.Problem(FREE, "sum(cos(x))", hjdc.Gaussian(0, std, dim), 2), reference


@pytest.fixture(scope="module")
def fold():
    return hjdc.solve(hjdc.Problem(FREE, "cos(x[0])", box(1), 3), **BRIEF)


@pytest.mark.slow
def test_the_mean_error_is_the_true_one_and_leaves_nothing_unchecked(fold):
    true, info = mean_error(fold, references.caustic2d(1), 8192), fold.info
    assert true < 4e-2 and 1 / 1.5 < info["mean_error"] / true < 1.5
    assert info["unchecked"] < 0.01 and info["mean_error_bound"] is None
    assert "Past the caustic" in info["verdict"] and "ψ is not u" in info["verdict"]
    assert info["scored_times"][1] < 1 and info["gradient_error"] < true / 3
    assert np.isinf(fold.error([2.0], [0.5, 1.5]).value).tolist() == [False, True]


def test_a_window_ends_at_the_caustic_and_not_at_a_node(fold):
    assert fold.caustic_time in [window.frame.end for window in fold._field.windows]


def test_there_is_no_mean_error_without_a_caustic(solved):
    assert solved.info["mean_error"] is None and "caustic" not in solved.info["verdict"]


@pytest.mark.slow
def test_the_papers_recipe_keeps_its_labels_and_is_checked_too():
    sizes = {"N": 200, "M": 8, "train.iterations": 20}
    solution, check = solve_fully(hjdc.Problem(FREE, "cos(x[0])", box(1), 3), "paper", **sizes)
    assert len(check.field.windows) == 1 and check.field.windows[0].stretch is None
    true = mean_error(solution, references.caustic2d(1), 4096)
    assert solution.info["mean_error"] == pytest.approx(true, rel=0.1)
    assert any("the mean error is" in warning for warning in solution.info["warnings"])


@pytest.mark.slow
def test_a_fold_in_rotated_coordinates_beside_a_quadratic_saves_and_loads(tmp_path):
    Q = rotation(5)
    g = "cos((Q@x)[0]) + sum(((Q@x)[1:] - 1)**2)/4"
    problem = hjdc.Problem(FREE, g, hjdc.Gaussian(0, 1.2, 5), 2, parameters={"Q": Q})
    # With less training the error varies threefold with the seed and the processor.
    hjdc.solve(problem, train={"effort": 0.12}, progress=False).save(tmp_path)
    solution, one = hjdc.load(tmp_path), cosines(1)[1]
    y = np.random.default_rng(0).normal(0, 1.2, (2000, 5))
    for t in (0.5, 1.7):
        z = np.c_[one.moved(y[:, :1], t), y[:, 1:] + t * (y[:, 1:] - 1) / 2]
        found = solution.gradient(z @ Q, t) @ Q.T
        assert found[:, 1:] == pytest.approx((y[:, 1:] - 1) / 2, abs=2e-4)
        assert np.nanmean(abs(found[:, :1] - one.mean(z[:, :1], t))) < (2e-3 if t < 1 else 3e-2)
        assert solution.extrapolates(z @ Q, t).mean() < 0.02
    value = np.cos(y[:, 0]) + np.sin(y[:, 0]) ** 2 / 4 + 1.25 * ((y[:, 1:] - 1) ** 2).sum(1) / 4
    z = np.c_[one.moved(y[:, :1], 0.5), y[:, 1:] + (y[:, 1:] - 1) / 4]
    assert abs(solution.value(z @ Q, 0.5) - value).mean() < 2e-3


@pytest.mark.slow
def test_another_coordinate_may_pass_through_a_focus():
    problem = hjdc.Problem("p@p/2 + 2*x[1]**2", "cos(x[0])", hjdc.Gaussian(dim=2), 2)
    solution = hjdc.solve(problem, **BRIEF)
    assert solution.caustic_time == pytest.approx(math.pi / 4, rel=1e-2)
    for t in (0.76, 0.81, 1.9):
        found = solution.gradient([0.5, math.cos(2 * t)], t)[1]
        assert found == pytest.approx(-2 * math.sin(2 * t), rel=5e-3)


@pytest.mark.slow
def test_a_tolerance_holds_past_the_caustic_too():
    problem = hjdc.Problem(FREE, "cos(x[0])", box(1), 3)
    sizes = {"N": 256, "M": 16, "train.iterations": 200, "network.width": 16, "progress": False}
    info = hjdc.solve(problem, tolerance=0.03, **sizes).info
    assert info["gradient_error"] < 0.03 < info["mean_error"]
    assert any("not reached. The mean error is" in warning for warning in info["warnings"])


@pytest.mark.slow
def test_samples_get_a_lower_bound_that_leaves_out_the_spread():
    samples = np.random.default_rng(0).uniform(-math.pi, math.pi, (40_000, 1))
    solution = hjdc.solve(hjdc.Problem(FREE, "cos(x[0])", samples, 3), **BRIEF)
    true, info = mean_error(solution, references.caustic2d(1), 8000), solution.info
    assert info["mean_error_bound"] == "lower" and "at least" in info["verdict"]
    assert true / 6 < info["mean_error"] < 1.2 * true and info["unchecked"] < 0.01


@pytest.mark.slow
def test_the_command_writes_the_mean_error_its_figures_and_the_density(cli):
    figures = ["figures.show=[errors,sheets,density]", "figures.times=[0.5,2]"]
    code, output = cli("example=caustic2d", *TINY, *figures, "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert code == 0 and "the mean error, from" in output and metrics["mean_error"] > 0
    assert len(list(Path("run/figures").iterdir())) == 3
    with Path("run/errors.csv").open() as file:
        assert all((r["mean_error"] == "") == (float(r["t"]) < 1) for r in csv.DictReader(file))
    Path("points.csv").write_text("0,0\n9,9\n")
    assert cli("query", "run", "points.csv", "-t", "0.5", "--density", "-o", "out.csv")[0] == 0
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert table.dtype.names[-1] == "density"
    assert table["density"] == pytest.approx([2 / (2 * math.pi**2), 0], rel=1e-4)


@pytest.mark.slow
def test_where_the_mean_is_no_gradient_the_fit_and_its_check_follow_the_minimiser():
    reference = references.caustic2d(2, 1 / 11)
    rho0 = hjdc.Step(-math.pi / 2**0.5, math.pi / 2**0.5, 1 / 11, 2)
    solution = hjdc.solve(hjdc.Problem(RIDGE, COSINE, rho0, 3), train={"effort": 0.1})
    true = mean_error(solution, reference, 8192, 384)
    assert true < 3e-2 and 1 / 1.5 < solution.info["mean_error"] / true < 1.5
    reference.minimiser = lambda x, t, cells: reference.mean(x, t)
    assert mean_error(solution, reference, 8192) > 2 * true


@pytest.mark.slow
def test_in_three_directions_newton_gives_the_labels_and_a_bound(caplog):
    caplog.set_level("INFO")
    problem, reference = cosines(3)
    solution = hjdc.solve(problem, train={"effort": 0.15}, progress=False)
    true = mean_error(solution, reference, 2048)
    own = hjdc.solve(problem, train={"effort": 0.15, "loss": "squares"}, progress=False)
    assert "by Newton's method" in caplog.text and true < mean_error(own, reference, 2048) / 2
    assert solution.info["mean_error_bound"] == "upper" and solution.info["unchecked"] < 0.02
    assert solution.info["mean_error"] == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("T", [1.0, 1.0001])
def test_a_caustic_at_the_very_end(T):
    solution = hjdc.solve(hjdc.Problem(FREE, "cos(x[0])", box(1), T), **ROUGH)
    assert solution.info["unchecked"] < 0.01 and np.isfinite(solution.gradient([0.3], T)).all()


def test_a_mesh_that_heavy_tails_make_coarse_is_not_used():
    rho0 = torch.distributions.Cauchy(0.0, 1.0)
    _, check = solve_fully(hjdc.Problem(FREE, "cos(x[0])", rho0, 2), train=ROUGH["train"])
    assert check.pilot.reduction is None and check.pilot.flow_map.k == 1


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("calls", [0, 2, 5])
@pytest.mark.slow
def test_a_check_that_runs_out_of_time_counts_the_rest_as_unchecked(monkeypatch, dim, calls):
    _, check = rough_cosines(dim)
    looks, score = itertools.count(), cloud_check.mean_scores

    def late(*arguments):
        for module in (adaptive, sheets_check, finder):
            monkeypatch.setattr(module, "is_overdue", lambda: next(looks) >= calls)
        return score(*arguments)

    monkeypatch.setattr(cloud_check, "mean_scores", late)
    metrics = check.run(Scoring(particles=32)).metrics
    assert metrics["unchecked"] > 0.1


@functools.cache
def rough_cosines(dim):
    return solve_fully(cosines(dim)[0], train=ROUGH["train"])


@pytest.mark.slow
def test_a_local_network_past_a_caustic_gets_a_lower_bound():
    problem, _ = cosines(40)
    solution = hjdc.solve(problem, train={"effort": 0.03}, progress=False)
    one, x = cosines(1)[1], problem.rho0.draw(100, 0).numpy().reshape(-1, 1)
    gaps, sizes = [], []
    for t in (1.125, 1.375, 1.625, 1.875):
        wanted = one.mean(z := one.moved(x, t), t).reshape(100, 40)
        gaps.append(np.linalg.norm(solution.gradient(z.reshape(100, 40), t) - wanted, axis=1))
        sizes.append(np.linalg.norm(wanted, axis=1))
    true = np.nanmean(gaps) / np.nanmean(sizes)
    assert solution.info["settings"]["network"]["local"] and solution.info["unchecked"] < 0.01
    assert solution.info["mean_error_bound"] == "lower" and 0 < solution.info["mean_error"] < true
