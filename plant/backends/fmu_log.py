"""What an FMU logs, kept to explain a call that fails."""

import contextlib
from collections import deque
from collections.abc import Iterator
from typing import Any

from fmpy.fmi1 import FMICallException

DISCARD, FATAL = 2, 4  # statuses of a call
_MESSAGES_KEPT = 3  # an FMU often logs the cause first, and then that the call failed


class FmuError(Exception):
    """A call failed. The message has what the FMU logged about it."""


class FmuLog:
    def __init__(self) -> None:
        self.status = 0  # of the call that failed
        self._errors: deque[str] = deque(maxlen=_MESSAGES_KEPT)
        self._remarks: deque[str] = deque(maxlen=_MESSAGES_KEPT)  # what it logs with a milder status

    def record(self, *arguments: Any) -> None:
        """The logging callback of FMI 2 and 3."""
        *_, status, _, message = arguments
        if message:
            messages = self._errors if status >= DISCARD else self._remarks
            messages.append(message.decode(errors="replace"))

    def reason(self) -> str:
        return " ".join(self._errors or self._remarks) or "it logged no reason"

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Add the errors that are logged meanwhile to a failure."""
        self._errors.clear()
        try:
            yield
        except (FMICallException, FmuError) as error:
            if isinstance(error, FMICallException):
                self.status = error.status
            raise FmuError(" ".join([str(error), *dict.fromkeys(self._errors)])) from None
