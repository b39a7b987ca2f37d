"""Stop at a safe point. Signals only set a flag, so a record is never cut in the middle of an update."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from .errors import EtmpcError, Interrupted


class Stop:
    def __init__(self) -> None:
        self.error: EtmpcError | None = None

    def request(self, error: EtmpcError) -> None:
        self.error = self.error or error

    def check(self) -> None:
        if self.error:
            raise self.error

    @contextlib.contextmanager
    def on_signals(self, who: str, terminated: type[EtmpcError] = Interrupted) -> Iterator["Stop"]:
        """Inside the block, Ctrl-C and SIGTERM request a stop. A second one acts as it would have without this."""
        errors = {
            signal.SIGINT: Interrupted(f"{who}: interrupted by Ctrl-C"),
            signal.SIGTERM: terminated(f"{who}: ended by SIGTERM"),
        }
        main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.getsignal(number) for number in errors if main}

        def handle(number: int, _: object) -> None:
            self.request(errors[signal.Signals(number)])
            signal.signal(number, previous[signal.Signals(number)] or signal.SIG_DFL)

        for number in previous:
            signal.signal(number, handle)
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
