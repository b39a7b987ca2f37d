"""The ticks of a model exchange FMU, which brings only its equations and events.

The solver is SciPy's Radau IIA of order 5. It is L-stable, and as a one-step method it loses no order by starting
anew at each tick and event. (FMPy's CVode wrapper steps past the end of a tick, and cannot pass on a failed call.)
It counts time from the start of the tick, so a large start time does not limit how short its steps can be.

| event | found by |
| --- | --- |
| input | A value differs from that of the last tick. |
| time | The FMU announces it, and the solver stops there. |
| state | An event indicator changes between z > 0 and z ≤ 0. Bisection on the dense output ends just after that. |
| step | The FMU asks for it after an accepted step. |
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from fmpy.fmi1 import FMICallException
from scipy.integrate import Radau

from ...core.arrays import Array
from .fmu_elements import Assignment, Values
from .fmu_log import DISCARD, FmuError
from .fmu_time import FmuClock

_LOOSEST, _TIGHTEST = 1e-6, 1e-12  # relative tolerances
_ABSOLUTE = 0.01  # the absolute tolerance is this share of the relative one, times the state's nominal value
_LOOKS = 4  # at the event indicators in each step, since one may change sign and change back
_FIRST_LOOK = 1e-6  # and one at this share of the step, for an indicator that an event has left just past zero
_EVENT_WIDTH = 1e-12  # the share of a tick to which a state event is located
_SAME_INSTANT = 1e-7  # the share of a tick within which two times count as one
_MOST_AT_AN_INSTANT = 200  # events, or rounds of one event's iteration
_MOST_STEPS = 100_000  # in one tick
_DOUBLES = ctypes.POINTER(ctypes.c_double)


class ModelExchange:
    def __init__(self, fmu: Any, description: Any, values: Values, clock: FmuClock) -> None:
        self.tolerance = _tolerance(description)
        self._fmu, self._values, self._clock = fmu, values, clock
        self._size, self._indicators = description.numberOfContinuousStates, description.numberOfEventIndicators
        self._reports_steps = description.modelExchange.needsCompletedIntegratorStep
        if description.fmiVersion[0] == "3":
            self._get_derivatives, self._update = fmu.getContinuousStateDerivatives, fmu.updateDiscreteStates
        else:
            self._get_derivatives, self._update = fmu.getDerivatives, fmu.newDiscreteStates
        self._inputs: list[Assignment] | None = None
        self._tick_start = self._time = clock.start  # in the FMU's time; `_time` is that of the last accepted step
        self._time_event = math.inf
        self._x: Array = np.empty(0)  # the continuous states at `_time`
        self._absolute: Array = np.empty(0)  # their tolerances
        self._steps = 0  # in this tick
        self._wants_to_end = False

    def begin(self) -> None:
        """Initialisation leaves it in event mode."""
        self._iterate_event()
        if self._wants_to_end:
            raise FmuError("the FMU asks to end the simulation")

    def step(self, tick: int, inputs: list[Assignment], is_last: bool) -> None:
        """From `tick` to the next. An event at the very end still belongs to this tick."""
        self._tick_start, self._steps = self._clock.time_at(tick), 0
        if inputs != self._inputs:
            self._inputs = inputs
            self._event(inputs)
        elapsed, events, length = 0.0, 0, self._clock.step
        while elapsed < length and not self._wants_to_end:
            before, (elapsed, is_event) = elapsed, self._integrate(elapsed)
            if is_event and not self._wants_to_end:
                events = events + 1 if elapsed - before < _SAME_INSTANT * length else 0
                if events > _MOST_AT_AN_INSTANT:
                    raise FmuError(f"its events chatter: {events} have come at one instant; give its switch hysteresis")
                self._event([])
        if self._wants_to_end and not (is_last and elapsed == length):
            raise FmuError("the FMU asks to end the simulation")

    def _integrate(self, elapsed: float) -> tuple[float, bool]:
        """Up to the next event or the tick's end. Returns the time within the tick, and whether an event is due."""
        end, ends_in_event = self._next_stop()
        if end <= elapsed:  # a time event that only rounding separates from the last event
            self._time = self._time_event
            self._fmu.setTime(self._time)
            return elapsed, True
        signs = self._signs()
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            solver = Radau(self._derivatives, elapsed, self._x, end, rtol=self.tolerance, atol=self._absolute)
            while True:
                self._take_step(solver)
                crossing = self._first_crossing(solver, signs)
                elapsed, self._x = crossing or (solver.t, solver.y)
                is_time_event = ends_in_event and elapsed == end
                self._time = self._time_event if is_time_event else self._own_time(elapsed)
                self._place(elapsed, self._x)
                is_step_event = False
                if self._reports_steps:
                    is_step_event, self._wants_to_end = self._fmu.completedIntegratorStep()
                is_event = bool(crossing) or is_time_event or is_step_event
                if is_event or self._wants_to_end or elapsed == end:
                    return elapsed, is_event

    def _next_stop(self) -> tuple[float, bool]:
        """The time within the tick, and whether it is that of a time event."""
        length, until = self._clock.step, self._time_event - self._tick_start
        if abs(until - length) <= _SAME_INSTANT * length + 2 * math.ulp(self._tick_start):
            return length, True
        return min(until, length), until < length

    def _take_step(self, solver: Any) -> None:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise FmuError(f"the solver has taken {_MOST_STEPS} steps in one tick; shorten run.step")
        try:
            solver.step()
            has_failed = solver.status == "failed"
        except ValueError:  # SciPy's linear algebra refuses numbers that are not finite
            has_failed = True
        if has_failed:
            raise FmuError("the solver cannot go on, as when the derivatives are not finite or grow without bound.")

    def _first_crossing(self, solver: Any, signs: list[bool]) -> tuple[float, Array] | None:
        """The time and state just after the first state event in the solver's last step."""
        if not self._indicators:
            return None
        state = solver.dense_output()

        def has_crossed(elapsed: float) -> bool:
            self._place(elapsed, state(elapsed))
            return self._signs() != signs

        before = solver.t_old
        looks = np.linspace(before, solver.t, _LOOKS + 1).tolist()
        looks[0] += _FIRST_LOOK * (solver.t - before)
        for after in looks:
            if has_crossed(after):
                while after - before > _EVENT_WIDTH * self._clock.step:
                    middle = (before + after) / 2
                    before, after = (before, middle) if has_crossed(middle) else (middle, after)
                return after, state(after)
            before = after
        return None

    def _event(self, inputs: list[Assignment]) -> None:
        self._fmu.enterEventMode()
        self._values.set(inputs)
        self._iterate_event()

    def _iterate_event(self) -> None:
        """Update the discrete states until they settle, and return to continuous time."""
        for _ in range(_MOST_AT_AN_INSTANT):
            again, self._wants_to_end, _, _, has_time_event, time_event = self._update()
            if self._wants_to_end:
                return
            if not again:
                break
        else:
            raise FmuError(f"its event iteration has not settled after {_MOST_AT_AN_INSTANT} rounds")
        self._time_event = time_event if has_time_event and time_event > self._time else math.inf
        self._fmu.enterContinuousTimeMode()
        self._x = self._vector(self._fmu.getContinuousStates)
        nominals = np.abs(self._vector(self._fmu.getNominalsOfContinuousStates))
        self._absolute = _ABSOLUTE * self.tolerance * np.where(nominals > 0, nominals, 1.0)

    def _derivatives(self, elapsed: float, x: Array) -> Array:
        """NaN where the FMU discards the point, so that the solver tries a shorter step."""
        try:
            if np.isfinite(x).all():
                self._place(elapsed, x)
                return self._vector(self._get_derivatives)
        except FMICallException as error:
            if error.status != DISCARD:
                raise
        return np.full(len(x), np.nan)

    def _own_time(self, elapsed: float) -> float:
        """Rounding must not take it back before an accepted step, or past a time event."""
        return min(max(self._tick_start + elapsed, self._time), self._time_event)

    def _place(self, elapsed: float, x: Array) -> None:
        self._fmu.setTime(self._own_time(elapsed))
        if self._size:
            self._fmu.setContinuousStates(np.ascontiguousarray(x).ctypes.data_as(_DOUBLES), self._size)

    def _vector(self, get: Callable[[Any, int], object]) -> Array:
        """One value for each continuous state. An FMU that has none gets one that stays zero, for the solver's sake."""
        values = np.zeros(self._size or 1)
        if self._size:
            get(values.ctypes.data_as(_DOUBLES), self._size)
        return values

    def _signs(self) -> list[bool]:
        indicators = (ctypes.c_double * self._indicators)()
        if self._indicators:
            self._fmu.getEventIndicators(indicators, self._indicators)
        return [z > 0 for z in indicators]


def _tolerance(description: Any) -> float:
    """That of its DefaultExperiment, within our range."""
    try:
        declared = float(description.defaultExperiment.tolerance)
    except (AttributeError, TypeError, ValueError):
        return _LOOSEST
    return max(declared, _TIGHTEST) if 0 < declared < _LOOSEST else _LOOSEST
