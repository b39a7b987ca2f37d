"""`plant.simulator` as what moves the plant. It keeps its own state, so it is stepped once a tick and never rewound."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.errors import EtmpcError, InputError, RunError
from ...core.model.cost import cost_of
from ...core.model.kernel import Kernel
from ...core.model.model import model_of
from ...core.scenario.simulator import split_simulator
from ...core.schema.scenario import Scenario
from ...core.userfiles.usercode import describe
from .call_thread import CallThread, Stuck
from .python_class import load_class


class Simulator:
    rewinds = False

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._file, self._class = split_simulator(scenario.source["plant"]["simulator"])
        self._name = Path(self._file).name
        if self._class:
            self._name += f":{self._class}"
        self._call_thread: CallThread | None = None
        self._tick = 0
        self._close_failure_reported = False

    def load(self) -> Callable[[], Any]:
        """All that needs no instance. Returns what makes one."""
        thread = self._call_thread = CallThread(self._scenario.nodes.timeout)
        thread.may_close_during_call = bool(self._class)  # an FMU must not be called during a call

        def load() -> Callable[[], Any]:
            if self._class:
                return load_class(self._scenario, thread.resources)
            try:
                from .fmu import load_fmu
            except ImportError as error:
                raise InputError(
                    f"an FMU needs FMPy ({error}): install etmpc with its extra, pip install '.[fmu]'"
                ) from None
            return load_fmu(self._scenario, thread.resources)

        return self._call("loading it", load)

    def start(self) -> None:
        self._cost, make = _tick_cost(self._scenario), self.load()

        def start() -> None:
            assert self._call_thread
            self._instance = make()
            self._call_thread.closing = getattr(self._instance, "close", None)

        self._call("starting it", start)

    def advance(self, x: Array, inputs: Array, disturbances: Array, target: Array) -> tuple[Array, Array]:
        """As `Equations.advance`, for one tick."""
        (u,), (w,) = inputs, disturbances
        state = self._state(self._call("advance", lambda: self._instance.advance(u.copy(), w.copy())))
        self._tick += 1
        return state[None], self._cost(x, state, u, target)[0][0].copy()

    def finish(self) -> None:
        """Close it after the last tick, where a failure is still the run's."""
        assert self._call_thread
        try:
            self._outcome("close", self._call_thread.close, "solve_timeout")
        except RunError:
            self._close_failure_reported = True
            raise

    def release(self) -> None:
        """Close it if the run ended otherwise. The error that ended the run stays the one to tell."""
        thread, self._call_thread = self._call_thread, None
        if thread:
            try:
                self._outcome("close", lambda _: thread.release(), "timeout")
            except EtmpcError as error:
                if thread.is_closing and not self._close_failure_reported:
                    logging.getLogger(__name__).warning("%s", error)

    def _call(self, what: str, function: Callable[[], Any]) -> Any:
        thread = self._call_thread
        assert thread
        return self._outcome(what, lambda seconds: thread.call(function, seconds), "solve_timeout")

    def _outcome(self, what: str, wait: Callable[[float], Future[Any]], limit: str) -> Any:
        seconds = getattr(self._scenario.nodes, limit)
        try:
            done = wait(seconds)
        except Stuck:
            raise self._failure(f"{what} has not returned after nodes.{limit} = {seconds:g} s") from None
        if isinstance(error := done.exception(), InputError) and what not in ("advance", "close"):
            raise InputError(f"plant.simulator: {self._name}: {error}") from None
        if error:
            raise self._failure(f"{what} raised {describe(error, self._file)}") from error
        return done.result()

    def _state(self, answer: Any) -> Array:
        names = self._scenario.plant.states
        try:
            state = np.array(answer)
        except Exception:
            state = np.array(None)
        if state.dtype.kind not in "fiu" or state.size != len(names) or state.squeeze().ndim > 1:
            found = " ".join(repr(answer).split())[:100]
            raise self._failure(f"advance returned {found}, but must return one number for each of {', '.join(names)}")
        state = state.astype(float).ravel()
        if wrong := [f"{name} = {value}" for name, value in zip(names, state, strict=True) if not np.isfinite(value)]:
            raise self._failure(
                f"advance returned a state that is not finite: {', '.join(wrong).replace('= nan', '= NaN')}"
            )
        return state

    def _failure(self, how: str) -> RunError:
        return RunError(
            f"plant: the simulator {self._name} failed at t = {self._scenario.to_time(self._tick):g}: {how}"
        )


def try_simulator(scenario: Scenario) -> None:
    """So that a file that is missing, broken or mismatched shows before anything is started or replaced."""
    if scenario.plant.simulator:
        simulator = Simulator(scenario)
        try:
            simulator.load()
        finally:
            simulator.release()


def _tick_cost(scenario: Scenario) -> Kernel:
    """(x, the next x, u, the target's row) → the cost, by the trapezoid rule or in discrete time as the plain sum."""
    cost, (x, u, _) = cost_of(scenario), model_of(scenario.plant).symbols()
    after, r = ca.SX.sym("after", x.numel()), ca.SX.sym("r", cost.width)
    ends = [x] if scenario.plant.sample_time else [x, after]
    rate = sum(cost.of_state(end, u, r) for end in ends) / len(ends) + cost.of_input(u, r)
    return Kernel(ca.Function("tick_cost", [x, after, u, r], [ca.densify(scenario.run.step * rate)]))
