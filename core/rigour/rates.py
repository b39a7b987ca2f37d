"""Proved bounds on logarithmic norms, and on the growth rate V̇/V of a quadratic V along a vector field.

Eigenvalues and norms come from floating-point algebra, and are raised by far more than its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array
from .branching import Bound, Ellipsoid, Task, bound
from .enclosure import Continuity, Enclosure, MeanValueEnclosure, slopes

FEW_STATES = 4  # the boxes needed grow so fast that beyond this only a brief attempt is worth while
ROUNDING = 1e-10  # the share by which a result of floating-point linear algebra is raised


class LogarithmicNormBound:
    """The most that λmax of the symmetric part of left·J·right can be, on each box."""

    def __init__(self, variables: ca.SX, J: ca.SX, left: Array, right: Array) -> None:
        self.entries, self._left, self._right = Enclosure(variables, J.T), left, right
        self._varying = np.flatnonzero(ca.which_depends(ca.densify(ca.vec(J.T)), variables, 1, True))
        # An entry that moves by δ adds δ·S, which is below |δ|·|S| in the order of symmetric matrices.
        rows, columns = np.divmod(self._varying, len(left))
        each = left.T[rows, :, None] * right[columns, None, :]
        values, vectors = np.linalg.eigh((each + each.swapaxes(-1, -2)) / 2)
        self._spreads = (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(-1, -2)

    def __call__(self, boxes: Array) -> Array:
        entries, size = self.entries(boxes), len(self._left)
        is_finite = np.asarray(np.isfinite(entries).all(axis=(0, 2)))
        low, high = np.where(is_finite[:, None], entries, 0)
        centre = ((low + high) / 2).reshape(-1, size, size)
        matrices = self._left @ centre @ self._right
        matrices = (matrices + matrices.swapaxes(-1, -2)) / 2 + np.tensordot(
            (high - low)[:, self._varying] / 2, self._spreads, 1
        )
        rounding_error = ROUNDING * (np.abs(self._left) @ np.abs(centre) @ np.abs(self._right)).max(axis=(1, 2))
        values = np.linalg.eigvalsh(matrices)
        return np.where(is_finite, values[:, -1] + rounding_error + ROUNDING * np.abs(values).max(axis=1), np.nan)


class VectorField(NamedTuple):
    """A field that vanishes at zero, whose rate at x is 2(root·x)ᵀ(view·field(x)) / |root·x|².

    With view = root, that is V̇/V for V = |root·x|².
    """

    field: Callable[[ca.SX], ca.SX]
    root: Array
    view: Array


def largest_rate(
    vector_field: VectorField, radius: float, known: float, tolerance: float, work: int, *, roughly: bool = False
) -> Bound:
    """Bound the field's rate over |root·x| ≤ radius. The other arguments are those of `bound`.

    The rate is 0/0 at zero. But it is at most twice the largest logarithmic norm between zero and x.
    """
    field, size, inverse = vector_field.field, len(vector_field.root), np.linalg.inv(vector_field.root)
    x, z = ca.SX.sym("x", size), ca.SX.sym("z", size)
    J = slopes(field(x), x)
    linear = vector_field.view @ ca.evalf(ca.substitute(J, x, ca.SX.zeros(size))).full() @ inverse
    if not np.isfinite(linear).all():
        return Bound(np.inf, -np.inf)
    rates, axes = np.linalg.eigh(linear + linear.T)
    left, right = axes.T @ vector_field.view, inverse @ axes  # to and from z, in which the domain is a ball
    norm, box = LogarithmicNormBound(z, ca.substitute(J, x, right @ z), left, right), np.outer([-1, 1], [radius] * size)
    if not Continuity(z, field(right @ z))(box[:, None]).all():
        return Bound(np.inf, -np.inf)
    if size > FEW_STATES or not norm.entries.uses.any():
        at_once = 2 * float(np.fmin(norm(box[:, None])[0], np.inf))
        return Bound(at_once, -np.inf if norm.entries.uses.any() else at_once)

    # The rate is the linearisation's, which is known for each direction, plus what the rest adds.
    rest = left @ (field(right @ z) - field(ca.SX.zeros(size))) - axes.T @ linear @ axes @ z
    parts = MeanValueEnclosure(z, ca.vertcat(ca.dot(rates - rates[-1], z**2), 2 * ca.dot(z, rest)) / ca.sumsqr(z))
    rounding_error = ROUNDING * np.abs(rates).max()

    def upper(boxes: Array) -> Array:
        on_the_way = norm(np.array((np.minimum(boxes[0], 0), np.maximum(boxes[1], 0))))
        return np.asarray(np.fmin(2 * on_the_way, rates[-1] + parts(boxes)[1].sum(axis=1) + rounding_error))

    ball = Ellipsoid(np.arange(size), np.zeros(size), radius**2 * np.eye(size))
    task = Task(upper, parts.uses, norm.entries.size + parts.size)
    return bound(task, box, [ball], known, tolerance, work, roughly=roughly)
