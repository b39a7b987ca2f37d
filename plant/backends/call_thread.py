"""A thread for a simulator to live on, so that a call that never returns can be left behind under any runner.

All calls come from that one thread, as drivers expect. The exception is the `close` of a simulator that is stuck.
"""

import contextlib
import ctypes
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ...core import clock
from ...core.stopping import Stop

_POLL_SECONDS = 0.1  # the longest sleep between looks at the clock
_AFTER_STOP = 0.3  # seconds for which a call is still awaited once the run is to stop
_PATIENCE = 1.0  # and the further seconds after which it is closed from another thread

_open: set["CallThread"] = set()
_register = threading.RLock()


class Stuck(Exception):
    """A call has not returned in time."""


class CallThread:
    """`closing` is the simulator's `close`, once there is one. `grace` is the seconds for which that is awaited."""

    def __init__(self, grace: float) -> None:
        self.closing: Callable[[], object] | None = None
        self.may_close_during_call = False
        self.resources = contextlib.ExitStack()  # released after the simulator
        self._grace = grace
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._closed: Future[None] = Future()
        self._once = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name="simulator", daemon=True)
        with _register:
            _open.add(self)
        self._thread.start()

    def call(self, function: Callable[[], Any], seconds: float) -> Future[Any]:
        """The finished call, with its result or its exception."""
        future: Future[Any] = Future()
        self._calls.put((function, future))
        return _awaited(future, seconds, Stop.active())

    def close(self, seconds: float) -> Future[None]:
        """The same for `closing`."""
        self._calls.put(None)
        return _awaited(self._closed, seconds, Stop.active())

    @property
    def is_closing(self) -> bool:
        """Whether `closing` has been called."""
        return self._once.locked()

    def release(self) -> Future[None]:
        """Close it if that is still to do, whatever it is doing, and wait `grace` seconds for that."""
        self._calls.put(None)
        try:
            with contextlib.suppress(Stuck):
                return _awaited(self._closed, _PATIENCE, Stop())
            if self.is_closing or not (self.closing and self.may_close_during_call):
                return _awaited(self._closed, self._grace, Stop())
            threading.Thread(target=self._close, daemon=True).start()
            _awaited(self._closed, self._grace, Stop())
            if self._thread.is_alive():  # an endless loop would slow down all later runs in this process
                thread = ctypes.c_ulong(self._thread.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
            return self._closed
        finally:
            with _register:
                _open.discard(self)
                self.resources.close()

    def _serve(self) -> None:
        while call := self._calls.get():
            _settle(*call)
        self._close()

    def _close(self) -> None:
        if self._once.acquire(blocking=False):
            _settle(self.closing or (lambda: None), self._closed)


def release_all() -> None:
    """For a process that is about to be ended. Its runs stand still from here on, so that none passes for failed."""
    _register.acquire()
    for call_thread in list(_open):
        with contextlib.suppress(Stuck):
            call_thread.release()


def _settle(function: Callable[[], Any], future: Future[Any]) -> None:
    try:
        future.set_result(function())
    except BaseException as error:  # sys.exit() too
        future.set_exception(error)


def _awaited(future: Future[Any], seconds: float, stop: Stop) -> Future[Any]:
    deadline = clock.now() + seconds
    while True:
        with contextlib.suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
            return future
        if stop.error:
            deadline = min(deadline, clock.now() + _AFTER_STOP)
        if clock.now() > deadline:
            stop.check()
            raise Stuck
