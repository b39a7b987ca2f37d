"""How fast V = ‖x − x_eq‖²_P changes under the terminal law u = Kx, as an objective for `suprema`."""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.kernel import Batch
from ...model.model import Model
from ..lqr import Linearisation
from .suprema import Objective, dots

_NEAREST = 1e-3  # to x_eq, as a share of the radius: there the rate is 0/0
_FEW_STATES = 12  # up to here finite differences are quick, and unlike a gradient they see across a kink


class ClosedLoop(NamedTuple):
    """The model under u = Kx. With P = LLᵀ, a state is x_eq + s·L⁻¹, so that V = |s|²."""

    model: Model
    linear: Linearisation
    x_eq: Array
    u_eq: Array
    L: Array
    inverse: Array


@lru_cache(maxsize=16)
def _dynamics(model: Model) -> Batch:
    x, u, w = model.symbols()
    return Batch([x, u], model.nominal(x, u, 0 * w))


@lru_cache(maxsize=16)
def _adjoint(model: Model) -> Batch:
    """(x, u, a) → the gradient of a·f in (x, u)."""
    x, u, w = model.symbols()
    a = ca.SX.sym("a", x.numel())
    return Batch([x, u, a], ca.gradient(ca.dot(a, model.nominal(x, u, 0 * w)), ca.vertcat(x, u)))


class FeedbackRate(Objective):
    """V̇/V, or (V̇ + ‖x‖²_Q*)/V, at s = radius·z for z in the unit ball."""

    def __init__(self, loop: ClosedLoop, radius: float | Array, *, with_cost: bool) -> None:
        super().__init__(self.at)
        self._loop, self._radius, self._with_cost = loop, radius, with_cost
        self._at_rest = _dynamics(loop.model)(loop.x_eq[None], loop.u_eq[None])

    def _motion(self, z: Array) -> tuple[Array, Array, Array]:
        """s, the state's offset from x_eq, and ṡ."""
        loop, length = self._loop, np.sqrt(dots(z, z))[:, None]
        s = z * (self._radius * np.maximum(_NEAREST / np.maximum(length, 1e-300), 1))
        offset = s @ loop.inverse
        f = _dynamics(loop.model)(loop.x_eq + offset, loop.u_eq + offset @ loop.linear.K.T)
        return s, offset, (f - self._at_rest) @ loop.L

    def at(self, z: Array) -> Array:
        (s, offset, moved), linear = self._motion(z), self._loop.linear
        rate = 2 * dots(s, moved)
        if linear.sample_time:
            rate += linear.sample_time * dots(moved, moved)
        if self._with_cost:
            rate += dots(offset @ linear.Q_star, offset)
        return rate / dots(s, s)

    def rises(self, points: Array, values: Array, neighbours: Array) -> Array:
        if points.shape[1] <= _FEW_STATES:
            return super().rises(points, values, neighbours)
        return dots(neighbours - points[:, None], self._gradients(points, values)[:, None])

    def _gradients(self, z: Array, values: Array) -> Array:
        (s, offset, moved), loop = self._motion(z), self._loop
        K, weights = loop.linear.K, 2 * (s + (loop.linear.sample_time or 0) * moved) @ loop.L.T
        both = _adjoint(loop.model)(loop.x_eq + offset, loop.u_eq + offset @ K.T, weights)
        by_offset = both[:, : len(loop.L)] + both[:, len(loop.L) :] @ K
        if self._with_cost:
            by_offset += 2 * offset @ loop.linear.Q_star
        of_numerator = 2 * moved + by_offset @ loop.inverse.T
        return self._radius * (of_numerator - 2 * values[:, None] * s) / dots(s, s)[:, None]
