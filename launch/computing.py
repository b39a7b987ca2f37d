"""The conditions under which designs and runs compute in this process."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

_LOCK = threading.RLock()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """One computation at a time, with BLAS on one thread.

    Solvers and their buffers are cached and shared, and IPOPT is not thread-safe. BLAS may round differently with
    another number of threads, and then a run in a user's process would differ from the same run as four processes.
    """
    with _LOCK, _blas_libraries().limit(limits=1):
        yield


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401 (only the libraries that are loaded by now are found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
