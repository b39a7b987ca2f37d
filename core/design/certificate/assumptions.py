"""The assumptions of both certificates. Each function lists those that a scenario does not meet.

This module is light, since the controller loads it.
"""

from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of
from ...triggers import TRIGGERS
from ..result import Condition, premise

_TRIGGERS_WITH_A_THEORY = ("integral", "pointwise", "periodic")  # `error_bound` has the argument for each


def trigger_premises(scenario: Scenario) -> list[Condition]:
    """A further trigger, built in or a user's own, may fire later than the argument assumes."""
    if scenario.trigger.kind in _TRIGGERS_WITH_A_THEORY:
        return []
    if scenario.trigger.kind in TRIGGERS:
        return premise("the trigger is integral, pointwise or periodic", False, "no theory covers other triggers")
    return premise("the trigger is a built-in one", False, "no theory covers a user's own trigger")


def scope_premises(scenario: Scenario) -> list[Condition]:
    """What lies outside both certificates' arguments, whatever the parameters."""
    plant, soft = scenario.plant, scenario.controller.soft_limits and scenario.has_limits
    return [
        *premise("the model is in continuous time", not plant.sample_time, "no certificate covers plant.sample_time"),
        *premise("the input's rate has no limit", plant.du_max is None, "no certificate covers plant.du_max"),
        *premise(
            "all limits are on states or inputs", not plant.constraints, "no certificate covers plant.constraints"
        ),
        *premise("the model has no algebraic equations", not plant.algebraic, "no certificate covers plant.algebraic"),
        *premise("the sensor sees the exact state", not scenario.outputs, "no certificate covers [sensor]"),
        *premise("the plant is the scenario's equations", not plant.simulator, "no certificate covers plant.simulator"),
        *premise("the limits are hard", not soft, "leave controller.soft_limits out"),
    ]


def scheme_premises(scenario: Scenario) -> list[Condition]:
    """Of the lean switches, the arguments cover only that the sensor gets no copy, which changes no input."""
    scheme = scheme_of(scenario)
    return [
        *premise("the prediction is the nominal one", not scheme.estimate, "set scheme.estimate = false"),
        *premise("a plan ends with its horizon", scheme.timeout, "set scheme.timeout = true"),
        *premise("samples and plans are exact", not scheme.compact, 'set scheme.encoding = "exact"'),
        *premise("no plan is cut short", not scenario.scheme.max_bytes, "leave scheme.max_bytes out"),
        *premise(
            "no sample comes before its trigger",
            bool(scheme.period) or scenario.to_ticks(scenario.scheme.longest_gap or 1e9) >= scenario.horizon_ticks,
            "leave scheme.longest_gap out",
        ),
    ]
