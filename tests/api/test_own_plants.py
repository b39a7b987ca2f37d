import numpy as np
import pytest
from support import scalar, slow

import etmpc


def assert_controlled_with_few_packets(scenario):
    design = etmpc.design(scenario)
    result = etmpc.run(design.scenario)
    summary, plant = result.summary, design.scenario.plant
    start = np.array(plant.x0) - plant.x_eq
    assert summary["solver"]["failures"] == 0
    assert summary["state_violations"] == {}
    assert summary["final_distance"] < min(design.tuning.epsilon, 0.1 * np.sqrt(start @ design.tuning.P @ start))
    periodic = 2 * design.scenario.ticks / design.scenario.interval_ticks
    assert sum(link["sent"] for link in summary["packets"].values()) < periodic / 3
    assert (result.u >= plant.u_min).all()
    assert (result.u <= plant.u_max).all()


@pytest.mark.parametrize("name", ["cart", slow("chen_allgower"), "pendulum", slow("reactor"), slow("quadrotor")])
def test_bundled_scenarios(name, cli):
    assert name in cli("list")[1]
    assert_controlled_with_few_packets(name)


def test_the_scenario_that_new_writes(cli):
    assert cli("new", "mine")[0] == 0
    assert_controlled_with_few_packets("mine.toml")
    status, _, errors = cli("new", "mine.toml")
    assert status == 2
    assert "--force" in errors


def levitator(x, u, w, p):
    """A ball under a magnet: millimetres against amperes, unstable, away from zero."""
    gap, speed, current = x
    return [speed, p.g - p.k * (current / gap) ** 2 / p.m + w[0], (u[0] - p.r * current) / p.l]


@pytest.mark.slow
def test_a_badly_scaled_plant_from_a_function():
    scenario = etmpc.from_function(
        levitator,
        x0=[0.0115, 0, 0.7],
        Q=[1e6, 1e2, 1],
        R=0.05,
        horizon=0.2,
        duration=2,
        u_min=0,
        u_max=24,
        parameters={"g": 9.81, "k": 1e-4, "m": 0.05, "r": 10, "l": 0.2},
        settings={
            "plant.x_eq": [0.01, 0, 0.7],
            "plant.u_eq": [7.0],
            "disturbance.kind": "uniform",
            "disturbance.bound": 0.02,
        },
    )
    assert_controlled_with_few_packets(scenario)


@pytest.mark.slow
def test_van_der_pol_with_unlimited_input():
    def f(x, u):
        return np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]])

    settings = {"disturbance.kind": "sine", "disturbance.bound": 0.005}
    assert_controlled_with_few_packets(
        etmpc.from_function(f, x0=[2, 0], Q=1, R=1, horizon=3, duration=15, settings=settings)
    )


def test_model_mismatch_alone_fires_the_trigger():
    exact = {"disturbance.kind": "none"}
    result = etmpc.run("cart", exact | {"plant.true_parameters.mass": 1.3}, in_process=True)
    assert result.summary["event_reasons"]["trigger"] > 3
    assert not result.summary["certificate"]["holds"]
    assert etmpc.run("cart", exact, in_process=True).summary["max_error"] == 0


def double_integrator(bound, **controller):
    plant = {"states": ["p", "v"], "x0": [-1, 0], "x_max": [np.inf, 0.3], "dynamics": {"p": "v", "v": "u + w"}}
    return scalar(
        plant=plant, disturbance={"kind": "constant", "bound": bound}, controller={"horizon": 4.0} | controller
    )


def test_certified_state_limits_are_tightened_so_that_the_plant_keeps_them():
    result = etmpc.run(double_integrator(0.002), in_process=True)
    assert result.summary["certificate"]["holds"]
    assert 0.28 < result.x[:, 1].max() <= 0.3


def test_violated_state_limits_are_reported():
    result = etmpc.run(double_integrator(0.2), in_process=True)
    assert result.summary["state_violations"]["v"]["largest"] == pytest.approx(result.x[:, 1].max() - 0.3)
    assert any("v was outside its limits" in warning for warning in result.summary["warnings"])


def test_a_start_at_the_operating_point():
    summary = etmpc.run(scalar(plant={"x0": [0.0]}), in_process=True).summary
    assert (summary["cost"], summary["events"], summary["solver"]["failures"]) == (0, 3, 0)


def test_the_public_names_exist():
    assert all(getattr(etmpc, name) for name in etmpc.__all__)
    assert not hasattr(etmpc, "nothing")
