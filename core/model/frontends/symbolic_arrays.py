"""NumPy arrays of CasADi symbols, and the linear algebra that NumPy and SciPy refuse to do on them.

A mass matrix is built with np.array, so it is a plain array, and no hook of NumPy's reaches np.linalg.solve. So after
a call has failed, the names by which the user's code knows such functions are bound to stand-ins for a second call.
A stand-in passes on every call that comes from another thread or holds only numbers.
"""

import contextlib
import functools
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

Namespace = dict[str, Any]
_REBINDING = threading.RLock()


def column(value: Any) -> ca.SX:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return ca.vertcat(ca.SX(0, 1), *map(column, value))
    return ca.vec(ca.SX(value.item() if isinstance(value, np.ndarray | np.generic) else value))


def entries(vector: ca.SX) -> np.ndarray:
    """A column as a flat array of its entries."""
    return np.fromiter(ca.vertsplit(ca.densify(vector)) if vector.numel() else [], dtype=object)


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    return any(map(has_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, ca.SX)


def _matrix(value: Any) -> ca.SX:
    return value if isinstance(value, ca.SX) else ca.vertcat(*(column(row).T for row in value))


def _square(value: Any) -> ca.SX:
    matrix = ca.sparsify(_matrix(value))
    if not matrix.is_square():
        raise np.linalg.LinAlgError(f"the matrix must be square, but is {matrix.size1()}×{matrix.size2()}")
    return matrix


def _array(matrix: ca.SX) -> np.ndarray:
    return entries(ca.vec(matrix.T)).reshape(matrix.shape)


def _solve(a: Any, b: Any, **hints: Any) -> np.ndarray:
    """SciPy's hints change how it solves, not what; if one does, the comparison on numbers shows it."""
    right = _matrix(b)
    solution = _array(ca.solve(_square(a).T if hints.get("transposed") else _square(a), right))
    rows = [] if isinstance(b, ca.SX) else b
    is_flat = right.size2() == 1 and not any(isinstance(row, list | tuple | np.ndarray) for row in rows)
    return solution.ravel() if is_flat else solution


class _Inverse(np.ndarray):
    """An array times a symbol is a CasADi column, which cannot be unpacked; the inverse times that is flat again."""

    def __matmul__(self, other: Any) -> Any:
        return np.asarray(self) @ (entries(other) if isinstance(other, ca.SX) and other.is_column() else other)


def _inv(a: Any, **hints: Any) -> np.ndarray:
    matrix = _square(a)
    return _array(ca.solve(matrix, ca.SX.eye(matrix.size1()))).view(_Inverse)


_ON_SYMBOLS = ((np.linalg.solve, _solve), (np.linalg.inv, _inv), (scipy.linalg.solve, _solve), (scipy.linalg.inv, _inv))


def with_linear_algebra(call: Callable[[], ca.SX]) -> ca.SX:
    """The result of `call`. Each failure shows the modules it passed, which may have imported `solve` by name."""
    namespaces: dict[int, Namespace] = {}
    while True:
        try:
            with _stand_ins(list(namespaces.values())):
                return call()
        except Exception as error:
            passed = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)]
            found = {id(space): space for space in (vars(np.linalg), vars(scipy.linalg), *passed)}
            in_library = any(str(space.get("__name__")).startswith(("numpy", "scipy", "casadi")) for space in passed)
            if not in_library or found.keys() <= namespaces.keys():
                raise
            namespaces |= found


@contextlib.contextmanager
def _stand_ins(namespaces: list[Namespace]) -> Iterator[None]:
    with _REBINDING, contextlib.ExitStack() as undo:
        for namespace in namespaces:
            for name, value in list(namespace.items()):
                for original, on_symbols in _ON_SYMBOLS:
                    if value is original:
                        undo.callback(namespace.__setitem__, name, original)
                        namespace[name] = _stand_in(original, on_symbols)
        yield


def _stand_in(original: Callable[..., Any], on_symbols: Callable[..., Any]) -> Callable[..., Any]:
    tracer = threading.get_ident()

    @functools.wraps(original)
    def either(*arguments: Any, **keywords: Any) -> Any:
        is_traced = threading.get_ident() == tracer and has_symbols([*arguments, *keywords.values()])
        return (on_symbols if is_traced else original)(*arguments, **keywords)

    return either
