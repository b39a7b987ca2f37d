"""Worker processes on this machine. They share the launcher's process group, so Ctrl-Z pauses them too."""

import contextlib
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from multiprocessing.connection import Connection

import loky  # unlike multiprocessing, it does not run the user's script again in each worker
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from .. import ONE_THREAD


class _Worker(LokyProcess):
    def kill(self) -> None:
        """loky falls back on this without psutil and pgrep, but its own fails, and the pool then never shuts down."""
        if self.is_alive():
            with contextlib.suppress(OSError):
                os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


class _Context(LokyContext):
    Process = _Worker


@contextlib.contextmanager
def local_executor(count: int, closing: float) -> Iterator[Executor]:
    """Workers with simulators get `closing` seconds' notice, and answer it by closing their end of that pipe."""
    warnings.filterwarnings("ignore", "Failed to kill subprocesses", module="loky")  # of the workers, which have none
    lifeline, held = multiprocessing.Pipe(duplex=False)
    notice, answer = multiprocessing.Pipe()
    with lifeline, held, notice, answer:
        executor = loky.ProcessPoolExecutor(
            count,
            context=_Context(),
            initializer=_serve,
            initargs=(lifeline, answer if closing else None),
            env=ONE_THREAD,
        )
        try:
            yield executor
        finally:
            if closing:
                with contextlib.suppress(OSError):
                    notice.send_bytes(b"")
                    answer.close()
                    notice.poll(closing)
            executor.shutdown(kill_workers=True)


def _serve(lifeline: Connection, answer: Connection | None) -> None:
    """Leave Ctrl-C to the parent, keep prints off its standard output, and do not outlive it.

    The pipe closes when the parent dies, on Windows too, where `getppid` never changes.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if answer:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # sent to the whole group, it would come before the notice
    os.dup2(2, 1)

    def watch() -> None:
        if answer:
            from ...plant.backends.call_thread import release_all

            with contextlib.suppress(OSError):
                answer.poll(None)
            release_all()
            answer.close()
        with contextlib.suppress(OSError):
            lifeline.poll(None)
        os._exit(4)

    threading.Thread(target=watch, daemon=True).start()
