"""Limits on states, on the input's rate and on expressions; and what is done and said when they cannot be kept."""

import re

import numpy as np
import pytest
from support import over_seeds, scalar

import etmpc

ROUGH = {"kind": "uniform", "bound": 0.5, "hold": 0.07}


def run(scenario, settings=()):
    return etmpc.run(scenario, settings, in_process=True)


def said(result):
    return " ".join(result.summary["warnings"])


def assert_keeps_rate(result, rate, interval):
    """Each change is at most the rate times the time since the last, up to one interval. Some change is that large."""
    for column, most in zip(result.u.T, rate, strict=True):
        changes = np.diff(column, prepend=0)
        held = np.minimum(np.diff(result.t[changes != 0], prepend=-interval), interval)
        assert (np.abs(changes[changes != 0]) / held).max() == pytest.approx(most, rel=0.03)  # a step of a grid
        assert (np.abs(changes[changes != 0]) <= most * held * (1 + 1e-9)).all()


def test_a_limited_input_ramps_up_from_rest():
    result = run(scalar("u", plant={"du_max": 0.5, "x0": [3.0]}, controller={"horizon": 4.0}, run={"duration": 16.0}))
    assert result.u[:100:20, 0] == pytest.approx(-0.1 * np.arange(1, 6), rel=1e-4)
    assert_keeps_rate(result, [0.5], 0.2)
    assert abs(result.x[-1, 0]) < 0.01


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"network.loss": 0.3},
        {"network.delay": 0.13, "network.jitter": 0.1},
        {"network.delay": 0.13, "controller.delay_compensation": False},
        {"network.plan_to_actuator.loss": 0.5, "trigger.kind": "periodic", "trigger.period": 0.37},
        {"network.loss": 0.3, "scheme.preset": "lean", "trigger.level": 0.02},
    ],
    ids=str,
)
def test_the_rate_is_kept_between_nodes_and_on_any_link(settings):
    given = {"controller": {"constraint": "none", "R": 0.1}, "trigger": {"level": 0.003}}
    result = run(scalar(plant={"du_max": 0.4}, disturbance=ROUGH, **given), settings)
    assert any(round(time * 100) % 10 for time in result.summary["event_times"])
    assert_keeps_rate(result, [0.4], 0.1)


def test_out_of_plan_the_input_ramps_back():
    scenario = scalar("u", plant={"du_max": 0.5, "x0": [20.0]}, controller={"constraint": "none"})
    result = run(scenario, {"trigger.kind": "periodic", "trigger.period": 6.0})
    assert result.summary["out_of_plan"] == 4
    assert result.u[190:400:10, 0] == pytest.approx(np.linspace(-1, 0, 21), abs=1e-4)
    assert not result.u[410:].any()
    assert_keeps_rate(result, [0.5], 0.1)


def test_a_constraint_on_the_input_alone_is_a_limit():
    by_constraint = run(scalar("u", plant={"constraints": {"power": "u^2 <= 0.25"}}))
    assert by_constraint.u[:90] == pytest.approx(-0.5, abs=2e-3)
    assert by_constraint.summary["cost"] == pytest.approx(7 / 12 + 1 / 4 + 1 / 4, rel=5e-3)  # to x = ½, then the LQR
    assert by_constraint.summary["state_violations"] == {}


def test_a_constraint_in_both_state_and_input():
    """The LQR would take u = −x. Held to u ≥ −x/2, the state decays at the rate ½, for a cost of 1 + ¼."""
    scenario = scalar("u", plant={"constraints": {"gentle": "u + x/2 >= 0"}}, run={"duration": 12.0})
    result = run(scenario, {"controller.intervals": 40, "controller.constraint": "none"})
    assert (result.u[:-1] + result.x[1:] / 2).min() > -1e-6
    assert result.summary["cost"] == pytest.approx(1.25, rel=0.02)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("floor", ["sqrt(x) >= 0.5", "log(x) >= log(0.25)", "1/x <= 4"])
def test_a_constraint_that_is_steep_at_the_target(floor):
    result = run(scalar(plant={"constraints": {"floor": floor}}, run={"duration": 2.0}))
    assert result.x[::10].min() == pytest.approx(0.25, abs=1e-3)


def test_a_broken_constraint_is_reported_like_a_limit():
    plant = {"constraints": {"ceiling": "2*x <= 3"}, "u_min": -1}
    scenario = scalar("u + w", plant=plant, disturbance={"kind": "constant", "bound": 1.7}, run={"duration": 4.0})
    result = run(scenario, {"trigger.kind": "periodic", "controller.constraint": "none", "controller.margin": 0})
    excess = 2 * result.x[1:, 0] - 3
    assert result.summary["state_violations"] == {
        "ceiling": {"time": pytest.approx((excess > 0).sum() * 0.01), "largest": pytest.approx(excess.max())}
    }
    assert result.summary["broke_limits"]
    assert "ceiling was broken" in said(result)
    assert result.u[100:-1] == pytest.approx(-1, abs=1e-4)
    assert "controller.margin" not in said(result)  # the input is at its limit, so no margin helps


def test_the_robot_parks_without_touching_the_obstacle():
    result = run("robot")
    assert np.hypot(*(result.x[:, :2] - [1.5, 1.1]).T).min() == pytest.approx(0.55, abs=0.05)
    assert result.x[-1] == pytest.approx([3, 2, 0], abs=0.1)
    assert_keeps_rate(result, [1, 3], 0.2)
    assert result.summary["warnings"] == []


