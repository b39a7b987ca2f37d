"""The pendulum in real time over a link that really drops packets: python benchmarks/real_loss.py [RUNS]

It prints the table of docs/measurements.md. It needs root, iproute2, nftables and the dev extra, and an idle machine.
"""

import contextlib
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import etmpc

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from hosts import BY_NAME, PORT, four_hosts
from support import ROLES, Processes, wait_for

# At each receiver, so that the sender's TCP cannot tell it from loss on the way.
RULES = f"""table inet loss {{ chain arriving {{
    type filter hook input priority 0
    tcp dport {PORT} numgen random mod 100 < 10 drop
    tcp sport {PORT} numgen random mod 100 < 10 drop
}}
}}"""
FALLEN = np.pi / 2


def one_run(kind, seed):
    """The loss begins once the run has, so that the first plan does not decide the outcome."""
    processes, settings = Processes(), [*BY_NAME, f"trigger.kind={kind}", f"run.seed={seed}"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), four_hosts() as hosts:
        try:
            nodes = [
                processes.node(role, settings, "--insecure", "--realtime", prefix=hosts[role], scenario="pendulum")
                for role in ROLES
            ]
            wait_for(lambda: "running" in nodes[0].said)
            for role in ROLES[1:]:
                subprocess.run([*hosts[role], "nft", "-f", "-"], input=RULES, text=True, check=True)
            nodes[0].wait(120)
        finally:
            processes.kill_all()
        result = etmpc.read("out")
        return result.summary, np.abs(result.trajectory["angle"]).max() < FALLEN


def main(runs):
    print("| trigger | stays up | median cost of those | packets | worst latency of a run, s: median | largest |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind in ("periodic", "integral", "pointwise"):
        results = [one_run(kind, seed) for seed in range(runs)]
        costs = [summary["cost"] for summary, up in results if up]
        packets = statistics.median(sum(link["sent"] for link in s["packets"].values()) for s, _ in results)
        worst = [summary["latency"]["max"] for summary, _ in results]
        cost = f"{statistics.median(costs):.3g}" if costs else ""
        figures = f"{len(costs)} of {runs} | {cost} | {packets:.0f} | {statistics.median(worst):.2f} | {max(worst):.2f}"
        print(f"| {kind} | {figures} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
