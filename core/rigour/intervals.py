"""Interval arithmetic with outward rounding, on many intervals at once.

An interval is an array whose first axis has the lower and the upper end. NaN means that nothing is known, not even that
the value exists, and it spreads. The four basic operations and the root round correctly, so one step outward covers
them. The other functions are NumPy's, widened by far more than their error; the tests hold them against mpmath.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array

_WIDENING = 1e-14  # some 45 units in the last place
_LEAST = 1e-300  # the least widening, for a result that has underflowed


def _outward(low: Array, high: Array) -> Array:
    """A zero stays, so that the root of a square is defined. So underflow, below 10⁻³⁰⁷, is not accounted for."""
    return np.array((low - np.abs(low) * 2.3e-16, high + np.abs(high) * 2.3e-16))


def _widened(low: Array, high: Array) -> Array:
    return np.array((low - np.abs(low) * _WIDENING - _LEAST * (low < 0), high + np.abs(high) * _WIDENING + _LEAST))


def _hull(values: Array) -> tuple[Array, Array]:
    flat = values.reshape(-1, *values.shape[2:])
    return flat.min(axis=0), flat.max(axis=0)


def _unless(undefined: Any, a: Array) -> Array:
    """`a`, or NaN where it is undefined."""
    return np.where(undefined, np.nan, a)


def add(a: Array, b: Array) -> Array:
    return _outward(*(a + b))


def subtract(a: Array, b: Array) -> Array:
    return _outward(*(a - b[::-1]))


def multiply(a: Array, b: Array) -> Array:
    return _outward(*_hull(a[:, None] * b))


def _divide(a: Array, b: Array) -> Array:
    return _unless((b[0] <= 0) & (b[1] >= 0), _outward(*_hull(a[:, None] / b)))


def magnitude(a: Array) -> Array:
    """The interval of |a|."""
    return np.array((np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])))


def _increasing(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The interval form of an increasing function. It is defined throughout an interval if it is at both ends."""
    return lambda a: _unless(np.isnan(ends := function(a)).any(axis=0), _widened(*ends))


def _may_contain(a: Array, first: float, period: float) -> np.ndarray:
    """Whether the interval may contain first + k·period, for a whole number k."""
    low, high = (a - first) / period
    rounding_error = 1e-12 * (1 + np.abs(low) + np.abs(high))
    return np.asarray(np.ceil(low - rounding_error) <= high + rounding_error)


def _sinusoid(function: Callable[[Array], Array], peak: float) -> Callable[[Array], Array]:
    def enclosure(a: Array) -> Array:
        low, high = _widened(*_hull(function(a)[:, None]))
        return np.array(
            (
                np.where(_may_contain(a, peak + np.pi, 2 * np.pi), -1, low),
                np.where(_may_contain(a, peak, 2 * np.pi), 1, high),
            )
        )

    return enclosure


def _power(a: Array, b: Array) -> Array:
    """For a base that is not negative, the extremes are at the corners. A whole exponent allows any base."""
    is_whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    base = np.where(is_whole & (b[0] % 2 == 0), magnitude(a), a)
    undefined = ((a[0] < 0) & ~is_whole) | ((a[0] <= 0) & (a[1] >= 0) & (b[0] < 0)) | np.isnan(a + b).any(axis=0)
    return _unless(undefined, _widened(*_hull(base[:, None] ** b)))


def _below(a: Array, b: Array, compare: np.ufunc) -> Array:
    return _unless(np.isnan(a + b).any(axis=0), compare(a[::-1], b))


def _truth(a: Array) -> Array:
    """The interval of a ≠ 0, as 0 or 1."""
    return np.sign(magnitude(a))


def _if_else_zero(condition: Array, a: Array) -> Array:
    truth = _truth(condition)
    return np.where(truth[1] == 0, 0, _hull(truth[:, None] * a))


_INCREASING: dict[int, Callable[[Array], Array]] = {
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SQRT: np.sqrt,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_ERF: np.vectorize(math.erf, otypes=[float]),
}
OPERATIONS: dict[int, Callable[..., Array]] = {
    ca.OP_ADD: add,
    ca.OP_SUB: subtract,
    ca.OP_MUL: multiply,
    ca.OP_DIV: _divide,
    ca.OP_NEG: lambda a: -a[::-1],
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: _divide(np.ones_like(a), a),
    ca.OP_SQ: lambda a: _outward(*magnitude(a) ** 2),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_FABS: magnitude,
    ca.OP_FMIN: np.minimum,
    ca.OP_FMAX: np.maximum,
    ca.OP_SIGN: np.sign,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_HYPOT: lambda a, b: _widened(*np.hypot(magnitude(a), magnitude(b))),
    ca.OP_SIN: _sinusoid(np.sin, np.pi / 2),
    ca.OP_COS: _sinusoid(np.cos, 0.0),
    ca.OP_TAN: lambda a: _unless(_may_contain(a, np.pi / 2, np.pi), _widened(*np.tan(a))),
    ca.OP_ACOS: lambda a: -_increasing(lambda ends: -np.arccos(ends))(a)[::-1],
    ca.OP_COSH: lambda a: _widened(*np.cosh(magnitude(a))),
    ca.OP_LT: lambda a, b: _below(a, b, np.less),
    ca.OP_LE: lambda a, b: _below(a, b, np.less_equal),
    ca.OP_NOT: lambda a: 1 - _truth(a)[::-1],
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
    **{code: _increasing(function) for code, function in _INCREASING.items()},
}
