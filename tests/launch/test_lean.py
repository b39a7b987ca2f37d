"""The lean scheme's four switches, in whole runs."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from relay import relayed
from support import (
    DYNAMIC_TRIGGER,
    addresses,
    free_port,
    over_seeds,
    record_of,
    scalar,
    slow,
    summary_of,
    wait_for_time,
)

import etmpc

LEAN = {"scheme.preset": "lean"}
SWITCHES = {"plan_copy": False, "estimate": True, "timeout": False, "encoding": "compact"}
LOSSY = {"network.loss": 0.15, "network.delay": 0.03}


def run(scenario, settings=()):
    return etmpc.run(scenario, settings, in_process=True)


def packets(result):
    return sum(link["sent"] for link in result.summary["packets"].values())


@pytest.mark.slow
def test_the_preset_only_sets_defaults():
    by_preset = run("chen_allgower", LEAN)
    by_keys = run("chen_allgower", {"scheme": SWITCHES, "trigger.kind": "pointwise"})
    assert (by_preset.packets, by_preset.summary["cost"]) == (by_keys.packets, by_keys.summary["cost"])
    undone = {"plan_copy": True, "estimate": False, "timeout": True, "encoding": "exact", "preset": "lean"}
    assert run("cart", {"scheme": undone}).packets == run("cart").packets


def test_without_a_copy_the_loop_is_the_same_on_two_packets_and_still_certified():
    paper, lean = run("cart"), run("cart", {"scheme.plan_copy": False})
    assert np.array_equal(paper.x, lean.x)
    assert (packets(paper), packets(lean)) == (21, 14)
    assert lean.summary["certificate"]["holds"]


@pytest.mark.parametrize("key", ["estimate", "timeout", "encoding"])
def test_the_other_switches_are_not_certified(key):
    design = etmpc.design("cart", {f"scheme.{key}": SWITCHES[key]})
    assert not design.sharp.holds
    assert any(f"scheme.{key}" in condition.remedy for condition in design.sharp.conditions)


@pytest.mark.parametrize("kind", ["integral", "pointwise"])
def test_a_calm_cart_falls_silent_unless_a_longest_gap_is_asked_for(kind):
    calm = LEAN | {"disturbance.kind": "none", "run.duration": 600, "trigger.kind": kind}
    result = run("cart", calm)
    assert packets(result) <= 10
    assert result.summary["cost"] == pytest.approx(0.051302, rel=1e-3)
    assert (result.summary["out_of_plan"], result.summary["warnings"]) == (0, [])
    assert np.diff(run("cart", calm | {"scheme.longest_gap": 50}).summary["event_times"]).max() == 50


@pytest.mark.slow
def test_an_unstable_plant_at_rest_is_watched():
    """The model falls just as the plant does, so only the distance from the target shows it."""
    settings = LEAN | {
        "disturbance.kind": "none",
        "plant.x0": [1e-3, 0, 0, 0],
        "run.duration": 120,
        "trigger.level": 0.02,
    }
    result = run("pendulum", settings)
    assert result.summary["event_reasons"]["trigger"] > 2
    assert np.abs(result.x[:, 1]).max() < 0.02
    assert packets(run("pendulum", settings | {"plant.x0": 0})) == 2


@pytest.mark.slow
def test_a_steady_push_is_met_at_the_cheapest_steady_state():
    """For ẋ = −x + u + 0.2, x² + u² is least at x = 0.1, u = −0.1."""
    tables = scalar(disturbance={"kind": "constant", "bound": 0.2}, run={"duration": 60}, trigger={"level": 0.002})
    result = run(tables, LEAN)
    assert (result.x[-1, 0], result.u[-1, 0]) == pytest.approx((0.1, -0.1), abs=1e-5)
    assert packets(result) <= 6
    assert run(tables, LEAN | {"reference.x": 0}).x[-1, 0] == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_the_estimate_does_no_harm_under_white_noise():
    noise = {
        "disturbance.kind": "uniform",
        "disturbance.bound": 0.05,
        "trigger.kind": "pointwise",
        "trigger.level": 3e-4,
    }
    without, aided = etmpc.sweep("cart", noise, vary={"scheme.estimate": [False, True]}, runs=8, jobs=1).points
    assert aided["mean"]["packets"] <= 1.05 * without["mean"]["packets"]
    assert aided["mean"]["cost"] == pytest.approx(without["mean"]["cost"], rel=1e-3)


def test_rounded_plans_do_not_let_an_unstable_plant_drift():
    calm = {"disturbance.kind": "none", "trigger.kind": "pointwise", "trigger.level": 0.02}
    exact, compact = run("pendulum", calm), run("pendulum", calm | {"scheme.encoding": "compact"})
    assert compact.summary["event_times"] == exact.summary["event_times"]
    assert compact.summary["cost"] == pytest.approx(exact.summary["cost"], rel=1e-3)
    assert sum(p["bytes"] for p in compact.packets) < sum(p["bytes"] for p in exact.packets) / 4


def test_the_aided_periodic_controller_may_go_beyond_the_horizon():
    settings = LEAN | {"trigger.kind": "periodic", "trigger.period": 6, "disturbance.kind": "none"}
    summary = run("cart", settings).summary
    assert (summary["event_times"], summary["out_of_plan"]) == ([0, 6], 0)
    assert summary["cost"] == pytest.approx(0.051302, rel=1e-3)


@pytest.mark.parametrize("name", ["pendulum", slow("quadrotor")])
@over_seeds
@pytest.mark.slow
def test_all_seeds_keep_control_on_a_lossy_link(name, runs):
    (point,) = etmpc.sweep(name, LEAN | LOSSY, runs=runs, jobs=1).points
    assert (point["failed"], point["lost_control"]) == (0, 0)


@pytest.mark.parametrize(("index", "on"), list(enumerate(itertools.product((False, True), repeat=4)))[1:])
def test_no_runner_and_no_block_size_shows_under_any_switches(index, on):
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    settings = {
        "scheme": {key: value for (key, value), chosen in zip(SWITCHES.items(), on, strict=True) if chosen},
        "trigger.kind": ("integral", "pointwise", "periodic", "own.py:Dynamic", "pointwise")[index % 5],
        "trigger.period": 0.73,
        "trigger.level": 1e-3,
        "disturbance": {"kind": ("burst", "uniform")[index % 2], "bound": 0.02, "hold": 0.1},
        "network": {"delay": 0.02, "jitter": 0.03, "loss": 0.2} if index % 3 else {},
        "run.duration": 8,
    }
    etmpc.run("cart", settings, out="first", report=False, in_process=index % 2 == 0)
    for block in (1, 33):
        etmpc.run("first", {"run.block": block}, in_process=True, out=f"block{block}", report=False)
        assert record_of(f"block{block}") == record_of("first")


@pytest.mark.slow
def test_separate_nodes_with_a_designed_level_and_rate_limits(processes):
    nodes = processes.nodes(["scheme.preset=lean", *addresses(free_port(), free_port())], scenario="robot")
    result = etmpc.run("robot", LEAN, in_process=True, out="local", report=False)
    for node in nodes.values():
        node.ends()
    assert record_of("out") == record_of("local")
    assert (np.abs(np.diff(result.u, axis=0)) <= np.array([1.0, 3.0]) * 0.2 + 1e-12).all()
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("settings", [[], ["network.loss=0.3", "network.delay=0.1"]])
def test_the_relay_confirms_the_counts_and_the_bytes(settings, processes):
    settings = [
        *settings,
        "scheme.preset=lean",
        "disturbance.kind=uniform",
        "disturbance.bound=0.01",
        "disturbance.hold=0.5",
    ]
    with relayed(processes, settings) as (nodes, sensor, actuator):
        for node in nodes.values():
            node.ends()
    summary = summary_of("out")
    for link, seen in {"sample": sensor.up, "plan_to_sensor": sensor.down, "plan_to_actuator": actuator.down}.items():
        sizes = [size for message, size in seen if isinstance(message, list)]
        assert (len(sizes), sum(sizes)) == (summary["packets"][link]["sent"], summary["packets"][link]["bytes"])
        assert len(seen) - len(sizes) == 2

    # As the protocol's page says to read a sample.
    steps, states = sensor.up[0][0]["tuning"]["grid"]["x"], etmpc.read("out").x
    samples = [message for message, _ in sensor.up if isinstance(message, list)]
    assert len(samples) == summary["events"] > 10
    assert all(
        (np.abs(np.multiply(x, steps) - states[tick]) <= np.divide(steps, 2)).all() for _, _, _, tick, x, *_ in samples
    )


@pytest.mark.slow
def test_in_real_time_a_silent_loop_outlasts_the_timeouts_and_a_cut(processes):
    Path("w.csv").write_text("t,w\n0,0\n48,0.01\n49,0\n")
    settings = [
        "scheme.preset=lean",
        "disturbance.kind=file",
        "disturbance.file=w.csv",
        "disturbance.bound=0.01",
        "run.duration=108",
    ]
    with relayed(processes, settings, "--speed", "12") as (nodes, _, actuator):
        wait_for_time("out", 12)
        actuator.cut(("controller",))
        for node in nodes.values():
            node.ends()
    summary = summary_of("out")
    assert not [time for time in summary["event_times"] if 20 < time < 48]
    assert summary["controller_rejoins"] == 1
    assert summary["final_distance"] < 1e-4


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("scheme.preset=leen", "scheme.preset cannot be 'leen'; did you mean 'lean'"),
        ("scheme.encoding=short", "scheme.encoding cannot be 'short'; known: exact, compact"),
        ("scheme.timeout=5", "scheme.timeout must be true or false"),
        ("scheme.longest_gap=0.015", "does not divide scheme.longest_gap"),
    ],
)
def test_bad_values(setting, message, cli):
    status, _, errors = cli("run", "--set", setting)
    assert status == 2
    assert message in errors


def test_retries_keep_the_longest_gap():
    lossy = {"network.loss": 0.5, "network.delay": 0.04, "scheme.longest_gap": 0.2}
    assert np.diff(etmpc.run("cart", LEAN | lossy, in_process=True).summary["event_times"]).max() <= 0.2 + 1e-9


def test_a_written_level_stays_with_its_trigger(cli):
    cli("new")
    assert cli("design", "my_plant.toml", "--set", "trigger={}", "--write", "fixed.toml")[0] == 0
    assert etmpc.load("fixed.toml", LEAN).trigger.kind == "integral"
    assert etmpc.load(etmpc.design(scalar()).scenario, LEAN).trigger.kind == "integral"
    assert etmpc.load(scalar(), LEAN).trigger.kind == "pointwise"


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"trigger.kind": "periodic", "trigger.period": 2, "scheme.longest_gap": 1}, "longer than scheme.longest_gap"),
        ({"sensor.filter": False, "sensor.noise": 0.01}, "noise can hide the disturbance"),
    ],
)
def test_keys_that_do_less_than_they_seem_to_get_a_note(settings, said):
    assert [said in note for note in etmpc.load("cart", LEAN | settings).notes] == [True]
