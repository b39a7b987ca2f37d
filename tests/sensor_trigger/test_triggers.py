from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from support import DYNAMIC_TRIGGER, scalar

import etmpc
from etmpc.core.triggers import TRIGGERS, first_true


def run(**trigger):
    """ẋ = −x + u + 0.1: whatever the plan, the error is √P·0.1·(1 − e^{−s})."""
    result = etmpc.run(scalar(disturbance={"kind": "constant", "bound": 0.1}, trigger=trigger), in_process=True)
    return result, 0.1 * result.design["P"][0][0] ** 0.5


def test_the_integral_trigger_in_closed_form():
    result, size = run(kind="integral", level=0.012)
    crossing = brentq(lambda h: size * (h + np.expm1(-h)) - 0.012, 0, 2)
    assert np.diff(result.summary["event_times"]) == pytest.approx(np.ceil(crossing * 100) / 100)
    early = result.t < crossing
    assert result.trajectory["trigger_error"][early] == pytest.approx(-size * np.expm1(-result.t[early]), abs=1e-10)
    assert result.trajectory["trigger_integral"][early] == pytest.approx(
        size * (result.t + np.expm1(-result.t))[early], abs=1e-6
    )


def test_the_pointwise_trigger_in_closed_form():
    result, size = run(kind="pointwise", level=0.03)
    assert np.diff(result.summary["event_times"]) == pytest.approx(np.ceil(-np.log1p(-0.03 / size) * 100) / 100)


def test_a_periodic_run_records_the_same_error():
    result, size = run(kind="periodic", period=0.73)
    assert np.diff(result.summary["event_times"]) == pytest.approx(0.73)
    assert result.summary["max_error"] == pytest.approx(-size * np.expm1(-0.73))


def test_an_own_trigger_in_closed_form():
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    result, size = run(kind="own.py:Dynamic", level=0.02, options={"leak": 0.0})
    crossing = brentq(lambda h: 0.02 * h - size * (h + np.expm1(-h)), 0.1, 2)
    assert np.diff(result.summary["event_times"]) == pytest.approx(crossing, abs=0.02)
    assert result.trajectory["trigger_credit"].max() > 0
    assert "built-in" in result.summary["certificate"]["verdict"]


class HalfThreshold:
    """Fires at half its level."""

    signals = ("share",)

    def __init__(self, scenario, level):
        self.level = level

    def reset(self):
        pass

    def scan(self, errors, states, predicted):
        shares = errors / self.level
        return first_true(shares >= 0.5), shares[:, None]


def test_a_new_built_in_trigger_is_one_class_and_one_row(anew):
    with pytest.raises(etmpc.InputError, match=r"trigger\.kind cannot be 'half'"):
        run(kind="half")
    anew.setitem(TRIGGERS, "half", HalfThreshold)

    result, size = run(kind="half", level=0.06)
    assert np.diff(result.summary["event_times"]) == pytest.approx(np.ceil(-np.log1p(-0.03 / size) * 100) / 100)
    assert result.trajectory["trigger_share"] == pytest.approx(result.trajectory["trigger_error"] / 0.06)


def test_a_new_built_in_trigger_gets_a_rehearsed_level_and_no_certificate(anew):
    anew.setitem(TRIGGERS, "half", HalfThreshold)
    tables = scalar(disturbance={"kind": "constant", "bound": 0.001})
    certified = etmpc.design(tables, {"trigger.kind": "pointwise"})
    assert certified.sharp.holds
    assert not etmpc.design(tables, certified.parameters | {"trigger.kind": "half"}).sharp.holds

    design = etmpc.design(tables, {"trigger.kind": "half"})
    assert "trigger.level" in design.designed
    assert design.rehearsal is not None
    assert not (design.sharp.holds or design.paper.holds)


@pytest.mark.slow
def test_a_new_built_in_trigger_gets_a_curve_in_a_comparison(anew):
    anew.setitem(TRIGGERS, "half", HalfThreshold)
    tables = scalar(disturbance={"kind": "constant", "bound": 0.1}, trigger={"kind": "half", "level": 0.06})
    study = etmpc.compare(tables, runs=2, jobs=1, out="compared")
    assert {"half", "integral", "pointwise", "periodic"} <= set(study.summary["recommendation"]["curves"])
    assert "half" in Path("compared/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("class Dynamic", "class Dynamics", etmpc.InputError, "did you mean 'Dynamics'"),
        ("def fires", "def fire", etmpc.InputError, "no attribute 'fires'"),
        ("return self.credit < 0", "pass", etmpc.InputError, "must return True or False"),
        (
            "return self.credit < 0",
            "return 1 / (error < 1e-5) < 0",
            etmpc.RunError,
            r"sensor: .*ZeroDivisionError.*line 13",
        ),
    ],
)
def test_a_faulty_trigger_is_named(old, new, error, message):
    Path("own.py").write_text(DYNAMIC_TRIGGER.replace(old, new))
    with pytest.raises(error, match=message):
        etmpc.run("cart", {"trigger.kind": "own.py:Dynamic"})
