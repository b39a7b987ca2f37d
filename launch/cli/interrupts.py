"""End the command when a signal finds the design inside a call that will not return soon.

Python runs its handlers between calls only, but it writes to the wake-up socket at once. Only the command may do
this, since it owns its process.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

from ...core.errors import Interrupted
from ...core.stopping import CAUSES

GRACE_SECONDS = 1.0  # seconds for the design to reach a safe point by itself
cleanups: list[Callable[[], None]] = []  # run before such an exit, which skips every `finally`


@contextlib.contextmanager
def exit_if_stuck(designing: Callable[[], bool]) -> Iterator[None]:
    """Exit the process if it is still `designing` a moment after a signal to stop."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    over = threading.Event()

    def watch() -> None:
        with receiver:
            while signals := receiver.recv(1):
                if signals[0] in CAUSES and not over.wait(GRACE_SECONDS) and designing():
                    try:
                        for cleanup in cleanups:
                            cleanup()
                        fresh_line = "\n" if sys.stderr.isatty() else ""
                        print(f"{fresh_line}etmpc: design: {CAUSES[signals[0]]}", file=sys.stderr, flush=True)
                    finally:
                        os._exit(Interrupted.exit_status)

    previous = signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        signal.set_wakeup_fd(previous)
        sender.close()
