"""Array helpers whose result for one row never depends on the other rows, so that the block size changes no result."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Norm:
    """‖x‖_P of each row. It avoids BLAS, whose rounding varies with the number of rows."""

    def __init__(self, P: Array) -> None:
        self.factor = np.linalg.cholesky(P)
        self._gain = float(np.abs(self.factor).sum())  # no norm exceeds this times the Euclidean one
        self.is_finite = bool(np.isfinite(self._gain))

    def __call__(self, rows: Array) -> Array:
        image = rows[..., :1] * self.factor[0]
        for index in range(1, len(self.factor)):
            image += rows[..., index : index + 1] * self.factor[index]
        return np.sqrt((image * image).sum(axis=-1))

    def count_within(self, rows: Array, limit: float) -> int:
        """The number of rows before the first whose norm is above `limit`, or is no number."""
        if math.sqrt(np.vdot(rows, rows)) * self._gain <= limit / 2:  # all rows are well within the limit
            return len(rows)
        with np.errstate(all="ignore"):
            return int(np.append(self(rows) <= limit, False).argmin())


def norm_of(P: list[list[float]]) -> Norm:
    return _norm(tuple(map(tuple, P)))


@lru_cache(maxsize=16)
def _norm(P: tuple[tuple[float, ...], ...]) -> Norm:
    return Norm(np.array(P))


def running_sum(start: float, terms: Array) -> Array:
    """Add `terms` to `start` one by one, and give each partial sum."""
    sums = terms.copy()
    sums[0] += start
    return np.add.accumulate(sums, out=sums)
