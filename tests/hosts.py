"""Four hosts in network namespaces of our own making, joined by a bridge in a fifth."""

import contextlib
import os
import struct
import subprocess
from pathlib import Path

from support import ROLES

HOSTS = {role: f"10.77.0.{number}" for number, role in enumerate(ROLES, 1)}
PORT = 5751
BY_NAME = ["nodes.plant=tcp://plant-host:5750", f"nodes.controller=tcp://controller-host:{PORT}"]


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True, timeout=20)


@contextlib.contextmanager
def four_hosts():
    """For each role, the words that run a command on its host. As on Debian, a host's own name is 127.0.1.1."""
    names = {role: f"etmpc{os.getpid()}{role}" for role in ("switch", *ROLES)}
    switch, prefixes = names["switch"], {}
    try:
        for name in names.values():
            ip(f"netns add {name}")
        ip(f"-n {switch} link add bridge0 up type bridge")
        for role in ROLES:
            ip(f"-n {switch} link add {role} up master bridge0 type veth peer name eth0 netns {names[role]}")
            ip(f"-n {names[role]} address add {HOSTS[role]}/24 dev eth0")
            ip(f"-n {names[role]} link set eth0 up")
            table = Path(f"hosts.{role}").resolve()
            table.write_text("".join(f"{at} {other}-host\n" for other, at in (HOSTS | {role: "127.0.1.1"}).items()))
            # `ip netns exec` gives the command mounts of its own, so this machine's table is untouched.
            own_table = ["sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', table]
            prefixes[role] = ["ip", "netns", "exec", names[role], *own_table]
        yield prefixes
    finally:
        for name in names.values():
            with contextlib.suppress(subprocess.CalledProcessError):
                ip(f"netns delete {name}")


def ip_packets(path):
    """The time and the IP packet of each Ethernet frame in a capture."""
    data, at = path.read_bytes(), 24
    while at + 16 <= len(data):
        seconds, microseconds, size, _ = struct.unpack_from("=4I", data, at)
        packet, at = data[at + 30 : at + 16 + size], at + 16 + size
        yield seconds + microseconds / 1e6, packet


def length_of(packet):
    return int.from_bytes(packet[2:4], "big")


def segments(path):
    """The time, the IP packet's length and the TCP payload of each frame in a capture of TCP."""
    for time, packet in ip_packets(path):
        tcp = packet[4 * (packet[0] & 15) : length_of(packet)]
        yield time, length_of(packet), tcp[4 * (tcp[12] >> 4) :]
