"""An equality-constrained linear-quadratic problem, solved by the Riccati recursion in a time linear in N.

In each stage, w is the step in (what is carried over from the stage before, û_k, x̂_k+1):

    minimise    Σ ½ wᵀHw + gᵀw + yᵀCw + ½ (Cw)ᵀ diag(ρ) Cw
    subject to  the step in x̂_k+1 = A·(the steps before it) + defect

The last two terms are how `qp` imposes its bounds on the rows c + Cw. It sets y (`base_multipliers`) and the penalty ρ
(`penalties`) of each row, whose multiplier at the solution is then y + ρ·Cw.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core.native.loop import Loop, function_of


class QpStage(NamedTuple):
    """The data of a stage of the QP: either symbols for one stage, or arrays with a row of nonzeros for each."""

    H: Any  # its upper triangle
    g: Any
    A: Any
    defect: Any
    C: Any
    c: Any


def _riccati_passes(pattern: QpStage, inputs: int) -> tuple[ca.Function, ca.Function]:
    """One stage of the backward pass and of the forward pass, written out for the sparsity of `pattern`."""
    stages = QpStage(*(ca.SX.sym(name, part.sparsity()) for name, part in pattern._asdict().items()))
    (rows, width), states = stages.C.shape, stages.defect.numel()
    carried = width - inputs - states
    base_multipliers = ca.SX.sym("base_multipliers", rows)
    penalties = ca.SX.sym("penalties", rows)
    regularisation = ca.SX.sym("regularisation")
    H, g, A, defect, C, c = stages._replace(H=ca.triu2symm(stages.H) + regularisation * ca.SX.eye(width))

    # The cost from the next interval on is ½ aᵀVa + vᵀa, in what is carried over to it: a = to_next·w.
    triangle, v = ca.SX.sym("V", ca.Sparsity.upper(carried)), ca.SX.sym("v", carried)
    V, to_next = ca.triu2symm(triangle), ca.SX.eye(width)[width - carried :, :]
    given = [*stages, base_multipliers, penalties, regularisation, triangle, v]

    # Backward: eliminate x̂_k+1 by the dynamics, w = T·(a, û_k) + e, and then û_k by its optimum.
    T, e = ca.vertcat(ca.SX.eye(carried + inputs), A), ca.vertcat(ca.SX(carried + inputs, 1), defect)
    M = H + C.T @ ca.diag(penalties) @ C + to_next.T @ V @ to_next
    G, q = ca.triu2symm(ca.triu(T.T @ (M @ T))), T.T @ (g + C.T @ base_multipliers + to_next.T @ v + M @ e)
    pivots, *factor = ca.ldl(ca.densify(G[carried:, carried:]), False)
    gains = -ca.ldl_solve(ca.densify(ca.horzcat(G[carried:, :carried], q[carried:])), pivots, *factor)
    value = ca.densify(ca.horzcat(G[:carried, :carried], q[:carried]) + G[:carried, carried:] @ gains)
    bad_pivots = ca.SX.sym("bad_pivots")
    results = [ca.triu(value[:, :-1]), value[:, -1], ca.densify(gains), bad_pivots + ca.sum1(ca.logic_not(pivots > 0))]
    backward = ca.Function("backward", [*given, bad_pivots], results, {"cse": True})

    # Forward: apply the affine feedback, and read off the multipliers.
    gains, a = ca.SX.sym("gains", inputs, carried + 1), ca.SX.sym("a", carried)
    w = T @ ca.vertcat(a, gains @ ca.vertcat(a, 1)) + e
    multipliers = base_multipliers + penalties * (C @ w)
    costate = (H @ w + g + C.T @ multipliers + to_next.T @ (V @ (to_next @ w) + v))[-states:]
    return backward, function_of("forward", [*given, gains, a], [w[carried:], c + C @ w, costate, multipliers])


class Riccati:
    def __init__(self, pattern: QpStage, inputs: int, count: int) -> None:
        (rows, width), states = pattern.C.shape, pattern.defect.numel()
        carried = width - inputs - states

        # What the caller fills in.
        self.stages = QpStage(*(np.zeros((count, part.nnz())) for part in pattern))
        self.base_multipliers, self.penalties = np.zeros((2, count, rows))
        self.regularisation = np.zeros(1)  # added to the diagonal of H

        # These have a row more. It is zero, and each pass begins from it.
        steps, self._bad_pivots = np.zeros((count + 1, inputs + states)), np.zeros((count + 1, 1))
        V, v = np.zeros((count + 1, carried * (carried + 1) // 2)), np.zeros((count + 1, carried))

        # The answer: the steps in (û_k, x̂_k+1), the rows' values, and the multipliers of the dynamics and of the rows.
        self.step, self.costates = steps[1:], np.zeros((count, states))
        self.values, self.multipliers = np.zeros((2, count, rows))

        backward, forward = _riccati_passes(pattern, inputs)
        given = [*self.stages, self.base_multipliers, self.penalties, self.regularisation, V[1:], v[1:]]
        gains = np.zeros((count, inputs * (carried + 1)))
        answer = [self.step, self.values, self.costates, self.multipliers]
        self._backward = Loop(backward, [*given, self._bad_pivots[1:]], [V, v, gains, self._bad_pivots], backward=True)
        self._forward = Loop(forward, [*given, gains, steps[:, -carried:]], answer)
        self.loops = self._backward, self._forward

    def solve(self) -> bool:
        """False if a pivot is not positive: the reduced Hessian is not positive definite, so there is no minimum."""
        self._backward()
        if self._bad_pivots.item(0):
            return False
        self._forward()
        return True
