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

PATIENCE = 1.0  # seconds for the design to reach a safe point by itself
tidying: list[Callable[[], None]] = []  # to be done even then


@contextlib.contextmanager
def impatient(designing: Callable[[], bool]) -> Iterator[None]:
    ear, mouth = socket.socketpair()
    mouth.setblocking(False)
    over = threading.Event()

    def watch() -> None:
        with ear:
            while heard := ear.recv(1):
                if heard[0] in CAUSES and not over.wait(PATIENCE) and designing():
                    try:
                        for tidy in tidying:
                            tidy()
                        fresh_line = "\n" * sys.stderr.isatty()
                        print(f"{fresh_line}etmpc: design: {CAUSES[heard[0]]}", file=sys.stderr, flush=True)
                    finally:
                        os._exit(Interrupted.exit_status)

    previous = signal.set_wakeup_fd(mouth.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        signal.set_wakeup_fd(previous)
        mouth.close()
