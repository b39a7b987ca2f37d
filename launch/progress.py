"""Progress on standard error, for work that turns out to be long: a bar on a terminal, and plain lines elsewhere."""

import math
import sys
import time
from typing import Any

_SECONDS_BEFORE_THE_BAR = 1.0  # shorter work needs none, and is spared the import
# A log wants few lines: one for each tenth of a stage at most, and none for work that nobody waits for.
_MOST_LINES = 10
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Call it with the amount done in the present stage. Nothing is shown, or imported, in the first second."""

    def __init__(self, total: int, unit: str, *, shown: bool) -> None:
        self._unit = unit
        self._bar: Any = None
        self._on_terminal = False
        self._silent_until = math.inf
        if shown and sys.stderr is not None:
            self._on_terminal = sys.stderr.isatty()
            wait = _SECONDS_BEFORE_THE_BAR if self._on_terminal else _SECONDS_BETWEEN_LINES
            self._silent_until = time.perf_counter() + wait
        self.begin("", total)

    def begin(self, stage: str, total: int) -> None:
        """Start a stage of the work, which has its own count and its own time left."""
        self._stage, self._total, self._began = stage, total, time.perf_counter()
        self._done_at_last_line = 0
        self._close_bar()

    def skip(self, count: int) -> None:
        """So much of the stage was done earlier, and says nothing of the time left."""
        self._total -= count

    def __call__(self, done: int) -> None:
        if time.perf_counter() < self._silent_until:
            return
        if self._on_terminal:
            self._draw_bar(done)
        elif done - self._done_at_last_line >= max(self._total / _MOST_LINES, 1):
            self._write_line(done)

    def _draw_bar(self, done: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._stage, total=self._total, initial=done, unit=self._unit, leave=False, miniters=0
            )
        self._bar.total = self._total
        self._bar.update(done - self._bar.n)

    def _write_line(self, done: int) -> None:
        now = time.perf_counter()
        line = f"Finished {self._unit} {done:,} of {self._total:,}"
        if self._stage:
            line += f" ({self._stage})"
        if done < self._total:
            line += f"; about {_in_words((now - self._began) * (self._total - done) / done)} left"
        print(line + ".", file=sys.stderr, flush=True)
        self._done_at_last_line, self._silent_until = done, now + _SECONDS_BETWEEN_LINES

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()


def _in_words(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
