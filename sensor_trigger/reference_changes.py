"""Without preview, a change of the reference is an event."""

import numpy as np

from ..core.arrays import Array, Norm
from ..core.model.targets.moving_target import Targets
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Tuning


class ReferenceChanges:
    """Each step of the reference is an event. A smooth change is one once it has moved the target by a threshold.

    After a horizon without a sample the threshold falls, since a small change would otherwise never be sent.
    """

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._targets, self._norm = Targets(scenario), Norm(np.array(tuning.P))
        # As a P-distance. An error held for a quarter of the horizon stands for a level of the integral.
        is_integral = scheme_of(scenario).watches == "integral"
        self._threshold = tuning.level / scenario.controller.horizon * 4 if is_integral else tuning.level
        self._input_weights = np.diag(scenario.R) * scenario.controller.horizon
        self._horizon = scenario.horizon_ticks
        self._sent = 0  # the tick of the last sample

    def values(self, tick: int) -> Array:
        """The reference's values for the sample at this tick. Later changes are measured from them."""
        self._sent = tick
        return self._targets.reference(np.array([tick]))[0]

    def first_event(self, tick: int, count: int) -> int | None:
        """The first among `count` ticks from this one on that is an event, counted from 0."""
        ticks, reference = np.append(self._sent, np.arange(tick, tick + count)), self._targets.reference
        values, point = reference(ticks), self._targets.point
        # What the signals do to the target, the controller knows already.
        x, u, *_ = (
            self._targets.of(values, np.tile(point.s, (len(ticks), 1))) if point.s.size else self._targets.at(ticks)
        )
        moved = np.sqrt(self._norm(x - x[0]) ** 2 + ((u - u[0]) ** 2 * self._input_weights).sum(axis=1))
        horizons = np.maximum((ticks - self._sent) / self._horizon, 1)
        has_stepped = (values != values[0])[:, reference.stepwise].any(axis=1)
        due = has_stepped | (moved * horizons >= self._threshold)
        return int(due.argmax()) - 1 if due.any() else None  # the first row is the last sample's
