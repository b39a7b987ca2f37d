"""Solvers and their buffers are cached and shared, and IPOPT is not thread-safe: one computation at a time."""

import threading

COMPUTING = threading.RLock()
