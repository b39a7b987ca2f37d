import csv
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import DYNAMIC_TRIGGER, ETMPC, free_port, gone, slow, wait_for

import etmpc

SWEEP = ["sweep", "--vary", "trigger.kind=integral,pointwise", "--runs", "160", "--no-report"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    etmpc.sweep("cart", vary={"trigger.kind": ["integral", "pointwise"]}, runs=160, jobs=1, out=folder, report=False)
    return (folder / "runs.csv").read_bytes()


def rows_saved():
    journal = Path("out/runs.jsonl")
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


def test_rows_are_single_runs_and_failures_are_kept(cli):
    status, output, _ = cli(
        "sweep", "--vary", "plant.x0=[0.3,-0.2],[2,0]", "--runs", 5, "--jobs", 1, "--json", "--out", "out"
    )
    good, bad = json.loads(output)["points"]
    with Path("out/runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    costs = [
        etmpc.run("cart", {"plant.x0": [0.3, -0.2], "run.seed": seed}, in_process=True).summary["cost"]
        for seed in range(5)
    ]
    assert status == 0
    assert [float(row["cost"]) for row in rows[:5]] == costs
    assert good["mean"]["cost"] + good["ci95"]["cost"] == pytest.approx(
        stats.t.interval(0.95, 4, np.mean(costs), stats.sem(costs))[1]
    )
    assert [row["status"] for row in rows] == ["completed"] * 5 + ["infeasible"] * 5
    assert (bad["runs"], bad["failed"], bad["mean"]["cost"]) == (5, 5, None)
    assert "5 of 5 runs failed" in Path("out/report.html").read_text(encoding="utf-8")
    assert len(etmpc.read("out").plot().axes) == 4


def test_a_bad_value_stops_a_sweep_before_it_starts(cli):
    for words in (
        ["--vary", "controller.alpha=0.5,2"],
        ["--vary", "controler.alpha=0.5"],
        ["--runs", "0"],
        ["--jobs", "0"],
    ):
        assert cli("sweep", *words, "--out", "out")[0] == 2
    assert not Path("out").exists()


@pytest.mark.parametrize("how", [signal.SIGKILL, slow(signal.SIGINT)])
def test_killed_halfway_and_resumed(how, processes, unbroken, cli):
    sweep = processes.etmpc(*SWEEP, "--jobs", 2, "--out", "out")
    wait_for(lambda: rows_saved() >= 40)
    workers = sweep.children()
    os.killpg(sweep.pid, how) if how == signal.SIGINT else sweep.kill()
    wait_for(lambda: all(map(gone, [sweep, *workers])), 10)
    kept = Path("out/runs.jsonl").read_bytes()
    assert rows_saved() < 320
    assert how == signal.SIGKILL or "--out out resumes" in sweep.ends(130)

    Path("out/runs.jsonl").write_bytes(kept + b'{"point":1,"se')
    assert cli(*SWEEP, "--set", "run.seed=1", "--out", "out")[0] == 2
    assert cli(*SWEEP, "--jobs", 1, "--out", "out")[0] == 0
    assert Path("out/runs.csv").read_bytes() == unbroken
    assert rows_saved() == 321  # no run was done twice


@pytest.mark.slow
def test_a_lost_worker(processes, unbroken):
    sweep = processes.etmpc(*SWEEP, "--jobs", 2, "--out", "out")
    wait_for(lambda: rows_saved() >= 40)
    next(child for child in sweep.children() if "popen_loky" in " ".join(child.cmdline())).kill()
    assert rows_saved() < 320
    sweep.ends()
    assert Path("out/runs.csv").read_bytes() == unbroken


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_and_has_none_of_the_users_files(processes, unbroken, monkeypatch):
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, private = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    processes.start(*dask, "scheduler", "--port", port, *private)
    workers = [processes.start(*dask, "worker", address, "--nthreads", 2, "--no-nanny", *private) for _ in range(2)]
    wait_for(lambda: all("Registered to" in worker.said for worker in workers))
    sweep = processes.start(*ETMPC, *SWEEP, "--scheduler", address, "--out", "out")
    wait_for(lambda: rows_saved() >= 40)
    workers[0].kill()
    assert rows_saved() < 320
    sweep.ends()
    assert Path("out/runs.csv").read_bytes() == unbroken

    Path("mine").mkdir()
    monkeypatch.chdir("mine")
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    settings = {"trigger.kind": "own.py:Dynamic", "disturbance.kind": "uniform", "disturbance.bound": 0.05}
    scenario = etmpc.from_function(
        lambda x, u: np.sin(x) + u, x0=[0.5], Q=1, R=1, horizon=1, duration=4, settings=settings
    )
    remote = etmpc.sweep(scenario, runs=3, scheduler=address)
    assert remote.runs == etmpc.sweep(scenario, runs=3, jobs=1).runs
    assert remote.points[0]["failed"] == 0


def test_a_setting_that_lost_control_is_flagged_and_cannot_win(cli):
    output = cli("sweep", "--vary", "network.loss=0,0.1,1", "--runs", 2, "--jobs", 1, "--no-report")[1]
    assert "2 completed runs lost control or never got a plan, at network.loss = 1." in output
    assert "Fewest packets among the settings without trouble: network.loss = 0" in output
    assert (
        "give the same result"
        in cli("sweep", "--vary", "trigger.period=0.1,1", "--runs", 1, "--jobs", 1, "--no-report")[1]
    )
