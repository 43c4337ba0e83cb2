"""The benchmark's scoring, peers and report. Nothing here is timed."""

import json

import benchmark
import pytest
from benchmark_report import speedups, summarize
from cases import case, score
from measurements import physics_informed


def test_the_score_is_the_mean_distance_over_the_mean_momentum():
    *_, times, states = case("chain2d")
    exact = dict(zip(times, states.p, strict=True))
    assert score("chain2d", lambda: lambda x, t: 1.25 * exact[t])["error"] == pytest.approx(0.25)


def test_the_physics_informed_peer_solves_the_equation():
    problem = case("chain2d").problem
    untrained = score("chain2d", lambda: lambda x, t: problem.initial(x)[1])["error"]

    assert physics_informed("chain2d", 0, effort=0.03)["error"] < 0.02 < 0.5 < untrained


def row(method, setting, seconds, error, seed=0):
    key = {"case": "chain10d", "method": method, "setting": setting, "seed": seed}
    return key | {"seconds": seconds, "error": error, "machine": "abacus"}


ROWS = [
    row("paper", "default", 600.0, 0.1),
    *(row("fast", "effort 0.01", 1.0, e, seed) for seed, e in enumerate((0.01, 0.02, 0.3))),
    *(row("fast", "effort 0.1", s, 0.01, seed) for seed, s in enumerate((5.0, 6.0, 70.0))),
]


def test_a_speedup_counts_only_a_setting_that_wins_on_every_seed():
    (found,) = speedups(summarize(ROWS))
    assert (found["fast at"], found["times sooner"]) == ("effort 0.1", 100)
    assert not list(speedups(summarize([row("paper", "default", 600.0, 1.07), *ROWS[1:]])))


def test_measurements_on_file_are_reported_and_not_repeated(tmp_path):
    text = "".join(json.dumps(row) + "\n" for row in ROWS)
    (tmp_path / "results.jsonl").write_text(text)
    benchmark.main(["curves", "--cases", "chain10d", "--out", str(tmp_path)])
    assert (tmp_path / "results.jsonl").read_text() == text
    assert "abacus" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("arguments", [["fsat"], ["fast", "--cases", "chain1d"]])
def test_an_unknown_part_or_case_is_named(arguments, capsys):
    with pytest.raises(SystemExit):
        benchmark.main(arguments)
    assert arguments[-1] in capsys.readouterr().err.splitlines()[-1]
