"""Sequential quadratic programming (SQP) with the exact Hessian, for problems of few states.

A non-monotone backtracking line search on the ℓ₁ merit function chooses the step's length (see Nocedal and Wright,
Numerical Optimization, chapter 18). A solution is accepted on its KKT residuals alone, which are computed apart from
the linear algebra that found it. All work for a stage is in a `Loop`, so Python only decides what comes next.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.native.loop import Loop, function_of
from ..ocp.problem import ProblemStructure
from ..ocp.scaling import FEASIBILITY, ScaledProblem
from ..ocp.stage import SLACK_PENALTY, slack_cost, stage_of
from .ipopt import OPTIMALITY, NlpResult
from .qp import MAX_SLACK_PENALTY, AugmentedLagrangian, QpSolver
from .riccati import QpStage

# Beyond these limits the problem goes to IPOPT, which is slower but more robust.
_MAX_ITERATIONS = 30
_MAX_BACKTRACKS = 6
_MAX_INFEASIBLE_QPS = 4  # those that had to violate a hard row

_MERIT_MEMORY = 4  # a step need only beat the worst of this many iterates, so that more full steps are accepted
_REGULARISATIONS = (0, 0, 1e-3, 1e-2, 1e-1, 1e0, 1e1, 1e2, 1e3)  # in turn, until the QP is convex; see `_solve_qp`
_HARD = 1e100  # as a slack penalty, it marks a row that may not be violated


class KktResiduals(NamedTuple):
    """The KKT residuals and the terms of the merit function, summed over the stages."""

    cost: float
    slack_cost: float
    violation: float  # the ℓ₁ norm, of the dynamics and the hard rows
    multipliers: float  # the squared norm, as are the next two
    infeasibility: float  # primal infeasibility and complementarity together
    gradient: float  # of the Lagrangian: stationarity

    @property
    def are_within_tolerance(self) -> bool:
        tolerance = OPTIMALITY * max(1.0, self.cost + self.slack_cost)
        return self.infeasibility <= FEASIBILITY**2 and self.gradient <= tolerance**2 < np.inf

    def merit(self, weight: float) -> float:
        """The ℓ₁ merit function, which is exact if `weight` exceeds every multiplier."""
        return self.cost + self.slack_cost + weight * self.violation


def _stage_functions(structure: ProblemStructure) -> tuple[ca.Function, ca.Function, QpStage]:
    """For one stage: the function that builds its QP data, that which adds its residuals, and the data's sparsity."""
    stage = stage_of(structure)
    before, now, inputs = stage.before, stage.now, stage.inputs
    # The norm is less curved than its square. The offset keeps it smooth at zero.
    robustness = ca.sqrt((stage.robustness + 0.01) / 1.01)
    limited = [now[inputs + state] for state in structure.limited_states]
    c = ca.vertcat(now[:inputs], *limited, robustness, stage.change, stage.path_constraints)
    is_last, costate, y = ca.SX.sym("is_last"), ca.SX.sym("costate", stage.states), ca.SX.sym("y", c.numel())
    cost, defect = stage.running_cost + stage.change_cost + is_last * stage.terminal_cost, stage.reached - now[inputs:]
    lagrangian = cost + ca.dot(costate, defect) + ca.dot(y, c)
    given = [before, now, stage.own.symbol, stage.shared.symbol, is_last, costate, y]

    carried = before if structure.weighs_changes or structure.limits_changes else before[inputs:]
    w = ca.vertcat(carried, now)
    qp_stage = QpStage(
        H=ca.triu(ca.hessian(lagrangian, w)[0]),
        g=ca.gradient(cost, w),
        A=ca.jacobian(stage.reached, w[: -stage.states]),
        defect=defect,
        C=ca.jacobian(c, w),
        c=c,
    )

    # A variable stands in its own interval and in the next, whose part of its gradient is `next_gradient`.
    lower, upper, slack_penalties = (ca.SX.sym("row", c.numel()) for _ in range(3))
    next_gradient, totals = ca.SX.sym("next_gradient", now.numel()), ca.SX.sym("totals", len(KktResiduals._fields))
    update, is_hard = AugmentedLagrangian(lower, upper, slack_penalties, y, 1), slack_penalties > MAX_SLACK_PENALTY
    slack = ca.if_else(c > upper, c - upper, 0) + ca.if_else(c < lower, lower - c, 0)
    shares = KktResiduals(
        cost=cost,
        slack_cost=slack_cost(slack, slack_penalties * (1 - is_hard)),
        violation=ca.norm_1(defect) + ca.dot(is_hard, slack),
        multipliers=ca.sumsqr(costate) + ca.sumsqr(y),
        infeasibility=ca.sumsqr(defect) + ca.sumsqr(y - update.multipliers(c, update.sides(c))[0]),
        gradient=ca.sumsqr(ca.gradient(lagrangian, now) + next_gradient),
    )
    sums = [ca.gradient(lagrangian, before), totals + ca.vertcat(*shares)]
    residuals = function_of("check", [*given, lower, upper, slack_penalties, next_gradient, totals], sums)
    return ca.Function("model", given, list(qp_stage), {"cse": True}), residuals, qp_stage


def _full_step(width: int, states: int, rows: int) -> ca.Function:
    """(the variables, their step, both kinds of multipliers) → the next point."""
    z, step, costates, y = given = [ca.SX.sym("given", size) for size in (width, width, states, rows)]
    return function_of("step", given, [ca.vertcat(z + step, costates, y)])


