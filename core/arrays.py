"""Array helpers whose result for one row never depends on the other rows, so block sizes cannot show."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Norm:
    """‖x‖_P of each row. It avoids BLAS, whose rounding varies with the number of rows."""

    def __init__(self, P: Array) -> None:
        self._factor = np.linalg.cholesky(P)

    def __call__(self, rows: Array) -> Array:
        image = rows[..., :1] * self._factor[0]
        for index in range(1, len(self._factor)):
            image += rows[..., index : index + 1] * self._factor[index]
        return np.sqrt((image * image).sum(axis=-1))


def running_sum(start: float, terms: Array) -> Array:
    """Add `terms` to `start` one by one, and give each partial sum."""
    return np.concatenate(([start], terms)).cumsum()[1:]


class Stream:
    """Random rows that are a function of (seed, stream, index), in whatever order they are read."""

    CHUNK = 1024

    def __init__(self, seed: int, stream: int, draw: Callable[[np.random.Generator, int], Array]) -> None:
        self._key = (seed, stream)
        self._draw = draw
        self._chunks: dict[int, Array] = {}

    def rows(self, first: int, last: int) -> Array:
        """Rows `first` to `last`, both included."""
        low, high = first // self.CHUNK, last // self.CHUNK
        self._chunks = {number: self._chunk(number) for number in range(low, high + 1)}
        joined = self._chunks[low] if low == high else np.concatenate(list(self._chunks.values()))
        return joined[first - low * self.CHUNK : last + 1 - low * self.CHUNK]

    def _chunk(self, number: int) -> Array:
        if number in self._chunks:
            return self._chunks[number]
        return self._draw(np.random.default_rng((*self._key, number)), self.CHUNK)
