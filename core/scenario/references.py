"""The checks of `[reference]` that need its signals."""

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..model.targets.moving_target import Targets
from ..model.targets.operating_point import UNREACHABLE
from ..model.targets.reference import Signals
from ..schema.scenario import Scenario


def with_setpoints(scenario: Scenario) -> Scenario:
    signals = Signals(scenario)
    for first in range(0, signals.last + 1 if scenario.reference_moves else 0, 2**16):
        ticks = np.arange(first, min(first + 2**16, signals.last + 1))
        for row, column in np.argwhere(~(np.abs(signals(ticks)) < 1e50))[:1]:
            raise InputError(
                f"reference.{signals.names[column]} is not finite at t = {scenario.to_time(int(ticks[row])):g}; "
                "it is needed from 0 to one horizon after the run's end"
            )
    return replace(scenario, setpoints=dict(zip(signals.names, signals(np.zeros(1, int))[0].tolist(), strict=True)))


def with_reachability(scenario: Scenario) -> Scenario:
    """A run warns of an unreachable reference, so that is kept apart from the notes."""
    found = [note for note in scenario.notes if note.startswith(UNREACHABLE)]
    notes = [note for note in scenario.notes if note not in found]
    if scenario.reference_moves:
        targets = Targets(scenario)
        found = [_restless(scenario, targets) or _beyond_limits(scenario, targets)]
    return replace(scenario, notes=notes, unreachable="".join(found))


def _restless(scenario: Scenario, targets: Targets) -> str:
    """Only of steps: an equation or a recording may well give a position together with its speed."""
    if not all(isinstance(value, int | float | list) for value in scenario.reference.values()):
        return ""
    ticks = targets.sampled_ticks()
    values, firsts = np.unique(targets.signals(ticks), axis=0, return_index=True)
    for first in np.sort(firsts[targets.restless(values)])[:1]:
        row = zip(targets.signals.names, targets.signals(ticks[[first]])[0], strict=True)
        return (
            f"{UNREACHABLE} from about t = {scenario.to_time(int(ticks[first])):g}: no steady state was found with "
            f"{', '.join(f'{name} = {value:g}' for name, value in row)}. It is followed as nearly as the weights ask."
        )
    return ""


def _beyond_limits(scenario: Scenario, targets: Targets) -> str:
    plant, ticks = scenario.plant, targets.sampled_ticks()
    points = np.concatenate(targets.of(targets.signals(ticks), clipped=False)[:2], axis=1)
    allowed = points.clip(plant.x_min + plant.u_min, plant.x_max + plant.u_max)
    for row, column in np.argwhere(~np.isclose(points, allowed, rtol=1e-6, atol=1e-9))[:1]:
        return (
            f"{UNREACHABLE} from about t = {scenario.to_time(int(ticks[row])):g}: holding it takes "
            f"{(plant.states + plant.inputs)[column]} = {points[row, column]:.4g}, beyond the limit of "
            f"{allowed[row, column]:g}. It is followed as nearly as the limits allow."
        )
    return ""
