"""Real time behind a relay that cuts connections or holds packets up."""

import re
import time

import msgpack
import pytest
from relay import knock, relayed
from support import slow, summary_of, wait_for, wait_for_time

import etmpc

FAST = "--speed", "8"


def plans_seen(relay):
    return sum(message["type"] == "plan" for message, _ in relay.down)


@pytest.mark.parametrize(
    ("seen_by", "who", "kind", "duration"),
    [
        (("client", "controller"), "both", "integral", 40),
        slow(("client",), "both", "integral", 80),
        slow(("controller",), "actuator", "integral", 112),
        slow(("controller",), "sensor", "periodic", 112),
    ],
)
def test_control_returns_after_each_cut(seen_by, who, kind, duration, processes):
    settings = [f"run.duration={duration}", f"trigger.kind={kind}", "trigger.period=0.5"]
    with relayed(processes, settings, *FAST) as (nodes, sensor, actuator):
        for _ in range(2):
            time.sleep(0.3)  # plans that were on their way at the cut do not show that control is back
            before = plans_seen(actuator)
            wait_for(lambda before=before: plans_seen(actuator) >= before + 2, 20)
            for relay in {"both": (sensor, actuator), "sensor": (sensor,), "actuator": (actuator,)}[who]:
                relay.cut(seen_by)
        for node in nodes.values():
            node.ends()
    result = etmpc.read("out")
    assert result.summary["controller_rejoins"] == 2
    assert (result.u[-200:] != 0).all()
    assert result.summary["final_distance"] < 0.03
    for link in result.summary["packets"].values():
        assert link["sent"] == link["delivered"] + link["dropped"] + link["in_flight"]


def test_a_stranger_cannot_take_a_live_role_even_with_its_hello(processes):
    with relayed(processes, ["run.duration=24"], *FAST) as (nodes, sensor, actuator):
        wait_for_time("out", 1)
        for relay in (sensor, actuator):
            hello = relay.up[0][0]
            for forged in (hello, hello | {"run": b"otherrun"}):
                assert "already taken" in knock(relay.port, msgpack.packb(forged))["reason"]
        for node in nodes.values():
            node.ends()
    summary = summary_of("out")
    assert (summary["controller_rejoins"], summary["rejected"]) == (0, {"refused": 4})


@pytest.mark.slow
def test_a_held_up_sample_is_recorded_as_such_and_the_run_names_the_setting(processes):
    with relayed(processes, ["run.duration=10", "trigger.kind=periodic"], "--speed", "2") as (nodes, sensor, _):
        wait_for_time("out", 1)
        sensor.flowing.clear()
        time.sleep(0.6)
        sensor.flowing.set()
        for node in nodes.values():
            node.ends()
    result = etmpc.read("out")
    worst = result.summary["latency"]["max"]
    delays = [p["arrived"] - p["sent"] for p in result.packets if p["link"] == "sample" and p["arrived"] is not None]
    assert 1 < max(delays) <= worst + 1e-9
    assert sorted(delays)[len(delays) // 4] < 0.2
    assert float(re.search(r"controller.delay_compensation = ([\d.]+)", result.summary["warnings"][0])[1]) == worst


def test_the_named_compensation_covers_a_modelled_link():
    settings = {"network.delay": 0.1, "controller.delay_compensation": 0.05}
    assert "delay_compensation = 0.2 would" in etmpc.run("cart", settings, in_process=True).summary["warnings"][0]
    covered = etmpc.run("cart", settings | {"controller.delay_compensation": 0.2}, in_process=True)
    assert not any("compensated" in warning for warning in covered.summary["warnings"])
