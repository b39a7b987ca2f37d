"""Whole runs: Monte Carlo throughput, start-up, and the price of four processes."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from cases import disturbances, export, interleaved, line
from plain import PlainLoop
from with_do_mpc import DoMpcLoop

import etmpc
from etmpc.launch.study.trials import trial

ETMPC = [sys.executable, "-m", "etmpc"]


def command(*words):
    return partial(subprocess.run, [*map(str, words)], check=True, capture_output=True)


def _monte_carlo(folder):
    design, case, _ = export("cart", folder)
    plain, do_mpc = PlainLoop(case), DoMpcLoop(case)
    for seed in range(3):
        ours = np.array(etmpc.run("cart", {"run.seed": seed}, in_process=True).summary["event_times"]) / case.step
        for other in (plain, do_mpc):
            theirs = other.run(disturbances(design, seed))[0]
            # At its default tolerances, the Simulator's own error moves an event by a tick or two.
            if len(theirs) != len(ours) or np.abs(np.diff(theirs) - np.diff(ours)).max() > 3.5:
                raise SystemExit(f"{type(other).__name__} does not run the same loop on seed {seed}")
    counts = np.array([200, 2, 40, 100])
    times = interleaved(
        5,
        partial(etmpc.sweep, "cart", runs=200, jobs=1),
        lambda: [do_mpc.run(disturbances(design, seed)) for seed in range(2)],
        lambda: [plain.run(disturbances(design, seed)) for seed in range(40)],
        lambda: [trial(design, seed) for seed in range(100)],
    )
    ours, theirs, scripted, unshared = counts / times
    line("cart: runs a second on one core", f"etmpc {ours:.0f}, do-mpc {theirs:.2f}", ours / theirs, "≥ 20")
    line("cart: the same against the plain script", f"plain {scripted:.1f}", ours / scripted, "≥ 4")
    line("cart: the same if runs do not share their first solve", f"etmpc {unshared:.0f}", unshared / scripted)
    one, two = interleaved(3, *(partial(etmpc.sweep, "cart", runs=2000, jobs=jobs) for jobs in (1, 2)))
    line(
        "cart: 2,000 runs on two cores, workers' start included",
        f"one {one:.1f} s, two {two:.1f} s",
        one / two,
        "≥ 1.7",
    )


def _processes(folder):
    run = [*ETMPC, "run", "cart", "--no-report", "--out", folder / "run", "--force"]
    script = command(sys.executable, Path(__file__).with_name("with_do_mpc.py"), export("cart", folder)[2])
    ours, theirs = interleaved(7, command(*run), script)
    line(
        "cart: the whole four-process command",
        f"etmpc {ours:.2f} s, do-mpc script {theirs:.2f} s",
        ours / theirs,
        "≤ 1",
    )
    variants = [
        [*run, *mode, "--set", f"run.duration={span}"] for mode in ([], ["--in-process"]) for span in (12, 4012)
    ]
    four_short, four_long, one_short, one_long = interleaved(3, *(command(*words) for words in variants))
    four, one = four_long - four_short, one_long - one_short
    line("cart: 400,000 more ticks in four processes and in one", f"{four:.2f} s, {one:.2f} s", four / one, "≤ 3")


def measure(folder):
    _monte_carlo(folder)
    _processes(folder)
