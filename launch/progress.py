"""Progress on standard error, for work that turns out to be long: a bar on a terminal, and plain lines elsewhere."""

import math
import sys
import time
from typing import Any

_SECONDS_BEFORE_THE_BAR = 1.0  # shorter work needs none, and is spared the import
# A log wants few lines: one for each tenth of the work at most, and none for work that nobody waits for.
_MOST_LINES = 10
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Call it with the amount done. Nothing is shown, or imported, in the first second."""

    def __init__(self, total: int, unit: str, *, shown: bool) -> None:
        self._total, self._unit = total, unit
        self._bar: Any = None
        self._done_at_last_line = 0
        self._on_terminal = False
        self._silent_until = math.inf
        if shown and sys.stderr is not None:
            self._on_terminal = sys.stderr.isatty()
            wait = _SECONDS_BEFORE_THE_BAR if self._on_terminal else _SECONDS_BETWEEN_LINES
            self._silent_until = time.perf_counter() + wait

    def __call__(self, done: int, total: int | None = None) -> None:
        self._total = total or self._total
        if time.perf_counter() < self._silent_until:
            return
        if self._on_terminal:
            self._draw_bar(done)
        elif done - self._done_at_last_line >= self._total / _MOST_LINES:
            self._write_line(done)

    def _draw_bar(self, done: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=done, unit=self._unit, leave=False)
        self._bar.total = self._total
        self._bar.update(done - self._bar.n)

    def _write_line(self, done: int) -> None:
        print(f"Finished {self._unit} {done:,} of {self._total:,}.", file=sys.stderr, flush=True)
        self._done_at_last_line = done
        self._silent_until = time.perf_counter() + _SECONDS_BETWEEN_LINES

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
