"""A co-simulation FMU of FMI 2 or 3 as the plant, through FMPy."""

import contextlib
import io
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave, fmi2LastSuccessfulTime
from fmpy.fmi3 import FMU3Slave
from fmpy.simulation import apply_start_values, instantiate_fmu, settable_in_instantiated

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.scenario.simulator import simulator_file
from ...core.schema.scenario import Scenario
from .fmu_time import FmuClock
from .fmu_variables import Matched, matched, start_variables

_DISCARD, _FATAL = 2, 4  # statuses of a call
_MESSAGES_KEPT = 3  # an FMU often logs the cause first, and then that the call failed


def load_fmu(scenario: Scenario, resources: contextlib.ExitStack) -> Callable[[], "Fmu"]:
    """Unpack and check it. Returns what makes the instance."""
    archive = io.BytesIO(simulator_file(scenario))
    folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="etmpc-", ignore_cleanup_errors=True))
    with _refusing("it is no readable FMU"):
        fmpy.extract(archive, folder)
        description = fmpy.read_model_description(folder, validate=False)
    if description.coSimulation is None or description.fmiVersion[0] not in "23":
        found = f"FMI {description.fmiVersion}"
        if description.coSimulation is None:
            found += " without co-simulation"
        raise InputError(f"it is for {found}; export it for co-simulation, as FMI 2 or 3")
    variables = matched(scenario, description)
    clock = FmuClock(scenario, description)
    _check_binary(folder, description)
    return partial(Fmu, scenario, folder, description, variables, clock)


def _check_binary(folder: str, description: Any) -> None:
    """Look where FMPy loads from. Its own list of platforms leaves out aarch64-linux, and mixes up the processors."""
    if description.fmiVersion[0] == "2":
        kind, platform = FMU2Slave, fmpy.platform
    else:
        kind, platform = FMU3Slave, fmpy.platform_tuple
    platforms = sorted({file.parent.name for file in Path(folder).glob("binaries/*/*")})
    if platform not in platforms:
        raise InputError(
            f"it has no binary for {platform} (found: {', '.join(platforms) or 'none'}); export it for this system"
        )
    identifier = description.coSimulation.modelIdentifier
    with _refusing("its binary does not load"), contextlib.chdir(Path.cwd()):  # FMPy may leave another directory
        kind(guid=description.guid, modelIdentifier=identifier, unzipDirectory=folder).freeLibrary()


@contextlib.contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(f"{what}: {' '.join(str(error).split())[:400]}") from None


class FmuError(Exception):
    """A call failed. The message has what the FMU logged about it."""


class Fmu:
    """It has the interface of a user's class."""

    def __init__(self, scenario: Scenario, folder: str, description: Any, variables: Matched, clock: FmuClock) -> None:
        self._scenario, self._description, self._variables, self._clock = scenario, description, variables, clock
        self._tick = self._worst = 0
        self._running = False
        self._tells_time = True
        self._errors: deque[str] = deque(maxlen=_MESSAGES_KEPT)
        self._remarks: deque[str] = deque(maxlen=_MESSAGES_KEPT)  # what it logs with a milder status
        try:
            # Without debug logging, some FMUs do not say why a call failed.
            self._fmu = instantiate_fmu(folder, description, "CoSimulation", debug_logging=True, logger=self._log)
        except Exception as error:  # FMPy raises a plain one
            reason = " ".join(self._errors or self._remarks) or "it logged no reason"
            raise FmuError(f"{error}: {reason}") from None
        try:
            with self._explained():
                self._initialise(description)
        except BaseException:
            self.close()
            raise

    def advance(self, u: Array, w: Array) -> list[float]:
        now, self._tick = self._clock.time_at(self._tick), self._tick + 1
        with self._explained():
            self._set(self._variables.inputs, u)
            self._set(self._variables.disturbances, w)
            reached = self._step(now)
            if reached is not None and (fault := self._clock.missed_tick(self._tick, reached)):
                raise FmuError(fault)
            return self._state()

    def close(self) -> None:
        """The standard allows no call after a fatal status, and after an error only the one that frees."""
        try:
            if self._running and self._worst <= _DISCARD:
                with self._explained():
                    self._fmu.terminate()
        finally:
            if self._worst != _FATAL:
                self._fmu.freeInstance()

    def _step(self, now: float) -> float | None:
        """Take one tick. Returns the FMU's last successful time, if it tells."""
        if self._description.fmiVersion[0] == "3":
            _, wants_to_end, _, reached = self._fmu.doStep(now, self._clock.step)
            if wants_to_end and self._tick < self._scenario.ticks:
                raise FmuError("the FMU asks to end the simulation")
            return reached
        self._fmu.doStep(now, self._clock.step)
        if self._tells_time:
            try:
                return self._fmu.getRealStatus(fmi2LastSuccessfulTime)
            except FMICallException as error:  # FMI 2 owes an answer only after a step that was discarded
                if error.status == _FATAL:
                    raise
                self._tells_time = False
        return None

    def _initialise(self, description: Any) -> None:
        fmu, variables, plant = self._fmu, self._variables, self._scenario.plant
        if description.fmiVersion[0] == "2":
            fmu.setupExperiment(startTime=0.0)
        self._set([state if settable_in_instantiated(state) else None for state in variables.states], plant.x0)
        apply_start_values(fmu, description, variables.start)
        fmu.enterInitializationMode()
        self._set(variables.inputs, plant.u_eq)
        self._set(variables.disturbances, np.zeros(len(variables.disturbances)))
        # Some exporters mark a state as calculated and yet take a value for it.
        if any(astray := self._astray()):
            refusal = self._not_at_start(astray)
            try:
                self._set([None if state and state.name in variables.start else state for state in astray], plant.x0)
            except FMICallException as error:
                self._worst = error.status
                raise refusal from None
        fmu.exitInitializationMode()
        self._running = True
        if any(astray := self._astray()):
            raise self._not_at_start(astray)

    def _astray(self) -> list[Any]:
        """Each state's variable if it is not at x0, or else None."""
        x0 = np.array(self._scenario.plant.x0)
        there = np.isclose(self._state(), x0, rtol=1e-6, atol=1e-9 * (np.abs(x0).max() or 1))
        return [None if close else state for state, close in zip(self._variables.states, there, strict=True)]

    def _not_at_start(self, astray: list[Any]) -> InputError:
        found = zip(astray, self._state(), self._scenario.plant.x0, strict=True)
        starts = [f"{state.name} = {value:.7g} where plant.x0 has {x:.7g}" for state, value, x in found if state]
        if names := start_variables(self._description, [state for state in astray if state]):
            remedy = f"set its start values in plant.simulator_options.start; the likely ones are: {', '.join(names)}"
        else:
            remedy = "export it with start values that can be set, since it has none"
        return InputError(f"it starts with {', '.join(starts)}; change plant.x0, or {remedy}")

    def _state(self) -> list[float]:
        return [getattr(self._fmu, f"get{state.type}")([state.valueReference])[0] for state in self._variables.states]

    def _set(self, variables: list[Any], values: Array | list[float]) -> None:
        for variable, value in zip(variables, values, strict=True):
            if variable:
                getattr(self._fmu, f"set{variable.type}")([variable.valueReference], [value])

    def _log(self, *arguments: Any) -> None:
        *_, status, _, message = arguments
        if message:
            messages = self._errors if status >= _DISCARD else self._remarks
            messages.append(message.decode(errors="replace"))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        self._errors.clear()
        try:
            yield
        except FMICallException as error:
            self._worst = error.status
            raise FmuError(" ".join([str(error), *self._errors])) from None
