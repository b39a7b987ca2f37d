"""Proved bounds on the sharp certificate's constants, by branch and bound over the model's own operations.

With P = LLᵀ, the P-norm of a vector v is |Lᵀv|.
"""

import math
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ...arrays import Array
from ...model.model import model_of
from ...model.target import operating_point
from ...rigour.branching import Bound, Ellipsoid, Task, bound
from ...rigour.enclosure import Continuity, Enclosure, MeanValueEnclosure, slopes, switches
from ...rigour.intervals import magnitude
from ...rigour.rates import FEW_STATES, ROUNDING, LogarithmicNormBound, VectorField, largest_rate
from ...schema.scenario import Scenario
from .sampled_constants import Region

MOST_STATES = 8  # beyond this, only a linear plant is tried
_WORK, _BRIEF_WORK = 30_000_000, 1_000_000  # for each constant; the former takes about half a second

Method = TypeVar("Method", bound=Callable[..., Any])


def _cached_in_region(method: Method) -> Method:
    """The region remembers the answer."""

    @wraps(method)
    def remembered(proof: "Proof", *arguments: Any) -> Any:
        key = method, *(each.tobytes() if isinstance(each, np.ndarray) else each for each in arguments)
        return proof._region.remembered(key, lambda: method(proof, *arguments))

    return cast(Method, remembered)


def _length(intervals: Array) -> Array:
    """An upper bound on the Euclidean norm of each vector of intervals."""
    return np.asarray(np.linalg.norm(magnitude(intervals)[1], axis=-1) * (1 + ROUNDING))


