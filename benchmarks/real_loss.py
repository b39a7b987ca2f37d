"""The pendulum in real time over a link that really drops packets: python benchmarks/real_loss.py [RUNS] [TRIGGER …]

It prints the table of docs/measurements.md. It needs root, iproute2, nftables, tcpdump and the dev extra, and an idle
machine. Over UDP, each run's counts must equal those of a capture and of the firewall, and the run is also replayed.
"""

import contextlib
import json
import signal
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import etmpc

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from hosts import BY_NAME, HOSTS, PORT, four_hosts, ip_packets, length_of
from support import ROLES, Processes, wait_for

UDP, KEEPALIVE_LENGTH = 17, 20 + 8 + 21
# At each receiver, so that the sender cannot tell it from loss on the way. The counter is of lost samples and plans.
RULES = f"""table inet loss {{
chain lose {{
    ip protocol udp ip length > {KEEPALIVE_LENGTH} counter drop
    drop
}}
chain arriving {{
    type filter hook input priority 0
    meta l4proto {{ tcp, udp }} th dport {PORT} numgen random mod 100 < 10 goto lose
    meta l4proto {{ tcp, udp }} th sport {PORT} numgen random mod 100 < 10 goto lose
}}
}}"""
RECEIVERS = {"sample": "controller", "plan_to_actuator": "actuator", "plan_to_sensor": "sensor"}
FALLEN = np.pi / 2


class Run(NamedTuple):
    summary: dict
    is_up: bool
    latencies: list  # from each sample to its plan's arrival at the actuator
    captured_bytes: int
    replay_error: float


def _dropped_at(host):
    rules = json.loads(subprocess.run([*host, "nft", "-j", "list", "ruleset"], capture_output=True, check=True).stdout)
    steps = [step for entry in rules["nftables"] for step in entry.get("rule", {}).get("expr", [])]
    return sum(step["counter"]["packets"] for step in steps if "counter" in step)


def _check_counts(summary, packets, dropped):
    """The capture is at the controller, where arriving packets are seen before they are dropped."""
    datagrams = [packet for packet in packets if packet[9] == UDP]
    to = Counter(".".join(map(str, packet[16:20])) for packet in datagrams if length_of(packet) > KEEPALIVE_LENGTH)
    found = {link: (to[HOSTS[role]], dropped[role]) for link, role in RECEIVERS.items()}, len(datagrams) - to.total()
    counts = {link: (each["sent"], each["dropped"]) for link, each in summary["packets"].items()}
    if found != (counts, summary["overhead"]["keepalive"]):
        print(f"MISMATCH: the network saw {found}, and the run counted {counts} and {summary['overhead']}")


def one_run(transport, kind, seed):
    """The loss begins once the run has, so that the first plan does not decide the outcome."""
    processes = Processes()
    settings = [*BY_NAME, f"trigger.kind={kind}", f"run.seed={seed}", f"network.transport={transport}"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), four_hosts() as hosts:
        try:
            words = f"tcpdump -i eth0 -n -U --immediate-mode -s 96 -Z root -w link.pcap port {PORT}"
            capture = processes.start(*hosts["controller"], *words.split())
            wait_for(lambda: "listening" in capture.said)
            nodes = [
                processes.node(role, settings, "--insecure", "--realtime", prefix=hosts[role], scenario="pendulum")
                for role in ROLES
            ]
            wait_for(lambda: "running" in nodes[0].said)
            for role in RECEIVERS.values():
                subprocess.run([*hosts[role], "nft", "-f", "-"], input=RULES, text=True, check=True)
            nodes[0].wait(120)
            capture.send_signal(signal.SIGINT)
            capture.wait(10)
            dropped = {role: _dropped_at(hosts[role]) for role in RECEIVERS.values()}
        finally:
            processes.kill_all()
        result, packets, error = etmpc.read("out"), [packet for _, packet in ip_packets(Path("link.pcap"))], np.nan
        if transport == "udp":
            _check_counts(result.summary, packets, dropped)
            replay = etmpc.run("out", {"run.realtime": False, "network.trace": "out/packets.csv"}, in_process=True)
            error = abs(replay.summary["cost"] / result.summary["cost"] - 1)
        plans = [row for row in result.packets if row["link"] == "plan_to_actuator" and row["fate"] == "delivered"]
        latencies = [row["arrived"] - result.events[row["event"]]["t"] for row in plans]
        is_up = np.abs(result.trajectory["angle"]).max() < FALLEN and not result.summary["lost_control"]
        return Run(result.summary, is_up, latencies, sum(map(length_of, packets)), error)


def row(transport, kind, count):
    runs = [one_run(transport, kind, seed) for seed in range(count)]
    costs = [run.summary["cost"] for run in runs if run.is_up]
    packets, payload = (
        statistics.median(sum(link[key] for link in run.summary["packets"].values()) for run in runs)
        for key in ("sent", "bytes")
    )
    return [
        f"{len(costs)} of {count}",
        f"{statistics.median(costs):.3g}" if costs else "",
        f"{packets:.0f}",
        f"{np.percentile([latency for run in runs for latency in run.latencies], 99):.2f}",
        f"{payload:,.0f}",
        f"{statistics.median(run.captured_bytes for run in runs):,.0f}",
        f"{max(run.replay_error for run in runs):.1%}" if transport == "udp" else "",
    ]


def main(count, kinds):
    header = ["transport", "trigger", "keeps control", "cost", "packets", "99% latency, s", "payload", "on the wire"]
    print("| " + " | ".join(header) + " | a replay's cost is off by |\n" + "| --- " * 9 + "|")
    for kind in kinds:
        for transport in ("udp", "tcp"):
            print("| " + " | ".join([transport, kind, *row(transport, kind, count)]) + " |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:] or ["integral"])
