"""Noisy and partial measurements."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from support import over_seeds, sets, slow

import etmpc
from etmpc.sensor_trigger.estimation.kalman_filter import KalmanFilterBank

OSCILLATOR = {
    "plant": {
        "states": ["p", "v"],
        "inputs": ["u"],
        "disturbances": ["w"],
        "x0": [1.0, 0.0],
        "dynamics": {"p": "v", "v": "-p - 0.2*v + u + w"},
    },
    "disturbance": {"kind": "uniform", "bound": 1.0},
    "sensor": {"outputs": ["p"], "noise": 0.05},
    "controller": {"Q": 1, "R": 1, "horizon": 2.0, "intervals": 20, "constraint": "none"},
    "trigger": {"level": 0.05},
    "run": {"duration": 400.0, "step": 0.02},
}
NOISY = {"sensor.outputs": ["position", "angle"], "sensor.noise": [0.005, 0.005]}


def test_on_a_linear_plant_it_comes_to_be_the_kalman_filter_that_knows_the_disturbance():
    """That is uniform on [−1, 1] in each tick, which the sensor is not told."""
    result = etmpc.run(OSCILLATOR, in_process=True)
    y, u = result.trajectory["meas_p"], result.u[:, 0]
    assert np.std(y - result.x[:, 0]) == pytest.approx(0.05, rel=0.02)

    step = expm(0.02 * np.array([[0, 1, 0], [-1, -0.2, 1], [0, 0, 0]]))
    A, B = step[:2, :2], step[:2, 2]
    ahead = solve_discrete_are(A.T, np.array([[1.0], [0]]), np.outer(B, B) / 3, 0.05**2)
    gain, optimal = ahead[:, 0] / (ahead[0, 0] + 0.05**2), [np.array([1.0, 0])]
    for held, measured in zip(u[:-1], y[1:], strict=True):
        predicted = A @ optimal[-1] + B * held
        optimal.append(predicted + gain * (measured - predicted[0]))

    ours = np.column_stack((result.trajectory["est_p"], result.trajectory["est_v"]))
    our_errors, least_errors = (((estimates - result.x)[1000:] ** 2).mean(axis=0) for estimates in (ours, optimal))
    assert our_errors == pytest.approx(least_errors, rel=0.02)


def test_the_filter_is_told_the_disturbances_bound_and_not_its_kind():
    def assumed(disturbance):
        design = etmpc.design(OSCILLATOR, {"disturbance": disturbance | {"bound": 1.0}})
        return repr(KalmanFilterBank(design.scenario, design.tuning).assumptions)

    assert assumed({"kind": "uniform"}) == assumed({"kind": "burst", "hold": 0.2}) == assumed({"kind": "constant"})


def test_a_wrong_first_estimate_converges_through_an_expression():
    settings = {
        "plant.expressions.reading": "p + p^3",
        "sensor": {"outputs": ["reading"], "noise": 0.01, "x0": [0.5, 0.5]},
    }
    result = etmpc.run(OSCILLATOR, settings | {"run.duration": 10, "disturbance.bound": 0.05}, in_process=True)
    errors = result.trajectory["est_v"] - result.x[:, 1]
    assert errors[0] == 0.5
    assert np.abs(errors[250:]).max() < 0.02
    assert np.sqrt(np.mean(errors[250:] ** 2)) < settings["sensor"]["noise"]


@pytest.mark.parametrize("settings", [slow({}), {"network.loss": 0.1}])
@over_seeds
def test_the_pendulum_stays_up_from_position_and_angle(settings, runs):
    study = etmpc.sweep("pendulum", NOISY | settings, runs=runs, jobs=1)
    (point,) = study.points
    assert (point["failed"], point["lost_control"], point["certified"]) == (0, 0, False)
    assert max(row["cost"] for row in study.runs) < 100  # a fall and a swing-up cost several hundred
    assert point["mean"]["packets"] < 400


def test_raw_states_get_a_level_above_their_noise():
    raw = {"sensor": {"noise": 0.01, "filter": False}, "trigger": {"kind": "pointwise"}, "run.duration": 20}
    result = etmpc.run(OSCILLATOR, raw | {"disturbance.bound": 0.01}, in_process=True)
    assert result.design["level"] > 2 * 0.01 * np.sqrt(np.trace(result.design["P"]))
    assert result.summary["events"] < 30
    assert {"meas_p", "meas_v"} == {name for name in result.trajectory if name.startswith(("meas_", "est_"))}


def test_noise_is_not_certified_and_is_drawn():
    result = etmpc.run("cart", {"sensor.noise": 1e-5}, in_process=True)
    assert "sees the exact state" in result.summary["certificate"]["verdict"]
    assert [text.get_text() for text in result.plot().legends[0].texts] == ["measurement", "estimate"]


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ("pendulum", ["sensor.outputs=['angle']"], "not detectable. position, velocity cannot be seen from angle"),
        ("quadrotor", ["sensor.outputs=['x', 'tilt']"], "y, vy cannot be seen"),
        ("cart", ["sensor.outputs=['x3']"], "'x3' is no state or expression"),
        ("cart", ["sensor.outputs=['x1']", "sensor.noise=[1, 2]"], "sensor.noise has 2 entries"),
        ("cart", ["sensor.noise=-1"], "sensor.noise must be a number >= 0"),
        ("cart", ["sensor.noise.x3=1"], "sensor.noise.x3 is no output"),
        ("cart", ["sensor.x0=[1]"], "sensor.x0 has 1 entry"),
        ("cart", ["sensor.outputs=['x1']", "sensor.filter=false"], "measures every state"),
    ],
)
def test_what_cannot_be_seen_or_is_wrong_is_named(scenario, settings, message, cli):
    status, _, errors = cli("run", scenario, *sets(*settings))
    assert status == 2
    assert message in errors


def test_a_robots_heading_shows_once_it_drives():
    settings = {"sensor": {"outputs": ["x", "y"], "noise": 0.01}, "trigger.level": 0.05, "run.duration": 10}
    result = etmpc.run("figure_eight", settings, in_process=True)
    assert np.abs(result.trajectory["est_heading"] - result.trajectory["heading"]).max() < 0.1


@pytest.mark.slow
def test_noise_alone_does_not_keep_the_trigger_firing():
    plant = {"x0": [0.1, 0], "u_min": -8, "u_max": 8, "dynamics": {"p": "v", "v": "4*sin(p) - 0.1*v + u + w"}}
    tables = {"plant": OSCILLATOR["plant"] | plant, "sensor": {"outputs": ["p"], "noise": 0.003}}
    tables |= {"controller": {"Q": [10, 1], "R": 0.1, "horizon": 1, "intervals": 20}}
    tables |= {"run": {"duration": 30, "step": 0.01}, "scheme": {"preset": "lean"}}
    summary = etmpc.run(tables, in_process=True).summary
    assert summary["events"] < 600 / 4
    assert summary["warnings"] == []
