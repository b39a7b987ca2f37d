"""Link models. A packet always crosses the real socket; its receiver then delays or drops it as the model says.

Times are in ticks. A packet's fate is a function of the seed, the link and the packets before it, so the
sensor can tell from its own copy of the sample link whether an answer will come, without any timeout.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..model.model import model_of
from ..model.target import operating_point
from ..randomness import Stream, fractions, index_below
from ..schema.scenario import Scenario, for_all_seeds
from ..schema.scheme import scheme_of
from ..schema.sections import LINKS, Link
from .traces import read_trace, upper_quartile

_TRACE_STREAM = 4
_MOST_RETRIES = 8  # for independent losses; by then the waits have doubled to their longest
REALTIME_ALLOWANCE = 0.02  # wall-clock seconds expected for a solve and the real network


def whole_ticks(time: float) -> int:
    """The first tick at or after `time`."""
    return math.ceil(time - 1e-6)


class Loss:
    """Independent losses, or Gilbert's two-state chain with the same mean and bursts of mean length `burst`."""

    def __init__(self, rate: float, burst: float) -> None:
        bursty = burst > 1 and rate < 1
        self._after_loss = 1 - 1 / burst if bursty else rate
        self._after_delivery = rate / (burst * (1 - rate)) if bursty else rate
        self._chance = rate

    def drops(self, draw: float) -> bool:
        dropped = draw < self._chance
        self._chance = self._after_loss if dropped else self._after_delivery
        return dropped


class Trace:
    """Delays replayed from a file: by time if its rows have a period, else one row for each packet."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        link = scenario.network.link(name)
        self._delays = read_trace(scenario.files[link.trace or ""], link)
        self._values = self._delays.measured.values
        self._tick = scenario.tick_seconds
        self._period = link.trace_period / self._tick if link.trace_period else None
        self.loss = 1 - self._values.present / len(self._values)
        # The same row on every link, since an outage hits them all.
        drawn = index_below(np.random.PCG64((scenario.run.seed, _TRACE_STREAM)), len(self._values))
        self._start = drawn if link.trace_start is None else link.trace_start
        # A lost round trip is one lost packet. Where it has cost the sample, the plans pass over its row.
        way_back = name != "sample" and _replay(link) == _replay(scenario.network.link("sample"))
        self._skips_losses = way_back and self.loss > 0 and self._delays.round_trip and self._period is None
        if self._skips_losses:
            self._start = self._values.present_before(self._start)

    def delay(self, index: int, sent: float) -> float | None:
        """None for a lost packet."""
        row = self._start + (index if self._period is None else int(sent / self._period + 1e-9))
        values = self._values
        value = values.without_gaps(row % values.present) if self._skips_losses else values[row % len(values)]
        return None if math.isnan(value) else self._delays.ticks(value, self._tick)

    def upper_quartile(self, horizon: int) -> float:
        return upper_quartile(self._delays, self._tick, horizon)


def _replay(link: Link) -> tuple[object, ...]:
    return link.trace, link.trace_column, link.trace_period, link.trace_start


@for_all_seeds
def _link(scenario: Scenario, name: str) -> Link:
    return scenario.network.link(name)


class LinkModel:
    def __init__(self, scenario: Scenario, name: str) -> None:
        link = _link(scenario, name)
        self._trace = Trace(scenario, name) if link.trace else None
        self.loss = (link.loss or 0.0) + (1 - (link.loss or 0.0)) * (self._trace.loss if self._trace else 0.0)
        self.lossy = bool(self.loss)
        self.burst = (link.burst_length or 1.0) if link.loss else 1.0  # the mean length of a run of losses
        self.loss_after_loss = max(self.loss, 1 - 1 / self.burst)
        self.ideal = not (link.delay or link.jitter or link.loss or link.trace)
        self._delay = (link.delay or 0.0) / scenario.run.step
        self._jitter = (link.jitter or 0.0) / scenario.run.step
        self._loss = Loss(link.loss or 0.0, link.burst_length or 1.0)
        self._draws = Stream(scenario.run.seed, 1 + LINKS.index(name), lambda bits, count: fractions(bits, count, 2))
        self._index = -1
        self._latest = 0.0

    def arrival(self, index: int, sent: float) -> float | None:
        """When packet number `index` arrives, never before an earlier one; None if it is lost."""
        if self.ideal:
            return sent
        dropped, spread = False, 0.0
        # Indices are skipped only after a restart; the chain forgets its past well within a thousand steps.
        for number in range(max(self._index + 1, index - 1000), index + 1):
            chance, spread = self._draws.rows(number, number)[0].tolist()
            dropped = self._loss.drops(chance)
        self._index = index
        measured = self._trace.delay(index, sent) if self._trace else 0.0
        if dropped or measured is None:
            return None
        self._latest = max(self._latest, sent + self._delay + self._jitter * spread + measured)
        return self._latest

    def usual_delay(self, horizon: int) -> float:
        """Delay plus full jitter, plus a trace's upper quartile, so that its outages do not slow every plan."""
        return self._delay + self._jitter + (self._trace.upper_quartile(horizon) if self._trace else 0.0)


