"""Grow a comparison's curves in batches of runs, only as far as they matter for one target cost."""

import math
from typing import NamedTuple

from ....core.design.tuning.log_search import Trial, level_step, next_value
from .curves import Curve, CurveRunner, Setting
from .parameter_ranges import longest_period
from .savings import meets

# Ratios of two values of a parameter. Smaller ones locate the target better, and take more runs.
_PERIOD_STEP = 1.6  # while bracketing
_CLOSE_PERIODS = 1.04  # where bisection ends
_WORTH_A_STEP = 1.2  # the least that is bisected again after a failed check
_BUSY = 4  # times the packets that meet the target; a better cost is not worth more


class SearchRange(NamedTuple):
    """A curve should have settings from the cost `low` to the cost `high`, and close ones round `target`."""

    target: float
    low: float
    high: float
    most_packets: float  # beyond these, a curve that misses the target is given up
    halvings: int  # of the step between two levels


def extend(runner: CurveRunner, starts: dict[Curve, float], costs: SearchRange) -> None:
    """From one start for each curve, bracket the range of costs and bisect towards the target."""
    runner.add([(curve, value) for curve, start in starts.items() for value in _untried(curve, [start])])
    while wanted := [(curve, value) for curve in starts for value in _next_values(curve, costs)]:
        runner.add(wanted)


def refine(runner: CurveRunner, curves: list[Curve], costs: SearchRange) -> None:
    """Bisect towards the target, on curves that have their whole range already."""
    while wanted := [
        (curve, value)
        for curve in curves
        for value in _next_values(curve, costs._replace(low=costs.target, high=costs.target))
        if min(curve.tried) < value < max(curve.tried)
    ]:
        runner.add(wanted)


def step_down(runner: CurveRunner, setting: Setting) -> None:
    """A setting has failed on other seeds, so bisect once more towards the next busier one."""
    curve = setting.curve
    busier = max((value for value in curve.tried if value < setting.value), default=0)
    if setting.value > _WORTH_A_STEP * busier > 0:
        runner.add([(curve, value) for value in _untried(curve, [math.sqrt(busier * setting.value)])])


def _next_values(curve: Curve, costs: SearchRange) -> list[float]:
    """The costs `low` and `high` need only be bracketed."""
    step = _PERIOD_STEP if curve.id.is_periodic else level_step(curve.watches)
    close = _CLOSE_PERIODS if curve.id.is_periodic else 1.05 * step**0.5**costs.halvings
    misses = (
        2 if curve.id.is_periodic else 1
    )  # one period may be out of step with the disturbance, and a longer one do well
    good = curve.cheapest(costs.target)
    most_packets = min(costs.most_packets, _BUSY * good.packets) if good else costs.most_packets
    values = []
    for cost, closeness in {costs.low: math.inf, costs.high: math.inf, costs.target: close}.items():
        trials = {value: _as_trial(setting, cost, most_packets) for value, setting in curve.tried.items()}
        values.append(next_value(trials, step, close=closeness, misses=misses))
    return _untried(curve, [value for value in values if value])


def _as_trial(setting: Setting, cost: float, most_packets: float) -> Trial:
    """A run that failed has no figures; a lower value may mend that, unless it was infeasible from the start."""
    rows, is_periodic = setting.rows, setting.curve.id.is_periodic
    fired = 1 / setting.value if is_periodic else sum(row.get("triggered", 0) for row in rows)
    may_fire = is_periodic or any(row.get("max_error", 1) for row in rows)
    is_infeasible = any(row["status"] == "infeasible" for row in rows)
    is_busiest = is_infeasible or most_packets <= setting.packets < math.inf
    return Trial(meets(setting.cost, cost), setting.packets, fired, may_fire, is_busiest)


def _untried(curve: Curve, values: list[float]) -> list[float]:
    scenario = curve.shared
    if curve.id.is_periodic:
        ticks = (max(min(scenario.to_ticks(v), longest_period(scenario)), scenario.interval_ticks) for v in values)
        values = [scenario.to_time(count) for count in ticks]
    else:
        values = [float(f"{value:.3g}") for value in values]
    return [value for value in dict.fromkeys(values) if value not in curve.tried]
