"""The plant's cycle."""

import pytest
from support import scalar

import etmpc


def test_a_plant_that_diverges_within_a_block_says_so_to_a_sensor_that_is_told_the_inputs():
    scenario = scalar("10*x + u + w", plant={"x0": [0.1]}, controller={"constraint": "none"}, trigger={"level": 1.0})
    with pytest.raises(etmpc.RunError, match="plant: diverged"):
        etmpc.run(scenario, {"trigger.kind": "periodic", "trigger.period": 2.0, "network.loss": 1.0}, in_process=True)
