"""The first guess, which near the operating point is already the answer.

Write the inputs as û_k = u_eq + K_k(x̂_k − x_eq) + v_k, with the Riccati gains of the linearised problem. For a
linear plant v = 0 is optimal and the Hessian in v is blockdiag(H_k). For a nonlinear one, Newton steps with that
fixed Hessian converge at a rate that shrinks with ‖x − x_eq‖. A step costs one roll-out and its gradient: no
Jacobian, no factorisation. If the result also meets every constraint, it is the constrained optimum.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.kernel import Kernel

GAP = 1e-8  # the estimated excess cost, relative, at which the steps end
_CONTRACTION = 0.25  # a step must shrink that estimate by this much, or it is not to be trusted
_MOST_STEPS = 12


class Sweeps:
    def __init__(self, step: ca.Function, intervals: int, x_eq: tuple[float, ...], u_eq: tuple[float, ...]) -> None:
        states, inputs = len(x_eq), len(u_eq)
        self._intervals, self._states = intervals, states
        stage = ca.SX.sym("stage", inputs + states)  # offsets from the operating point: the input, then the state
        there, cost = step(ca.DM(x_eq) + stage[inputs:], ca.DM(u_eq) + stage[:inputs], ca.DM.zeros(step.size_in(2)))
        advance = ca.Function("advance", [stage], [there - ca.DM(x_eq), cost])
        slopes = ca.Function("slopes", [stage], [ca.jacobian(there, stage)])
        curvature = ca.Function("curvature", [stage], [ca.hessian(cost, stage)[0]])
        self._slopes, self._curvature = slopes(0).full(), curvature(0).full()

        x = start = ca.SX.sym("start", states)
        v = ca.SX.sym("v", inputs, intervals)
        gains = ca.SX.sym("gains", inputs * states, intervals)
        inverses = ca.SX.sym("inverses", inputs * inputs, intervals)
        P = ca.SX.sym("P", states, states)
        J, stages = 0, []
        for k in range(intervals):
            u = ca.reshape(gains[:, k], states, inputs).T @ x + v[:, k]
            x, cost = advance(ca.vertcat(u, x))
            J += cost
            stages.append(ca.vertcat(u, x))
        J += ca.bilin(P, x, x)
        gradient = ca.gradient(J, v)
        newton = ca.horzcat(*(ca.reshape(inverses[:, k], inputs, inputs) @ gradient[:, k] for k in range(intervals)))
        outputs = [ca.vertcat(J, ca.dot(gradient, newton) / 2), v - newton, ca.horzcat(*stages)]
        self._kernel = Kernel(ca.Function("sweep", [start, v, gains, inverses, P], list(map(ca.densify, outputs))))
        self._riccati = lru_cache(maxsize=64)(self._recursion)

    def _recursion(self, encoded: bytes) -> tuple[Array, Array]:
        """K_k and H_k⁻¹ for the terminal weight P. CasADi's own algebra rounds alike in every process."""
        inputs = self._slopes.shape[1] - self._states
        slopes, value = ca.DM(self._slopes), 2 * ca.DM(np.frombuffer(encoded).reshape(self._states, -1))
        gains, inverses = [], []
        for _ in range(self._intervals):
            hessian = ca.DM(self._curvature) + slopes.T @ value @ slopes
            inverse = ca.inv(hessian[:inputs, :inputs])
            gain = -inverse @ hessian[:inputs, inputs:]
            value = hessian[inputs:, inputs:] + hessian[inputs:, :inputs] @ gain
            value = (value + value.T) / 2
            gains.append(gain.full().ravel())
            inverses.append(inverse.full().ravel())
        return np.array(gains[::-1]), np.array(inverses[::-1])

    def __call__(self, offset: Array, P: Array, noise: float) -> tuple[Array, float | None]:
        """The stages (û_k, x̂_k+1) as offsets, and J if they are the optimum without constraints.

        `noise` is the cost below which rounding decides.
        """
        kernel = self._kernel
        (figures,), improved, stages = kernel(offset, 0, *self._riccati(P.tobytes()), P)
        earlier = np.inf
        for _ in range(_MOST_STEPS):
            cost, gap = figures.tolist()
            if gap <= GAP * (cost + noise) < np.inf:
                return stages, cost
            if not gap < _CONTRACTION * earlier:
                break
            earlier = gap
            kernel.inputs[1][:] = improved
            kernel.evaluate()
        return stages, None
