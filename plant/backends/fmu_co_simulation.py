"""The ticks of a co-simulation FMU, which brings its own solver."""

from typing import Any

from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2LastSuccessfulTime

from .fmu_elements import Assignment, Values
from .fmu_log import FATAL, FmuError
from .fmu_time import FmuClock


class CoSimulation:
    def __init__(self, fmu: Any, description: Any, values: Values, clock: FmuClock) -> None:
        self.tolerance: float | None = None  # it keeps its own
        self._fmu, self._values, self._clock = fmu, values, clock
        self._is_fmi_3 = description.fmiVersion[0] == "3"
        self._tells_time = True

    def begin(self) -> None:
        """It is ready as soon as it is initialised."""

    def step(self, tick: int, inputs: list[Assignment], is_last: bool) -> None:
        """From `tick` to the next."""
        self._values.set(inputs)
        answer = self._fmu.doStep(self._clock.time_at(tick), self._clock.step)
        if self._is_fmi_3:
            _, wants_to_end, _, reached = answer
            if wants_to_end and not is_last:
                raise FmuError("the FMU asks to end the simulation")
        else:
            reached = self._last_successful_time()
        if reached is not None and (fault := self._clock.missed_tick(tick + 1, reached)):
            raise FmuError(fault)

    def _last_successful_time(self) -> float | None:
        if self._tells_time:
            try:
                return self._fmu.getRealStatus(fmi2LastSuccessfulTime)
            except FMICallException as error:  # FMI 2 owes an answer only after a step that was discarded
                if error.status == FATAL:
                    raise
                self._tells_time = False
        return None
