"""The solve and its verdict are about the problem as it was typed."""

import math

import awkward
import numpy as np
import pytest
import torch
from conftest import TINY, chain, relative

import hjdc
from hjdc.analysis import prepare
from hjdc.checking.norms import rarely_exceeded
from hjdc.methods.march.method import March

ROUGH = {"train.effort": 0.1, "progress": False}


def on_a_line(**parts):
    parts = {"f": "[0]", "B": [1], "q": "x@x", "R": 1, "horizon": 1} | parts
    return hjdc.ControlProblem(**parts, region=hjdc.Uniform(-1, 1, dim=1))


def test_a_far_ridge_is_no_quadratic():
    assert prepare(on_a_line()).is_quadratic
    assert not prepare(on_a_line(q="x@x + exp(-1e6*(x[0] - 30)**2)")).is_quadratic


def test_only_paths_that_refute_something_teach_anything():
    problem = prepare(on_a_line(q="20*(abs(x[0] - 5) < 1)"))
    x = torch.linspace(0, 10, 200).double()[:, None]
    assert not problem.jumps and not problem.taught([0.3 * x, -x, x[:, 0] / 10])
    assert prepare(problem.original, "cpu", problem.taught([x, -x, x[:, 0] / 10])).jumps


@pytest.mark.slow
def test_a_toll_beyond_the_region_is_paid_also_after_loading(tmp_path, monkeypatch):
    """u(0) = 18.4165, by optimising the times of entry and exit."""
    monkeypatch.setattr("hjdc.checking.Scorer.fewer", lambda self, n: n // 8)
    toll = {"q": "20*(abs(x[0] - 5) < 1)", "terminal_cost": "10*(x[0] - 10)**2"}
    problem = on_a_line(**toll, horizon=5, discount=0.02)
    hjdc.solve(problem).save(tmp_path)
    solution = hjdc.load(tmp_path)
    assert solution.value([0], 5) == pytest.approx(18.4165, 2e-2)
    assert solution.rollout([0]).cost == pytest.approx(18.4165, 1e-2)
    refined = solution.refine([0], 5)
    assert refined.value == pytest.approx(18.4165, 4e-3) and not refined.converged
    assert solution.optimize([0]).cost == pytest.approx(18.4165, 1e-2)


@pytest.mark.slow
def test_another_method_takes_over_unless_the_sizes_are_set(monkeypatch):
    def fail(self):
        raise hjdc.SolveError("The march fails.")

    monkeypatch.setattr(March, "groups", fail)
    solution, x = hjdc.solve(on_a_line(), **ROUGH), np.linspace(-1, 1, 9)[:, None]
    assert solution.info["settings"]["method"] == "collocation"
    assert relative(solution.value(x, 1), math.tanh(2**0.5) / 2**0.5 * x[:, 0] ** 2) < 1e-2
    with pytest.raises(hjdc.SolveError, match="The march fails"):
        hjdc.solve(on_a_line(), N=256, **ROUGH)


@pytest.mark.parametrize("method", ["collocation", "policy_iteration", "march"])
def test_a_method_that_cannot_take_the_problem_is_refused(method):
    with pytest.raises(hjdc.InputError, match=r"^method: "):
        hjdc.solve(chain(), method=method)


def test_a_wild_fit_is_a_failure_and_is_not_kept(cli, tmp_path, monkeypatch):
    def fitted(self, x, t):
        value, gradient = self.field(x, x.new_tensor([t]))
        return value + 1e4, gradient

    monkeypatch.setattr("hjdc.checking.Scorer.fitted", fitted)
    code, text = cli("example=./mine.yaml", *TINY, "hydra.run.dir=run")
    assert code and "times the size of u" in text
    assert not list((tmp_path / "run").glob("solution.*"))


@pytest.mark.slow
def test_an_offset_adds_no_digits_and_the_worst_loop_is_told():
    plain, offset = (
        hjdc.solve(on_a_line(q="x[0]**4", terminal_cost=level), **ROUGH).info for level in (0, 1e3)
    )
    assert offset["value_error"] < 1e-2 * plain["value_error"]
    assert offset["variation_error"] > 1e3 * offset["value_error"]
    assert plain["gradient_error_p99"] > plain["gradient_error"]
    assert plain["worst_closed_loop_excess"] > plain["closed_loop_excess"]
    assert "the worst of 64 costs" in plain["verdict"]


def test_the_rare_error_is_a_weighted_quantile():
    gaps = np.r_[np.arange(1000.0), math.nan]
    assert rarely_exceeded(gaps, np.ones(1001)) == 989
    assert rarely_exceeded(gaps, 1.0 * (gaps < 100)) == 98


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3], ids=lambda seed: awkward.drawn(seed)[0])
def test_awkward_problems_are_right_and_honest_with_default_settings(seed):
    error, reported, _ = awkward.errors(*awkward.drawn(seed))
    assert error < 1e-2 and awkward.is_honest(error, reported)