def test_soft_limits_steer_back_at_full_input():
    """At the price of the input alone, it would take far longer than the (2 − 1)/1 that it needs."""
    plant = {"x0": [2.0], "x_max": [1.0], "u_min": -1}
    result = run(scalar("u", plant=plant, controller={"soft_limits": True, "R": 100}))
    assert result.summary["state_violations"]["x"]["time"] == pytest.approx(1, abs=0.02)
    assert result.summary["solver"]["failures"] == 0
    assert not result.summary["broke_limits"]
    assert "It began so" in said(result)


def speed_limit(**sections):
    """A steady push adds to a speed that the plan holds at its limit."""
    plant = {"states": ["p", "v"], "inputs": ["a"], "disturbances": ["w"], "dynamics": {"p": "v", "v": "a + w"}}
    return {
        "plant": plant | {"x0": [-8, 0], "u_min": -1, "u_max": 1, "x_max": [np.inf, 1]},
        "disturbance": {"kind": "constant", "bound": 0.3},
        "controller": {"Q": 1, "R": 0.1, "horizon": 2.0, "intervals": 10, "constraint": "none"},
        "trigger": {"kind": "periodic", "period": 1.0},
        "run": {"duration": 5.0, "step": 0.05},
    } | sections


def test_soft_recovery_brakes_where_the_candidate_speeds_up():
    soft, candidate = (
        run(speed_limit(), {"controller.margin": 0, "controller.recovery": kind}) for kind in ("soft", "candidate")
    )
    for result in soft, candidate:
        assert result.summary["solver"]["failures"] == sum(e["solver"] == "candidate" for e in result.events) > 0
    assert soft.u[20] == pytest.approx([-1], abs=1e-5)
    assert soft.x[:, 1].max() < 1.45  # 0.3 in each period, and what one interval could not brake away
    assert candidate.x[:, 1].max() > 2


def test_the_margin_covers_the_error_of_a_period():
    result = run(speed_limit(), {"trigger.period": 0.4})
    assert "controller.margin" in result.design["designed"]
    assert result.summary["state_violations"] == {}
    bare = run(speed_limit(), {"trigger.period": 0.4, "controller.margin": 0})
    assert bare.summary["state_violations"]["v"]["largest"] == pytest.approx(0.3 * 0.4, abs=0.01)
    assert "controller.margin" in said(bare)


def test_infeasible_names_the_constraint_and_the_time():
    """With full braking x = 1 + t, which passes 1.55 between the nodes at 0.5 and 0.6."""
    scenario = scalar("u + 2", plant={"constraints": {"wall": "x <= 1.55"}, "u_min": -1})
    with pytest.raises(etmpc.InfeasibleError, match=r"plant\.constraints\.wall.* t = 0\.6 on, by up to 1\.45"):
        run(scenario)


def test_rounding_on_a_limit_is_no_breach():
    plant, push = {"x0": [0.3], "x_eq": [0.3], "x_max": [0.3]}, {"kind": "constant", "bound": 1e-14}
    scenario = scalar("u + w", plant=plant, disturbance=push, trigger={"level": 0.1}, run={"duration": 0.1})
    result = run(scenario, {"controller.margin": 0.0})
    assert 0 < (result.x - 0.3).max() < 1e-14
    assert result.summary["state_violations"] == {}
    assert result.summary["warnings"] == []


def test_more_traffic_than_the_periodic_controller_is_said_and_never_designed():
    scenario = scalar(disturbance=ROUGH)
    assert re.search(
        r"more than the 120 of a periodic.*higher trigger\.level", said(run(scenario, {"trigger.level": 1e-5}))
    )
    designed = run(scenario).summary
    assert sum(link["sent"] for link in designed["packets"].values()) < 120
    assert designed["warnings"] == []


@pytest.mark.slow
def test_a_comparison_does_not_count_a_run_that_broke_a_limit():
    """Speeding pays, so the cheapest runs are those that break the limit."""
    result = etmpc.compare(speed_limit(trigger={"level": 0.01}), {"controller.margin": 0.2}, runs=1, jobs=1)
    checked = 0
    for saving in (saving for saving in result.summary["savings"] if saving["metric"] == "cost"):
        points = [point for point in result.points if point["settings"]["trigger.kind"] == "periodic"]
        sound = [point["mean"]["packets"] for point in points if not point["broke_limits"]]
        cheats = [p["mean"]["packets"] for p in points if p["broke_limits"] and p["mean"]["cost"] <= saving["value"]]
        assert min(cheats) < min(sound) <= (saving["packets"]["periodic"] or np.inf)
        checked += 1
    assert checked


@over_seeds
@pytest.mark.slow
def test_the_pendulum_stays_up_on_a_lossy_link(runs):
    result = etmpc.sweep("pendulum", {"network.loss": 0.15, "network.delay": 0.03}, runs=runs, jobs=1)
    (point,) = result.points
    assert (point["runs"], point["failed"]) == (runs, 0)
    # In seed 0, six of the first eight samples bring no plan. It tilts to 1 rad, and the verdict says so.
    assert [row["seed"] for row in result.runs if row["lost_control"]] == [0]
    assert max(row["final_distance"] for row in result.runs) < 0.5
