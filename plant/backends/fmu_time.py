"""An FMU's time: its unit, its start, and whether it can take the scenario's ticks.

An FMU with a fixed-step solver may take whole internal steps only, and still report success. Its state then stands
still or lags between them, which the trigger would take for a disturbance.
"""

import math
from typing import Any

from ...core.errors import InputError, suggest
from ...core.schema.scenario import Scenario
from ...core.schema.sections import TIME_UNITS

_OPTION = "plant.simulator_options.time_unit"
_START_OPTION = "plant.simulator_options.start_time"
_OTHER_BASE_UNITS = ("kg", "m", "A", "K", "mol", "cd", "rad")
# A state that is this share of a tick early or late is off by as small a share of one tick's motion.
_SHARE_OF_A_TICK = 0.01
# The Modelica Association's Reference FMUs take two times for equal within 10⁻⁵ of their size. This is twice that.
_SHARE_OF_THE_TIME = 2e-5
# A model description gives a step such as 1/300 to a few digits only.
_ROUNDING = 1e-6
# The FMU's time is a double, which must resolve this share of a tick.
_RESOLUTION = 1e-3


class FmuClock:
    """The scenario's ticks in the FMU's unit of time."""

    def __init__(self, scenario: Scenario, description: Any) -> None:
        self._scenario = scenario
        self._scale = TIME_UNITS[scenario.run.time_unit] / _unit_in_seconds(scenario, description)
        self.step = scenario.run.step * self._scale
        self.start = self._reported = _start_time(scenario) * self._scale
        self._stood_still = self._fills_in_time = False
        if description.coSimulation:
            self._check_internal_step(description.coSimulation.fixedInternalStepSize)

    def time_at(self, tick: int) -> float:
        return self.start + self._scenario.to_time(tick) * self._scale

    def missed_tick(self, tick: int, reported: float) -> str | None:
        """What is wrong, if the time that the FMU reports after a step is not that of `tick`.

        Some FMUs never fill in their time. So zero, or the start time, counts against one only when its clock does
        move. The tolerance grows with the time since the start, and by one rounding error a tick.
        """
        due = self.time_at(tick)
        tolerance = _SHARE_OF_A_TICK * self.step + _SHARE_OF_THE_TIME * (due - self.start) + tick * math.ulp(due)
        on_time = abs(reported - due) <= tolerance
        self._fills_in_time |= reported != 0
        if not self._fills_in_time or reported == self.start or math.isnan(reported) or reported < 0 <= self.start:
            self._stood_still |= not on_time
            return None
        before, self._reported = self._reported, reported
        if on_time and not self._stood_still:
            return None
        found = f"the FMU's own time went from {self._shown(before)} to {self._shown(reported)} in the tick"
        found += f" that ends at {self._shown(due)}"
        if self.start and tick == 1 and math.isclose(reported, self.step, rel_tol=_SHARE_OF_A_TICK):
            return f"{found}, so it counts from zero whatever its start time; leave {_START_OPTION} out"
        if reported <= before:
            return f"{found}, so it does not follow run.step; export it with a solver that ends each step on time"
        return f"{found}. If it takes whole internal steps only, {self._remedy(reported - before)}"

    def _check_internal_step(self, declared: str | None) -> None:
        """Only FMI 3 declares it."""
        try:
            internal_step = float(declared or 0)
        except ValueError:
            raise InputError(f"its fixedInternalStepSize is {declared!r}, which is no number") from None
        if not internal_step > _SHARE_OF_A_TICK * self.step:
            return
        steps_in_a_tick = self.step / internal_step
        if not math.isclose(steps_in_a_tick, max(round(steps_in_a_tick), 1), rel_tol=_ROUNDING):
            raise InputError(
                f"it takes whole internal steps of {self._shown(internal_step)} (its fixedInternalStepSize), so it "
                f"cannot take ticks of {self._shown(self.step)}; {self._remedy(internal_step)}"
            )

    def _remedy(self, internal_step: float) -> str:
        return (
            f"set run.step to a multiple of {self._shown(internal_step)}, "
            "or export it with a step that divides run.step"
        )

    def _shown(self, time: float) -> str:
        """A time of the FMU's, in the scenario's unit."""
        time, digits = time / self._scale, 9
        if self.start:  # a large one takes more digits, and leaves fewer decimals that mean anything
            decimals = 14 - math.ceil(math.log10(max(abs(self.start), self.step) / self._scale))
            time, digits = round(time, min(decimals, 9 - math.floor(math.log10(self._scenario.run.step)))), 15
        return f"{time:.{digits}g} {self._scenario.run.time_unit}"


def _start_time(scenario: Scenario) -> float:
    """In the scenario's unit. The FMU's DefaultExperiment is not consulted: saved scenarios rely on a start at 0."""
    start = scenario.plant.simulator_options.get("start_time", 0.0)
    if isinstance(start, bool) or not isinstance(start, int | float) or not math.isfinite(start):
        raise InputError(f"{_START_OPTION} must be a finite number; found {start!r:.80}")
    if math.ulp(start) > _RESOLUTION * scenario.run.step:
        raise InputError(
            f"{_START_OPTION} = {start:g} is so large that ticks of {scenario.run.step:g} are lost in rounding; "
            "choose one nearer to zero"
        )
    return float(start)


def _unit_in_seconds(scenario: Scenario, description: Any) -> float:
    """The unit that the scenario gives the FMU, or else that of its independent variable, or else the second."""
    chosen = scenario.plant.simulator_options.get("time_unit")
    if chosen is not None:
        if not isinstance(chosen, str) or chosen not in TIME_UNITS:
            raise InputError(f"{_OPTION}: {chosen!r:.80} is no unit of time; {suggest(str(chosen), TIME_UNITS)}")
        return TIME_UNITS[chosen]
    time = next((one for one in description.modelVariables if one.causality == "independent"), None)
    if time is None:
        return 1.0
    name = time.unit or (time.declaredType and time.declaredType.unit) or "s"
    base = next((unit.baseUnit for unit in description.unitDefinitions if unit.name == name), None)
    if base and base.s == 1 and base.factor > 0 and not any(getattr(base, other) for other in _OTHER_BASE_UNITS):
        return float(base.factor)
    if name in TIME_UNITS:
        return TIME_UNITS[name]
    raise InputError(
        f"its independent variable {time.name!r} is in {name!r}, which it does not define as a unit of time; "
        f"set {_OPTION} to the unit that it counts in: {', '.join(filter(str.isascii, TIME_UNITS))}"
    )
