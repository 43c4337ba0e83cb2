"""The slopes that a sweep reports."""

import pytest

from hjdc.report.trends import trends


def test_trends_give_the_slope_of_the_median_over_seeds():
    rows = [
        {"status": "ok", "N": n, "M": m, "seed": s, "error": m * s / n**0.5}
        for n in (16, 4, 64)
        for m in (1, 2)
        for s in (1, 2, 9)
    ]
    lines = trends([*rows, {"status": "failed", "N": 0, "M": 1}], "N", ["N", "M", "seed"], "error")
    assert [(line.label, line.values) for line in lines] == [
        (f"M={m}", [4, 16, 64]) for m in (1, 2)
    ]
    assert lines[0].slope == pytest.approx(-0.5)
    assert lines[0].quartiles[:, 0].tolist() == [0.75, 1, 2.75]
