"""How far from the operating point a certified run goes: in all, and once it should have settled."""

import numpy as np

from ...core.arrays import Array, Norm
from ...core.design.result import Design, Settling
from ...core.model.target import operating_point


class CertifiedDistances:
    """P-distances, to be checked against the certificate's radius and its ultimate bound. None without one."""

    def __init__(self, design: Design) -> None:
        self.largest: float | None = None
        self.settled: float | None = None
        self._norm = Norm(np.array(design.tuning.P)) if design.sharp.holds else None
        self._centre, self._last = operating_point(design.scenario).x, np.inf
        promise = design.sharp.settling or Settling()
        self._entry = promise.entry
        self._due = promise.time / design.scenario.run.step if promise.radius else np.inf  # the tick of settling

    def update(self, tick: int, states: Array) -> None:
        """The last of the states is that at `tick`."""
        if not self._norm:
            return
        distances = self._norm(states - self._centre)
        self.largest, self._last = max(self.largest or 0.0, float(distances.max())), float(distances[-1])
        if tick >= self._due:
            self.settled = max(self.settled or 0.0, float(distances[-int(tick - self._due + 1) :].max()))

    def event(self, tick: int) -> None:
        if self._last < self._entry:
            self._due = min(self._due, tick)
