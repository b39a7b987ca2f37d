"""How far a run is from its target, in bounded memory: its largest excursions, and snapshots at evenly spaced ticks."""

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.design.result import LoopScale
from ...core.schema.scenario import Scenario

_MOST_SNAPSHOTS = 4000  # bounds the memory of a long run
_SNAPSHOTS_IN_A_HORIZON = 20  # more would time a verdict more finely, and take longer to judge


class Snapshots(NamedTuple):
    """A row for each tick in `ticks`: the state and its target there, and what acted over the tick before."""

    ticks: np.ndarray
    states: Array
    targets: Array
    inputs: Array
    unplanned: np.ndarray  # the actuator had no plan

    def between(self, first: float, last: float) -> "Snapshots":
        chosen = (first <= self.ticks) & (self.ticks <= last)
        return Snapshots(*(part[chosen] for part in self))


class Excursions:
    """CertifiedDistances are from the target, in the loop scale's norm. No figure depends on the size of the blocks."""

    def __init__(self, scenario: Scenario, loop_scale: LoopScale, first_target: Array) -> None:
        x0, self._loop_scale = np.array(scenario.plant.x0), loop_scale
        self.largest_distance = loop_scale.distance(x0 - first_target)
        self.farthest_tick = 0
        self.largest_offsets = np.abs(x0 - first_target)  # of each state
        least_stride = math.ceil(scenario.ticks / _MOST_SNAPSHOTS)
        self._stride = max(scenario.horizon_ticks // _SNAPSHOTS_IN_A_HORIZON, least_stride)
        ticks = np.arange(0, scenario.ticks + 1, self._stride)
        states, targets, inputs = (np.tile(row, (len(ticks), 1)) for row in (x0, first_target, scenario.plant.u_eq))
        self._snapshots = Snapshots(ticks, states, targets, inputs, np.zeros(len(ticks), dtype=bool))
        self._reached = 0

    @property
    def snapshots(self) -> Snapshots:
        return Snapshots(*(part[: self._reached // self._stride + 1] for part in self._snapshots))

    def update(self, states: Array, targets: Array, inputs: Array, planned: bytes) -> None:
        """The states at the ends of the next ticks with their targets, and the inputs over those ticks."""
        offsets = states - targets
        distances = self._loop_scale.distances(offsets)
        farthest = int(distances.argmax())
        if distances[farthest] > self.largest_distance:
            self.largest_distance, self.farthest_tick = float(distances[farthest]), self._reached + 1 + farthest
        self.largest_offsets = np.maximum(self.largest_offsets, np.abs(offsets).max(axis=0))

        due = slice(-(self._reached + 1) % self._stride, None, self._stride)
        rows = slice(self._reached // self._stride + 1, (self._reached + len(states)) // self._stride + 1)
        self._snapshots.states[rows], self._snapshots.inputs[rows] = states[due], inputs[due]
        self._snapshots.targets[rows] = targets[due] if targets.ndim > 1 else targets
        self._snapshots.unplanned[rows] = np.frombuffer(planned, np.uint8)[due] == 0
        self._reached += len(states)
