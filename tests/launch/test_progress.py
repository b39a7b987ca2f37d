"""Progress in a pipe and on a terminal, under a clock that the test sets."""

import sys
from types import SimpleNamespace

import pytest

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
    assert work(seconds) == "".join(f"Finished tick {tick:,} of 1,000.\n" for tick in ticks)


def test_a_terminal_gets_the_bar(work, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    written = work(5)
    assert written.startswith("\r")
    assert "/1000" in written
    assert "\n" not in written


def test_nothing_is_written_unless_it_is_asked_for(work):
    assert work(86_400, shown=False) == ""
