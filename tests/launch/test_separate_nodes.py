import shutil
import stat
import time
from pathlib import Path

import msgpack
import pytest
import tomli_w
import zmq
from relay import knock
from support import (
    DYNAMIC_TRIGGER,
    LONG,
    ROLES,
    SINGLE_LOOPS,
    addresses,
    free_port,
    record_of,
    scalar,
    sets,
    slow,
    summary_of,
    wait_for,
    wait_for_time,
)

import etmpc
from etmpc.core.network.fingerprint import fingerprint
from etmpc.launch.standalone import secured


def hello(settings=(), **fields):
    scenario = fingerprint(etmpc.load("cart", settings))
    return msgpack.packb({"v": 1, "type": "hello", "run": b"", "role": "sensor", "scenario": scenario} | fields)


def assert_same_as_local():
    etmpc.run("cart", in_process=True, out="local", report=False)
    assert record_of("out")[1:] == record_of("local")[1:]
    assert summary_of("out")["packets"] == summary_of("local")["packets"]


@pytest.mark.slow
def test_any_order_with_wrong_claimants_in_between(processes):
    ports = free_port(), free_port()
    settings = addresses(*ports)
    sensor = processes.node("sensor", settings)
    wait_for(lambda: "waiting for the plant" in sensor.said)
    plant = processes.node("plant", settings)
    wait_for(lambda: "waiting for the controller" in sensor.said and "waiting for the actuator" in plant.said)

    second, other = (
        processes.node("sensor", settings),
        processes.node("actuator", [*settings, "plant.parameters.mass=2"]),
    )
    assert "the role sensor is already taken" in second.ends(2)
    assert "plant.parameters.mass is 1.25 at the plant but 2.0 at the actuator" in other.ends(2)
    assert (
        "protocol version 2, and this node version 1"
        in knock(ports[0], b"junk", [b"two", b"frames"], hello(v=2))["reason"]
    )

    sensor.kill()  # before the start, that only frees its role
    wait_for(lambda: "the sensor left" in plant.said)
    for node in (*processes.nodes(settings, roles=("actuator", "sensor", "controller")).values(), plant):
        node.ends()
    assert_same_as_local()
    assert summary_of("out")["rejected"] == {"refused": 3, "malformed": 2}


MODEL = "import numpy as np\ndef f(x, u, w):\n    return [x[1], 2*u[0] + w[0] - np.sin(x[0]) - x[1]*np.abs(x[1])]\n"


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        *((name, []) if name == "cart" else slow(name, []) for name in SINGLE_LOOPS),
        slow("my_plant.toml", []),
        ("python.toml", []),
        slow("pendulum", ["trigger.kind=own.py:Dynamic", "network.loss=0.05"]),
    ],
)
def test_the_four_commands_give_the_local_run(scenario, settings, processes, cli):
    cli("new")
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    Path("plant.py").write_text(MODEL)
    tables = scalar(plant={"states": ["a", "b"], "x0": [1, 0], "dynamics": {}, "model": "plant.py:f"})
    Path("python.toml").write_text(tomli_w.dumps(tables | {"disturbance": {"kind": "sine", "bound": 0.05}}))
    cli("keys")
    nodes = processes.nodes([*settings, *addresses(free_port(), free_port())], "--keys", "keys", scenario=scenario)
    etmpc.run(scenario, settings, in_process=True, out="local", report=False)
    for node in nodes.values():
        node.ends()
    assert record_of("out") == record_of("local")


@pytest.mark.slow
def test_nodes_may_come_with_the_design_filled_in(processes, cli):
    cli("design", "chen_allgower", "--write", "designed.toml")
    settings = addresses(free_port(), free_port())
    plant = processes.node("plant", settings, scenario="chen_allgower")
    for node in (*processes.nodes(settings, roles=ROLES[1:], scenario="designed.toml").values(), plant):
        node.ends()


def test_a_node_does_not_wait_for_ever(cli):
    status, _, errors = cli("node", "actuator", *sets(*addresses(free_port(), free_port()), "nodes.join_timeout=0.3"))
    assert status == 4
    assert "the actuator waited 0.3 s for the plant" in errors


