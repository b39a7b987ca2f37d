"""Four hosts in network namespaces of this test's own making, joined by a bridge in a fifth."""

import contextlib
import os
import shutil
import signal
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ROLES, record_of, summary_of, wait_for

import etmpc

HOSTS = {role: f"10.77.0.{number}" for number, role in enumerate(ROLES, 1)}
PORT = 5751


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True, timeout=20)


@pytest.fixture
def namespaces():
    if not (shutil.which("ip") and shutil.which("tcpdump")):
        pytest.skip("needs iproute2 and tcpdump")
    names = {role: f"etmpc{os.getpid()}{role}" for role in ("switch", *ROLES)}
    switch = names["switch"]
    try:
        try:
            for name in names.values():
                ip(f"netns add {name}")
            ip(f"-n {switch} link add bridge0 up type bridge")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces (it takes root): {error.stderr.decode().strip()}")
        for role in ROLES:
            ip(f"-n {switch} link add {role} up master bridge0 type veth peer name eth0 netns {names[role]}")
            ip(f"-n {names[role]} address add {HOSTS[role]}/24 dev eth0")
            ip(f"-n {names[role]} link set eth0 up")
        yield {role: ["ip", "netns", "exec", name] for role, name in names.items()}
    finally:
        for name in names.values():
            with contextlib.suppress(subprocess.CalledProcessError):
                ip(f"netns delete {name}")


def segments(path):
    """The time and the payload of each TCP segment in a capture of Ethernet frames."""
    data, at = path.read_bytes(), 24
    while at + 16 <= len(data):
        seconds, microseconds, size, _ = struct.unpack_from("=4I", data, at)
        packet, at = data[at + 30 : at + 16 + size], at + 16 + size
        tcp = packet[4 * (packet[0] & 15) : int.from_bytes(packet[2:4], "big")]
        yield seconds + microseconds / 1e6, tcp[4 * (tcp[12] >> 4) :]


def test_four_hosts_with_keys_give_the_local_result_and_are_silent_between_events(namespaces, processes, cli):
    cli("keys", "keys")
    # A trigger that dawdles and never fires spreads the six events over a few seconds of wall time.
    Path("slow.py").write_text(
        "import time\nclass Slow:\n    def __init__(self, level, step): pass\n    def reset(self): pass\n"
        "    def fires(self, error, x, predicted): return bool(time.sleep(0.003))\n"
    )
    scenario = ["trigger.kind=slow.py:Slow"]
    settings = [
        *scenario,
        f"nodes.plant=tcp://{HOSTS['plant']}:5750",
        f"nodes.controller=tcp://{HOSTS['controller']}:{PORT}",
    ]
    words = f"tcpdump -i eth0 -n -U --immediate-mode -Z root -w link.pcap tcp port {PORT}"
    capture = processes.start(*namespaces["controller"], *words.split())
    wait_for(lambda: "listening" in capture.said)
    for node in [processes.node(role, settings, "--keys", "keys", prefix=namespaces[role]) for role in ROLES]:
        node.ends()
    capture.send_signal(signal.SIGINT)
    capture.wait(10)

    etmpc.run("cart", scenario, out="local", report=False)
    assert record_of("out") == record_of("local")
    summary, seen = summary_of("out"), list(segments(Path("link.pcap")))
    messages = [time for time, payload in seen for _ in range(payload.count(b"\x07MESSAGE"))]
    assert len(messages) == 3 * summary["events"] + summary["overhead"]["session"] == 26
    assert not any(b"sample" in payload or b"plan" in payload for _, payload in seen)
    running = [(time, payload) for time, payload in seen if messages[4] <= time <= messages[-5]]
    assert sum(bool(payload) for _, payload in running) == 18
    assert len(running) <= 2 * 18  # and at most an acknowledgement for each
    assert (np.diff([time for time, _ in running]) > 0.3).sum() == summary["events"] - 1
