"""The problem linearised over one plan interval, and its Riccati recursion."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from ..arrays import Array
from .target import Target

_MOST_STEPS = 2000
_SETTLED = 1e-4  # the relative growth over one more horizon


class Backward(NamedTuple):
    gain: Array  # K_k
    inverse: Array  # of the Hessian in the input
    weight: Array  # the cost to go is ‖x‖² in this


class Sampled(NamedTuple):
    """Both are in (u, x), the input first."""

    slopes: Array  # of the next state
    curvature: Array  # of the interval's cost

    @classmethod
    def of(cls, step: ca.Function, point: Target) -> Self:
        """`step` is (x, u, d, r) → (the next x, the cost)."""
        inputs = len(point.u)
        stage = ca.SX.sym("stage", inputs + len(point.x))
        there, cost = step(point.x + stage[inputs:], point.u + stage[:inputs], point.d, point.rows)
        derivatives = ca.Function("derivatives", [stage], [ca.jacobian(there, stage), ca.hessian(cost, stage)[0]])
        slopes, curvature = (part.full() for part in derivatives(0))
        # Away from an equilibrium the cost's curvature may be negative, which no Riccati recursion survives.
        size = np.sqrt(np.abs(np.diag(curvature))) + 1e-150
        values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
        if values[0] < -1e-9:
            curvature = np.outer(size, size) * (vectors * np.abs(values) @ vectors.T)
        return cls(slopes, curvature)

    def with_input_weight(self, weight: Array) -> Self:
        curvature = self.curvature.copy()
        curvature[: len(weight), : len(weight)] += 2 * weight
        return self._replace(curvature=curvature)

    def backward(self, terminal: Array) -> Iterator[Backward]:
        """From the horizon's end, without end. CasADi's own algebra rounds alike in every process."""
        slopes, curvature, value = ca.DM(self.slopes), ca.DM(self.curvature), 2 * ca.DM(terminal)
        inputs = slopes.size2() - slopes.size1()
        while True:
            hessian = curvature + slopes.T @ value @ slopes
            inverse = ca.inv(hessian[:inputs, :inputs])
            gain = -inverse @ hessian[:inputs, inputs:]
            before = hessian[inputs:, inputs:] + hessian[inputs:, :inputs] @ gain
            if ca.mmin(ca.diag(before)) < 0:  # a very fast mode has cancelled all digits; a sum of squares cannot
                law = ca.vertcat(gain, ca.DM.eye(gain.size2()))
                before = law.T @ curvature @ law + (slopes @ law).T @ value @ (slopes @ law)
            value = (before + before.T) / 2
            yield Backward(gain.full(), inverse.full(), value.full() / 2)

    def cost_to_go(self, intervals: int) -> tuple[Backward, bool]:
        """For a problem without a terminal set: the LQR's, and True, if all that has a weight can be stabilised.

        Otherwise that cost is infinite, and the cost of one more horizon stands in for it.
        """
        steps = itertools.islice(self.backward(np.zeros((len(self.slopes),) * 2)), max(_MOST_STEPS, 2 * intervals))
        horizons = itertools.islice(steps, intervals - 1, 20 * intervals, intervals)
        first = last = next(horizons)
        for step in horizons:
            if not np.abs(step.weight).max() < 1e100:
                break
            if (np.diag(step.weight - last.weight) <= _SETTLED * np.diag(step.weight)).all():
                return step, True
            last = step
        return first, False