class Sqp:
    def __init__(self, structure: ProblemStructure) -> None:
        stage, count = stage_of(structure), structure.intervals
        qp_stage, residuals, pattern = _stage_functions(structure)
        self._qp = qp = QpSolver(pattern, stage.inputs, count)
        rows, width = pattern.c.numel(), stage.inputs + stage.states
        self._own, self._shared = np.zeros((count, stage.own.size)), np.zeros(stage.shared.size)

        # The rows are the inputs, the limited states, the robustness constraint, the changes and g.
        self._boxed = np.array([*range(stage.inputs), *(stage.inputs + state for state in structure.limited_states)])
        boxed, paths = len(self._boxed), stage.path_constraints.numel()
        self._lower, self._upper = qp.lower, qp.upper
        self._lower[:], self._upper[:] = np.where(np.arange(rows) < rows - paths, -np.inf, 0), np.inf
        first_change = boxed + int(structure.has_terminal_set)
        self._robustness, self._changes = np.s_[:, boxed:first_change], np.s_[:, first_change : rows - paths]
        self._soft_penalties = np.full(rows, _HARD)
        self._soft_penalties[stage.inputs : boxed] = self._soft_penalties[rows - paths :] = SLACK_PENALTY

        # A point is the variables and the multipliers. The start is in the row before the first.
        points = np.zeros((count + 1, width + stage.states + rows))
        self._start, self._point = points[0, stage.inputs : width], points[1:]
        self._z, self._costates, self._y = np.split(self._point, [width, width + stage.states], axis=1)
        is_last, next_gradients = np.eye(count)[-1][:, None], np.zeros((count + 1, width))
        self._totals = totals = np.zeros((count + 1, len(KktResiduals._fields)))
        given = [points[:-1, :width], self._z, self._own, self._shared, is_last, self._costates, self._y]
        self._build_qp = Loop(qp_stage, given, qp.riccati.stages)
        checked = [*given, qp.lower, qp.upper, qp.slack_penalties, next_gradients[1:], totals[1:]]
        self._sum_residuals = Loop(residuals, checked, [next_gradients[:-1], totals[:-1]], backward=True)
        self._old, found = np.zeros_like(self._point), [qp.riccati.step, qp.riccati.costates, qp.riccati.multipliers]
        self._step = Loop(_full_step(width, stage.states, rows), [self._old[:, :width], *found], [self._point])
        self.loops = self._build_qp, self._sum_residuals, self._step, *qp.loops

    def solve(self, scaled: ScaledProblem, guess: Array, *, soft: bool, with_robustness: bool = True) -> NlpResult:
        """Iterate from `guess`. The cost that is returned leaves out that of the slacks."""
        self._load(scaled, soft=soft, with_robustness=with_robustness)
        self._point[:], self._z[:] = 0, guess.reshape(self._z.shape)
        history, infeasible_qps = [self._residuals()], 0
        with np.errstate(all="ignore"):
            while (
                not history[-1].are_within_tolerance
                and len(history) <= _MAX_ITERATIONS
                and infeasible_qps < _MAX_INFEASIBLE_QPS
            ):
                if not self._solve_qp():
                    break
                reached = self._line_search(history[-_MERIT_MEMORY:])
                if reached is None:
                    break
                history.append(reached)
                infeasible_qps += reached.multipliers > MAX_SLACK_PENALTY**2
        last = history[-1]
        converged = last.are_within_tolerance
        return NlpResult(self._z.flatten(), max(last.cost, 0.0), feasible=converged, optimal=converged)

    def _load(self, scaled: ScaledProblem, *, soft: bool, with_robustness: bool) -> None:
        self._start[:], self._own[:], self._shared[:] = scaled.first, scaled.own, scaled.shared
        for bounds, side in zip((self._lower, self._upper), scaled.box, strict=True):
            bounds[:, : len(self._boxed)] = side.take(self._boxed, axis=1)
        self._upper[self._robustness] = 1 if with_robustness else np.inf
        if (max_change := scaled.max_change) is not None:
            self._lower[self._changes], self._upper[self._changes] = -max_change, max_change
        self._qp.slack_penalties[:] = self._soft_penalties if soft else _HARD

    def _residuals(self) -> KktResiduals:
        self._sum_residuals()
        return KktResiduals(*self._totals[0].tolist())

    def _solve_qp(self) -> bool:
        """If the QP is not convex, drop the dynamics' curvature from the Hessian, and then regularise it."""
        self._build_qp()
        riccati = self._qp.riccati
        for attempt, regularisation in enumerate(_REGULARISATIONS):
            riccati.regularisation[0] = regularisation
            if attempt == 1:
                self._costates[:] = 0
                self._build_qp()
            if self._qp.solve(self._y, riccati.stages.c):
                return True
        return False

    def _line_search(self, recent: list[KktResiduals]) -> KktResiduals | None:
        """Halve the step until the merit function is no higher than at the worst of the `recent` iterates."""
        self._old[:] = self._point
        self._step()
        reached = self._residuals()
        weight = 1.0 + reached.multipliers**0.5
        to_beat = max(earlier.merit(weight) for earlier in recent)
        for _ in range(_MAX_BACKTRACKS):
            if reached.merit(weight) <= to_beat or reached.are_within_tolerance:
                return reached
            self._point[:] = (self._point + self._old) / 2
            reached = self._residuals()
        return None


sqp_of = lru_cache(maxsize=8)(Sqp)
