"""A nonlinear program with the same costly functions in each of N stages, and its derivatives.

CasADi would differentiate all N copies, which takes a minute at 40 states. Here one stage is differentiated and
the results are laid along the diagonal, so the time to build a solver hardly depends on N.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca


class StageFunction:
    """(y, q) → (cost, constraints), where y holds variables and q parameters; mapped over `count` stages."""

    def __init__(self, y: ca.SX, q: ca.SX, cost: ca.SX, constraints: ca.SX, count: int) -> None:
        self._y, self._q, self._cost, self._constraints, self.count = y, q, cost, constraints, count
        self._weight, self._multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", constraints.numel())
        self._lagrangian = self._weight * cost + ca.dot(self._multipliers, constraints)
        self.width, self.rows = y.numel(), constraints.numel()

    def _mapped(self, name: str, outputs: list[ca.SX], *, dual: bool = False) -> ca.Function:
        inputs = [self._y, self._q]
        if dual:
            inputs += [self._weight, self._multipliers]
        return ca.Function(name, inputs, outputs, {"cse": True}).map(self.count)

    @cached_property
    def values(self) -> ca.Function:
        return self._mapped("values", [self._cost, self._constraints])

    @cached_property
    def jacobians(self) -> ca.Function:
        return self._mapped("jacobians", [self._cost, self._constraints, ca.jacobian(self._constraints, self._y)])

    @cached_property
    def lagrangian_gradients(self) -> ca.Function:
        return self._mapped(
            "gradients", [self._cost, self._constraints, ca.gradient(self._lagrangian, self._y)], dual=True
        )

    @cached_property
    def hessians(self) -> ca.Function:
        return self._mapped("hessians", [ca.triu(ca.hessian(self._lagrangian, self._y)[0])], dual=True)


class StageTerm(NamedTuple):
    """Where a stage function's variables and constraints lie in the program."""

    stage: StageFunction
    q: ca.SX  # a column for each stage, from the program's parameters
    column: int  # where the first y begins in z. What lies before z is the start, with which p begins.
    row: int = 0  # where its constraints begin among each interval's rows of g
    weight: float = 1  # of its cost


