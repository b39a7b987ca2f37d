"""The values over which a comparison sweeps each trigger's own parameter."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ....core.design.result import Design
from ....core.design.tuning.log_search import Trial, level_step, next_value
from ....core.design.tuning.trigger_level import at_level
from ....core.schema.scenario import Scenario
from ....core.schema.scheme import scheme_of
from ....core.stopping import Stop
from ..rows import RunRow
from ..trials import trial

GRID_POINTS = 12  # on a curve; more draw it finer, and each takes a run for every seed


def periods(scenario: Scenario) -> list[float]:
    """From one plan interval, the usual MPC, to the whole horizon, which plays each plan out."""
    longest = max(
        min(scenario.horizon_ticks, _allowed_gap(scenario) or scenario.horizon_ticks), scenario.interval_ticks
    )
    ticks = np.geomspace(scenario.interval_ticks, longest, GRID_POINTS + 2).round().astype(int)
    return [scenario.to_time(count) for count in sorted(set(ticks.tolist()))]


def longest_period(scenario: Scenario) -> int:
    """In ticks, for a periodic controller that may go beyond the horizon."""
    return _allowed_gap(scenario) or max(scenario.ticks, scenario.horizon_ticks)


def _allowed_gap(scenario: Scenario) -> int:
    """`scheme.longest_gap` in ticks, or 0. It binds a periodic controller as it does a trigger."""
    return scenario.to_ticks(scenario.scheme.longest_gap or 0)


def levels(design: Design) -> list[float]:
    """From a level that fires about every other plan interval to one that never fires, found by trial runs."""
    scenario = design.scenario

    @cache
    def run_at(level: float) -> RunRow:
        return trial(at_level(design, level, designs_margin=False), scenario.run.seed)

    def end_of_range(is_good: Callable[[RunRow], bool]) -> dict[float, Trial]:
        trials: dict[float, Trial] = {}
        level: float | None = design.tuning.level
        while level:
            row = run_at(level)
            is_busiest = row["status"] == "infeasible" or row.get("events", 0) >= most_events
            fired, may_fire = row.get("triggered", 0), bool(row.get("max_error", 1))
            trials[level] = Trial(is_good(row), row.get("packets", 0), fired, may_fire, is_busiest)
            level = next_value(trials, level_step(scheme_of(scenario).watches), close=math.inf)
        return trials

    most_events = scenario.ticks / scenario.interval_ticks / 2
    with Stop().on_signals("compare"):
        low = min(end_of_range(lambda row: False))
        high = max(end_of_range(lambda row: row["status"] == "completed" and not row["solver_failures"]))
    return sorted({design.tuning.level, *(float(f"{level:.3g}") for level in np.geomspace(low, high, GRID_POINTS))})
