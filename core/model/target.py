"""The data types of the target that the cost is measured from, and of the disturbance estimate that shifts it.

Targets are computed in `targets/`, and estimates in `sensor_trigger/estimation/`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..schema.scenario import Scenario
from .model import model_of


class Target(NamedTuple):
    """The wanted states, inputs and outputs. Each has a row for each moment, or is one vector for all time."""

    x: Array  # the wanted state: a row for each moment
    u: Array  # the input that goes with it
    y: Array  # the wanted values of the expressions that have a weight
    d: Array  # the disturbance that is expected, as a term added to ẋ
    s: Array = np.zeros(0)  # the signals

    @property
    def rows(self) -> Array:
        """(x, u, y, s) side by side, as an integration step takes them."""
        return np.concatenate((self.x, self.u, self.y, self.s), axis=-1)

    def with_rows(self, rows: Array) -> "Target":
        states, both = self.x.shape[-1], self.x.shape[-1] + self.u.shape[-1]
        wanted = both + self.y.shape[-1]
        return Target(rows[..., :states], rows[..., states:both], rows[..., both:wanted], self.d, rows[..., wanted:])

    def row(self, index: int) -> "Target":
        return Target(*(part[index] if part.ndim > 1 else part for part in self))

    def over(self, count: int) -> "Target":
        """The target with each vector repeated in `count` rows, as views of stride zero."""
        return Target(*[part if part.ndim > 1 else _repeated(part, count) for part in self])


def _repeated(row: Array, count: int) -> Array:
    """As `np.broadcast_to`, which would be a third of the time of a simple plan."""
    return np.ndarray((count, len(row)), float, np.ascontiguousarray(row, float), strides=(0, 8))


class Estimate(NamedTuple):
    """The disturbance estimate from a sample on: d·e^(−s/fade) after s ticks, or constant if `fade` is zero."""

    d: Array
    fade: int = 0  # the time constant of its decay, in ticks

    def over(self, first: int, count: int, ticks: int = 1) -> Array:
        """Its means over `count` spans of `ticks`, from `first` ticks after the sample on; or one row for all."""
        if not self.fade:
            return self.d
        remaining = np.exp(-(first + ticks * np.arange(count + 1)) / self.fade)
        return np.outer(-np.diff(remaining) * self.fade / ticks, self.d)


def operating_point(scenario: Scenario) -> Target:
    """The constant target (x_eq, u_eq). A weighted expression's target is its reference, or else its value there.

    The signals are those at t = 0.
    """
    x, u = np.array(scenario.plant.x_eq), np.array(scenario.plant.u_eq)
    names = tuple(scenario.weighted_expressions)
    there = model_of(scenario.plant).values(names)(x, u).elements() if names else []
    y = [scenario.setpoints.get(name, value) for name, value in zip(names, there, strict=True)]
    return Target(x, u, np.array(y), np.zeros(len(x)), model_of(scenario.plant).first_signals)
