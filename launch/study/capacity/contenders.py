"""The three controllers whose capacity is sought, each with its ladder of periods or levels, and the baseline."""

from typing import NamedTuple

from ....core.results.study.summary import KeyValues
from ....core.scenario.load import load
from ....core.schema.scenario import Scenario
from ..compare.curves import LEAN, PAPER
from ..engine import Point, point
from .search import Trial

_PERIOD_STEP, _LEVEL_STEP = 1.2, 1.4  # between two rungs; either changes the packets by about a fifth
_LEVEL_RUNGS = range(-30, 61)  # more than a search will climb: it stops where the cost or the traffic says so
_NOT_IN_THE_BASELINE = ("scheme", "channel", "network", "trigger.retry", "controller.delay_compensation")


class Contender(NamedTuple):
    name: str
    scenario: Scenario  # with its scheme and its trigger, and the controller that all share
    parameter: str
    ladder: dict[int, float]  # the parameter's value on each rung
    variants: tuple[KeyValues, ...] = ({},)

    @property
    def rungs(self) -> range:
        return range(min(self.ladder), max(self.ladder) + 1)

    def keys(self, trial: Trial) -> KeyValues:
        return {"channel.loops": trial.loops, self.parameter: self.ladder[trial.rung]} | self.variants[trial.variant]


def contenders_and_baseline(base: Scenario) -> tuple[list[Contender], Point]:
    """All have the controller that the design chooses for one lean loop. Periodic ones get the packed encoding too."""
    is_lean = base.scheme.preset == "lean"
    scheme = {} if is_lean else LEAN
    trigger = (
        {} if is_lean and base.trigger.kind != "periodic" else {"trigger.kind": "pointwise", "trigger.level": None}
    )
    lean = point(base, scheme | trigger | {"channel.loops": 1}).design
    shared, periodic = lean.scenario, {"trigger.kind": "periodic", "trigger.period": None}
    levels = {rung: float(f"{lean.tuning.level * _LEVEL_STEP**rung:.3g}") for rung in _LEVEL_RUNGS}
    plain = PAPER | periodic | {"scheme.encoding": base.scheme.encoding or "packed"}
    # Compensating a delay predicts without the disturbance, which can cost more than a short delay itself.
    variants = ({}, {"controller.delay_compensation": False}) if base.controller.delay_compensation is True else ({},)
    contenders = [
        Contender("periodic", load(shared, plain), "trigger.period", _periods(base), variants),
        Contender("aided periodic", load(shared, periodic), "trigger.period", _periods(base), variants),
        Contender("lean", shared, "trigger.level", levels),
    ]
    baseline = point(shared, periodic | dict.fromkeys(_NOT_IN_THE_BASELINE))
    return contenders, baseline._replace(settings={"controller": "baseline"})


def _periods(scenario: Scenario) -> dict[int, float]:
    """From one tick to the whole run, with the plan interval on rung 0."""
    shorter, longer = [scenario.interval_ticks], [scenario.interval_ticks]
    while shorter[-1] > 1:
        shorter.append(min(round(shorter[-1] / _PERIOD_STEP), shorter[-1] - 1))
    while longer[-1] < scenario.ticks:
        longer.append(max(round(longer[-1] * _PERIOD_STEP), longer[-1] + 1))
    ticks = {-rung: period for rung, period in enumerate(shorter)} | dict(enumerate(longer))
    return {rung: scenario.to_time(period) for rung, period in ticks.items()}
