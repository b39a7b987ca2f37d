"""Run tasks here, on local worker processes or on a Dask cluster, and survive the loss of a worker."""

import contextlib
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import Any, NamedTuple

from ...core.errors import InputError, RunError
from ...core.stopping import Stop
from .. import ONE_THREAD

CLUSTER_PATIENCE = 30.0  # seconds without a scheduler's answer, or without any worker
_MOST_LOSSES = 3  # of local workers, with no task finished in between


class Pool(NamedTuple):
    executor: Executor
    size: Callable[[], int]


class Workers:
    def __init__(self, jobs: int | None, scheduler: str | None, stop: Stop) -> None:
        if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= 1024):
            raise InputError(f"jobs must be between 1 and 1024; found {jobs}")
        self._jobs, self._scheduler, self._stop = jobs, scheduler, stop

    def map(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> Iterator[Any]:
        """Each task's result, in the order in which they finish."""
        if not tasks or (not self._scheduler and (self._jobs == 1 or len(tasks) == 1)):
            for task in tasks:
                self._stop.check()
                yield function(*task)
            return
        waiting, losses = deque(tasks), 0
        while waiting:
            try:
                with _cluster(self._scheduler) if self._scheduler else _local(self._jobs, len(waiting)) as pool:
                    for result in self._drain(pool, function, waiting):
                        losses = 0
                        yield result
            except BrokenExecutor:
                self._stop.check()
                losses += 1
                if losses == _MOST_LOSSES:
                    raise RunError(f"worker: the workers died {losses} times on the same runs; try --jobs 1") from None

    def _drain(self, pool: Pool, function: Callable[..., Any], waiting: deque[tuple[Any, ...]]) -> Iterator[Any]:
        running: dict[Future[Any], tuple[Any, ...]] = {}
        staffed = time.monotonic()
        try:
            while waiting or running:
                self._stop.check()
                if size := pool.size():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > CLUSTER_PATIENCE:
                    raise RunError(f"scheduler: {self._scheduler} has had no worker for {CLUSTER_PATIENCE:g} s")
                while waiting and len(running) < 3 * max(size, 1):
                    future = pool.executor.submit(function, *waiting[0])
                    running[future] = waiting.popleft()
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    yield _result(future)
                    del running[future]
        finally:
            waiting.extendleft(running.values())


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenExecutor:
        raise
    except (Exception, CancelledError) as error:
        raise RunError(
            f"worker: {type(error).__name__}: {error}. Is the same etmpc installed on every worker?"
        ) from error


@contextlib.contextmanager
def _local(jobs: int | None, tasks: int) -> Iterator[Pool]:
    import loky  # unlike multiprocessing, it does not run the user's script again in each worker

    count = min(jobs or loky.cpu_count(), tasks)
    executor = loky.ProcessPoolExecutor(count, initializer=_serve, initargs=(os.getpid(),), env=ONE_THREAD)
    try:
        yield Pool(executor, lambda: count)
    finally:
        executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, keep prints off its standard output, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(4)

    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install etmpc with its extra, pip install '.[cluster]'") from None
    try:
        client = Client(address, timeout=CLUSTER_PATIENCE / 3, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None

    def size() -> int:
        try:
            return len(client.nthreads())
        except Exception as error:
            raise RunError(f"scheduler: the connection to {address} was lost: {error}") from None

    with client:
        yield Pool(client.get_executor(pure=False), size)
