"""A saved run's packets.csv as a trace."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import scalar

import etmpc

LOOP = scalar(
    "0.5*x + u + w",
    disturbance={"kind": "uniform", "bound": 0.5, "hold": 0.2},
    controller={"constraint": "none"},
    trigger={"kind": "pointwise", "level": 0.02},
)
ROUGH = {"loss": 0.2, "burst_length": 2.0, "delay": 0.013, "jitter": 0.04, "plan_to_sensor": {"delay": 0.05}}
HEADER = "link,event,sent,arrived,bytes,fate\n"


def run(scenario, settings, out=None):
    return etmpc.run(scenario, settings, in_process=True, out=out, report=False)


def fates(result):
    return [(row["link"], row["event"], row["arrived"], row["fate"]) for row in result.packets]


@pytest.mark.parametrize(
    "settings",
    [{}, {"scheme.preset": "lean"}, {"trigger.kind": "periodic"}, {"network": None}, {"run.time_unit": "min"}],
    ids=str,
)
def test_the_same_scenario_meets_the_same_fates_packet_by_packet(settings):
    saved = run(LOOP | {"network": ROUGH}, settings, "saved")
    beside_its_keys = run("saved", {"network.trace": "saved/packets.csv"})
    alone = run("saved", {"network": {"trace": "saved/packets.csv"}}, "alone")
    shutil.rmtree("saved")
    for replayed in (beside_its_keys, alone, run("alone", {})):
        assert fates(replayed) == fates(alone)
        assert replayed.summary["cost"] == pytest.approx(saved.summary["cost"], rel=1e-9)
    assert alone.summary["packets"] == saved.summary["packets"]
    assert alone.summary["event_times"] == saved.summary["event_times"]


def test_a_packet_in_flight_at_the_end_keeps_the_usual_delay_in_a_longer_replay():
    periodic = {"trigger.kind": "periodic", "network.delay": 0.2}
    run(LOOP, periodic | {"run.duration": 1}, "saved")
    longer = run("saved", {"network.trace": "saved/packets.csv", "network.trace_column": "delay", "run.duration": 3})
    delays = [row["arrived"] - row["sent"] for row in longer.packets if row["arrived"]]
    assert delays == pytest.approx([0.2] * len(delays))


def test_a_replay_says_that_it_lacks_the_outage_of_a_controller_over_tcp():
    summary = run(LOOP, {"run.duration": 1}, "saved").summary
    assert not etmpc.load("saved", {"network.trace": "saved/packets.csv"}).notes
    Path("saved/summary.json").write_text(json.dumps(summary | {"controller_rejoins": 1}))
    assert "lost its controller" in etmpc.load("saved", {"network.trace": "saved/packets.csv"}).notes[0]


def outage(first, last):
    """Twenty samples a second for 4 s, of which those in that span are lost. Plans take 0.03 s."""
    rows = []
    for event, time in enumerate(np.arange(80) / 20):
        if first <= time < last:
            rows.append(f"sample,{event},{time},,50,dropped")
        else:
            rows += [
                f"sample,{event},{time},{time},50,delivered",
                f"plan_to_actuator,{event},{time},{time + 0.03},90,delivered",
            ]
    Path("packets.csv").write_text(HEADER + "\n".join(rows))


def test_another_trigger_meets_them_by_the_time_of_sending_and_the_record_repeats():
    outage(1.0, 1.5)
    result = run(LOOP, {"network.trace": "packets.csv"})
    samples = [row for row in result.packets if row["link"] == "sample"]
    assert [row["fate"] == "dropped" for row in samples] == [
        1.0 <= round(row["sent"] % 3.96, 6) < 1.5 for row in samples
    ]
    assert {int(row["sent"]) for row in samples if row["fate"] == "dropped"} >= {1, 5}
    plans = [row for row in result.packets if row["link"] != "sample" and row["arrived"]]
    assert [row["arrived"] - row["sent"] for row in plans] == pytest.approx([0.03] * len(plans))
    assert result.summary["delay_compensation"] == 0.03
    assert "No summary.json beside packets.csv" in result.design["notes"][0]


@pytest.mark.slow
def test_a_replay_can_be_swept_and_verified():
    outage(0.5, 3.9)
    settings = {"network.trace": "packets.csv", "plant.x_max": 1.05, "plant.dynamics.x": "2*x + u + w"}
    sweep = etmpc.sweep(LOOP, settings, vary={"trigger.kind": ["pointwise", "periodic"]}, runs=1, jobs=1)
    assert [row["out_of_plan"] > 1 for row in sweep.runs] == [True, True]
    assert (
        etmpc.verify(LOOP, settings | {"disturbance.kind": "constant", "run.duration": 3}, runs=1, jobs=1).summary[
            "violations"
        ]
        == 1
    )


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("sampel,0,0,0,5,delivered", "line 2, column 'link': 'sampel' is no link"),
        ("sample,0,0,0,5,delivered\nsample,1,2,1,5,delivered", "line 3: a delivered packet must arrive after"),
        ("sample,0,0,0,5,delivered\nsample,1,2,,5,delivered", "line 3: a delivered packet must arrive after"),
        ("sample,0,0,0,5,eaten", "'eaten' is no fate"),
        ("plan_to_actuator,0,0,0,5,delivered", "no samples"),
    ],
)
def test_a_damaged_record_is_refused(rows, said):
    Path("packets.csv").write_text(HEADER + rows)
    with pytest.raises(etmpc.InputError, match=said):
        etmpc.load(LOOP, {"network.trace": "packets.csv"})
