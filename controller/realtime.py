"""What the controller can tell by its own clock in real time: whether a sample is late, or a peer is gone."""

from collections import deque

ANSWER_SECONDS = 0.5  # longer delays a node's return; shorter may take the role from a slow but live holder
_MEMORY_SECONDS = 30.0  # short, so that neither drifting clocks nor a paused plant show for long


class Lateness:
    """A sample's delay in excess of the least recent delay: a sliding minimum, for which clocks need not agree."""

    def __init__(self, wall_tick: float) -> None:
        self._wall_tick = wall_tick
        self._promptest: deque[tuple[float, float]] = deque()  # (arrival, offset), with rising offsets

    def ticks(self, tick: int, now: float) -> int:
        offset, recent = now - tick * self._wall_tick, self._promptest
        while recent and recent[-1][1] >= offset:
            recent.pop()
        while len(recent) > 1 and recent[0][0] < now - _MEMORY_SECONDS:
            recent.popleft()
        recent.append((now, offset))
        return int((offset - recent[0][1]) / self._wall_tick)


class LivenessChecks:
    """When a second connection claims a role, its holder is pinged, and keeps the role if it answers in time."""

    def __init__(self) -> None:
        self._asked: dict[str, float] = {}
        self._answered: set[str] = set()

    def ask(self, role: str, now: float) -> bool:
        """Whether the question is a new one, and must be sent."""
        is_new = role not in self._asked
        self._asked.setdefault(role, now)
        return is_new

    def answered(self, role: str) -> None:
        if role in self._asked:
            self._answered.add(role)

    def is_gone(self, role: str, now: float) -> bool | None:
        """None while there is still time for an answer."""
        alive = role in self._answered
        if not alive and now < self._asked[role] + ANSWER_SECONDS:
            return None
        self.forget(role)
        return not alive

    def forget(self, role: str) -> None:
        self._asked.pop(role, None)
        self._answered.discard(role)
