"""Windows by emulation, bare containers, and Jupyter."""

import html
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ETMPC, ROOT, gone, sets, summary_of, wait_for

import etmpc


def at_every_start(code, monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()))


def test_a_parallel_sweep_without_pgrep_and_psutil(processes, monkeypatch):
    at_every_start("import sys; sys.modules['psutil'] = None", monkeypatch)
    monkeypatch.setenv("PATH", "")
    said = processes.etmpc("sweep", "--runs", 40, "--jobs", 2, "--no-report").ends(seconds=30)
    assert "Warning" not in said


@pytest.mark.slow
def test_workers_end_with_their_parent_where_getppid_never_changes(processes, monkeypatch):
    at_every_start("import os; os.getppid = lambda first=os.getppid(): first", monkeypatch)
    sweep = processes.etmpc("sweep", "--runs", 5000, "--jobs", 2, "--out", "out")
    wait_for(Path("out/runs.jsonl").exists)
    workers = sweep.children()
    sweep.kill()
    try:
        wait_for(lambda: all(map(gone, workers)), 10)
    finally:
        for worker in (worker for worker in workers if not gone(worker)):
            worker.kill()


def test_a_nodes_standard_input_is_not_the_pipe_that_it_waits_on():
    code = "import os; from etmpc.launch import child; pipe = child.LauncherPipe(); "
    code += "print(os.read(0, 9), pipe.input.read())"
    done = subprocess.run([sys.executable, "-c", code], input="orders", capture_output=True, text=True)
    assert done.stderr == "b'' b'orders'\n"


@pytest.mark.parametrize("refusals", [1, 10**6])
def test_a_summary_that_another_program_holds_open(refusals, monkeypatch):
    replace, left = Path.replace, iter(range(refusals))

    def refusing(path, target):
        if target.name == "summary.json" and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refusing)
    etmpc.run("cart", {"run.duration": 300}, in_process=True, out="out", report=False)
    assert summary_of("out")["status"] == "completed"
    assert list(Path("out").glob("*.partial")) == []


def test_redirected_json_is_utf_8(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    words = ["run", "--in-process", "--no-report", "--json", *sets("name=Süd ε")]
    assert json.loads(subprocess.check_output([*ETMPC, *words]).decode("utf-8"))["name"] == "Süd ε"


@pytest.mark.slow
def test_real_time_does_not_use_the_coarse_clock(processes, monkeypatch):
    at_every_start("import time; time.monotonic = lambda fine=time.monotonic: fine() // 1.0", monkeypatch)
    processes.etmpc("run", "--speed", 10, "--out", "out", "--no-report").ends()
    assert summary_of("out")["realtime"]["max_lateness"] < 0.99  # such a clock would show a whole tick of its own


def test_windows_nodes_get_a_process_group_of_their_own(monkeypatch):
    from etmpc.launch import processes

    popen, flags = subprocess.Popen, []
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32", executable=sys.executable))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, creationflags=0, **k: (flags.append(creationflags), popen(*a, **k))[1]
    )
    etmpc.run("cart", {"run.duration": 1})
    assert flags == [512] * 4


def test_the_reports_command_suits_every_shell(cli, monkeypatch):
    vary = {"trigger.kind": ["integral", "pointwise"], "plant.x0": [[0.3, -0.2]]}
    first = etmpc.sweep("cart", {"run.duration": 2}, vary=vary, runs=1, jobs=1, out="out")
    command = html.unescape(re.search("<pre>(etmpc .*)</pre>", Path("out/report.html").read_text("utf-8"))[1])
    as_in_cmd = ["".join(parts) for parts in re.findall(r'"([^"]*)"|(\S+)', command)]
    assert as_in_cmd == shlex.split(command)
    monkeypatch.chdir("out")
    assert json.loads(cli(*as_in_cmd[1:], "--jobs", 1, "--json", "--no-report")[1])["points"] == first.points
    assert 'etmpc run "my plant.toml"' in cli("new", "my plant.toml")[1]
    assert r".venv\Scripts\etmpc run" in (ROOT / "docs/reference/installation.md").read_text("utf-8")


@pytest.mark.slow
def test_a_plot_shows_once_in_jupyter(monkeypatch):
    from jupyter_client.manager import run_kernel

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").resolve()))
    setup = "import etmpc; run = etmpc.run(in_process=True); study = etmpc.sweep(runs=1, jobs=1)"
    with run_kernel() as client:

        def pictures(cell):
            said = []
            assert client.execute_interactive(cell, output_hook=said.append, timeout=60)["content"]["status"] == "ok"
            return sum("image/png" in message["content"].get("data", {}) for message in said)

        assert [pictures(cell) for cell in (setup, "run.plot()", "study.plot()", "kept = run.plot()")] == [0, 1, 1, 1]


def test_a_plot_is_pyplots_in_a_script():
    from matplotlib import pyplot

    figure = etmpc.run("cart", {"run.duration": 1}, in_process=True).plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)
