"""Progress in a pipe and on a terminal, under a clock that the test sets."""

import re
import sys
from types import SimpleNamespace

import pytest

import etmpc
from etmpc.launch.progress import Progress


@pytest.fixture
def work(monkeypatch, capsys):
    """Does 1,000 ticks in the given time, and returns what was written."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("etmpc.launch.progress.time", clock)

    def take(seconds, shown=True):
        with Progress(1000, "tick", shown=shown) as progress:
            for done in range(1, 1001):
                clock.now = seconds * done / 1000
                progress(done)
        return capsys.readouterr().err

    return take


@pytest.mark.parametrize(
    ("seconds", "ticks"), [(5, []), (25, [400, 800]), (86_400, list(range(100, 1001, 100)))], ids=str
)
def test_a_pipe_gets_a_few_whole_lines(work, seconds, ticks):
    assert [line.split(" of 1,000")[0] for line in work(seconds).splitlines()] == [
        f"Finished tick {tick:,}" for tick in ticks
    ]


def test_a_line_has_the_time_left(work):
    assert work(25) == "Finished tick 400 of 1,000; about 15 s left.\nFinished tick 800 of 1,000; about 5 s left.\n"


def test_a_verification_counts_through_its_search_for_the_worst_disturbance(monkeypatch, capsys):
    monkeypatch.setattr("etmpc.launch.progress._SECONDS_BETWEEN_LINES", 0)
    found = etmpc.verify("cart", {"run.duration": 2}, runs=10, jobs=1, progress=True).summary
    lines = capsys.readouterr().err.splitlines()
    assert re.fullmatch(r"Finished run 1 of 10; about \d+ s left\.", next(line for line in lines if "Finished" in line))
    searching = [line for line in lines if f"of {found['worst']['tried']} (searching for the worst" in line]
    assert len(searching) >= 5
    assert searching[0].endswith(" s left.")


def test_a_terminal_gets_the_bar(work, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    written = work(5)
    assert written.startswith("\r")
    assert "/1000" in written
    assert "\n" not in written


def test_nothing_is_written_unless_it_is_asked_for(work):
    assert work(86_400, shown=False) == ""
