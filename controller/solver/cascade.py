"""The cascade: the Riccati sweeps, then SQP, then IPOPT, until one answer passes its check."""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Kernel
from ..ocp.problem import ProblemStructure, Trajectory, Problem, Solution, Start
from ..ocp.scaling import ScaledProblem, Scaling
from ..ocp.stage import slack_cost
from .ipopt import NlpResult
from .multiple_shooting import Transcription, transcription_of
from .sqp import Sqp, sqp_of
from .unconstrained import UnconstrainedSolver, unconstrained_solver_of

SQP_WIDTH = 24  # with more states and inputs than this, an interval's algebra is too long to write out


@lru_cache(maxsize=8)
def _rollout(structure: ProblemStructure) -> Kernel:
    """(x, reference x, reference u, K, limits, d, r) → (x, u, cost) under u = ū + K(x − x̄), clipped to the limits."""
    x, u_ref, d, r = structure.step.sx_in()
    states, inputs = x.numel(), u_ref.numel()
    x_ref, gain, limits = ca.SX.sym("x_ref", states), ca.SX.sym("K", inputs * states), ca.SX.sym("limits", 2 * inputs)
    u = u_ref + ca.reshape(gain, states, inputs).T @ (x - x_ref)
    u = ca.fmin(ca.fmax(u, limits[:inputs]), limits[inputs:])
    there, cost = structure.step(x, u, d, r)
    step = ca.Function("feedback", [x, x_ref, u_ref, gain, limits, d, r], [there, u, cost])
    return Kernel(step, structure.intervals, chained=True)


class Solver:
    """With `fast` false, only IPOPT is used."""

    def __init__(self, problem: Problem, *, fast: bool = True) -> None:
        self.problem = problem
        self.units = Scaling(problem)
        self._fast = fast
        self.has_sqp = fast and len(self.units.row) <= SQP_WIDTH

    @cached_property
    def _unconstrained_solver(self) -> UnconstrainedSolver | None:
        problem = self.problem
        return unconstrained_solver_of(problem.structure, problem.point) if self._fast and problem.is_stabilisable and problem.S is None else None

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
        loops = [_rollout(structure).evaluate, *(self._unconstrained_solver.loops if self._unconstrained_solver else ())]
        for loop in [*loops, *(self._sqp.loops if self.has_sqp else ())]:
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

    def feedback(self, start: Start, reference: Trajectory | None = None, gain: float = 1) -> tuple[Trajectory, float]:
        """The roll-out of u = ū + K(x − x̄), clipped, and its J. Without a reference that is the LQR law."""
        problem, target = self.problem, start.target
        u_ref, ends, origin = reference or (target.u[:-1], target.x[1:], target.x[0])
        x_ref = np.concatenate(([start.x if origin is None else origin], ends[:-1]))
        states, inputs, costs = _rollout(problem.structure)(
            start.x,
            x_ref,
            u_ref,
            gain * problem.K.ravel(),
            problem.input_limits.ravel(),
            target.d[:-1],
            target.rows[:-1],
        )
        end = states[-1] - target.x[-1]
        with np.errstate(all="ignore"):
            return Trajectory(inputs.copy(), states.copy()), float(np.fmin(costs.sum() + end @ problem.W @ end, np.inf))

    def may_be_feasible(self, start: Start) -> bool:
        """False where the start itself breaks the robustness constraint, or the margins leave no room."""
        return self.distance(start) <= self.problem.radii[0] * (1 + 1e-9) and not self.units.is_empty

    def solve_from(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """The local optimum that this guess leads to."""
        return self.by_sqp(scaled, guess) or self.by_ipopt(scaled, guess)

    def by_sqp(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """On the soft form where the margins yield, unless that breaks a limit which is not soft."""
        if not self.has_sqp:
            return None
        problem, sqp = self.problem, self._sqp
        if problem.soft or problem.has_soft_back_off:
            solution = self._solution(scaled, sqp.solve(scaled, guess, soft=True), fallback=False)
            if not solution or problem.soft or not self.units.violation(scaled.start, solution.trajectory):
                return solution
        return self._solution(scaled, sqp.solve(scaled, guess, soft=False), fallback=False)

    def by_ipopt(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """On the soft form, wherever the plan need not keep all of the distance to the limits."""
        problem = self.problem
        has_limits = problem.structure.limited_states or problem.structure.path_constraints
        if not (problem.soft or problem.has_soft_back_off or (has_limits and not problem.structure.has_terminal_set)):
            return self._solution(scaled, self.transcription.hard.solve(scaled.hard, guess))
        solution = self._solution(scaled, self._softly(scaled, guess, with_robustness=True))
        return solution if solution and (problem.soft or not self.units.violation(scaled.start, solution.trajectory)) else None

    def relaxed_from(self, scaled: ScaledProblem, guess: Array) -> Solution | None:
        """The same for the relaxed problem: the soft form, without the robustness constraint."""
        result = self._sqp.solve(scaled, guess, soft=True, with_robustness=False) if self.has_sqp else None
        if not (result and result.optimal):
            result = self._softly(scaled, guess, with_robustness=False)
        solution = self._solution(scaled, result)
        return solution and solution._replace(violation=self.units.violation(scaled.start, solution.trajectory))

    def _softly(self, scaled: ScaledProblem, guess: Array, *, with_robustness: bool) -> NlpResult:
        """By IPOPT. The cost that it returns is without the price of the slacks."""
        instance = scaled.soft(with_robustness=with_robustness)
        slacks = np.zeros(len(instance.lower) - len(guess))
        result = self.transcription.soft.solve(instance, np.append(guess, slacks))
        return result._replace(cost=max(result.cost - float(slack_cost(result.z[len(guess) :])), 0.0))

    def _solution(self, scaled: ScaledProblem, result: NlpResult, *, fallback: bool = True) -> Solution | None:
        if not result.optimal:
            return None
        return Solution(scaled.trajectory(result.z), result.cost * scaled.size**2, fallback and self._fast)

    def unconstrained(self, start: Start) -> Solution | None:
        """The optimum without constraints, if the sweeps find it."""
        if self._unconstrained_solver is None:
            return None
        stages, cost = self._unconstrained_solver(start.x, start.target, self.problem.W, self.units.smallest**2)
        inputs = self.units.inputs
        return (
            None if cost is None else Solution(Trajectory(stages[:, :inputs].copy(), stages[:, inputs:].copy()), cost, False)
        )

    def meets_constraints(self, start: Start, trajectory: Trajectory) -> bool:
        """Whether it meets every constraint, with the whole margins."""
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
