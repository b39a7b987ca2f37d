"""The scenario's trigger as the sensor runs it: a built-in one (`core/triggers.py`) or a user's own class."""

import numpy as np

from ..core.arrays import Array, Norm
from ..core.errors import RunError
from ..core.scenario.own_trigger import make_trigger, signal_names
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import holds_reference, scheme_of
from ..core.schema.tuning import Tuning
from ..core.triggers import TRIGGERS, TriggerRule, first_true
from ..core.userfiles.usercode import describe, split_reference


def trigger_of(scenario: Scenario, tuning: Tuning) -> TriggerRule:
    make = TRIGGERS.get(scenario.trigger.kind, OwnTriggerAdapter)
    trigger = make(scenario, tuning.level)
    would_leave_offset = holds_reference(scenario) and scheme_of(scenario).watches == "error"
    return OffsetFreeTrigger(trigger, scenario, tuning) if would_leave_offset else trigger


class OwnTriggerAdapter:
    """Shows a user's `OwnTrigger` each tick of a block once, in order, and none beyond the one at which it fires."""

    def __init__(self, scenario: Scenario, level: float) -> None:
        self._kind = scenario.trigger.kind
        self._trigger = make_trigger(scenario, level)
        self.signals = signal_names(self._trigger)

    def reset(self) -> None:
        try:
            self._trigger.reset()
        except Exception as error:
            raise self._failure(error) from error

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        signals = np.zeros((len(errors), len(self.signals)))
        fired = None
        try:
            for index, error in enumerate(errors.tolist()):
                fires = self._trigger.fires(error, states[index].copy(), predicted[index].copy())
                signals[index] = [getattr(self._trigger, name) for name in self.signals]
                if fires:
                    fired = index
                    break
            if not np.isfinite(signals).all():
                raise ValueError("one of its signals is not finite")
        except Exception as error:
            raise self._failure(error) from error
        return fired, signals

    def _failure(self, error: Exception) -> RunError:
        file, name = split_reference(self._kind)
        return RunError(f"sensor: the trigger {name} failed: {describe(error, file)}")


class OffsetFreeTrigger:
    """A trigger that also fires on ‖∫(x − x̂) ds‖_P ≥ σT, for offset-free tracking.

    With a threshold σ on the error alone, an offset below σ would stay for ever.
    """

    def __init__(self, inner: TriggerRule, scenario: Scenario, tuning: Tuning) -> None:
        self._inner, self.signals = inner, inner.signals
        self._norm = Norm(np.array(tuning.P))
        self._threshold = tuning.level * scenario.horizon_ticks
        self._sum = np.zeros(len(tuning.P))

    def reset(self) -> None:
        self._inner.reset()
        self._sum = np.zeros_like(self._sum)

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        with np.errstate(all="ignore"):
            sums = np.concatenate((self._sum[None], states - predicted)).cumsum(axis=0)[1:]
            by_offset = first_true(self._norm(sums) >= self._threshold)
        self._sum = sums[-1]
        seen = slice(None if by_offset is None else by_offset + 1)
        by_inner, signals = self._inner.scan(errors[seen], states[seen], predicted[seen])
        return by_offset if by_inner is None else by_inner, signals
