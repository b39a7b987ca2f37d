"""A function applied to row after row of NumPy arrays.

It starts in CasADi's interpreter, and is compiled once it has spent there what compiling would cost. So a short run
pays nothing, and a long one at most twice the least. Both give the same bits, so no result depends on the moment.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from .compiler import Code, compiled

# All in interpreted instructions, of which a typical core does 170 million a second.
_A_CALL = 80
_TO_COMPILE_ONE = 8_000
_TO_COMPILE_ONE_HASTILY = 2_500
_TO_COMPILE_ANY = 1_000_000
_TO_BEGIN = 20_000_000  # to load LLVM
_LARGE = 8_000  # beyond this, the time to compile with care grows much faster than the function
_LARGEST = 300_000


class Routine:
    """A function, and its machine code once there is any."""

    may_pause = True
    _to_begin = _TO_BEGIN  # paid once, by all that have earned their own compiling

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.code: Code | None = None
        self._size = function.n_instructions() if function.is_a("SXFunction") else _LARGEST + 1
        self._is_settled = self._size > _LARGEST or os.environ.get("ETMPC_COMPILE") == "never"
        price = _TO_COMPILE_ONE_HASTILY if self._size > _LARGE else _TO_COMPILE_ONE
        self._credit = _TO_COMPILE_ANY + price * self._size
        if os.environ.get("ETMPC_COMPILE") == "always":
            self.compile()

    def compile(self) -> None:
        if not self._is_settled:
            self.code, self._is_settled = compiled(self.function, hastily=self._size > _LARGE), True

    def expect(self, calls: int) -> None:
        work = calls * (self._size + _A_CALL)
        self._credit -= work
        if self._credit < 0 and not self._is_settled:
            Routine._to_begin -= work
            if Routine._to_begin < 0 and Routine.may_pause:
                self.compile()


routine_of = lru_cache(maxsize=256)(Routine)


@contextlib.contextmanager
def without_pauses() -> Iterator[None]:
    """For real time: only what is asked for is compiled."""
    before, Routine.may_pause = Routine.may_pause, False
    try:
        yield
    finally:
        Routine.may_pause = before


def function_of(name: str, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    """With dense outputs, and each common part worked out once."""
    return ca.Function(name, list(inputs), [ca.densify(output) for output in outputs], {"cse": True})


class Loop:
    """Call k takes row k of each input, and writes row k of each output; a vector is every call's row.

    A row holds the nonzeros of its matrix, column by column. The arrays are views, and may overlap: with the inputs
    `x[:-1]` and the outputs `x[1:]`, each call goes on from the last. No call may read what it writes.
    """

    def __init__(
        self, function: ca.Function, inputs: Sequence[Array], outputs: Sequence[Array], *, backward: bool = False
    ) -> None:
        self.routine = routine_of(function)
        arrays = [*inputs, *outputs]
        self.count = min((len(array) for array in arrays if array.ndim > 1), default=1)
        sizes = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
        for array, size in zip(arrays, sizes, strict=True):
            if array.dtype != float or array.shape[-1] != size or (size > 1 and array.strides[-1] != array.itemsize):
                raise ValueError(f"{function.name()} needs rows of {size} adjacent numbers, not {array.shape}")
        self._arrays = [array[: self.count][:: -1 if backward else 1] if array.ndim > 1 else array for array in arrays]
        self._table = np.array([(a.ctypes.data, a.strides[0] * (a.ndim > 1)) for a in self._arrays], dtype=np.int64)
        self._address = self._table.ctypes.data
        self._calls: list[Callable[[], None]] = []
        self._buffers: list[Any] = []

    def __call__(self, count: int | None = None) -> None:
        """All rows, or the first `count`."""
        routine, count = self.routine, self.count if count is None else min(count, self.count)
        if routine.code is None:
            routine.expect(count)
        if routine.code:
            routine.code.run(self._address, count)
            return
        while len(self._calls) < count:
            self._bind(len(self._calls))
        for call in self._calls[:count]:
            call()

    def _bind(self, index: int) -> None:
        function = self.routine.function
        (buffer, call), inputs = function.buffer(), function.n_in()
        for place, array in enumerate(self._arrays):
            if array.size:
                row = (array[index] if array.ndim > 1 else array).data
                buffer.set_arg(place, row) if place < inputs else buffer.set_res(place - inputs, row)
        self._buffers.append(buffer)
        self._calls.append(call)