@dataclass(frozen=True)
class Timing:
    """What the controller and the sensor assume of the network, in ticks."""

    ideal: bool
    compensation: int  # the controller plans from this long after the sample
    early: int  # the sensor samples this long before the plan ends
    patience: int  # and waits this long for a plan before it samples again
    longest_wait: int  # that wait doubles with each retry, up to this
    trip: int  # from a sample to its plan's arrival at the actuator
    loss_again: float  # the chance that a sample or its plan is lost, if the last one was
    most_retries: int  # that an outage is taken to last
    period: int  # of a periodic sensor, which tries again only when its next sample is due

    def outage(self, rare: float) -> int:
        """How long the actuator may wait for a new plan, leaving out the share `rare` of the runs of losses."""
        retries = int(math.log(rare) / math.log(min(self.loss_again, 0.99))) if self.loss_again else 0
        waits = (min(self.patience << count, self.longest_wait) for count in range(min(retries, self.most_retries)))
        return self.trip + sum(max(wait, self.period) for wait in waits)


def retry_of(scenario: Scenario) -> float | None:
    """`trigger.retry`. A plant that is not stable cannot wait long for a plan, least of all one that falls fast.

    Each node works this out for itself, so that it needs no place in the protocol.
    """
    if scenario.trigger.retry or not scenario.leaves_parameters:
        return scenario.trigger.retry
    if not any(LinkModel(scenario, name).lossy for name in LINKS):
        return None
    growth = model_of(scenario.plant).fastest_growth(*operating_point(scenario)[:2])
    horizon = scenario.controller.horizon
    return float(f"{1 / max(4 * growth, 16 / horizon):.2g}") if growth * horizon > -0.01 else None


@for_all_seeds
def timing_of(scenario: Scenario) -> Timing:
    links = [LinkModel(scenario, name) for name in LINKS]
    horizon = scenario.horizon_ticks
    if scheme_of(scenario).relay:  # the sensor has a plan when the actuator has
        links[2] = links[1]
    up, to_actuator, to_sensor = (link.usual_delay(horizon) for link in links)
    real = REALTIME_ALLOWANCE / scenario.wall_tick if scenario.run.realtime else 0.0
    trip = min(whole_ticks(up + to_actuator + real), horizon)
    patience = min(whole_ticks(up + to_sensor + 2 * real), 2 * horizon) + 1

    setting = scenario.controller.delay_compensation
    compensation = trip if setting is True else whole_ticks(setting / scenario.run.step)
    spare = patience if any(link.lossy for link in links) else 0
    early = min(max(compensation, trip) + spare, compensation + horizon // 2) if setting else 0
    ideal = all(link.ideal for link in links) and not scenario.run.realtime
    longest = min(retry_of(scenario) or scenario.controller.horizon, scenario.scheme.longest_gap or math.inf)
    longest_wait = max(patience, scenario.to_ticks(longest))
    up_link, down_link = links[:2]
    loss_again = max(
        1 - (1 - up_link.loss_after_loss) * (1 - down_link.loss),
        1 - (1 - up_link.loss) * (1 - down_link.loss_after_loss),
    )
    most_retries = round(_MOST_RETRIES * max(up_link.burst, down_link.burst))
    period = scheme_of(scenario).period or 0
    return Timing(ideal, compensation, early, patience, longest_wait, trip, loss_again, most_retries, period)
