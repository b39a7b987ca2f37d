"""A black box is a simulator that shows the measured outputs and not the state, which the sensor's filter estimates."""

from ...core.schema.scenario import Scenario
from ...core.schema.scheme import scheme_of


def measured_outputs(scenario: Scenario) -> list[str]:
    """What a black box must show. Empty if the scenario allows none."""
    return list(scenario.sensor.outputs or []) if scheme_of(scenario).filters else []