class Proof:
    """Upper bounds on the constants that `Region` samples, by interval arithmetic.

    A method takes the value that sampling found, `known`, and how near to it the bound should come, `tolerance`.
    """

    def __init__(self, scenario: Scenario, region: Region) -> None:
        self._plant, self._region, self._model = scenario.plant, region, model_of(scenario.plant)
        self._x_eq, self._u_eq = operating_point(scenario)[:2]
        self._x, self._u, self._w = self._model.symbols()
        self._work = _WORK if len(region.P) <= FEW_STATES else _BRIEF_WORK
        self._variables = ca.vertcat(self._x, self._u, self._w)
        self._f = self._model.nominal(self._x, self._u, 0 * self._w)
        self._root, self._inverse = region.L.T, np.asarray(np.linalg.inv(region.L.T), dtype=float)

    @cached_property
    def _J(self) -> ca.SX:
        return slopes(self._f, self._x)

    def _domain(self, task: Task, radius: float, radius_w: float = 0) -> tuple[Array, list[Ellipsoid]]:
        """Ω(radius), the admissible inputs and |w| ≤ radius_w."""
        states, inputs, disturbances = self._x.numel(), self._u.numel(), self._w.numel()
        shape = radius**2 * self._inverse @ self._inverse.T
        extents = np.sqrt(np.diag(shape)) * (1 + ROUNDING) + ROUNDING * np.abs(self._x_eq) / 1e5
        limits = np.array([self._plant.u_min, self._plant.u_max])
        limits = np.where(task.uses[states : states + inputs], limits, self._u_eq)
        box = np.hstack((self._x_eq + np.outer([-1, 1], extents), limits, np.outer([-1, 1], [radius_w] * disturbances)))
        within = [Ellipsoid(np.arange(states), self._x_eq, shape)]
        if radius_w:
            within.append(
                Ellipsoid(
                    states + inputs + np.arange(disturbances),
                    np.zeros(disturbances),
                    radius_w**2 * np.eye(disturbances),
                )
            )
        return box, within

    def _over(self, task: Task, radius: float, radius_w: float, known: float, tolerance: float) -> Bound:
        return bound(task, *self._domain(task, radius, radius_w), known, tolerance, self._work)

    def _roughly(self, J: ca.SX, left: Array, right: Array, radius: float, enough: float = 0) -> float:
        """The logarithmic norm of left·J·right on Ω(radius), to a tenth if that takes little work."""
        norm = LogarithmicNormBound(self._variables, J, left, right)
        task = Task(norm, norm.entries.uses, norm.entries.size)
        point = np.concatenate((self._x_eq, self._u_eq, np.zeros(self._w.numel())))
        known = max(float(norm(np.array([[point]] * 2))[0]), enough)
        return bound(task, *self._domain(task, radius), known, abs(known) / 10, _BRIEF_WORK, roughly=True).upper

    @_cached_in_region
    def fastest_decay(self, radius: float, weights: Array) -> float:
        """ν: the largest −V̇/ℓ, where ℓ = ‖(x, u)‖² in these weights."""
        if switches(self._f).numel():
            return math.inf
        inputs, right = self._u.numel(), np.asarray(np.linalg.inv(np.linalg.cholesky(weights)).T, dtype=float)
        J = ca.vertcat(slopes(self._f, ca.vertcat(self._x, self._u)), ca.SX(inputs, len(weights)))
        return 2 * self._roughly(J, -right.T @ np.pad(self._region.P, (0, inputs)), right, radius)

    @_cached_in_region
    def mu(self, radius: float, known: float, tolerance: float) -> Bound:
        """μ, the largest logarithmic P-norm of ∂f/∂x."""
        norm = LogarithmicNormBound(self._variables, self._J, self._root, self._inverse)
        return self._over(Task(norm, norm.entries.uses, norm.entries.size), radius, 0.0, known, tolerance)

    @_cached_in_region
    def w_bar(self, radius: float, radius_w: float, known: float, tolerance: float) -> Bound:
        """w̄: directly, or as the mismatch plus the most that w can add, which is exact if it enters linearly."""
        true, root = self._model.true(self._x, self._u, self._w), self._root
        gain = Enclosure(self._variables, slopes(true, self._w).T)
        undisturbed = ca.SX(len(root), 1) if self._model.exact else ca.substitute(true, self._w, 0 * self._w) - self._f
        mismatch = MeanValueEnclosure(self._variables, root @ undisturbed)
        is_w = np.arange(len(gain.uses)) >= len(gain.uses) - self._w.numel()
        is_continuous = Continuity(self._variables, true)
        jumps_in_w = ca.depends_on(switches(true), self._w)
        is_affine = not (gain.uses[is_w].any() or jumps_in_w)
        difference = undisturbed + slopes(true, self._w) @ self._w if is_affine else true - self._f
        direct = MeanValueEnclosure(self._variables, root @ difference)

        def upper(boxes: Array) -> Array:
            from_zero = np.where(is_w, [np.minimum(boxes[0], 0), np.maximum(boxes[1], 0)], boxes)
            low, high = gain(from_zero).reshape(2, boxes.shape[1], len(root), -1)
            is_finite = np.asarray(np.isfinite(low + high).all(axis=(1, 2)))
            if jumps_in_w:
                is_finite &= is_continuous(from_zero)
            centre, spread = (np.where(is_finite[:, None, None], part / 2, 0) for part in (low + high, high - low))
            gains = sum(np.linalg.norm(part, 2, axis=(1, 2)) for part in (root @ centre, np.abs(root) @ spread))
            in_parts = _length(mismatch(boxes)) + np.where(is_finite, radius_w * gains * (1 + ROUNDING), np.nan)
            return np.asarray(np.fmin(in_parts, _length(direct(boxes))))

        size = gain.size + mismatch.size + direct.size
        return self._over(Task(upper, direct.uses, size), radius, radius_w, known, tolerance)

    @_cached_in_region
    def acceleration(self, radius: float, view: Array, enough: float) -> Bound:
        """|viewᵀẍ| under a constant input."""
        second = Enclosure(self._variables, ca.sparsify(ca.DM(view.T)) @ (self._J @ self._f))
        return self._over(
            Task(lambda boxes: _length(second(boxes)), second.uses, second.size), radius, 0.0, 0.9 * enough, enough / 10
        )

    def _feedback(self, offset: ca.SX) -> ca.SX:
        return self._model.nominal(self._x_eq + offset, self._u_eq + self._region.linear.K @ offset, 0)

    @_cached_in_region
    def lyapunov_rate(self, epsilon: float, known: float, tolerance: float) -> Bound:
        """−λ, the largest V̇/V under u = Kx."""
        return largest_rate(VectorField(self._feedback, self._root, self._root), epsilon, known, tolerance, self._work)

    @_cached_in_region
    def lemma_residual(self, epsilon: float, enough: float) -> float:
        """ξ, the largest (V̇ + ‖x‖²_Q*)/V under u = Kx. Lemma 1 wants it at most zero."""
        drift = np.linalg.solve(self._region.P, self._region.linear.Q_star) / 2
        vector_field = VectorField(lambda offset: self._feedback(offset) + drift @ offset, self._root, self._root)
        return largest_rate(vector_field, epsilon, 0.0, enough, self._work // 4, roughly=True).upper

    @_cached_in_region
    def held_decay(self, tick: ca.Function, step: float, epsilon: float, enough: float) -> float:
        """λ′, as far as it takes to be `enough`. `tick` is the model's step.

        Write a tick as x + step·G(x), with G(x) = Cx + n(x), and let * be the adjoint in the P-norm. Then V changes at
        the rate 2⟨x, (I + step·C)*G(x) − step·C*Cx/2⟩ + step·‖n(x)‖².
        """
        size, P, K = len(self._root), self._region.P, self._region.linear.K

        def rate(offset: ca.SX) -> ca.SX:
            return (tick(self._x_eq + offset, self._u_eq + K @ offset, 0, 0)[0] - self._x_eq - offset) / step

        J = slopes(rate(self._x - self._x_eq), self._x)
        C = ca.evalf(ca.substitute(J, self._x, ca.SX(ca.DM(self._x_eq)))).full()
        adjoint, goal = np.linalg.solve(P, C.T @ P), math.expm1(-enough * step) / step
        turn = np.eye(size) + step * adjoint
        if not (np.isfinite(C).all() and np.linalg.cond(self._root @ turn @ self._inverse) < 1e6):
            return -math.inf
        drift = np.linalg.solve(turn, adjoint @ C) * step / 2
        rest = step * self._norm(J - C, epsilon, math.sqrt(-goal / step) / 25) ** 2
        vector_field = VectorField(lambda offset: rate(offset) - drift @ offset, self._root, self._root @ turn)
        found = largest_rate(vector_field, epsilon, goal - rest, 0.0, 4 * self._work, roughly=True)
        return -math.log(max(1 + step * (found.upper + rest), 1e-300)) / step

    def _norm(self, J: ca.SX, radius: float, enough: float) -> float:
        """‖J‖_P on Ω(radius), which is twice the logarithmic norm of [[0, J], [0, 0]]."""
        left, right = (block_diag(side, side) for side in (self._root, self._inverse))
        nothing = ca.SX(*J.shape)
        return 2 * self._roughly(ca.blockcat([[nothing, J], [nothing, nothing]]), left, right, radius, enough / 2)
