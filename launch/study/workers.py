"""Run tasks here, on local worker processes or on a Dask cluster, and survive the loss of a worker."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import Any, NamedTuple

from ...core.clock import Clock
from ...core.errors import InputError, RunError
from ...core.stopping import Stop

CLUSTER_PATIENCE = 30.0  # seconds without a scheduler's answer, or without any worker
_MOST_LOSSES = 3  # of local workers, with no task finished in between
_TASKS_PER_WORKER = 3  # submitted at a time, so that no worker waits for its next


class Pool(NamedTuple):
    executor: Executor
    size: Callable[[], int]


class Workers:
    """The processes start when first needed, and stay for the next stage until `close`."""

    def __init__(self, jobs: int | None, scheduler: str | None, stop: Stop, closing: float = 0.0) -> None:
        """`closing` is the seconds that local workers get to close their simulators before they are killed."""
        if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= 1024):
            raise InputError(f"jobs must be between 1 and 1024; found {jobs}")
        self._jobs, self._scheduler, self._stop, self._closing = jobs, scheduler, stop, closing
        self._open = contextlib.ExitStack()
        self._pool: Pool | None = None

    def close(self) -> None:
        self._pool = None
        self._open.close()

    def map(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        *,
        here: bool = False,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Generator[Any, None, None]:
        """Each task's result, in the order in which they finish. `here`: they are not worth local workers."""
        if not tasks or (not self._scheduler and (self._jobs == 1 or here or len(tasks) == 1)):
            for task in tasks:
                self._stop.check()
                yield function(*task)
            return
        waiting, losses = deque(tasks), 0
        while waiting:
            try:
                self._pool = self._pool or self._open.enter_context(self._start(len(waiting)))
                for result in self._drain(self._pool, function, waiting, while_waiting):
                    losses = 0
                    yield result
            except BrokenExecutor:
                self.close()
                self._stop.check()
                losses += 1
                if losses == _MOST_LOSSES:
                    raise RunError(f"worker: the workers died {losses} times on the same runs; try --jobs 1") from None

    def _start(self, tasks: int) -> contextlib.AbstractContextManager[Pool]:
        return _cluster(self._scheduler) if self._scheduler else _local(self._jobs, tasks, self._closing)

    def _drain(
        self,
        pool: Pool,
        function: Callable[..., Any],
        waiting: deque[tuple[Any, ...]],
        while_waiting: Callable[[], None],
    ) -> Iterator[Any]:
        running: dict[Future[Any], tuple[Any, ...]] = {}
        clock = Clock(longest_gap=CLUSTER_PATIENCE / 6)  # a distant scheduler may be slow to answer
        last_had_workers = clock.now()
        try:
            while waiting or running:
                self._stop.check()
                while_waiting()
                if size := pool.size():
                    last_had_workers = clock.now()
                elif clock.now() - last_had_workers > CLUSTER_PATIENCE:
                    raise RunError(f"scheduler: {self._scheduler} has had no worker for {CLUSTER_PATIENCE:g} s")
                while waiting and len(running) < _TASKS_PER_WORKER * max(size, 1):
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
def _local(jobs: int | None, tasks: int, closing: float) -> Iterator[Pool]:
    from loky import cpu_count

    from .local import local_executor

    count = min(jobs or cpu_count(), tasks)
    with local_executor(count, closing) as executor:
        yield Pool(executor, lambda: count)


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
