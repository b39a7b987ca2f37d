"""The clock of a discrete-event simulation. It counts whole nanoseconds, so that equal times are equal exactly."""

import heapq
import itertools
from collections.abc import Callable, Generator
from typing import TypeVar

_Result = TypeVar("_Result")
# A generator that yields each wait, in seconds. After yielding None, it waits until it is resumed.
Process = Generator[float | None, None, _Result]
SECOND = 10**9


def nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


class Agenda:
    def __init__(self) -> None:
        self.now = 0
        self.running: Process[object] | None = None
        self._events: list[tuple[int, bool, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def next_time(self) -> int:
        return self._events[0][0] if self._events else self.now

    def call_at(self, time: int, action: Callable[[], None], *, last: bool = False) -> None:
        """Actions of one instant go in the order of their entry, with those marked `last` after all others."""
        heapq.heappush(self._events, (max(time, self.now), last, next(self._order), action))

    def start(self, process: Process[object]) -> None:
        """To cancel it, close it."""
        self.call_at(self.now, lambda: self.resume(process))

    def resume(self, process: Process[object]) -> None:
        self.running = process
        if (wait := next(process, None)) is not None:
            self.call_at(self.now + nanoseconds(wait), lambda: self.resume(process))

    def until(self, time: int) -> float:
        """The wait that ends at that time."""
        return max(time - self.now, 0) / SECOND

    def step(self) -> bool:
        """Carry out the next action. False if there is none."""
        if not self._events:
            return False
        self.now, _, _, action = heapq.heappop(self._events)
        action()
        return True
