"""Match a scenario's names with an FMU's variables."""

from typing import Any, NamedTuple

from ...core.errors import InputError, suggest
from ...core.schema.scenario import Scenario
from .black_box import measured_outputs
from .fmu_elements import REALS, Assignment, Element, Names, extent
from .fmu_start import start_values

_OPTIONS = "plant.simulator_options"


class Matched(NamedTuple):
    """The FMU's elements, in the scenario's order."""

    states: list[Element | None]  # None for one that a black box lacks
    inputs: list[Element | None]
    disturbances: list[Element | None]  # None for one that the FMU lacks, where nothing disturbs
    signals: dict[str, Element]  # those that it takes
    outputs: list[Element]  # empty unless it is a black box
    start: list[Assignment]


class _Unmatched(InputError):
    """The FMU has nothing that fits a name."""


def matched(scenario: Scenario, description: Any) -> Matched:
    plant, names = scenario.plant, Names(description)
    for key in plant.simulator_options.keys() - {"variables", "start", "time_unit", "start_time"}:
        raise InputError(
            f"unknown key {_OPTIONS}.{key}; an FMU takes time_unit, start_time, "
            "and the tables variables and start (for parameters)"
        )
    renamed, given = (_flat(key, plant.simulator_options.get(key, {})) for key in ("variables", "start"))
    signal_names = list(scenario.signals)
    ours = [*plant.states, *plant.inputs, *plant.disturbance_names, *signal_names]
    allowed = [*ours, *(scenario.sensor.outputs or [])]
    for name in renamed.keys() - set(allowed):
        raise InputError(
            f"{_OPTIONS}.variables.{name} is no state, input or disturbance, nor a signal or one of sensor.outputs; "
            f"{suggest(name, allowed)}"
        )
    start, matcher = start_values(given, names), _Matcher(names, renamed)
    states, outputs = _states_and_outputs(scenario, matcher)
    inputs: list[Element | None] = [matcher.required("input", name) for name in plant.inputs]
    find = matcher.optional if scenario.disturbance.kind == "none" else matcher.required
    disturbances = [find("disturbance", name) for name in plant.disturbance_names]
    signals = {name: matcher.optional("signal", name) for name in signal_names}
    taken: dict[str, str] = {}
    for name, element in zip(ours, [*states, *inputs, *disturbances, *signals.values()], strict=True):
        if element and taken.setdefault(element.name, name) != name:
            raise InputError(f"{taken[element.name]} and {name} are both matched with its variable {element.name!r}")
    return Matched(states, inputs, disturbances, {name: one for name, one in signals.items() if one}, outputs, start)


class _Matcher:
    def __init__(self, names: Names, renamed: dict[str, Any]) -> None:
        self._names, self._renamed = names, renamed

    def required(self, role: str, name: str) -> Element:
        theirs, is_read = str(self._renamed.get(name, name)), role in ("state", "output")
        element = self._names.find(theirs)
        if not element or not (is_read or _takes_input(element.variable)):
            fitting = [key for key, one in self._names.variables.items() if is_read or _takes_input(one)]
            raise _Unmatched(
                f"it has no {'variable' if is_read else 'input'} {theirs!r} for the {role} {name}; "
                f'{self._names.hint(theirs, fitting)}. Name it in [{_OPTIONS}.variables], as {name} = "…"'
            )
        needs = f"but the {role} {name} needs one real number"
        if element.is_array:
            raise InputError(
                f"its variable {theirs!r} is an array, {needs}; {extent(element.variable)}. "
                f"Name one in [{_OPTIONS}.variables]"
            )
        if element.variable.type not in REALS:
            raise InputError(f"its variable {theirs!r} is of type {element.variable.type}, {needs}")
        return element

    def optional(self, role: str, name: str) -> Element | None:
        """A name that the user has renamed is never optional, so that a misspelling shows."""
        try:
            return self.required(role, name)
        except _Unmatched:
            if name in self._renamed:
                raise
            return None


def _states_and_outputs(scenario: Scenario, matcher: _Matcher) -> tuple[list[Element | None], list[Element]]:
    states = [matcher.optional("state", name) for name in scenario.plant.states]
    measured = measured_outputs(scenario)
    try:
        return [matcher.required("state", name) for name in scenario.plant.states], []
    except _Unmatched as no_state:
        if not measured:
            raise InputError(
                f"{no_state}. If it shows only measured outputs, list them in sensor.outputs and keep the filter on, "
                "to run it as a black box"
            ) from None
        try:
            return states, [matcher.required("output", name) for name in measured]
        except _Unmatched as no_output:
            raise InputError(f"{no_state}. As a black box it would need only sensor.outputs, but {no_output}") from None


def _takes_input(variable: Any) -> bool:
    return variable.causality == "input" or (variable.causality, variable.variability) == ("parameter", "tunable")


def _flat(key: str, table: Any) -> dict[str, Any]:
    """TOML reads a name such as body.mass as a table within the table."""
    if not isinstance(table, dict):
        raise InputError(f"{_OPTIONS}.{key} must be a table; found {table!r:.80}")
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = _flat(key, value) if isinstance(value, dict) else None
        flat |= {name: value} if inner is None else {f"{name}.{rest}": one for rest, one in inner.items()}
    return flat
