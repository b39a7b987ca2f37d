"""A Python class as the plant."""

import os
import shutil
import signal
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from support import LONG, addresses, free_port, gone, record_of, scalar, sets, slow, summary_of, wait_for

import etmpc
from etmpc.core.network.fingerprint import fingerprint

RIG = """
import math, sys, time
from pathlib import Path

class Rig:
    '''The exact solution of x' = -x + u + w, or a spare state beside it. It logs its calls.'''

    def __init__(self, x0, step, log, fault="", at=30, closing=0):
        self.x, self.step, self.tick = x0, step, 0
        self.log, self.fault, self.at, self.closing = Path(log), fault, at, closing
        self.say("made")

    def say(self, word):
        with self.log.open("a") as file:
            print(word, file=file)

    def advance(self, u, w):
        self.say("step")
        self.tick += 1
        if self.tick == self.at + 1 and self.fault:
            return eval(self.fault)
        self.x[0] += (u[0] + w[0] - self.x[0]) * -math.expm1(-self.step)
        u[0] = 1e9  # not to be seen in the results
        return self.x

    def close(self):
        time.sleep(self.closing)
        self.say("closed")
"""
HANG = "[time.sleep(0.05) for _ in range(10**6)]"
USE = ["plant.simulator=rig.py:Rig", "run.duration=1"]


@pytest.fixture
def rig(tmp_path):
    """The settings that put it into the cart's scenario."""
    Path("rig.py").write_text(RIG)
    return [*USE, f"plant.simulator_options.log={tmp_path / 'calls'}"]


def option(name, value):
    return f"plant.simulator_options.{name}={value!r}"


def calls():
    words = Path("calls").read_text().split() if Path("calls").exists() else []
    return tuple(words.count(word) for word in ("made", "step", "closed"))


def test_it_is_stepped_once_a_tick_and_never_by_the_design(rig):
    tables = scalar(disturbance={"kind": "uniform", "bound": 0.1}, reference={"x": [[0, 0], [0.5, 0.4]]})
    assert "trigger.level" in etmpc.design(tables, rig).designed
    assert calls() == (0, 0, 0)
    result = etmpc.run(tables, [*rig, "run.block=16"], in_process=True)
    assert calls() == (1, 100, 1)
    own = etmpc.run(tables, USE[1:], in_process=True)
    assert result.summary["event_times"] == own.summary["event_times"]
    np.testing.assert_allclose(np.hstack((result.x, result.u)), np.hstack((own.x, own.u)), atol=1e-6)
    assert result.summary["cost"] == pytest.approx(own.summary["cost"], rel=1e-4)  # the rectangle rule is 1% off
    assert result.summary["integration_error"] == 0


def test_in_discrete_time_the_cost_is_the_sum(rig):
    tables = scalar("0.9*x + 0.1*u + w", plant={"sample_time": 0.1}, run={"step": 0.1})
    result = etmpc.run(tables, rig, in_process=True)
    assert result.summary["cost"] == pytest.approx(0.1 * (result.x[:-1] ** 2 + result.u[:-1] ** 2).sum(), rel=1e-12)


def test_a_result_folder_runs_again_alone(rig):
    Path("parts").mkdir()
    Path("parts/base.py").write_text("from . import empty\n" + RIG)
    Path("parts/empty.py").touch()
    Path("rig.py").write_text("from parts.base import Rig")
    etmpc.run("cart", rig, out="first", report=False, in_process=True)
    shutil.rmtree("parts")
    Path("rig.py").unlink()
    carried = etmpc.load("first")
    etmpc.run("first", out="again", report=False)
    assert record_of("again") == record_of("first")
    shutil.rmtree("first")  # as on a worker, which has the scenario and nothing else
    assert etmpc.run(carried, in_process=True).summary["cost"] == summary_of("again")["cost"]
    assert calls() == (3, 300, 3)


@pytest.mark.slow
def test_a_late_plant_catches_up_tick_by_tick(rig):
    result = etmpc.run("cart", [*rig, "run.realtime=true", "run.speed=1000"])
    assert result.summary["realtime"]["missed_deadlines"] > 50
    assert calls() == (1, 100, 1)


@pytest.mark.parametrize(
    ("fault", "said", "how"),
    [
        ("1/0", "advance raised ZeroDivisionError: division by zero (line 21)", ["--in-process"]),
        ("sys.exit(0)", "advance raised SystemExit", ["--in-process"]),
        ("[0, math.nan]", "not finite: x2 = NaN", ["--in-process"]),
        ("[1, 2, 3]", "returned [1, 2, 3], but must return one number for each of x1, x2", ["--in-process"]),
        ("None", "returned None", ["--in-process"]),
        (HANG, "advance has not returned after nodes.solve_timeout = 1 s", ["--in-process"]),
        slow(HANG, "advance has not returned after nodes.solve_timeout = 1 s", []),
    ],
)
def test_a_failure_ends_the_run(fault, said, how, rig, cli):
    status, _, errors = cli("run", *sets(*rig, option("fault", fault), "nodes.solve_timeout=1"), "--out", "out", *how)
    assert status == 4
    assert "plant: the simulator rig.py:Rig failed at t = 0.3: " in errors
    assert said in errors
    assert said in summary_of("out")["error"]
    assert len(etmpc.read("out").t) == 30
    assert calls() == (1, 31, 1)
    wait_for(lambda: "simulator" not in [thread.name for thread in threading.enumerate()], 5)


