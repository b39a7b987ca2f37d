"""Grow a comparison's curves in batches of runs, only as far as they matter for one target cost."""

import math
from typing import NamedTuple

from ....core.design.tuning.log_search import Trial, level_step, next_value
from .curves import Bench, Curve, Setting
from .parameter_ranges import longest_period
from .savings import meets

_PERIOD_STEP, _CLOSE_PERIODS = 1.6, 1.04
_WORTH_A_STEP = 1.2  # the ratio of two values
_BUSY = 4  # times the packets that meet the target; a better cost is not worth more


class Aim(NamedTuple):
    """A curve should have settings from the cost `low` to the cost `high`, and close ones round `target`."""

    target: float
    low: float
    high: float
    most_packets: float  # beyond these, a curve that misses the target is given up
    halvings: int  # of the step between two levels


def climb(bench: Bench, starts: dict[Curve, float], aim: Aim) -> None:
    bench.add([(curve, value) for curve, start in starts.items() for value in _untried(curve, [start])])
    while wanted := [(curve, value) for curve in starts for value in _next_values(curve, aim)]:
        bench.add(wanted)


def narrow(bench: Bench, curves: list[Curve], aim: Aim) -> None:
    """For curves that have their whole range already."""
    while wanted := [
        (curve, value)
        for curve in curves
        for value in _next_values(curve, aim._replace(low=aim.target, high=aim.target))
        if min(curve.tried) < value < max(curve.tried)
    ]:
        bench.add(wanted)


def step_down(bench: Bench, setting: Setting) -> None:
    """A setting has failed on other seeds, so bisect once more towards the next busier one."""
    curve = setting.curve
    busier = max((value for value in curve.tried if value < setting.value), default=0)
    if setting.value > _WORTH_A_STEP * busier > 0:
        bench.add([(curve, value) for value in _untried(curve, [math.sqrt(busier * setting.value)])])


def _next_values(curve: Curve, aim: Aim) -> list[float]:
    """The costs `low` and `high` need only be bracketed."""
    step = _PERIOD_STEP if curve.periodic else level_step(curve.watches)
    close = _CLOSE_PERIODS if curve.periodic else 1.05 * step**0.5**aim.halvings
    misses = 2 if curve.periodic else 1  # one period may be out of step with the disturbance, and a longer one do well
    good = curve.cheapest(aim.target)
    most_packets = min(aim.most_packets, _BUSY * good.packets) if good else aim.most_packets
    values = []
    for cost, closeness in {aim.low: math.inf, aim.high: math.inf, aim.target: close}.items():
        trials = {value: _as_trial(setting, cost, most_packets) for value, setting in curve.tried.items()}
        values.append(next_value(trials, step, close=closeness, misses=misses))
    return _untried(curve, [value for value in values if value])


def _as_trial(setting: Setting, cost: float, most_packets: float) -> Trial:
    """A run that failed has no figures; a lower value may mend that, unless it was infeasible from the start."""
    rows, is_periodic = setting.rows, setting.curve.periodic
    fired = 1 / setting.value if is_periodic else sum(row.get("triggered", 0) for row in rows)
    may_fire = is_periodic or any(row.get("max_error", 1) for row in rows)
    is_infeasible = any(row["status"] == "infeasible" for row in rows)
    is_busiest = is_infeasible or most_packets <= setting.packets < math.inf
    return Trial(meets(setting.cost, cost), setting.packets, fired, may_fire, is_busiest)


def _untried(curve: Curve, values: list[float]) -> list[float]:
    scenario = curve.shared
    if curve.periodic:
        ticks = (max(min(scenario.to_ticks(v), longest_period(scenario)), scenario.interval_ticks) for v in values)
        values = [scenario.to_time(count) for count in ticks]
    else:
        values = [float(f"{value:.3g}") for value in values]
    return [value for value in dict.fromkeys(values) if value not in curve.tried]
