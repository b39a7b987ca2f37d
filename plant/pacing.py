"""How far the plant moves at a time. Neither choice can change a lockstep result."""

from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.sections import MAX_BLOCK

_AHEAD_SECONDS = 0.25  # the work between two blocks may cost a short tick its deadline, so they are long
_SHORTEST_BLOCK = 16  # ticks; a longer block saves messages, and wastes more work if an event cuts it short


class BlockSizes:
    """Lockstep: aim a little past the next event, since ticks beyond it are integrated in vain."""

    def __init__(self, scenario: Scenario) -> None:
        self._fixed = scenario.run.block
        self._period = scheme_of(scenario).period
        self._horizon = self._gap = scenario.horizon_ticks
        self._last_event = 0

    def event(self, tick: int) -> None:
        if tick != self._last_event:
            self._gap, self._last_event = tick - self._last_event, tick

    def size(self, tick: int) -> int:
        if self._period:
            likely = self._period - tick % self._period
        else:
            elapsed = tick - self._last_event
            padded_gap = self._gap + self._gap // 8 + 4  # a little more than the last inter-event time
            # Once that has passed without an event, the blocks double.
            likely = min(max(padded_gap - elapsed, elapsed, _SHORTEST_BLOCK), self._horizon)
        return min(self._fixed or likely, MAX_BLOCK)


class WallClock:
    """Real time: tick k is due k·step/speed after the start, so lateness never adds up.

    `now` is the runner's clock, which leaves pauses out. So a paused run goes on from where it was.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._tick_seconds = scenario.wall_tick
        self._start: float | None = None
        self._behind = 0  # the ticks by which the plant lags the wall clock
        self._counted = -1  # the last tick that is counted as missed
        self.missed = 0  # ticks that were still not shown to the sensor when the next one was due
        self.worst_lateness = 0.0

    def due(self, tick: int) -> float:
        return 0.0 if self._start is None else self._start + tick * self._tick_seconds

    def take(self, first: int, ready: int, now: float) -> int:
        """How many of the `ready` ticks from `first` on are due, and so count as shown now."""
        if self._start is None:
            self._start = now
        lateness = now - self.due(first)
        self._behind = int(lateness / self._tick_seconds)
        count = min(self._behind + 1, ready)
        last_missed = first + min(self._behind, count) - 1
        self.missed += max(last_missed - max(self._counted, first - 1), 0)
        self._counted = max(self._counted, last_missed)
        self._behind -= count - 1
        self.worst_lateness = max(self.worst_lateness, lateness)
        return count

    def size(self, *, plan_is_coming: bool) -> int:
        """One tick, or as many as it takes to catch up.

        Only a plan can change the inputs. While none is coming, short ticks are integrated several at a time.
        """
        ahead = 0 if plan_is_coming else int(_AHEAD_SECONDS / self._tick_seconds)
        return min(max(self._behind, ahead, 1), MAX_BLOCK)
