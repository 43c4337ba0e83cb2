"""The progress bar, in a terminal, a notebook and a pipe."""

import io
import itertools
import logging
import re
import time

import pytest
from conftest import chain

import hjdc
from hjdc.base import progress
from hjdc.fitting import Monitor


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """Sends the progress to a new stream, a hundred times as often as usual."""
    monkeypatch.setattr(progress, "_BEAT", 0.005)
    monkeypatch.setattr(progress, "_SHORTEST_GAP", 0.04)

    def to(kind):
        monkeypatch.setattr("sys.stderr", stream := kind())
        return stream

    return to


def wait_for(stream, words, times=1):
    for _ in range(6000):
        if stream.getvalue().count(words) >= times:
            return
        time.sleep(0.01)
    pytest.fail(f"'{words}' was not shown {times} times.")


@pytest.mark.parametrize("kind", [Terminal, Notebook, io.StringIO])
def test_a_stage_that_never_counts_still_shows_life(kind, shown):
    stream = shown(kind)
    with progress.showing(), progress.stage("outer"), progress.stage("inner"):
        wait_for(stream, "inner, ", times=3)
    assert ("\n" in stream.getvalue()) == (kind is io.StringIO)
    assert ("%|" in stream.getvalue()) == (kind is not io.StringIO)


def test_a_solve_shows_its_stage_its_error_and_the_time_left(shown, monkeypatch):
    stream, stepped = shown(io.StringIO), Monitor.stepped

    def slow(monitor, *arguments):
        wait_for(stream, "training the network, error")
        stepped(monitor, *arguments)

    monkeypatch.setattr(Monitor, "stepped", slow)
    hjdc.solve(chain(), N=64, train={"iterations": 2, "effort": 0.01})
    line = r"\d+% training the network, error \d\.\de-\d+, \d+ s so far, \d+ s left\n"
    assert re.search(line, stream.getvalue())


def test_a_log_message_takes_the_place_of_the_bar(shown):
    stream, log = shown(Terminal), logging.getLogger("hjdc")
    log.addHandler(handler := logging.StreamHandler(stream))
    with progress.showing(), progress.stage("working"):
        wait_for(stream, "working")
        log.warning("note")
    log.removeHandler(handler)
    assert re.search(r"\r +\rnote\n", stream.getvalue()) and not handler.filters


def test_the_time_left_moves_from_the_forecast_to_the_measured_pace():
    work = progress.Work(steps=100, seconds=10, afterwards=5, started=0)
    assert work.seconds_left(0) == pytest.approx(15)
    work.done = 90  # at one step in a second, which is ten times slower than forecast
    assert work.seconds_left(90) == pytest.approx(15, abs=1)
    work.done = 100
    assert [work.seconds_left(now) for now in (100, 102)] == [5, 3]
    assert work.seconds_left(200) > 0


def test_the_bar_keeps_moving_forwards_when_work_is_added():
    display, shares = progress._Display(), [0]
    for left in [*range(99, 49, -1), *range(500, -1, -1)]:
        display.advance(1, left)
        shares.append(display.share)
    assert shares[50] == pytest.approx(0.5) and shares[-1] == pytest.approx(1)
    assert all(before < after for before, after in itertools.pairwise(shares))
