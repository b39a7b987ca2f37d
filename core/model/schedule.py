"""Piecewise-constant inputs on the tick grid."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Schedule:
    """Row i of `rows` is held for `holds[i]` ticks, beginning at the tick `start`."""

    start: int
    holds: list[int]
    rows: Array

    @property
    def end(self) -> int:
        return self.start + sum(self.holds)

    def per_tick(self) -> Array:
        return np.repeat(self.rows, self.holds, axis=0)

    def between(self, first: int, last: int) -> "Schedule":
        """The part that lies in [first, last); it may be empty."""
        edges = np.clip(np.cumsum([self.start, *self.holds]), first, last)
        holds = np.diff(edges)
        return Schedule(first, holds[holds > 0].tolist(), self.rows[holds > 0])

    def then(self, holds: list[int], rows: Array) -> "Schedule":
        return Schedule(self.start, self.holds + holds, np.concatenate((self.rows, rows)))
