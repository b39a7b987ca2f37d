"""Start one of etmpc's modules as a child process."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from . import ONE_THREAD


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[dict[str, Any]]:
    """Options for a process started in this block, so that Ctrl-C reaches the launcher alone.

    On POSIX it inherits the blocked signal. It stays in the launcher's process group, so Ctrl-Z and `fg` act on it too.
    """
    if sys.platform == "win32":
        yield {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield {}
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_child(module: str, argument: str, *, stdout: int) -> "subprocess.Popen[bytes]":
    with _deaf_to_ctrl_c() as options:
        words = [sys.executable, "-P", "-m", module, argument]  # -P: no imports from the working directory
        return subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=stdout, env=ONE_THREAD | dict(os.environ), **options
        )


def how_it_ended(code: int) -> str:
    return f"was killed by {signal.Signals(-code).name}" if -32 < code < 0 else f"crashed (exit status {code})"
