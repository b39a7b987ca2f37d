"""What really crosses the network, seen by a relay in front of the controller."""

import collections
import sys

import msgpack
import numpy as np
import pytest
from relay import relayed
from support import LONG, addresses, free_port, record_of, sets, slow, summary_of, wait_for, wait_for_time

import etmpc


@pytest.mark.parametrize(
    "settings",
    [[], slow(["run.duration=240"]), slow(["trigger.kind=periodic"]), ["network.loss=0.3", "network.delay=0.1"]],
)
def test_the_relay_finds_what_is_reported_and_nothing_else(settings, processes):
    with relayed(processes, settings) as (nodes, sensor, actuator):
        for node in nodes.values():
            node.ends()
    summary, others = summary_of("out"), collections.Counter()
    streams = {"sample": sensor.up, "plan_to_sensor": sensor.down, "plan_to_actuator": actuator.down, "": actuator.up}
    for link, seen in streams.items():
        sizes = [size for message, size in seen if link.startswith(message["type"])]
        others.update(message["type"] for message, _ in seen if not link.startswith(message["type"]))
        if link:
            assert (len(sizes), sum(sizes)) == (summary["packets"][link]["sent"], summary["packets"][link]["bytes"])
    assert others == {"hello": 2, "welcome": 2, "bye": 4}
    assert summary["overhead"]["session"] == 8
    assert sensor.commands + actuator.commands == ["READY"] * 4

    samples = [message for message, _ in sensor.up if message["type"] == "sample"]
    states = etmpc.read("out").x
    assert [sample["tick"] / 100 for sample in samples] == summary["event_times"]
    assert all(np.array_equal(np.frombuffer(sample["x"], "<f8"), states[sample["tick"]]) for sample in samples)


def test_forged_plans_are_counted_and_change_nothing(processes):
    def tamper(message, body):
        if message["type"] != "plan" or message["seq"] != 2:
            return [body]
        forged = [message | {"run": b"otherrun"}, message | {"u": np.full(40, np.nan).tobytes()}, message | {"v": 9}]
        return [b"\xc1junk", bytes(5 * 2**20), *map(msgpack.packb, forged), body, body]

    with relayed(processes, [], tamper=tamper) as (nodes, _, _):
        for node in nodes.values():
            node.ends()
    etmpc.run("cart", in_process=True, out="clean", report=False)
    assert record_of("out")[1:] == record_of("clean")[1:]
    assert summary_of("out")["rejected"] == {"malformed": 2, "oversized": 1, "stale": 2, "version": 1}


def test_a_partition_ends_a_lockstep_run_with_its_cause(processes):
    with relayed(processes, [LONG, "nodes.timeout=0.5", "nodes.solve_timeout=1.5"]) as (nodes, *relays):
        wait_for_time("out", 10)
        for relay in relays:
            relay.flowing.clear()
        assert "the controller is frozen or cut off" in nodes["plant"].ends(4, seconds=10)
        assert "the network is cut" in nodes["controller"].ends(4, seconds=10)
    assert summary_of("out")["status"] == "failed"


@pytest.mark.slow
def test_a_real_time_run_recovers_from_a_partition(processes):
    with relayed(processes, ["run.duration=32"], "--speed", "4") as (nodes, *relays):
        wait_for_time("out", 1)
        for relay in relays:
            relay.flowing.clear()
        wait_for(lambda: summary_of("out")["out_of_plan"] > 2)
        for relay in relays:
            relay.flowing.set()
        for node in nodes.values():
            node.ends()
    summary = summary_of("out")
    assert summary["latency"]["max"] > 2
    assert summary["event_reasons"]["retry"] > 1
    assert 2 < summary["out_of_plan"] < 20
    assert summary["final_distance"] < 0.03


SLOW_CONTROLLER = """
import sys, time
from etmpc.controller.planner import Planner
from etmpc.launch.cli import main
plan = Planner.plan
def slow(self, tick, *sample):
    time.sleep(float(sys.argv[1]) if 300 < tick < 400 else 0)
    return plan(self, tick, *sample)
Planner.plan = slow
sys.exit(main(sys.argv[2:]))
"""


def with_slow_solve(processes, seconds, *settings):
    settings = [*addresses(free_port(), free_port()), *settings]
    nodes = processes.nodes(settings, roles=("plant", "sensor", "actuator"))
    return nodes | {
        "controller": processes.start(
            sys.executable, "-c", SLOW_CONTROLLER, seconds, "node", "controller", *sets(*settings)
        )
    }


@pytest.mark.slow
def test_a_slow_solve_is_not_a_dead_node(processes):
    for node in with_slow_solve(processes, 2, "nodes.timeout=0.2").values():
        node.ends()
    assert summary_of("out")["solver"]["max_seconds"] > 2


def test_a_solve_that_never_returns(processes):
    for node in with_slow_solve(processes, 1e6, "nodes.solve_timeout=1.5").values():
        assert "controller: a solve has not returned after nodes.solve_timeout = 1.5 s" in node.ends(4)
    assert 3 < summary_of("out")["time_reached"] < 4


def test_in_real_time_the_plant_does_not_wait_for_a_solve(processes):
    for node in with_slow_solve(
        processes, 1, "run.realtime=true", "run.speed=4", "disturbance.kind=constant", "trigger.level=2e-5"
    ).values():
        node.ends()
    summary = summary_of("out")
    assert summary["latency"]["max"] > 3
    assert summary["out_of_plan"] > 1
