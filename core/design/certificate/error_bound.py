"""The worst-case prediction error w̄φ(s), from D⁺e ≤ μe + w̄ and e(0) = 0.

docs/reference/certificates.md derives it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of


def exp(power: float) -> float:
    """e^power, and infinity in place of an overflow."""
    return math.exp(power) if power < 700 else math.inf


def phi(mu: float, s: float) -> float:
    """φ(s) = (e^{μs} − 1)/μ."""
    if not mu * s < 700:
        return math.inf if s else 0.0
    return math.expm1(mu * s) / mu if mu * s else s


def phi_integral(mu: float, h: float) -> float:
    """Φ(h) = ∫₀ʰ φ."""
    if abs(mu * h) < 1e-4:
        return h * h / 2 * (1 + mu * h / 3 + (mu * h) ** 2 / 12)
    return (phi(mu, h) - h) / mu if mu * h < 700 else math.inf


def last_true(holds: Callable[[float], bool], low: float, high: float, steps: int = 50) -> float:
    """Bisection, for a property that holds at `low` and, from some point on, no longer."""
    if holds(high):
        return high
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def level_for(scenario: Scenario, mu: float, w_bar: float, gap: float) -> float:
    """The trigger's threshold that the worst-case error, or its integral, reaches after the time `gap`."""
    return w_bar * (phi if scheme_of(scenario).watches == "error" else phi_integral)(mu, gap)


def crossing_time(scenario: Scenario, mu: float, w_bar: float, level: float) -> float:
    """h: when the worst-case error reaches the threshold, but at most T."""
    return last_true(
        lambda h: not w_bar or level_for(scenario, mu, w_bar, h) <= level, 0.0, scenario.controller.horizon
    )


class Bounds(NamedTuple):
    """What a threshold guarantees under the worst disturbance."""

    gap: float  # h: the least inter-event time
    error: float  # ē: the error never exceeds it
    deviation: float  # Δ: how far the shifted plan can deviate from the old prediction


def bounds_after(scenario: Scenario, mu: float, w_bar: float, h: float) -> Bounds:
    """For a trigger that cannot fire before h, and is checked once a step."""
    horizon = scenario.controller.horizon
    return _bounds(scenario, mu, w_bar, h, min(h + scenario.run.step, horizon))


def bounds(scenario: Scenario, mu: float, w_bar: float, level: float) -> Bounds:
    """For the scenario's trigger at this threshold, allowing for the sensor's ticks and its trapezoid rule."""
    scheme = scheme_of(scenario)
    if scheme.period:
        period = min(scheme.period * scenario.run.step, scenario.controller.horizon)
        return _bounds(scenario, mu, w_bar, period, period)
    h, step = crossing_time(scenario, mu, w_bar, level), scenario.run.step
    result = bounds_after(scenario, mu, w_bar, h)
    if scheme.watches == "error" or not w_bar or mu == 0 or not mu * step < 700:
        return result
    if mu < 0:
        # The trapezoid rule understates a concave integral, by at most w̄·step²/8, so the sensor may fire late.
        late = crossing_time(scenario, mu, w_bar, level + w_bar * step**2 / 8)
        return _bounds(scenario, mu, w_bar, h, min(late + step, scenario.controller.horizon))
    # The trapezoid rule overstates a convex integral a little, so the sensor may fire at a tick just before h.
    tick = math.ceil(h / step - 1e-9) - 1
    stretch = mu * step / 2 / math.tanh(mu * step / 2)
    while tick > 0 and w_bar * (stretch * phi_integral(mu, tick * step) + (stretch - 1) * tick * step / mu) >= level:
        result = _bounds(scenario, mu, w_bar, tick * step, min(h + step, scenario.controller.horizon))
        tick -= 1
    return result


def _bounds(scenario: Scenario, mu: float, w_bar: float, gap: float, latest: float) -> Bounds:
    """For events that come no sooner than `gap` and no later than `latest` under the worst-case error."""
    if not w_bar:
        return Bounds(gap, 0.0, 0.0)
    error = w_bar * phi(mu, latest)
    remaining = scenario.controller.horizon - gap
    return Bounds(gap, error, error * exp(max(mu, 0) * remaining) if remaining else error)
