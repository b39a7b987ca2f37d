"""Show on standard error what a long design is doing. A thread does it, since one solver call may take a minute."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..core.clock import Clock
from ..core.stages import listener

QUIET = 2.0  # seconds of designing before the first line, and at least between two lines in a log
_REPEAT = 10.0  # seconds after which a log hears of the same stage again
_POLL_SECONDS = 0.2
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Ticker:
    """Listens to `stage` inside its block. The designs of a study add up, so that many short ones show too."""

    def __init__(self) -> None:
        self.stage = ""
        self._width = 0  # of the line that stands on a terminal
        self._lock = threading.Lock()
        self._over = threading.Event()

    def __enter__(self) -> "Ticker":
        self._token = listener.set(self._hear)
        threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._hear("")
        listener.reset(self._token)

    def _hear(self, stage: str) -> None:
        with self._lock:
            self.stage = stage
            if self._width and not stage:
                _write("\r" + " " * self._width + "\r")
                self._width = 0

    def _tick(self) -> None:
        clock = Clock()
        last, spent = clock.now(), 0.0
        said, said_at = "", 0.0  # the last stage in a log, and the seconds spent by then
        while not self._over.wait(_POLL_SECONDS):
            before, last = last, clock.now()
            with self._lock:
                if self.stage:
                    spent += last - before
                if not self.stage or spent < QUIET:
                    continue
                line = f"design: {self.stage} ({spent:.0f} s)"
                if sys.stderr.isatty():
                    _write("\r" + line.ljust(self._width))
                    self._width = len(line)
                elif spent - said_at >= (_REPEAT if self.stage == said else QUIET):
                    _write(line + "\n")
                    said, said_at = self.stage, spent


def _write(text: str) -> None:
    with contextlib.suppress(OSError):
        print(text, end="", file=sys.stderr, flush=True)


def showing_designs(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function with a keyword `progress`: if that is true, its designs have a ticker."""

    @functools.wraps(function)
    def shown(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with Ticker() if keywords.get("progress") and not listener.get() else contextlib.nullcontext():
            return function(*arguments, **keywords)

    return shown
