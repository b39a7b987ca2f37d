"""Progress reports: long work names its current stage to a listener, if one is set."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("stage listener", default=None)


def stage(doing: str) -> None:
    """Report a new stage, such as "searching for a certificate". An empty text says that the work has ended."""
    if listen := listener.get():
        listen(doing)