@pytest.mark.parametrize(("method", "reached"), [("__init__", 0), ("close", 1)])
def test_a_failure_at_either_end(method, reached, rig, cli):
    Path("rig.py").write_text(RIG + f"    def {method}(self, *_, **__):\n        raise OSError('no power')")
    status, _, errors = cli("run", *sets(*rig), "--out", "out", "--in-process")
    assert status == 4
    assert errors.count("no power") == 1
    assert f"rig.py:Rig failed at t = {reached}: " in summary_of("out")["error"]


@pytest.mark.parametrize(
    ("victim", "number", "fault", "closing"),
    [("launcher", signal.SIGKILL, "", 0), ("sensor", signal.SIGKILL, "", 3), slow("plant", signal.SIGTERM, HANG, 0)],
)
def test_it_is_closed_when_a_process_is_ended(victim, number, fault, closing, rig, processes):
    settings = sets(*rig, LONG, option("fault", fault), option("closing", closing))
    launcher = processes.etmpc("run", *settings, "--out", "out")
    wait_for(lambda: calls()[1] > 30)
    everyone = {child.cmdline()[-1]: child for child in launcher.children()} | {"launcher": launcher}
    everyone[victim].send_signal(number)
    wait_for(lambda: all(map(gone, everyone.values())), 15)
    assert calls()[::2] == (1, 1)
    assert victim in summary_of("out")["error"]


@pytest.mark.slow
def test_ctrl_c_closes_those_of_a_studys_workers(rig, processes):
    study = processes.etmpc("sweep", *sets(*rig, LONG, option("closing", 0.3)), "--runs", 4, "--jobs", 2)
    wait_for(lambda: calls()[0] == 2)
    os.killpg(study.pid, signal.SIGINT)
    study.ends(130)
    assert calls()[::2] == (2, 2)


def test_a_port_in_use_makes_none(rig, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, errors = cli("node", "plant", *sets(*rig, *addresses(taken.getsockname()[1], free_port())))
    assert (status, calls()) == (4, (0, 0, 0))
    assert "cannot listen" in errors


def test_only_the_plant_needs_the_file(rig, processes):
    where = addresses(free_port(), free_port())
    plant = processes.node("plant", [*rig, *where, option("fault", "1/0")])
    elsewhere = ["plant.simulator=nowhere/other.fmu", *USE[1:], *where]
    others = processes.nodes(elsewhere, roles=("sensor", "controller", "actuator"))
    for node in (plant, *others.values()):
        assert "the simulator rig.py:Rig failed at t = 0.3" in node.ends(4)
    assert (summary_of("out")["time_reached"], calls()) == (0.3, (1, 31, 1))


def test_a_filter_must_know_that_there_is_one(rig):
    def noisy(*settings):
        return fingerprint(etmpc.load("cart", ["sensor.noise=0.001", *USE[1:], *settings]))

    assert noisy(*rig) == noisy("plant.simulator=nowhere/other.fmu") != noisy()


@pytest.mark.parametrize(
    ("setting", "source", "said"),
    [
        ("plant.simulator=gone.py:Rig", RIG, "gone.py: No such file"),
        ("plant.simulator=rig.py", RIG, "must look like file.py:Class or file.fmu"),
        ("plant.simulator=rig.py:Rigg", RIG, "did you mean 'Rig'"),
        (option("falt", 1), RIG, "unexpected keyword argument 'falt'"),
        (USE[0], "import no_such_driver", "does not load: ModuleNotFoundError"),
        (USE[0], "class Rig(", "does not load: SyntaxError"),
        (USE[0], RIG.replace("def advance", "def move"), "a method advance(u, w)"),
        (USE[0], RIG.replace("(self, u, w)", "(self, u)"), "called as Rig.advance(u, w)"),
    ],
)
def test_a_bad_file_is_refused_before_anything_starts(setting, source, said, rig, cli):
    Path("rig.py").write_text(source)
    for command in (["run"], ["node", "plant"], ["sweep"], ["compare"]):
        status, _, errors = cli(*command, *sets(*rig, setting), "--out", "out")
        assert status == 2
        assert said in errors
        assert not Path("out").exists()


def test_a_study_makes_one_a_run_and_resumes_only_with_the_same(rig):
    def study(*settings):
        vary = {"plant.simulator_options.fault": ["", "1/0"]}
        return etmpc.sweep("cart", [*rig, *settings], vary=vary, runs=2, jobs=1, out="out", report=False)

    Path("base.py").write_text(RIG)
    Path("rig.py").write_text("from base import Rig")
    sound, broken = study().summary["points"]
    assert (sound["failed"], broken["failed"]) == (0, 2)
    assert "rig.py:Rig failed at t = 0.3" in broken["first_error"]
    assert calls() == (5, 362, 5)  # with the run for the timeline
    study()
    assert calls()[0] == 6
    with pytest.raises(etmpc.InputError, match="another study"):
        study(option("at", 20))
    Path("base.py").write_text(RIG + "# changed")
    with pytest.raises(etmpc.InputError, match="another study"):
        study()


def test_true_parameters_do_not_pass_for_a_change_of_the_simulator(rig):
    assert "only tells the design" in etmpc.load("cart", [*rig, "plant.true_parameters.mass=2"]).notes[0]
    with pytest.raises(etmpc.InputError, match="vary one of plant.simulator_options"):
        etmpc.sweep("cart", rig, vary={"plant.true_parameters.mass": [1, 2]})
