"""Sequential quadratic programming with the exact Hessian, for problems of few states.

All that is done for each interval is in a `Loop`, so Python only decides what comes next. An answer is judged by the
optimality conditions alone, which share nothing with the linear algebra that found it.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.native.loop import Loop, function_of
from ..ocp.problem import ProblemStructure
from ..ocp.scaling import FEASIBILITY, ScaledProblem
from ..ocp.stage import SLACK_PENALTY, stage_of, slack_cost
from .ipopt import OPTIMALITY, NlpResult
from .qp import HARD, QpSolver, AugmentedLagrangian
from .riccati import QpStage

_MOST_ITERATIONS = 30
_MOST_HALVINGS = 6
_MOST_BLOCKED = 4  # quadratic programs that could not keep the hard rows
_MEMORY = 4  # a step need only beat the worst of this many points before it
_DAMPINGS = (0, 0, 1e-3, 1e-2, 1e-1, 1e0, 1e1, 1e2, 1e3)
_NEVER = 1e100  # the price of a row that may not be broken


class KktResiduals(NamedTuple):
    """Sums over the intervals."""

    cost: float
    paid: float  # for slack
    broken: float  # the model and the hard rows
    multipliers: float  # squared, as are the next two
    infeasibility: float  # or a multiplier on a row that is not tight
    gradient: float  # of the Lagrangian

    @property
    def is_optimal(self) -> bool:
        tolerance = OPTIMALITY * max(1.0, self.cost + self.paid)
        return self.infeasibility <= FEASIBILITY**2 and self.gradient <= tolerance**2 < np.inf

    def merit(self, weight: float) -> float:
        return self.cost + self.paid + weight * self.broken


def _functions(structure: ProblemStructure) -> tuple[ca.Function, ca.Function, QpStage]:
    """For one interval: its quadratic model, its share of the residuals, and that model's pattern."""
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
    model = QpStage(
        H=ca.triu(ca.hessian(lagrangian, w)[0]),
        g=ca.gradient(cost, w),
        A=ca.jacobian(stage.reached, w[: -stage.states]),
        defect=defect,
        C=ca.jacobian(c, w),
        c=c,
    )

    # A variable stands in its own interval and in the next, which `pull` comes from.
    lower, upper, prices = (ca.SX.sym("row", c.numel()) for _ in range(3))
    pull, totals = ca.SX.sym("pull", now.numel()), ca.SX.sym("totals", len(KktResiduals._fields))
    springs, is_hard = AugmentedLagrangian(lower, upper, prices, y, 1), prices > HARD
    slack = ca.if_else(c > upper, c - upper, 0) + ca.if_else(c < lower, lower - c, 0)
    shares = KktResiduals(
        cost=cost,
        paid=slack_cost(slack, prices * (1 - is_hard)),
        broken=ca.norm_1(defect) + ca.dot(is_hard, slack),
        multipliers=ca.sumsqr(costate) + ca.sumsqr(y),
        infeasibility=ca.sumsqr(defect) + ca.sumsqr(y - springs.forces(c, springs.sides(c))[0]),
        gradient=ca.sumsqr(ca.gradient(lagrangian, now) + pull),
    )
    sums = [ca.gradient(lagrangian, before), totals + ca.vertcat(*shares)]
    check = function_of("check", [*given, lower, upper, prices, pull, totals], sums)
    return ca.Function("model", given, list(model), {"cse": True}), check, model


def _full_step(width: int, states: int, rows: int) -> ca.Function:
    """(the variables, their step, both kinds of multipliers) → the next point."""
    z, step, costates, y = given = [ca.SX.sym("given", size) for size in (width, width, states, rows)]
    return function_of("step", given, [ca.vertcat(z + step, costates, y)])


