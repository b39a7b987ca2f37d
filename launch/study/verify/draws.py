"""The runs of a verification. Each draws its start and its true parameters, and keeps its envelope."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, cast

import msgspec
import numpy as np

from ....core.arrays import Array
from ....core.design.result import Design
from ....core.design.tuning.loop_scale import loop_scale_of
from ....core.errors import InputError, suggest
from ....core.model.model import model_of
from ....core.results.run.sinks import Sink
from ....core.results.run.summary import Summary
from ....core.results.study.summary import Envelope
from ....core.results.study.verify_digest import shown_columns
from ....core.scenario.load import load
from ....core.schema.scenario import Scenario
from ....core.schema.scheme import scheme_of
from ..rows import RunRow
from ..trials import prepared, trial

Ranges = dict[str, tuple[float, float]]  # by the name of a state, for x0, or of a parameter
SPANS = 100  # of time, in the envelope
_STREAM = 2**31  # of random numbers, apart from the streams of the run itself


def checked_ranges(scenario: Scenario, ranges: Mapping[str, Iterable[Any]]) -> Ranges:
    if not (isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges)):
        raise InputError(f'ranges must be like {{"mass": (0.9, 1.1)}}; found {ranges!r}')
    names, checked = [*scenario.plant.states, *scenario.plant.parameters], {}
    for name, ends in ranges.items():
        if name not in names:
            raise InputError(f"the range {name!r} is of no state and no parameter; {suggest(name, names)}")
        if name in scenario.plant.parameters and scenario.plant.simulator:
            raise InputError(f"the range {name!r} cannot act, since plant.simulator takes no true_parameters")
        try:
            low, high = map(float, [] if isinstance(ends, str) else ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -1e50 < low <= high < 1e50:
            raise InputError(f"the range of {name} must be two numbers, the lower first, as in {name}=0.9,1.1")
        checked[name] = low, high
    return checked


class _EnvelopeSink(Sink):
    """The least and the greatest of each state, then of the room that each constraint has, in each span of time."""

    keeps_trajectory = True

    def __init__(self, scenario: Scenario) -> None:
        plant, self._duration = scenario.plant, scenario.run.duration
        self._states = len(plant.states)
        self._edges = np.cumsum([1, self._states, len(plant.inputs), len(plant.disturbance_names)])  # of the columns
        self._slacks = model_of(plant).rooms
        self._recorded = len(plant.constraints) if scenario.records_rooms else 0  # the last columns then have the rooms
        self.low, self.high = np.full((2, min(SPANS, scenario.ticks), self._states + len(plant.constraints)), np.nan)
        self._lower = plant.x_min + [0.0] * len(plant.constraints)
        self._upper = plant.x_max + [np.inf] * len(plant.constraints)
        self.offsets: dict[str, float] = {}  # the largest of each state from its target
        self._shown = shown_columns(self._states, len(plant.constraints))

    def rows(self, block: Array) -> None:
        spans = np.minimum(block[:, 0] / self._duration * len(self.low), len(self.low) - 1).astype(int)
        _, states, inputs, disturbances, _ = np.split(block, self._edges, axis=1)
        values = states
        if self._slacks:
            rooms = (
                block[:, -self._recorded :]
                if self._recorded
                else self._slacks(states, inputs, disturbances, states[:, :0])
            )
            values = np.hstack((states, rooms))
        np.fmin.at(self.low, spans, values)
        np.fmax.at(self.high, spans, values)

    def close(self, summary: Summary) -> None:
        self.offsets = {name: max(offset, self.offsets.get(name, 0.0)) for name, offset in summary.max_offsets.items()}

    @property
    def room(self) -> float | None:
        least = float(np.fmin.reduce(np.append(self.low - self._lower, self._upper - self.high), initial=np.inf))
        return least if math.isfinite(least) else None

    @property
    def shown(self) -> tuple[Array, Array]:
        return self.low[:, self._shown], self.high[:, self._shown]


def merged(envelopes: list[Any]) -> Envelope:
    """Each is (low, high) by span and column, with None or NaN where no run came."""
    low, high = np.array(envelopes, dtype=float).swapaxes(0, 1)
    both = np.array([np.fmin.reduce(low), np.fmax.reduce(high)])
    return list(np.where(np.isfinite(both), both.astype(object), np.array(None)).tolist())


def with_unknown_start(scenario: Scenario, ranges: Ranges) -> Scenario:
    """Where starts are drawn, a filter begins at the scenario's own, and knows that it may be wrong."""
    if scheme_of(scenario).filters and scenario.sensor.x0 is None and ranges.keys() & scenario.plant.states:
        return load(scenario, {"sensor.x0": scenario.plant.x0})
    return scenario


def _with_plant(design: Design, x0: list[float], true_parameters: dict[str, float]) -> Design:
    """The run is judged by how far this start and this mismatch put the plant."""
    scenario = design.scenario.changed("plant", x0=x0, true_parameters=true_parameters)
    loop_scale = loop_scale_of(scenario, design.tuning, np.array(design.loop_scale.weight))
    return msgspec.structs.replace(design, scenario=scenario, loop_scale=loop_scale)


def run_draws(ranges: Ranges, point: int | str, encoded: bytes, seeds: list[int]) -> list[RunRow]:
    """Only the plant knows what was drawn. The first row carries the envelope of all."""
    design, planner = prepared(encoded)
    plant, rows, envelopes = design.scenario.plant, list[RunRow](), []
    is_hard = not design.scenario.controller.soft_limits
    for seed in seeds:
        random, sink = np.random.default_rng([seed, _STREAM]), _EnvelopeSink(design.scenario)
        drawn = {name: float(random.uniform(*ends)) for name, ends in sorted(ranges.items())}
        x0 = [drawn.get(name, value) for name, value in zip(plant.states, plant.x0, strict=True)]
        true = plant.true_parameters | {name: value for name, value in drawn.items() if name in plant.parameters}
        row = trial(_with_plant(design, x0, true) if drawn else design, seed, planner, sink, believed=design.given)
        if drawn and row["status"] == "completed":  # the certificate is for the scenario's own plant and start
            row["certified"] = row["broke_promises"] = False
            row["broke_limits"] |= is_hard and bool((np.clip(x0, plant.x_min, plant.x_max) != x0).any())
        values = {f"drawn.{name}": value for name, value in drawn.items()}
        rows.append(cast(RunRow, {"point": point, **row, **values, "room": sink.room, "offsets": sink.offsets}))
        envelopes.append(sink.shown)
    rows[0]["envelope"] = merged(envelopes)
    return rows
