"""The solver cascade: the unconstrained optimum, then SQP, then IPOPT, until one result passes its check."""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Kernel
from ..ocp.problem import Problem, ProblemStructure, Solution, Start, Trajectory
from ..ocp.scaling import ScaledProblem, Scaling
from ..ocp.stage import slack_cost
from .ipopt import NlpResult
from .multiple_shooting import Transcription, transcription_of
from .sqp import Sqp, sqp_of
from .unconstrained import UnconstrainedSolver, unconstrained_solver_of

SQP_WIDTH = 24  # with more states and inputs than this, an interval's algebra is too long to write out


@lru_cache(maxsize=8)
def _rollout(structure: ProblemStructure) -> Kernel:
    """(x, nominal x̄, nominal ū, K, limits, d, r) → (x, u, cost) under u = ū + K(x − x̄), clipped to the limits."""
    x, u_nominal, d, r = structure.step.sx_in()
    states, inputs = x.numel(), u_nominal.numel()
    x_nominal = ca.SX.sym("x_nominal", states)
    gain = ca.SX.sym("K", inputs * states)
    limits = ca.SX.sym("limits", 2 * inputs)
    u = u_nominal + ca.reshape(gain, states, inputs).T @ (x - x_nominal)
    u = ca.fmin(ca.fmax(u, limits[:inputs]), limits[inputs:])
    there, cost = structure.step(x, u, d, r)
    step = ca.Function("feedback", [x, x_nominal, u_nominal, gain, limits, d, r], [there, u, cost])
    return Kernel(step, structure.intervals, chained=True)


