from pathlib import Path

import numpy as np
import pytest
from support import DYNAMIC_TRIGGER, scalar

import etmpc
from etmpc.core.results.study.digest import study_digest
from etmpc.launch.study.compare import parameter_ranges
from etmpc.launch.study.compare.savings import needed


def periods(result, curve):
    return [p["settings"]["trigger.period"] for p in result.points if p["settings"]["trigger.kind"] == curve]


def test_reading_a_curve():
    packets = np.array([10.0, 40, 160, 640])
    assert needed(packets, 100 / packets, 1.0) == pytest.approx(100)
    assert needed(packets, 100 / packets, 50.0) == 10
    assert needed(packets, 100 / packets, 0.01) is None
    assert needed(packets, np.array([5, 1, 9, 1.0]), 1.0) == pytest.approx(40)


@pytest.mark.slow
def test_under_a_steady_push_every_trigger_is_periodic_and_the_third_packet_is_a_loss():
    """The error depends on the gap alone, so equal errors need equal events, at three packets against two."""
    scenario = scalar(disturbance={"kind": "constant", "bound": 0.1}, trigger={"level": 0.005}, run={"duration": 12.0})
    result = etmpc.compare(scenario, runs=1, jobs=1)
    (saving,) = (saving for saving in result.summary["savings"] if saving["metric"] == "max_error")
    assert saving["packets_saved"]["periodic"]["mean"] == pytest.approx(-0.5, abs=0.06)
    assert saving["packets_saved"]["pointwise"]["mean"] == pytest.approx(0, abs=0.05)
    assert "does not win against periodic" in " ".join(study_digest(result.summary).details)
    assert {0.1, 2.0} < set(periods(result, "periodic"))
    assert max(periods(result, "periodic")) == 2.0 < max(periods(result, "aided periodic"))

    found = result.summary["recommendation"]
    needs = {name: curve["packets"] for name, curve in (found["curves"] | found["switches"]).items()}
    assert found["best_periodic"] == "aided periodic"
    assert needs["plan_copy"] == pytest.approx(1.5 * needs[found["switches_of"]], rel=0.1)
    assert needs["timeout"] >= 2 * 12 / 2.0 > needs[found["switches_of"]]


def test_under_bursts_the_trigger_wins_on_error_and_an_own_one_joins_in(monkeypatch):
    monkeypatch.setattr(parameter_ranges, "GRID_POINTS", 6)
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    bursts = {"kind": "burst", "bound": 0.5, "period": 6.0, "duty": 0.05}
    scenario = scalar(
        disturbance=bursts, trigger={"kind": "own.py:Dynamic"}, scheme={"preset": "lean"}, run={"step": 0.02}
    )
    result = etmpc.compare(scenario, runs=2, jobs=1)
    curves = {}
    for point in result.points:
        curves.setdefault(point["settings"]["trigger.kind"], []).append(
            (point["mean"]["packets"], point["mean"]["max_error"])
        )
    triggers = {"integral", "pointwise", "Dynamic (own)"}
    compared = triggers | {f"lean {name}" for name in triggers} | {"periodic", "aided periodic"}
    assert set(result.summary["recommendation"]["curves"]) == compared < set(curves)
    for row in result.runs:  # whatever the scenario's preset
        assert row["packets"] == row["events"] * (
            2 + (row["trigger.kind"] in triggers or "copy" in row["trigger.kind"])
        )
    assert needed(*np.transpose(curves["integral"]), 0.04) < needed(*np.transpose(curves["periodic"]), 0.04) / 2

    integral, other = result.summary["side_by_side"][:2]
    costs = [[row["cost"] for row in result.runs if row["point"] == entry["point"]] for entry in (other, integral)]
    assert other["difference"]["cost"] == pytest.approx(np.subtract(*costs).mean())