class Sqp:
    def __init__(self, structure: ProblemStructure) -> None:
        stage, count = stage_of(structure), structure.intervals
        model, check, pattern = _functions(structure)
        self._qp = qp = QpSolver(pattern, stage.inputs, count)
        rows, width = pattern.c.numel(), stage.inputs + stage.states
        self._own, self._shared = np.zeros((count, stage.own.size)), np.zeros(stage.shared.size)

        # The rows are the inputs, the limited states, the robustness constraint, the changes and g.
        self._boxed = np.array([*range(stage.inputs), *(stage.inputs + state for state in structure.limited_states)])
        boxed, paths = len(self._boxed), stage.path_constraints.numel()
        self._lower, self._upper = qp.lower, qp.upper
        self._lower[:], self._upper[:] = np.where(np.arange(rows) < rows - paths, -np.inf, 0), np.inf
        self._robustness, self._changes = (
            np.s_[:, boxed : boxed + structure.has_terminal_set],
            np.s_[:, boxed + structure.has_terminal_set : rows - paths],
        )
        self._soft_prices = np.full(rows, _NEVER)
        self._soft_prices[stage.inputs : boxed] = self._soft_prices[rows - paths :] = SLACK_PENALTY

        # A point is the variables and the multipliers. The start is in the row before the first.
        points = np.zeros((count + 1, width + stage.states + rows))
        self._start, self._point = points[0, stage.inputs : width], points[1:]
        self._z, self._costates, self._y = np.split(self._point, [width, width + stage.states], axis=1)
        is_last, pulls = np.eye(count)[-1][:, None], np.zeros((count + 1, width))
        self._totals = totals = np.zeros((count + 1, len(KktResiduals._fields)))
        given = [points[:-1, :width], self._z, self._own, self._shared, is_last, self._costates, self._y]
        self._model = Loop(model, given, qp.riccati.model)
        checked = [*given, qp.lower, qp.upper, qp.prices, pulls[1:], totals[1:]]
        self._check = Loop(check, checked, [pulls[:-1], totals[:-1]], backward=True)
        self._old, found = np.zeros_like(self._point), [qp.riccati.step, qp.riccati.costates, qp.riccati.multipliers]
        self._step = Loop(_full_step(width, stage.states, rows), [self._old[:, :width], *found], [self._point])
        self.loops = self._model, self._check, self._step, *qp.loops

    def solve(self, scaled: ScaledProblem, guess: Array, *, soft: bool, with_robustness: bool = True) -> NlpResult:
        """The cost leaves out what is paid."""
        self._pose(scaled, soft=soft, with_robustness=with_robustness)
        self._point[:], self._z[:] = 0, guess.reshape(self._z.shape)
        history, blocked = [self._residuals()], 0
        with np.errstate(all="ignore"):
            while not history[-1].is_optimal and len(history) <= _MOST_ITERATIONS and blocked < _MOST_BLOCKED:
                if not (self._solve_model() and (reached := self._advance(history[-_MEMORY:]))):
                    break
                history.append(reached)
                blocked += reached.multipliers > HARD**2
        last = history[-1]
        return NlpResult(self._z.flatten(), max(last.cost, 0.0), last.is_optimal, last.is_optimal)

    def _pose(self, scaled: ScaledProblem, *, soft: bool, with_robustness: bool) -> None:
        self._start[:], self._own[:], self._shared[:] = scaled.first, scaled.own, scaled.shared
        for bounds, side in zip((self._lower, self._upper), scaled.box, strict=True):
            bounds[:, : len(self._boxed)] = side.take(self._boxed, axis=1)
        self._upper[self._robustness] = 1 if with_robustness else np.inf
        if (most := scaled.max_change) is not None:
            self._lower[self._changes], self._upper[self._changes] = -most, most
        self._qp.prices[:] = self._soft_prices if soft else _NEVER

    def _residuals(self) -> KktResiduals:
        self._check()
        return KktResiduals(*self._totals[0].tolist())

    def _solve_model(self) -> bool:
        """Where it is not convex, the curvature of the plant is left out; and then the steps are damped."""
        self._model()
        riccati = self._qp.riccati
        for attempt, riccati.damping[0] in enumerate(_DAMPINGS):
            if attempt == 1:
                self._costates[:] = 0
                self._model()
            if self._qp.solve(self._y, riccati.model.c):
                return True
        return False

    def _advance(self, recent: list[KktResiduals]) -> KktResiduals | None:
        """Halve the step until the exact penalty function is lower than it has lately been."""
        self._old[:] = self._point
        self._step()
        reached = self._residuals()
        weight = 1.0 + reached.multipliers**0.5
        to_beat = max(earlier.merit(weight) for earlier in recent)
        for _ in range(_MOST_HALVINGS):
            if reached.merit(weight) <= to_beat or reached.is_optimal:
                return reached
            self._point[:] = (self._point + self._old) / 2
            reached = self._residuals()
        return None


sqp_of = lru_cache(maxsize=8)(Sqp)
