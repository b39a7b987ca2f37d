"""Four processes and one, and every block size, give the same bytes."""

from pathlib import Path

import numpy as np
import pytest
from support import DYNAMIC_TRIGGER, record_of, scalar, slow, summary_of

import etmpc


def random_settings(seed):
    random = np.random.default_rng(seed)
    name = ("cart", "chen_allgower", "cart", "reactor", "cart")[seed % 5]
    step = etmpc.load(name).run.step
    settings = {
        "run.seed": seed,
        "run.duration": step * int(random.integers(250, 500)),
        "disturbance.kind": random.choice(["uniform", "one_sided", "sine", "square", "burst"]),
        "disturbance.bound": 0.002,
        "disturbance.hold": step * int(random.integers(1, 9)),
        "trigger.kind": ("integral", "pointwise", "periodic", "own.py:Dynamic")[seed % 4],
        "trigger.period": step * int(random.integers(3, 90)),
    }
    if name != "reactor":
        settings["plant.x0"] = random.uniform(-0.2, 0.2, 2)
    if seed % 3:
        network = {
            "delay": random.uniform(0, 0.04),
            "jitter": random.uniform(0, 0.03),
            "loss": 0.2,
            "burst_length": seed % 3,
        }
        settings |= {"network": network, "controller.delay_compensation": name != "cart" or bool(seed % 2)}
    return name, settings


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 12))])
def test_the_runner_and_the_block_size_never_show(seed):
    Path("own.py").write_text(DYNAMIC_TRIGGER)
    scenario = etmpc.load(*random_settings(seed))
    etmpc.run(scenario, out="four", report=False)
    for block in (None, 1, 7, 33, 100_000):
        etmpc.run(scenario, {"run.block": block}, in_process=True, out=f"block{block}", report=False)
        assert record_of(f"block{block}") == record_of("four")
    assert summary_of("blockNone")["overhead"] == summary_of("four")["overhead"]


def test_wiring_grows_with_events_and_not_with_ticks():
    coarse, fine = (
        etmpc.run("cart", {"run.step": step, "disturbance.kind": "none"}, in_process=True) for step in (0.01, 0.001)
    )
    assert coarse.summary["overhead"] == fine.summary["overhead"]


def test_signals_a_price_allowed_values_and_dead_time_never_show_the_runner_either():
    plant = {"inputs": ["u", "v"], "input_delay": {"u": 0.03, "v": 0.27}, "input_values": {"v": [-0.5, 0, 0.5]}}
    plant |= {"algebraic": {"z": "2*z - curve(x)"}, "tables": {"curve": {"x": [-2, 0, 2], "y": [-1, 0, 3]}}}
    plant |= {"true_signals": {"load": "1.2*load"}, "constraints": {"band": "x >= floor"}}
    signals = {"load": "sin(3*t)", "floor": [[0, -1], [1.55, 0.3]], "price": "cos(t)"}
    tables = scalar("-z + u + v + load + w", plant=plant, signals=signals, controller={"cost": "price*u - 5"})
    settings = {"scheme.preset": "lean", "trigger.level": 0.02, "sensor.noise": 1e-3, "run.duration": 3.0}
    scenario = etmpc.load(tables, settings | {"network": {"loss": 0.2, "delay": 0.02}})
    assert etmpc.run(scenario, out="four", report=False).summary["cost"] < 0
    for block in (1, 7):
        etmpc.run(scenario, {"run.block": block}, in_process=True, out=f"block{block}", report=False)
        assert record_of(f"block{block}") == record_of("four")
    etmpc.run("four", in_process=True, out="again", report=False)
    assert record_of("again") == record_of("four")
