"""When to sample: by the prediction error, or by the clock.

The event watch is Algorithm 1's inner loop, for a network that takes time and loses packets. It has three states:

                the plan arrives                     the plan ends, and it rests
    WAITING ───────────────────────▶ FOLLOWING ───────────────────────────────────▶ RESTING
       │ none comes: retry              │ the trigger fires, or the plan runs out      │ the trigger fires
       ▼                                ▼                                              ▼
       a sample, and WAITING again

WAITING keeps the states that pass, and waits twice as long after each retry. FOLLOWING catches up on them, and compares
the state with the prediction under the plan. RESTING compares it with the target.
"""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model.schedule import Schedule
from ..core.model.targets.reference import NEVER
from ..core.network.client import Delivery
from ..core.network.encoding import Reading
from ..core.network.links import timing_of
from ..core.network.messages import Reason
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Tuning
from .prediction import Prediction
from .triggers import trigger_of

GUESSES = 8  # at the input in force: by each of the newest plans, and u_eq


class Decision(NamedTuple):
    """A row of signals for each tick taken in, and the reason to sample the last of them, if any."""

    signals: Array
    reason: Reason | None


class Watch:
    signals: list[str]

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self.prediction = Prediction(scenario, tuning)

    def look(self, tick: int, states: Array, applied: Array | None) -> Decision:
        """`states` are those at `tick` and after."""
        raise NotImplementedError

    def waiting(self, count: int) -> Array:
        """The signals of ticks that pass without a plan."""
        signals = np.zeros((count, len(self.signals)))
        signals[:, -1] = 1
        return signals

    def sampled(self, seq: int, tick: int, reading: Reading, reason: Reason) -> None:
        self.prediction.restart(reading)

    def missed(self, seq: int, tick: int) -> int:
        """How many of the samples before `seq` have had no plan at this sensor by `tick`."""
        return 0

    def believed_inputs(self, first: int, last: int) -> Array | None:
        """For a sensor that is not told: each tick's input by the newest plans, side by side. None if it cannot say."""
        return None


class PeriodicWatch(Watch):
    """It needs no plan. The error is only recorded, for comparisons, and is taken under the applied inputs."""

    signals = ["error"]

    def __init__(self, scenario: Scenario, tuning: Tuning, period: int) -> None:
        super().__init__(scenario, tuning)
        self._period = period

    def look(self, tick: int, states: Array, applied: Array | None) -> Decision:
        due = -tick % self._period
        errors = np.zeros(1)
        if applied is not None:
            errors = self.prediction.errors(states[: due + 1], self.prediction.under(applied[: due + 1]))
        return Decision(errors[:, None], "period" if due < len(states) else None)


class State(Enum):
    WAITING = auto()
    FOLLOWING = auto()
    RESTING = auto()


class EventWatch(Watch):
    def __init__(self, scenario: Scenario, tuning: Tuning, inbox: list[Delivery]) -> None:
        super().__init__(scenario, tuning)
        self._inbox = inbox
        self._trigger = trigger_of(scenario, tuning)
        self._timing, self._horizon = timing_of(scenario), scenario.horizon_ticks
        self._longest_gap = scheme_of(scenario).longest_gap if scenario.scheme.longest_gap else NEVER
        self._idle = np.array(scenario.plant.u_eq)
        self.signals = ["error", *self._trigger.signals, "waiting"]
        self._state = State.WAITING
        self._plans: deque[Schedule] = deque(maxlen=GUESSES - 1)  # the one in force comes first
        self._backlog: list[Array] = []
        self._seq = self._sample_tick = self._wait = self._round_trip = 0
        self._answered = -1
        self._deadline = 0  # the tick at which this state ends in a sample, if nothing else does

    def sampled(self, seq: int, tick: int, reading: Reading, reason: Reason) -> None:
        super().sampled(seq, tick, reading, reason)
        while self._inbox and self._inbox[0].arrival <= tick:
            arrived = self._inbox.pop(0)
            self._round_trip, self._answered = arrived.arrival - arrived.schedule.start, arrived.seq
        usual = max(self._timing.patience, self._round_trip * 3 // 2)
        longest = max(self._timing.longest_wait, min(usual, self._horizon))
        self._wait = min(max(usual, 2 * self._wait) if reason == "retry" else usual, longest)
        self._state, self._backlog = State.WAITING, []
        self._seq, self._sample_tick, self._deadline = seq, tick, tick + self._wait

    def look(self, tick: int, states: Array, applied: Array | None) -> Decision:
        if self._state is not State.WAITING:
            return self._compare(tick, states)
        plan = next((plan for plan in self._inbox if plan.seq == self._seq and plan.arrival <= self._deadline), None)
        waited = min(len(states), max(plan.arrival - tick, 0) if plan else max(self._deadline - tick, 0) + 1)
        if waited:
            self._backlog.append(states[:waited])
        if plan is None or waited == len(states):
            return Decision(self.waiting(waited), "retry" if plan is None and tick + waited > self._deadline else None)
        self._adopt(plan.schedule)
        signals, reason = self._compare(tick + waited, states[waited:])
        return Decision(np.concatenate((self.waiting(waited), signals)) if waited else signals, reason)

    def _adopt(self, plan: Schedule) -> None:
        self._state = State.FOLLOWING
        self._plans.appendleft(plan)
        # A plant at rest needs a new plan only a horizon before a change of the reference that is known to come.
        end = self.prediction.plan_target.next_change(plan.end) - self._horizon if plan.rests else plan.end
        self._deadline = min(self._sample_tick + self._longest_gap, end - self._timing.early)
        self._trigger.reset()

    def _compare(self, tick: int, states: Array) -> Decision:
        """Up to the deadline, and after any states that passed while the plan was on its way."""
        count = min(len(states), max(self._deadline - tick, 0) + 1)
        missed = sum(map(len, self._backlog))
        states, self._backlog = np.concatenate((*self._backlog, states[:count])) if missed else states[:count], []
        predicted = self._predict(tick - missed - 1, len(states))
        errors = self.prediction.errors(states, predicted)
        fired, own = self._trigger.scan(errors, states, predicted)
        if fired is not None:
            count = max(fired - missed, 0) + 1
        signals = np.zeros((count, len(self.signals)))
        signals[:, 0] = errors[missed : missed + count]
        signals[:, 1:-1] = own[fired] if fired is not None and fired < missed else own[missed : missed + count]
        if fired is not None:
            return Decision(signals, "trigger")
        return Decision(signals, "horizon" if tick + count > self._deadline else None)

    def _predict(self, first: int, count: int) -> Array:
        """x̂ at the ends of `count` ticks from `first` on."""
        plan = self._plans[0]
        following = min(count, max(plan.end - first, 0)) if plan.rests else count
        predicted = self.prediction.under(plan.inputs(first, first + following, self._idle))
        if following == count:
            return predicted
        self._state = State.RESTING
        return np.concatenate((predicted, self.prediction.at_rest(plan.end, count - following)))

    def missed(self, seq: int, tick: int) -> int:
        return seq - 1 - max((plan.seq for plan in self._inbox if plan.arrival <= tick), default=self._answered)

    def believed_inputs(self, first: int, last: int) -> Array | None:
        if self._state is State.WAITING:
            return None
        guesses = [plan.inputs(first, last, self._idle) for plan in self._plans]
        guesses += [np.tile(self._idle, (last - first, 1))] * (GUESSES - len(guesses))
        return np.concatenate(guesses, axis=1)
