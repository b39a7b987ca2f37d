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
        inputs = [self._y, self._q] + [self._weight, self._multipliers] * dual
        return ca.Function(name, inputs, outputs, {"cse": True}).map(self.count)

    @cached_property
    def values(self) -> ca.Function:
        return self._mapped("values", [self._cost, self._constraints])

    @cached_property
    def slopes(self) -> ca.Function:
        return self._mapped("slopes", [self._cost, self._constraints, ca.jacobian(self._constraints, self._y)])

    @cached_property
    def pulled_back(self) -> ca.Function:
        return self._mapped("back", [self._cost, self._constraints, ca.gradient(self._lagrangian, self._y)], dual=True)

    @cached_property
    def curvature(self) -> ca.Function:
        return self._mapped("curvature", [ca.triu(ca.hessian(self._lagrangian, self._y)[0])], dual=True)


class Term(NamedTuple):
    """A stage's place in a program."""

    stage: StageFunction
    q: ca.SX  # a column for each stage, from the program's parameters
    column: int  # where the first y begins in z. What lies before z is the start, with which p begins.
    row: int = 0  # where its constraints begin among each interval's rows of g
    weight: float = 1  # of its cost


class StagedProgram:
    """Minimise f(z, p) + the terms' costs subject to bounds on g(z, p) + the terms' constraints.

    f and g are the cheap parts. g has the same number of rows for each interval.
    """

    def __init__(self, terms: list[Term], z: ca.SX, p: ca.SX, f: ca.SX, g: ca.SX) -> None:
        self._terms, self._cheap = terms, (z, p, f, g)
        self._z, self._p = ca.MX.sym("z", z.numel()), ca.MX.sym("p", p.numel())
        self._on_f, self._on_g = ca.MX.sym("on_f"), ca.MX.sym("on_g", g.numel())

    def solver(self, options: dict[str, Any]) -> ca.Function:
        program, derivatives = self._program
        return ca.nlpsol("ipopt", "ipopt", program, options | derivatives)

    @cached_property
    def _program(self) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
        z, p, _, g = self._cheap
        primal, dual = [self._z, self._p], [self._z, self._p, self._on_f, self._on_g]
        on_f, on_g, lagrangian = self._cheap_lagrangian
        jacobian = ca.Function("cheap", [z, p], [ca.jacobian(g, z)])(*primal)
        hessian = ca.Function("cheap", [z, p, on_f, on_g], [ca.triu(ca.hessian(lagrangian, z)[0])])(*dual)
        sloped = [term.stage.slopes(*self._primal(term)) for term in self._terms]
        for term, (*_, slopes) in zip(self._terms, sloped, strict=True):
            if term.stage.rows:
                jacobian += self._columns(term, _diagonal(term.stage, self._padded(term, slopes)))
            curvature = _diagonal(term.stage, term.stage.curvature(*self._dual(term, self._on_f)))
            hessian += self._columns(term, self._columns(term, curvature).T).T

        total_f, total_g = self._totals([term.stage.values(*self._primal(term)) for term in self._terms])
        cost_only = self.residuals(*primal, ca.DM.zeros(g.numel()))
        return {"x": self._z, "p": self._p, "f": total_f, "g": total_g}, {
            "grad_f": ca.Function("grad_f", primal, [cost_only[0], cost_only[2]]),
            "jac_g": ca.Function("jac_g", primal, [self._totals(sloped)[1], jacobian]),
            "hess_lag": ca.Function("hess_lag", dual, [hessian]),
        }

    @cached_property
    def residuals(self) -> ca.Function:
        """(z, p, multipliers) → the cost, the constraints and the Lagrangian's gradient."""
        z, p, _, _ = self._cheap
        on_f, on_g, lagrangian = self._cheap_lagrangian
        cheap = ca.Function("cheap", [z, p, on_f, on_g], [ca.gradient(lagrangian, z)])
        gradient = cheap(self._z, self._p, 1, self._on_g)
        results = [term.stage.pulled_back(*self._dual(term, 1)) for term in self._terms]
        for term, (*_, pulled) in zip(self._terms, results, strict=True):
            gradient += self._columns(term, ca.vec(pulled).T).T
        return ca.Function("residuals", [self._z, self._p, self._on_g], [*self._totals(results), ca.densify(gradient)])

    @cached_property
    def _cheap_lagrangian(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        _, _, f, g = self._cheap
        on_f, on_g = ca.SX.sym("on_f"), ca.SX.sym("on_g", g.numel())
        return on_f, on_g, on_f * f + ca.dot(on_g, g)

    def _primal(self, term: Term) -> list[ca.MX]:
        stage, first = term.stage, term.column
        y = self._z[max(first, 0) : first + stage.width * stage.count]
        y = ca.vertcat(self._p[:-first], y) if first < 0 else y
        return [ca.reshape(y, stage.width, stage.count), ca.Function("q", [self._cheap[1]], [term.q])(self._p)]

    def _dual(self, term: Term, on_f: ca.MX | float) -> list[ca.MX]:
        multipliers = ca.reshape(self._on_g, -1, term.stage.count)[term.row : term.row + term.stage.rows, :]
        return [*self._primal(term), term.weight * on_f, multipliers]

    def _totals(self, results: list[tuple[ca.MX, ...]]) -> tuple[ca.MX, ca.MX]:
        z, p, f, g = self._cheap
        total_f, total_g = ca.Function("cheap", [z, p], [f, g])(self._z, self._p)
        for term, (cost, constraints, *_) in zip(self._terms, results, strict=True):
            total_f += term.weight * ca.sum2(cost)
            if term.stage.rows:
                total_g += ca.vec(self._padded(term, constraints))
        return ca.densify(total_f), ca.densify(total_g)

    def _padded(self, term: Term, blocks: ca.MX) -> ca.MX:
        below = self._on_g.numel() // term.stage.count - term.row - blocks.size1()
        return ca.vertcat(ca.MX(term.row, blocks.size2()), blocks, ca.MX(below, blocks.size2()))

    def _columns(self, term: Term, matrix: ca.MX) -> ca.MX:
        """From columns for (y_0, y_1, …) to columns for z."""
        before, after = max(term.column, 0), self._z.numel() - term.column - matrix.size2()
        kept = matrix[:, max(-term.column, 0) :]
        return ca.horzcat(ca.MX(matrix.size1(), before), kept, ca.MX(matrix.size1(), after))


def _diagonal(stage: StageFunction, blocks: ca.MX) -> ca.MX:
    """Blocks that stand side by side, laid along a diagonal: the same nonzeros in the same order."""
    pattern = ca.MX(blocks.sparsity())[:, : stage.width].sparsity()
    return ca.sparsity_cast(blocks, ca.diagcat(*[pattern] * stage.count))
