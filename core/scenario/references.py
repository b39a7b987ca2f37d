"""Check that the signals and the reference are finite, and find out whether the plant can hold the reference."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..model.series import StepSeries, Timetable, sampled_ticks
from ..model.signals import signals_of
from ..model.targets.moving_target import Targets
from ..model.targets.reference import Reference
from ..schema.scenario import Scenario

_CHUNK = 2**16  # ticks evaluated at a time, which bounds the memory
_LARGEST = 1e50  # a larger value counts as infinite, since the cost squares it


def with_first_signals(scenario: Scenario) -> Scenario:
    """The scenario with the signals' values at t = 0, after checking that they are finite throughout."""
    if not scenario.has_signals:
        return scenario
    signals = signals_of(scenario)
    _check_finite(scenario, "signals", signals)
    if scenario.plant.true_signals:
        _check_finite(scenario, "plant.true_signals", signals_of(scenario, true=True))
    resolved = replace(scenario.plant.resolved, signals=_at_the_start(signals))
    return replace(scenario.changed("plant", resolved=resolved), notes=scenario.notes + list(_ended_early(scenario)))


def _ended_early(scenario: Scenario) -> Iterator[str]:
    for table, entries, true in (
        ("signals", scenario.signals, False),
        ("plant.true_signals", scenario.plant.true_signals, True),
    ):
        for name, value in entries.items():
            series = signals_of(scenario, true=true).series[name]
            if isinstance(value, dict) and isinstance(series, StepSeries) and series.end < scenario.ticks:
                end = f"{scenario.to_time(series.end):g} {scenario.run.time_unit}"
                yield f"The recording of {table}.{name} ends at about t = {end}; its last value holds from there on."


def with_setpoints(scenario: Scenario) -> Scenario:
    """The scenario with the reference's values at t = 0, after checking that a moving one is finite throughout."""
    reference = Reference(scenario)
    if scenario.reference_moves:
        _check_finite(scenario, "reference", reference)
    return replace(scenario, setpoints=_at_the_start(reference))


def _at_the_start(timetable: Timetable) -> dict[str, float]:
    return dict(zip(timetable.names, timetable(np.zeros(1, int))[0].tolist(), strict=True))


def _check_finite(scenario: Scenario, table: str, timetable: Timetable) -> None:
    for first in range(0, timetable.last + 1, _CHUNK):
        ticks = np.arange(first, min(first + _CHUNK, timetable.last + 1))
        if (bad := np.argwhere(~(np.abs(timetable(ticks)) < _LARGEST))).size:
            row, column = bad[0]
            raise InputError(
                f"{table}.{timetable.names[column]} is not finite at t = {scenario.to_time(int(ticks[row])):g}; "
                "it is needed from 0 to one horizon after the run's end"
            )


def with_reachability(scenario: Scenario) -> Scenario:
    """The scenario with `unreachable` for a moving reference. A constant one is judged with the operating point."""
    if scenario.is_economic:  # its reference is only a preference
        return replace(scenario, unreachable="")
    if not (scenario.reference_moves or (scenario.reference and scenario.has_signals)):
        return scenario
    targets = Targets(scenario)
    return replace(scenario, unreachable=_without_steady_state(scenario, targets) or _beyond_limits(scenario, targets))


def _unreachable_from(scenario: Scenario, tick: int, reason: str) -> str:
    return f"The reference is unreachable from about t = {scenario.to_time(tick):g}: {reason}"


def _without_steady_state(scenario: Scenario, targets: Targets) -> str:
    """The warning for the first value of the reference that has no steady state, or an empty text.

    Only steps are checked: an equation or a recording may well give a position together with its speed.
    """
    if not all(isinstance(value, int | float | list) for value in scenario.reference.values()):
        return ""
    ticks = sampled_ticks(scenario)
    _, firsts = np.unique(targets.reference(ticks), axis=0, return_index=True)
    failing = firsts[targets.lacks_steady_state(ticks[firsts])]
    if not failing.size:
        return ""
    first = failing.min()
    row = zip(targets.reference.names, targets.reference(ticks[[first]])[0], strict=True)
    listed = ", ".join(f"{name} = {value:g}" for name, value in row)
    reason = f"no steady state was found with {listed}. It is followed as nearly as the weights ask."
    return _unreachable_from(scenario, int(ticks[first]), reason)


def _beyond_limits(scenario: Scenario, targets: Targets) -> str:
    """The warning for the first steady-state target that lies beyond a limit, or an empty text."""
    plant, ticks = scenario.plant, sampled_ticks(scenario)
    target = targets.computed(ticks, clipped=False)
    points = np.concatenate((target.x, target.u), axis=1)
    allowed = points.clip(plant.x_min + plant.u_min, plant.x_max + plant.u_max)
    beyond = np.argwhere(~np.isclose(points, allowed, rtol=1e-6, atol=1e-9))
    if not beyond.size:
        return ""
    row, column = beyond[0]
    reason = (
        f"holding it takes {(plant.states + plant.inputs)[column]} = {points[row, column]:.4g}, beyond the limit of "
        f"{allowed[row, column]:g}. It is followed as nearly as the limits allow."
    )
    return _unreachable_from(scenario, int(ticks[row]), reason)
