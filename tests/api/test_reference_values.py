"""The cart against an independent CasADi and IPOPT script, and against the paper."""

import sys

import numpy as np
import pytest
from support import ROOT, summary_of

import etmpc

NEAR = {"plant.x0": [0.3, -0.2]}


def run(settings):
    return etmpc.run("cart", settings, in_process=True).summary


@pytest.mark.slow
def test_the_launcher_script_under_a_constant_disturbance(processes):
    script = ROOT / "launch" / "run_all.py"
    said = processes.start(sys.executable, script, "cart", "--set", "disturbance.kind=constant", "--out", "out").ends()
    summary = summary_of("out")
    expected = [0, 1.29, 2.61, 3.93, 5.25, 6.57, 7.89, 9.21, 10.53, 11.85]
    assert np.diff(summary["event_times"]) == pytest.approx(np.diff(expected), abs=0.0101)
    assert summary["cost"] == pytest.approx(0.049056, rel=1e-3)
    assert [(link["sent"], link["delivered"]) for link in summary["packets"].values()] == [(10, 10)] * 3
    assert "10 events and 30 packets" in said
    assert "Certified (proved)" in said


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize(
    ("settings", "cost"),
    [({}, 0.0513121), (NEAR, 0.0128784), (NEAR | {"controller.constraint": "hyperbolic"}, 0.01640)],
)
def test_optimal_cost(settings, cost, solver):
    found = run(settings | {"controller.solver": solver})["solver"]
    # The reference's 0.01640 is what P rounded to four decimals gives; with the exact P it is 0.016384.
    assert found["first_cost"] == pytest.approx(cost, abs=2e-5 if cost == 0.01640 else 5e-8)
    assert found["failures"] == 0


def test_the_hyperbolic_constraint_shuts_out_the_far_start(cli):
    status, _, errors = cli("run", "--set", "controller.constraint=hyperbolic", "--out", "out")
    assert status == 3
    assert "hyperbolic robustness constraint fails by a factor of 1." in errors
    assert "controller.epsilon" in errors
    assert summary_of("out")["status"] == "failed"
    assert not summary_of("out")["certificate"]["holds"]


def test_without_a_disturbance_only_the_horizon_fires():
    summary = run({"disturbance.kind": "none"})
    assert summary["event_times"] == [0, 2, 4, 6, 8, 10]
    assert summary["cost"] == pytest.approx(0.051302, rel=1e-4)
    assert summary["max_error"] == 0


def test_a_period_costs_two_packets_and_only_the_inputs_it_uses():
    summary = run({"disturbance.kind": "constant", "trigger.kind": "periodic", "trigger.period": 0.05})
    assert summary["cost"] == pytest.approx(0.04886, rel=1e-3)
    assert [link["sent"] for link in summary["packets"].values()] == [240, 240, 0]
    full = run({})["packets"]["plan_to_actuator"]
    saved = full["bytes"] / full["sent"] - summary["packets"]["plan_to_actuator"]["bytes"] / 240
    assert saved == pytest.approx(39 * 8, abs=3)


def test_zero_mean_noise_never_fires():
    assert run({"disturbance.kind": "uniform"})["event_reasons"] == {"start": 1, "horizon": 5}


@pytest.mark.slow
def test_the_paper_command(cli):
    status, output, _ = cli("paper", "--out", "out")
    summary = summary_of("out")
    samples = [point["mean"]["samples_per_run"] for point in summary["points"]]
    assert status == 0
    assert samples[:2] == pytest.approx([6.38, 6.66], rel=0.02)
    assert samples[4:] == pytest.approx([9.02, 11.03, 12.61], rel=0.04)
    feasible = summary["feasible"]
    assert [feasible[key] for key in ("points", "linear", "hyperbolic")] == pytest.approx([1031, 1025, 552], rel=0.02)
    assert summary["trajectories"]["far_baseline"] is None
    assert "fail 3 of its own conditions" in output
