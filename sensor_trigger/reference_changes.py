"""Without preview, a change of the reference is an event."""

import numpy as np

from ..core.arrays import Array, Norm
from ..core.model.targets.moving_target import Targets
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Tuning


class Changes:
    """Each step is one. An equation or a recording is, once it has moved the target as far as the level means.

    After a horizon without a sample, less and less is enough: a small change would otherwise never be sent.
    """

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._targets, self._norm = Targets(scenario), Norm(np.array(tuning.P))
        is_integral = scheme_of(scenario).watches == "integral"
        self._enough = tuning.level / scenario.controller.horizon * 4 if is_integral else tuning.level
        self._input_weights = np.diag(scenario.R) * scenario.controller.horizon
        self._horizon, self._sent = scenario.horizon_ticks, 0

    def values(self, tick: int) -> Array:
        """For the sample at this tick."""
        self._sent = tick
        return self._targets.signals(np.array([tick]))[0]

    def first(self, tick: int, count: int) -> int | None:
        """The first among `count` ticks from this one on that is an event, counted from 0."""
        ticks, signals = np.append(self._sent, np.arange(tick, tick + count)), self._targets.signals
        values, (x, u, *_) = signals(ticks), self._targets.at(ticks)
        moved = np.sqrt(self._norm(x - x[0]) ** 2 + ((u - u[0]) ** 2 * self._input_weights).sum(axis=1))
        horizons = np.maximum((ticks - self._sent) / self._horizon, 1)
        due = (values != values[0])[:, signals.stepwise].any(axis=1) | (moved * horizons >= self._enough)
        return int(due.argmax()) - 1 if due.any() else None
