"""Time in which the processes stood still is nobody's fault."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support import ETMPC, LONG, gone, sets, summary_of, wait_for, wait_for_time

SHORT_WAITS = ("nodes.timeout=0.7", "nodes.solve_timeout=0.7")


@pytest.fixture
def job():
    """Starts a command as a shell does: in a process group of its own, within this session."""
    started = []

    def start(*words):
        started.append(psutil.Popen([*ETMPC, *words], process_group=0, stdout=subprocess.DEVNULL))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for member in [*process.children(), process]:
                member.kill()


def pause(launcher, others):
    os.killpg(launcher.pid, signal.SIGTSTP)
    wait_for(lambda: all(process.status() == psutil.STATUS_STOPPED for process in [launcher, *others]), 5)


def test_the_clock_leaves_out_a_standstill_but_not_work(monkeypatch):
    from etmpc.core import clock

    wall, busy = iter([0, 0, 0.25, 70.25, 73.25]), iter([0, 0, 0, 0, 3])
    with monkeypatch.context() as patch:
        patch.setattr(clock.time, "perf_counter", wall.__next__)
        patch.setattr(clock.time, "process_time", busy.__next__)
        own = clock.Clock()
        readings = [own.now() for _ in range(4)]
    assert readings == [0, 0.25, 0.25, 3.25]


@pytest.mark.slow
def test_a_real_time_run_goes_on_after_all_stood_still(processes):
    launcher = processes.etmpc("run", "--speed", 8, *sets(*SHORT_WAITS), "--out", "out", "--no-report")
    wait_for_time("out", 0.1)
    everyone = [launcher, *launcher.children()]
    for process in everyone:
        process.suspend()
    time.sleep(2.5)
    for process in everyone:
        process.resume()
    launcher.ends()
    assert summary_of("out")["realtime"]["max_lateness"] < 2.5  # it did not take the pause for a backlog


def test_ctrl_z_pauses_the_nodes_and_fg_resumes_them(job):
    launcher = job("run", *sets(LONG, *SHORT_WAITS), "--out", "out")
    wait_for_time("out", 1)
    nodes = launcher.children()
    pause(launcher, nodes)
    reached = summary_of("out")["time_reached"]
    time.sleep(2.5)
    os.killpg(launcher.pid, signal.SIGCONT)
    wait_for_time("out", reached + 200)
    assert launcher.poll() is None
    pause(launcher, nodes)
    launcher.kill()  # paused nodes must not be left behind
    wait_for(lambda: all(map(gone, nodes)), 10)
    assert "launcher" in summary_of("out")["error"]


@pytest.mark.slow
def test_ctrl_z_pauses_a_studys_workers(job):
    launcher = job("sweep", "--runs", "80", "--jobs", "2", "--out", "out", "--no-report")
    wait_for(Path("out/runs.jsonl").exists)
    workers = [child for child in launcher.children() if "popen_loky" in " ".join(child.cmdline())]
    assert len(workers) == 2
    pause(launcher, workers)
    os.killpg(launcher.pid, signal.SIGCONT)
    assert launcher.wait(60) == 0


ENDLESS_DESIGN = """
import hashlib, sys
from etmpc.core.design import procedure
from etmpc.core.stages import stage
from etmpc.launch import cli
from etmpc.launch import design_progress as ticker

def endless(*_, **__):
    stage("thinking")
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # one call of many minutes

ticker.QUIET, procedure.make_design = 0.2, endless
sys.exit(cli.main())
"""


@pytest.mark.parametrize(("command", "how"), [("run", signal.SIGTERM), ("sweep", signal.SIGINT)])
def test_a_design_stuck_in_one_call_shows_itself_and_can_be_ended(command, how, processes):
    process = processes.start(sys.executable, "-c", ENDLESS_DESIGN, command, "pendulum")
    wait_for(lambda: "design: thinking (" in process.said, 20)
    process.send_signal(how)
    assert "etmpc: design: " in process.ends(130, seconds=10)
    assert not Path("results").exists()


def test_from_python_a_design_shows_only_if_asked(monkeypatch, capsys):
    import etmpc
    from etmpc.core.design import procedure
    from etmpc.launch import design_progress as ticker

    make = procedure.make_design
    monkeypatch.setattr(ticker, "QUIET", 0.1)
    monkeypatch.setattr(procedure, "make_design", lambda *a, **k: (time.sleep(0.5), make(*a, **k))[1])
    etmpc.design("cart", {"plant.x0": [0.121, 0]})
    assert capsys.readouterr().err == ""
    etmpc.sweep("cart", {"plant.x0": [0.122, 0]}, runs=1, jobs=1, progress=True)
    assert "design: preparing (" in capsys.readouterr().err
