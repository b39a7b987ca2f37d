"""A linear-quadratic problem, solved by one pass backward and one forward, in a time that grows as the horizon does.

In each interval, with w the step in (what is carried over from the interval before, û_k, x̂_k+1):

    minimise    Σ ½ wᵀHw + gᵀw + the energy of the springs
    subject to  the step in x̂_k+1 = A·(the steps before it) + defect

Each row c + Cw has a spring, which pushes with `force` + `slope`·Cw. That is how `quadratic` imposes its bounds.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core.native.loop import Loop, function_of


class QpStage(NamedTuple):
    """Symbols for one interval, or arrays with a row for each."""

    H: Any  # its upper triangle
    g: Any
    A: Any
    defect: Any
    C: Any
    c: Any


def _passes(pattern: QpStage, inputs: int) -> tuple[ca.Function, ca.Function]:
    model = QpStage(*(ca.SX.sym(name, part.sparsity()) for name, part in pattern._asdict().items()))
    (rows, width), states = model.C.shape, model.defect.numel()
    carried = width - inputs - states
    force, slope, damping = ca.SX.sym("force", rows), ca.SX.sym("slope", rows), ca.SX.sym("damping")
    H, g, A, defect, C, c = model._replace(H=ca.triu2symm(model.H) + damping * ca.SX.eye(width))

    # The cost from the next interval on is ½ aᵀVa + vᵀa, in what is carried over to it: a = onward·w.
    triangle, v = ca.SX.sym("V", ca.Sparsity.upper(carried)), ca.SX.sym("v", carried)
    V, onward = ca.triu2symm(triangle), ca.SX.eye(width)[width - carried :, :]
    given = [*model, force, slope, damping, triangle, v]

    # Backward: eliminate x̂_k+1 by the model, w = T·(a, û_k) + e, and then û_k by its optimum.
    T, e = ca.vertcat(ca.SX.eye(carried + inputs), A), ca.vertcat(ca.SX(carried + inputs, 1), defect)
    M = H + C.T @ ca.diag(slope) @ C + onward.T @ V @ onward
    G, q = ca.triu2symm(ca.triu(T.T @ (M @ T))), T.T @ (g + C.T @ force + onward.T @ v + M @ e)
    pivots, *factor = ca.ldl(ca.densify(G[carried:, carried:]), False)
    law = -ca.ldl_solve(ca.densify(ca.horzcat(G[carried:, :carried], q[carried:])), pivots, *factor)
    value = ca.densify(ca.horzcat(G[:carried, :carried], q[:carried]) + G[:carried, carried:] @ law)
    concave = ca.SX.sym("concave")
    results = [ca.triu(value[:, :-1]), value[:, -1], ca.densify(law), concave + ca.sum1(ca.logic_not(pivots > 0))]
    backward = ca.Function("backward", [*given, concave], results, {"cse": True})

    # Forward: apply that law, and read off the multipliers.
    law, a = ca.SX.sym("law", inputs, carried + 1), ca.SX.sym("a", carried)
    w = T @ ca.vertcat(a, law @ ca.vertcat(a, 1)) + e
    multipliers = force + slope * (C @ w)
    costate = (H @ w + g + C.T @ multipliers + onward.T @ (V @ (onward @ w) + v))[-states:]
    return backward, function_of("forward", [*given, law, a], [w[carried:], c + C @ w, costate, multipliers])


class Riccati:
    def __init__(self, pattern: QpStage, inputs: int, count: int) -> None:
        (rows, width), states = pattern.C.shape, pattern.defect.numel()
        carried = width - inputs - states

        # What the caller fills in.
        self.model = QpStage(*(np.zeros((count, part.nnz())) for part in pattern))
        (self.force, self.slope), self.damping = np.zeros((2, count, rows)), np.zeros(1)

        # These have a row more. It is zero, and each pass begins from it.
        steps, self._concave = np.zeros((count + 1, inputs + states)), np.zeros((count + 1, 1))
        V, v = np.zeros((count + 1, carried * (carried + 1) // 2)), np.zeros((count + 1, carried))

        # The answer: the steps in (û_k, x̂_k+1), the rows' values, and the multipliers of the model and of the rows.
        self.step, self.costates = steps[1:], np.zeros((count, states))
        self.values, self.multipliers = np.zeros((2, count, rows))

        backward, forward = _passes(pattern, inputs)
        given = [*self.model, self.force, self.slope, self.damping, V[1:], v[1:]]
        law, answer = np.zeros((count, inputs * (carried + 1))), [self.step, self.values, self.costates, self.multipliers]
        self._backward = Loop(backward, [*given, self._concave[1:]], [V, v, law, self._concave], backward=True)
        self._forward = Loop(forward, [*given, law, steps[:, -carried:]], answer)
        self.loops = self._backward, self._forward

    def solve(self) -> bool:
        """False if it has no minimum."""
        self._backward()
        if self._concave.item(0):
            return False
        self._forward()
        return True