def test_a_local_run_admits_only_its_own_nodes(processes):
    ports = free_port(), free_port()
    processes.etmpc("run", *sets(LONG, *addresses(*ports)), "--out", "out")
    for port in ports:
        assert "only the nodes that its own launcher started" in knock(port, hello([LONG]))["reason"]
    wait_for_time("out", 10)


def test_a_client_with_an_unknown_key_or_none_is_refused(processes, cli):
    assert cli("keys", "keys")[0] == cli("keys", "other")[0] == 0
    assert cli("keys", "keys")[0] == 2
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("keys").glob("*_secret")} == {0o600}
    for name in ("plant.key", "controller.key"):
        shutil.copy(Path("keys", name), "other")
    shutil.copytree("keys", "swapped")
    shutil.copy("keys/actuator.key_secret", "swapped/sensor.key_secret")

    settings = [*addresses(free_port(), free_port()), "nodes.timeout=2"]
    nodes = processes.nodes(settings, "--keys", "keys", roles=("plant", "controller", "actuator"))
    wait_for(lambda: all("listening" in nodes[role].said for role in ("plant", "controller")))
    intruders = [
        processes.node("sensor", settings, *options) for options in (["--keys", "other"], [], ["--keys", "swapped"])
    ]
    for intruder, cause in zip(intruders, ("allow-list", "--keys", "holds the actuator's key"), strict=True):
        assert cause in intruder.ends(2)
    for node in (processes.node("sensor", settings, "--keys", "keys"), *nodes.values()):
        node.ends()
    assert_same_as_local()
    assert summary_of("out")["rejected"]["handshake"] >= 2


def test_keys_are_needed_beyond_loopback_and_must_be_private(cli, monkeypatch):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("a socket was opened"))
    status, _, errors = cli("node", "controller", *sets("nodes.controller=tcp://*:5751"))
    assert status == 2
    assert "--keys DIR, or pass --insecure" in errors
    assert secured("controller", etmpc.load("cart", {"nodes.controller": "tcp://*:5751"}), None, insecure=True) is None
    cli("keys", "keys")
    Path("keys/plant.key_secret").chmod(0o644)
    assert "chmod 600" in cli("node", "plant", "--keys", "keys")[2]


def test_a_killed_peer_is_named_by_all_the_others(processes):
    nodes = processes.nodes([LONG, *addresses(free_port(), free_port())])
    wait_for_time("out", 10)
    nodes.pop("actuator").kill()
    for node in nodes.values():
        assert "etmpc: actuator: its connection" in node.ends(4, seconds=5)


def test_real_time_follows_the_wall_clock():
    began = time.monotonic()
    summary = etmpc.run("cart", {"run.realtime": True, "run.speed": 4}).summary
    assert time.monotonic() - began > 3
    assert summary["packets"]["plan_to_actuator"]["delivered"] >= 6
    assert summary["realtime"]["max_lateness"] > 0
    assert summary["final_distance"] < 0.03


def test_deadlines_that_cannot_be_kept_are_reported():
    summary = etmpc.run("cart", {"run.realtime": True, "run.speed": 1e5}).summary
    assert 1000 < summary["realtime"]["missed_deadlines"] <= 1201
    assert any("deadlines" in warning for warning in summary["warnings"])


def test_a_restarted_controller_rejoins_while_the_buffer_plays_out(processes):
    settings = [*addresses(free_port(), free_port()), "run.realtime=true", "run.speed=2", "run.duration=16"]
    nodes = processes.nodes(settings)
    wait_for_time("out", 0.2)
    nodes["controller"].kill()
    wait_for_time("out", 2.5)
    nodes["controller"] = processes.node("controller", settings)
    for role in ROLES:
        nodes[role].ends()
    result = etmpc.read("out")
    assert result.summary["controller_rejoins"] == 1
    assert (result.u[50:200] != 0).all()
    assert 0 < result.summary["out_of_plan"] < 12
    assert (result.u[-50:] != 0).all()
    for link in result.summary["packets"].values():
        assert link["sent"] == link["delivered"] + link["dropped"] + link["in_flight"]
