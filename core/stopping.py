"""Stop at a safe point.

Signals only set a flag. So a record is never cut in the middle of an update, and IPOPT, which would take a
KeyboardInterrupt for a failed solve and go on, never sees one.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from contextvars import ContextVar

from .errors import EtmpcError, Interrupted

CAUSES: dict[int, str] = {signal.SIGINT: "interrupted by Ctrl-C", signal.SIGTERM: "ended by SIGTERM"}
_active: ContextVar["Stop"] = ContextVar("stop")


class Stop:
    """A request to stop, which long work checks at safe points."""

    def __init__(self) -> None:
        self.error: EtmpcError | None = None

    @staticmethod
    def active() -> "Stop":
        """The Stop whose `on_signals` block this code runs in, or else a new one that no signal reaches."""
        return _active.get(None) or Stop()

    def request(self, error: EtmpcError) -> None:
        self.error = self.error or error

    def check(self) -> None:
        if self.error:
            raise self.error

    @contextlib.contextmanager
    def on_signals(self, who: str, terminated: type[EtmpcError] = Interrupted) -> Iterator["Stop"]:
        """Inside the block, Ctrl-C and SIGTERM request a stop. A second one acts as it would have without this."""
        errors = {
            signal.SIGINT: Interrupted(f"{who}: {CAUSES[signal.SIGINT]}"),
            signal.SIGTERM: terminated(f"{who}: {CAUSES[signal.SIGTERM]}"),
        }
        main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.getsignal(number) for number in errors if main}

        def handle(number: int, _: object) -> None:
            self.request(errors[signal.Signals(number)])
            signal.signal(number, previous[signal.Signals(number)] or signal.SIG_DFL)

        for number in previous:
            signal.signal(number, handle)
        token = _active.set(self)
        try:
            yield self
        finally:
            _active.reset(token)
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
