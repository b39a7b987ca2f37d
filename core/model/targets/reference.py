"""The reference r(t): the setpoint signals of `[reference]`, as functions of the tick."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest
from ...schema.scenario import Scenario
from ...userfiles.table import read_table
from ...userfiles.times import seconds_from_start, time_columns
from ..kernel import Batch
from ..parser import canonical, parse

NEVER = 2**62  # a tick beyond every run
_FORMS = 'a number, an equation in t, steps [[t, value], …] or {file = "…", column = "…"}'
_FILE_NAME = re.compile(r".+\.(csv|tsv|txt|dat|log)", re.IGNORECASE)
_LOOK_AHEAD = 64  # horizons searched for an equation's next change; fewer would only mean searching more often


class StepSignal:
    """A piecewise-constant signal: each value holds from its tick until the next one's."""

    def __init__(self, ticks: Array, values: Array) -> None:
        self._starts, self._values = np.ceil(ticks - 1e-6), values  # rounding must not make a step a tick late
        self.changes = self._starts[1:][np.diff(values) != 0]

    def __call__(self, ticks: np.ndarray) -> Array:
        return self._values[np.searchsorted(self._starts, ticks, side="right") - 1]


class Reference:
    """The reference: one signal for each name in `[reference]`, from a number, an equation, steps or a file."""

    def __init__(self, scenario: Scenario) -> None:
        self.names = tuple(scenario.reference)
        self._horizon = scenario.horizon_ticks
        self.last = scenario.ticks + scenario.horizon_ticks  # from here on they hold still
        self._signals: list[Callable[[np.ndarray], Array]] = []
        for name, value in scenario.reference.items():
            try:
                self._signals.append(_signal(scenario, name, value))
            except InputError as error:
                raise InputError(f"reference.{name}: {error}") from None
        # Without preview, each step is an event. A recording, like an equation, may change at every tick.
        self.stepwise = np.array([isinstance(value, list) for value in scenario.reference.values()], dtype=bool)

    def __call__(self, ticks: np.ndarray) -> Array:
        """A row for each tick."""
        columns = [signal(np.minimum(ticks, self.last)) for signal in self._signals]
        return np.column_stack(columns) if columns else np.empty((len(ticks), 0))

    def steps(self) -> list[int]:
        """The ticks at which a list of steps changes its value."""
        listed = (signal for signal, is_list in zip(self._signals, self.stepwise, strict=True) if is_list)
        return sorted({int(tick) for signal in listed if isinstance(signal, StepSignal) for tick in signal.changes})

    def next_change(self, tick: int) -> int:
        """The first tick after this one with another value. For an equation it may be one at which to look again."""
        soonest = NEVER
        for signal in self._signals:
            if isinstance(signal, StepSignal):
                later = signal.changes[np.searchsorted(signal.changes, tick, side="right") :]
                soonest = min(soonest, int(later[0]) if later.size else NEVER)
                continue
            for count in (2, _LOOK_AHEAD * self._horizon):
                values = signal(np.minimum(np.arange(tick, tick + count), self.last))
                if (moved := np.flatnonzero(values != values[0])).size:
                    break
            soonest = min(soonest, tick + int(moved[0] if moved.size else count))
        return soonest if soonest <= self.last else NEVER


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_step(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))


def _signal(scenario: Scenario, name: str, value: Any) -> Callable[[np.ndarray], Array]:
    if _is_number(value):
        return StepSignal(np.zeros(1), np.array([float(value)]))
    if isinstance(value, str):
        if _FILE_NAME.fullmatch(value):
            raise InputError(f'a text is an equation in t; for a recording, write {{file = "{value}", column = "…"}}')
        batch = _equation(value, tuple(scenario.plant.parameters.items()))
        return lambda ticks: batch(scenario.to_time(ticks)[:, None])[:, 0]
    if isinstance(value, dict):
        return _recorded(scenario, name, value)
    if not (isinstance(value, list) and value and all(map(_is_step, value))):
        raise InputError(f"it must be {_FORMS}; found {repr(value)[:80]}")
    times, values = np.array(value, dtype=float).T
    if times[0] != 0:
        raise InputError(
            f"the first step is at t = {times[0]:g}; put one in front for t = 0, with the value until then"
        )
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(f"the steps' times must increase, but {times[back[0] + 1]:g} follows {times[back[0]]:g}")
    return StepSignal(times / scenario.run.step, values)


@lru_cache(maxsize=32)
def _equation(text: str, parameters: tuple[tuple[str, float], ...]) -> Batch:
    t = ca.SX.sym("t")
    return Batch([t], parse(text, {canonical(name): ca.SX(value) for name, value in parameters} | {"t": t}))


def _recorded(scenario: Scenario, name: str, keys: dict[str, Any]) -> StepSignal:
    for key in keys.keys() - {"file", "column"}:
        raise InputError(f"unknown key {key}; {suggest(key, ('file', 'column'))}")
    if not (isinstance(keys.get("file"), str) and isinstance(keys.get("column", ""), str)):
        raise InputError(f"it must be {_FORMS}; found {repr(keys)[:80]}")
    try:
        data, unit = scenario.files[keys["file"]], scenario.run.time_unit
        other_names = (*scenario.plant.states, *scenario.plant.inputs, *scenario.plant.expressions)
        seconds, values = _column(data, keys.get("column"), name, unit, other_names)
    except InputError as error:
        raise InputError(f"{Path(keys['file']).name}: {error}") from None
    return StepSignal(seconds / scenario.tick_seconds, values)


@lru_cache(maxsize=8)
def _column(
    data: bytes, column: str | None, name: str, time_unit: str, other_names: tuple[str, ...]
) -> tuple[Array, Array]:
    """The times in seconds and the values of a recorded reference.

    A file's only column of values is taken whatever its name, unless that is one of the plant's `other_names`.
    """
    table = read_table(data)
    time_indices = time_columns(table, [column or name])
    if not time_indices and column and time_columns(table):
        raise InputError(f"the column {column!r} has the times; name the one with the values")
    if not time_indices:
        raise InputError("the file has no column of times; give it a header row, with that column named t")
    others = [index for index in range(table.width) if index not in time_indices]
    is_only = column is None and len(others) == 1
    if is_only and (found := table.name(others[0])) in other_names and found != name:
        raise InputError(f'its column is {found}, not {name}; if that is meant, add column = "{found}"')
    index = others[0] if is_only else table.require(column or name)
    return seconds_from_start(table, time_indices, time_unit).seconds, table.column(index)