class Solver:
    """The solution methods for one problem. With `fast` false, only IPOPT is used."""

    def __init__(self, problem: Problem, *, fast: bool = True) -> None:
        self.problem = problem
        self.units = Scaling(problem)
        self._fast = fast
        self.has_sqp = fast and len(self.units.row) <= SQP_WIDTH

    @cached_property
    def _unconstrained_solver(self) -> UnconstrainedSolver | None:
        problem = self.problem
        if self._fast and problem.is_stabilisable and problem.S is None:
            return unconstrained_solver_of(problem.structure, problem.point)
        return None

    @cached_property
    def _sqp(self) -> Sqp:
        return sqp_of(self.problem.structure)

    @property
    def transcription(self) -> Transcription:
        return transcription_of(self.problem.structure)

    def prepare(self) -> None:
        """Build and compile now what would otherwise hold up a solve."""
        structure = self.problem.structure
        _ = self.transcription.hard, self.transcription.soft
        loops = [_rollout(structure).evaluate]
        if self._unconstrained_solver:
            loops += self._unconstrained_solver.loops
        if self.has_sqp:
            loops += self._sqp.loops
        for loop in loops:
            loop.routine.compile()

    def start_at(self, x: Array) -> Start:
        """From x, with the input at rest, to the operating point."""
        problem, point = self.problem, self.problem.point
        change = point.u + np.inf if problem.change is None else problem.change
        return Start(x, point.over(problem.structure.intervals + 1), point.u, change)

    def distance(self, start: Start) -> float:
        return self.units.distance(start)

    @np.errstate(all="ignore")
    def distances(self, start: Start, trajectory: Trajectory) -> Array:
        return self.units.norm(trajectory.states - start.target.x[1:])

    def feedback(self, start: Start, nominal: Trajectory | None = None, gain: float = 1) -> tuple[Trajectory, float]:
        """The roll-out and the cost of u = ū + gain·K(x − x̄), clipped, about `nominal` or else about the target."""
        problem, target = self.problem, start.target
        u_nominal, ends, origin = nominal or (target.u[:-1], target.x[1:], target.x[0])
        x_nominal = np.concatenate(([start.x if origin is None else origin], ends[:-1]))
        states, inputs, costs = _rollout(problem.structure)(
            start.x,
            x_nominal,
            u_nominal,
            gain * problem.K.ravel(),
            problem.input_limits.ravel(),
            target.d[:-1],
            target.rows[:-1],
        )
        end = states[-1] - target.x[-1]
        with np.errstate(all="ignore"):
            return Trajectory(inputs.copy(), states.copy()), float(np.fmin(costs.sum() + end @ problem.W @ end, np.inf))

    def may_be_feasible(self, start: Start) -> bool:
        """False where the start itself breaks the robustness constraint, or the back-off leaves no room."""
        return self.distance(start) <= self.problem.radii[0] * (1 + 1e-9) and not self.units.is_empty

    def solve_from(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """The local optimum that this guess leads to."""
        return self.by_sqp(scaled, guess) or self.by_ipopt(scaled, guess)

    def by_sqp(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """With a soft back-off the soft form comes first, and the hard one only if that violates a hard limit."""
        if not self.has_sqp:
            return None
        problem, sqp = self.problem, self._sqp
        if problem.soft or problem.has_soft_back_off:
            solution = self._solution(scaled, sqp.solve(scaled, guess, soft=True), fallback=False)
            if not solution or problem.soft or not self.units.violation(scaled.start, solution.trajectory):
                return solution
        return self._solution(scaled, sqp.solve(scaled, guess, soft=False), fallback=False)

    def by_ipopt(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """On the soft form wherever the back-off need not be kept in full. A violated hard limit is a failure."""
        problem = self.problem
        has_limits = problem.structure.limited_states or problem.structure.path_constraints
        if not (problem.soft or problem.has_soft_back_off or (has_limits and not problem.structure.has_terminal_set)):
            return self._solution(scaled, self.transcription.hard.solve(scaled.hard, guess))
        solution = self._solution(scaled, self._soft_by_ipopt(scaled, guess, with_robustness=True))
        if solution and not problem.soft and self.units.violation(scaled.start, solution.trajectory):
            return None
        return solution

    def relaxed_from(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """A local optimum of the relaxed problem: the soft form, without the robustness constraint."""
        result = self._sqp.solve(scaled, guess, soft=True, with_robustness=False) if self.has_sqp else None
        if not (result and result.optimal):
            result = self._soft_by_ipopt(scaled, guess, with_robustness=False)
        solution = self._solution(scaled, result)
        if solution is None:
            return None
        return solution._replace(violation=self.units.violation(scaled.start, solution.trajectory))

    def _soft_by_ipopt(self, scaled: ScaledProblem, guess: Array, *, with_robustness: bool) -> NlpResult:
        """The cost that is returned leaves out that of the slacks."""
        data = scaled.soft(with_robustness=with_robustness)
        slacks = np.zeros(len(data.lower) - len(guess))
        result = self.transcription.soft.solve(data, np.append(guess, slacks))
        return result._replace(cost=max(result.cost - float(slack_cost(result.z[len(guess) :])), 0.0))

    def _solution(self, scaled: ScaledProblem, result: NlpResult, *, fallback: bool = True) -> Solution | None:
        if not result.optimal:
            return None
        return Solution(scaled.trajectory(result.z), result.cost * scaled.size**2, fallback and self._fast)

    def unconstrained(self, start: Start) -> Solution | None:
        """The optimum without constraints, if its Newton steps converge."""
        if self._unconstrained_solver is None:
            return None
        stages, cost = self._unconstrained_solver(start.x, start.target, self.problem.W, self.units.smallest**2)
        if cost is None:
            return None
        inputs = self.units.inputs
        return Solution(Trajectory(stages[:, :inputs].copy(), stages[:, inputs:].copy()), cost, fallback=False)

    def meets_constraints(self, start: Start, trajectory: Trajectory) -> bool:
        """Whether the trajectory meets every constraint, with the full back-off."""
        problem, units, stages = self.problem, self.units, np.concatenate(trajectory[:2], axis=1)
        if not ((units.lower <= stages) & (stages <= units.upper)).all():
            return False
        if problem.structure.has_terminal_set and not (self.distances(start, trajectory) <= problem.radii[1:]).all():
            return False
        if problem.change is not None:
            changes = np.abs(np.diff(trajectory.inputs, axis=0, prepend=start.u[None]))
            if (changes[0] > start.first_change).any() or (changes > problem.change).any():
                return False
        return not problem.structure.path_constraints or units.keeps_path_constraints(start, trajectory)