class StagedProgram:
    """Minimise f(z, p) + the terms' costs subject to bounds on g(z, p) + the terms' constraints.

    f and g are the cheap parts. g has the same number of rows for each interval.
    """

    def __init__(self, terms: list[StageTerm], z: ca.SX, p: ca.SX, f: ca.SX, g: ca.SX) -> None:
        self._terms, self._cheap = terms, (z, p, f, g)
        self._z, self._p = ca.MX.sym("z", z.numel()), ca.MX.sym("p", p.numel())
        self._cost_weight, self._g_multipliers = ca.MX.sym("cost_weight"), ca.MX.sym("g_multipliers", g.numel())

    def solver(self, options: dict[str, Any]) -> ca.Function:
        program, derivatives = self._program
        return ca.nlpsol("ipopt", "ipopt", program, options | derivatives)

    @cached_property
    def _program(self) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
        z, p, _, g = self._cheap
        primal, dual = [self._z, self._p], [self._z, self._p, self._cost_weight, self._g_multipliers]
        cost_weight, g_multipliers, lagrangian = self._cheap_lagrangian
        jacobian = ca.Function("cheap", [z, p], [ca.jacobian(g, z)])(*primal)
        hessian = ca.Function("cheap", [z, p, cost_weight, g_multipliers], [ca.triu(ca.hessian(lagrangian, z)[0])])(
            *dual
        )
        with_jacobians = [term.stage.jacobians(*self._primal(term)) for term in self._terms]
        for term, (*_, jacobians) in zip(self._terms, with_jacobians, strict=True):
            if term.stage.rows:
                jacobian += self._columns(term, _diagonal(term.stage, self._padded(term, jacobians)))
            hessians = _diagonal(term.stage, term.stage.hessians(*self._dual(term, self._cost_weight)))
            hessian += self._columns(term, self._columns(term, hessians).T).T

        total_f, total_g = self._totals([term.stage.values(*self._primal(term)) for term in self._terms])
        cost_only = self.residuals(*primal, ca.DM.zeros(g.numel()))
        return {"x": self._z, "p": self._p, "f": total_f, "g": total_g}, {
            "grad_f": ca.Function("grad_f", primal, [cost_only[0], cost_only[2]]),
            "jac_g": ca.Function("jac_g", primal, [self._totals(with_jacobians)[1], jacobian]),
            "hess_lag": ca.Function("hess_lag", dual, [hessian]),
        }

    @cached_property
    def residuals(self) -> ca.Function:
        """(z, p, multipliers) → the cost, the constraints and the Lagrangian's gradient."""
        z, p, _, _ = self._cheap
        cost_weight, g_multipliers, lagrangian = self._cheap_lagrangian
        cheap = ca.Function("cheap", [z, p, cost_weight, g_multipliers], [ca.gradient(lagrangian, z)])
        gradient = cheap(self._z, self._p, 1, self._g_multipliers)
        results = [term.stage.lagrangian_gradients(*self._dual(term, 1)) for term in self._terms]
        for term, (*_, stage_gradients) in zip(self._terms, results, strict=True):
            gradient += self._columns(term, ca.vec(stage_gradients).T).T
        return ca.Function(
            "residuals", [self._z, self._p, self._g_multipliers], [*self._totals(results), ca.densify(gradient)]
        )

    @cached_property
    def _cheap_lagrangian(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        _, _, f, g = self._cheap
        cost_weight, g_multipliers = ca.SX.sym("cost_weight"), ca.SX.sym("g_multipliers", g.numel())
        return cost_weight, g_multipliers, cost_weight * f + ca.dot(g_multipliers, g)

    def _primal(self, term: StageTerm) -> list[ca.MX]:
        """The term's arguments y and q, with a column for each stage."""
        stage, first = term.stage, term.column
        y = self._z[max(first, 0) : first + stage.width * stage.count]
        y = ca.vertcat(self._p[:-first], y) if first < 0 else y
        return [ca.reshape(y, stage.width, stage.count), ca.Function("q", [self._cheap[1]], [term.q])(self._p)]

    def _dual(self, term: StageTerm, cost_weight: ca.MX | float) -> list[ca.MX]:
        """Those, then the weight of its cost and the multipliers of its constraints."""
        multipliers = ca.reshape(self._g_multipliers, -1, term.stage.count)[term.row : term.row + term.stage.rows, :]
        return [*self._primal(term), term.weight * cost_weight, multipliers]

    def _totals(self, results: list[tuple[ca.MX, ...]]) -> tuple[ca.MX, ca.MX]:
        z, p, f, g = self._cheap
        total_f, total_g = ca.Function("cheap", [z, p], [f, g])(self._z, self._p)
        for term, (cost, constraints, *_) in zip(self._terms, results, strict=True):
            total_f += term.weight * ca.sum2(cost)
            if term.stage.rows:
                total_g += ca.vec(self._padded(term, constraints))
        return ca.densify(total_f), ca.densify(total_g)

    def _padded(self, term: StageTerm, blocks: ca.MX) -> ca.MX:
        """From the term's rows to all of an interval's rows of g."""
        below = self._g_multipliers.numel() // term.stage.count - term.row - blocks.size1()
        return ca.vertcat(ca.MX(term.row, blocks.size2()), blocks, ca.MX(below, blocks.size2()))

    def _columns(self, term: StageTerm, matrix: ca.MX) -> ca.MX:
        """From columns for (y_0, y_1, …) to columns for z."""
        before, after = max(term.column, 0), self._z.numel() - term.column - matrix.size2()
        kept = matrix[:, max(-term.column, 0) :]
        return ca.horzcat(ca.MX(matrix.size1(), before), kept, ca.MX(matrix.size1(), after))


def _diagonal(stage: StageFunction, blocks: ca.MX) -> ca.MX:
    """Blocks that stand side by side, laid along a diagonal: the same nonzeros in the same order."""
    pattern = ca.MX(blocks.sparsity())[:, : stage.width].sparsity()
    return ca.sparsity_cast(blocks, ca.diagcat(*[pattern] * stage.count))
