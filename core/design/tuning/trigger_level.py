"""Choose the trigger's level, and the margin that goes with it, from rehearsals: short runs of the real loop.

The baseline is periodic MPC at each plan interval. The search brackets the highest level at which the loop is nearly as
good as that, both over the whole run and while it holds the target. Of the levels that were tried, the one with the
best `Performance.rank` is taken.
"""

from typing import NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from ...arrays import Array
from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of
from ..result import Design, rounded
from .linear_error import LinearisedError
from .log_search import Trial, level_step, next_value
from .quantiser_grid import with_resolution

# What the search aims at, as shares of the baseline's. Holding is looser, since it may be a small part of the cost.
_COST, _HOLDING_ERROR = 1.1, 2.0
# Where that takes nearly as many packets as the baseline, it settles for less. But it would rather send more packets
# than the baseline than control poorly. Both leave room for other seeds.
_SAVING, _FAIR_COST = 0.85, 1.2
MOST_PACKETS = 2.0
# The rates of exchange against the cost. At these, all of the baseline's packets are worth a fifth of its cost.
_PACKET_PRICE, _HOLDING_PRICE = 0.2, 0.05
_WIDER = (1.4, 2.0, 2.8, 4.0)  # factors on a margin that did not keep the limits


class Performance(NamedTuple):
    """Of a design's rehearsals. The first three are shares of the baseline's."""

    cost: float
    holding_error: float  # the mean squared distance from the target, over their second halves
    packets: float
    triggered: int  # samples that the trigger asked for
    erred: bool  # the prediction was not exact, so the level can matter
    failures: int  # of solves
    controlled_badly: bool  # a run failed, lost control or missed its target
    broke_limits: bool

    @property
    def is_sound(self) -> bool:
        return not any(self.troubles)

    @property
    def troubles(self) -> tuple[bool, bool, bool]:
        """The gravest first."""
        return self.controlled_badly, self.broke_limits, bool(self.failures)

    @property
    def rank(self) -> tuple[bool | float, ...]:
        """To sort by, the best first."""
        floods, is_poor, saves_little = self.packets > MOST_PACKETS, self.cost > _FAIR_COST, self.packets > _SAVING
        score = self.cost + _HOLDING_PRICE * self.holding_error + _PACKET_PRICE * self.packets
        return (
            self.controlled_badly,
            floods,
            self.broke_limits,
            is_poor,
            saves_little and not is_poor,
            bool(self.failures),
            score,
        )


class Rehearsals(Protocol):
    def baselines(self, designs: list[Design]) -> list[Performance] | None:
        """Each design's controller under a periodic trigger. The best is the baseline for what follows.

        None if the problem is too large to rehearse.
        """

    def __call__(self, design: Design) -> Performance: ...


class Rehearsed(NamedTuple):
    design: Design
    performance: Performance


def margins(scenario: Scenario, P: Array, margin: float) -> list[float]:
    """They reach their full size over the first tenth of a plan, so that a plant on the limit can get there.

    But they grow no slower than the disturbance can push, or it would gain on each plan that backs away.
    """
    count = scenario.controller.intervals
    ramp = margin * np.arange(1, count + 2) / (count // 10 + 2)
    pushed = LinearisedError(scenario, P).towards_limits() if margin else ramp
    return [min(max(float(least), rounded(needed)), margin) for least, needed in zip(ramp, pushed, strict=True)]


def at_level(design: Design, level: float, *, designs_margin: bool) -> Design:
    """For rehearsing: the certificates are not judged again."""
    scenario, margin, P = design.scenario, design.scenario.controller.margin, np.array(design.tuning.P)
    if designs_margin:
        margin = rounded(LinearisedError(scenario, P).margin(level))
    scenario = scenario.with_values({"trigger.level": level, "controller.margin": margin})
    tuning = replace(
        design.tuning, level=level, margins=margins(scenario, P, margin) if margin else design.tuning.margins
    )
    return with_resolution(replace(design, scenario=scenario, tuning=tuning))


def best_level(design: Design, rehearse: Rehearsals, baseline: Performance, *, designs_margin: bool) -> Rehearsed:
    """The search begins at the design's own level. `baseline` is that of this design's controller."""
    step, tried = level_step(scheme_of(design.scenario).watches), dict[float, Rehearsed]()
    level: float | None = design.tuning.level
    while level:
        candidate = at_level(design, level, designs_margin=designs_margin)
        tried[level] = Rehearsed(candidate, rehearse(candidate))
        trials = {level: _as_trial(found.performance, baseline) for level, found in tried.items()}
        level = next_value(trials, step, close=step**0.3)
    return min(tried.values(), key=lambda found: found.performance.rank)


def _as_trial(found: Performance, baseline: Performance) -> Trial:
    """No level is asked to avoid a trouble that the baseline has too."""
    is_sound = all(ours <= theirs for ours, theirs in zip(found.troubles, baseline.troubles, strict=True))
    is_near = is_sound and found.cost <= _COST * baseline.cost and found.holding_error <= _HOLDING_ERROR
    is_busy_enough = found.packets > (_SAVING if found.cost <= _FAIR_COST else MOST_PACKETS)
    return Trial(is_near or is_busy_enough, found.packets, found.triggered, found.erred)


def with_enough_margin(found: Rehearsed, rehearse: Rehearsals) -> Rehearsed:
    """The margin comes from the linearisation, and far from the operating point the error can be larger."""
    design, margin = found.design, found.design.scenario.controller.margin
    for factor in _WIDER if margin and found.performance.broke_limits else ():
        scenario = design.scenario.changed("controller", margin=rounded(factor * (margin or 0)))
        wider = at_level(replace(design, scenario=scenario), design.tuning.level, designs_margin=False)
        tried = rehearse(wider)
        if not tried.broke_limits and tried.rank < found.performance.rank:
            return Rehearsed(wider, tried)
    return found
