"""The triggering conditions. Each scans a block of ticks and names the first at which it fires."""

from functools import lru_cache
from typing import Protocol

import casadi as ca
import numpy as np

from ..core.arrays import Array, Norm
from ..core.errors import RunError
from ..core.model.rollout import Rollout
from ..core.scenario.own_trigger import make_trigger, signal_names
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import holds_reference, scheme_of
from ..core.schema.tuning import Tuning
from ..core.userfiles.usercode import describe, split_reference


class Condition(Protocol):
    signals: tuple[str, ...]

    def reset(self) -> None:
        """A new prediction starts."""

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        """The first row at which it fires, if any, and its signals up to there at least."""


def _first(fired: np.ndarray) -> int | None:
    index = int(fired.argmax())
    return index if fired[index] else None


@lru_cache(maxsize=16)
def _trapezoids(step: float) -> Rollout:
    """((the integral, the error) at one tick, the error at the next) → the same pair there."""
    last, error = ca.SX.sym("last", 2), ca.SX.sym("error")
    return Rollout(
        ca.Function("trapezoid", [last, error], [ca.vertcat(last[0] + (last[1] + error) * (step / 2), error)])
    )


class Integral:
    """The paper's condition ∫‖x − x̂‖_P ds ≥ δ, by the trapezoid rule."""

    signals: tuple[str, ...] = ("integral",)

    def __init__(self, scenario: Scenario, level: float) -> None:
        self._level = level
        self._sums = _trapezoids(scenario.run.step)
        self.reset()

    def reset(self) -> None:
        self._last = np.zeros(2)

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        (sums,) = self._sums(self._last, errors[:, None])
        self._last, integral = sums[-1], sums[:, 0]
        fired = int(integral.searchsorted(self._level))  # it never falls
        return fired if fired < len(integral) else None, sums[:, :1]


class Pointwise:
    """The baseline ‖x − x̂‖_P ≥ σ."""

    signals: tuple[str, ...] = ()

    def __init__(self, scenario: Scenario, level: float) -> None:
        self._level = level

    def reset(self) -> None:
        pass

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        return _first(errors >= self._level), np.empty((len(errors), 0))


class Own:
    """A user's trigger. It sees each tick once, in order, and none beyond the one at which it fires."""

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


class WithoutOffset:
    """A level of the error would let a smaller offset stay for ever. So this also fires on ‖∫(x − x̂) ds‖_P ≥ σT."""

    def __init__(self, inner: Condition, scenario: Scenario, tuning: Tuning) -> None:
        self._inner, self.signals = inner, inner.signals
        self._norm, self._enough = Norm(np.array(tuning.P)), tuning.level * scenario.horizon_ticks
        self._sum = np.zeros(len(tuning.P))

    def reset(self) -> None:
        self._inner.reset()
        self._sum = np.zeros_like(self._sum)

    def scan(self, errors: Array, states: Array, predicted: Array) -> tuple[int | None, Array]:
        with np.errstate(all="ignore"):
            sums = np.concatenate((self._sum[None], states - predicted)).cumsum(axis=0)[1:]
            own = _first(self._norm(sums) >= self._enough)
        self._sum, seen = sums[-1], slice(None if own is None else own + 1)
        fired, signals = self._inner.scan(errors[seen], states[seen], predicted[seen])
        return own if fired is None else fired, signals


CONDITIONS: dict[str, type[Integral | Pointwise]] = {"integral": Integral, "pointwise": Pointwise}


def condition_of(scenario: Scenario, tuning: Tuning) -> Condition:
    condition = CONDITIONS.get(scenario.trigger.kind, Own)(scenario, tuning.level)
    leaves_offset = holds_reference(scenario) and scheme_of(scenario).watches == "error"
    return WithoutOffset(condition, scenario, tuning) if leaves_offset else condition
