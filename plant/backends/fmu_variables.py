"""Match a scenario's names with an FMU's variables."""

import difflib
from typing import Any, NamedTuple

from fmpy.simulation import settable_in_instantiated

from ...core.errors import InputError, suggest
from ...core.schema.scenario import Scenario

_OPTIONS = "plant.simulator_options"
_REALS = ("Real", "Float64", "Float32")
_MOST_NAMED = 12  # a large model has hundreds of states, and a message should stay readable
_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


class Matched(NamedTuple):
    """FMPy's variables, in the scenario's order."""

    states: list[Any]
    inputs: list[Any]
    disturbances: list[Any]  # None for one that the FMU lacks, where nothing disturbs
    start: dict[str, Any]  # values by the FMU's names


def matched(scenario: Scenario, description: Any) -> Matched:
    plant, known = scenario.plant, {variable.name: variable for variable in description.modelVariables}
    for key in plant.simulator_options.keys() - {"variables", "start", "time_unit"}:
        raise InputError(
            f"unknown key {_OPTIONS}.{key}; an FMU takes time_unit, and the tables variables and start (for parameters)"
        )
    renamed, start = (_flat(key, plant.simulator_options.get(key, {})) for key in ("variables", "start"))
    ours = [*plant.states, *plant.inputs, *plant.disturbance_names]
    for name in renamed.keys() - set(ours):
        raise InputError(f"{_OPTIONS}.variables.{name} is no state, input or disturbance; {suggest(name, ours)}")
    for name, value in start.items():
        _check_start(name, value, known)

    def find(role: str, name: str) -> Any:
        theirs = str(renamed.get(name, name))
        fitting = [key for key, one in known.items() if role == "state" or _takes_input(one)]
        if theirs not in fitting:
            if role == "disturbance" and scenario.disturbance.kind == "none" and name not in renamed:
                return None
            raise InputError(
                f"it has no {'variable' if role == 'state' else 'input'} {theirs!r} for the {role} {name}; "
                f'{_nearest(theirs, fitting)}. Name it in [{_OPTIONS}.variables], as {name} = "…"'
            )
        if known[theirs].type not in _REALS or known[theirs].dimensions:
            found = "an array" if known[theirs].dimensions else f"of type {known[theirs].type}"
            raise InputError(f"its variable {theirs!r} is {found}, but the {role} {name} needs one real number")
        return known[theirs]

    groups = {"state": plant.states, "input": plant.inputs, "disturbance": plant.disturbance_names}
    states, inputs, disturbances = ([find(role, name) for name in names] for role, names in groups.items())
    taken: dict[str, str] = {}
    for name, variable in zip(ours, states + inputs + disturbances, strict=True):
        if variable and taken.setdefault(variable.name, name) != name:
            raise InputError(f"{taken[variable.name]} and {name} are both matched with its variable {variable.name!r}")
    return Matched(states, inputs, disturbances, start)


def start_variables(description: Any, states: list[Any]) -> list[str]:
    """The names of the variables whose start values may decide where `states` begin, the likeliest first.

    These are what the model structure says that they are computed from. Where it does not say, they are the FMU's own
    continuous states, or what those are computed from. Where it lists none, they are those with the nearest names.
    """
    settable = [
        one.name
        for one in description.modelVariables
        if one.type in _REALS and one.causality != "input" and _takes_start_value(one)
    ]
    computed_from = {unknown.variable.name: unknown.dependencies or [] for unknown in description.initialUnknowns}

    def sources(variables: list[Any]) -> list[str]:
        found = [source.name for one in variables for source in (one, *computed_from.get(one.name, []))]
        return [name for name in found if name in settable]

    own_states = [unknown.variable.derivative for unknown in description.derivatives if unknown.variable.derivative]
    names = sources(states) or sources(own_states)
    if not names:
        names = [name for state in states for name in difflib.get_close_matches(state.name, settable, n=3, cutoff=0)]
    return list(dict.fromkeys(names))[:_MOST_NAMED]


def _takes_start_value(variable: Any) -> bool:
    return variable.causality == "parameter" or settable_in_instantiated(variable)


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


def _check_start(name: str, value: Any, known: dict[str, Any]) -> None:
    settable = [key for key, one in known.items() if _takes_start_value(one)]
    if name not in settable:
        raise InputError(f"{_OPTIONS}.start.{name} is no variable that takes a start value; {_nearest(name, settable)}")
    variable = known[name]
    kind = float if variable.type in _REALS else {"Boolean": bool, "String": str}.get(variable.type, int)
    values = value if variable.dimensions and isinstance(value, list) else [value]
    fits = all(type(one) is kind or (kind, type(one)) == (float, int) for one in values)
    if not fits or bool(variable.dimensions) != isinstance(value, list):
        wanted = f"a list, each entry {_WORDS[kind]}" if variable.dimensions else _WORDS[kind]
        raise InputError(f"{_OPTIONS}.start.{name} must be {wanted}; found {value!r:.80}")


def _nearest(name: str, names: list[str]) -> str:
    return "the nearest are: " + (", ".join(difflib.get_close_matches(name, names, n=5, cutoff=0)) or "none")
