"""The cascade: the Riccati sweeps, then SQP, then IPOPT, until one answer passes its check."""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Kernel
from ..ocp.problem import Form, Path, Problem, Solution, Start
from ..ocp.scaling import Scaled, Units
from ..ocp.stage import price
from .ipopt import Outcome
from .multiple_shooting import Transcription, transcription_of
from .sqp import Sqp, sqp_of
from .unconstrained import Sweeps, sweeps_of

SQP_WIDTH = 24  # with more states and inputs than this, an interval's algebra is too long to write out


@lru_cache(maxsize=8)
def _rollout(form: Form) -> Kernel:
    """(x, reference x, reference u, K, limits, d, r) → (x, u, cost) under u = ū + K(x − x̄), clipped to the limits."""
    x, u_ref, d, r = form.step.sx_in()
    states, inputs = x.numel(), u_ref.numel()
    x_ref, gain, limits = ca.SX.sym("x_ref", states), ca.SX.sym("K", inputs * states), ca.SX.sym("limits", 2 * inputs)
    u = u_ref + ca.reshape(gain, states, inputs).T @ (x - x_ref)
    u = ca.fmin(ca.fmax(u, limits[:inputs]), limits[inputs:])
    there, cost = form.step(x, u, d, r)
    step = ca.Function("feedback", [x, x_ref, u_ref, gain, limits, d, r], [there, u, cost])
    return Kernel(step, form.intervals, chained=True)


class Solver:
    """With `fast` false, only IPOPT is used."""

    def __init__(self, problem: Problem, *, fast: bool = True) -> None:
        self.problem = problem
        self.units = Units(problem)
        self._fast = fast
        self.has_sqp = fast and len(self.units.row) <= SQP_WIDTH

    @cached_property
    def _sweeps(self) -> Sweeps | None:
        problem = self.problem
        return sweeps_of(problem.form, problem.point) if self._fast and problem.settles and problem.S is None else None

    @cached_property
    def _sqp(self) -> Sqp:
        return sqp_of(self.problem.form)

    @property
    def transcription(self) -> Transcription:
        return transcription_of(self.problem.form)

    def prepare(self) -> None:
        """Build and compile now what would otherwise hold up a solve."""
        form = self.problem.form
        _ = self.transcription.hard, self.transcription.soft
        loops = [_rollout(form).evaluate, *(self._sweeps.loops if self._sweeps else ())]
        for loop in [*loops, *(self._sqp.loops if self.has_sqp else ())]:
            loop.routine.compile()

    def start_at(self, x: Array) -> Start:
        """From x, with the input at rest, to the operating point."""
        problem, point = self.problem, self.problem.point
        change = point.u + np.inf if problem.change is None else problem.change
        return Start(x, point.over(problem.form.intervals + 1), point.u, change)

    def distance(self, start: Start) -> float:
        return self.units.distance(start)

    @np.errstate(all="ignore")
    def distances(self, start: Start, path: Path) -> Array:
        return self.units.norm(path.states - start.target.x[1:])

    def feedback(self, start: Start, reference: Path | None = None, gain: float = 1) -> tuple[Path, float]:
        """The roll-out of u = ū + K(x − x̄), clipped, and its J. Without a reference that is the LQR law."""
        problem, target = self.problem, start.target
        u_ref, ends, origin = reference or (target.u[:-1], target.x[1:], target.x[0])
        x_ref = np.concatenate(([start.x if origin is None else origin], ends[:-1]))
        states, inputs, costs = _rollout(problem.form)(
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
            return Path(inputs.copy(), states.copy()), float(np.fmin(costs.sum() + end @ problem.W @ end, np.inf))

    def may_be_feasible(self, start: Start) -> bool:
        """False where the start itself breaks the robustness constraint, or the margins leave no room."""
        return self.distance(start) <= self.problem.radii[0] * (1 + 1e-9) and not self.units.is_empty

    def solve_from(self, scaled: Scaled, guess: Array) -> Solution | None:
        """The local optimum that this guess leads to."""
        return self.by_sqp(scaled, guess) or self.by_ipopt(scaled, guess)

    def by_sqp(self, scaled: Scaled, guess: Array) -> Solution | None:
        """On the soft form where the margins yield, unless that breaks a limit which is not soft."""
        if not self.has_sqp:
            return None
        problem, sqp = self.problem, self._sqp
        if problem.soft or problem.margins_yield:
            solution = self._solution(scaled, sqp.solve(scaled, guess, soft=True), fallback=False)
            if not solution or problem.soft or not self.units.breach(scaled.start, solution.path):
                return solution
        return self._solution(scaled, sqp.solve(scaled, guess, soft=False), fallback=False)

    def by_ipopt(self, scaled: Scaled, guess: Array) -> Solution | None:
        """On the soft form, wherever the plan need not keep all of the distance to the limits."""
        problem = self.problem
        has_limits = problem.form.limited_states or problem.form.path
        if not (problem.soft or problem.margins_yield or (has_limits and not problem.form.robust)):
            return self._solution(scaled, self.transcription.hard.solve(scaled.hard, guess))
        solution = self._solution(scaled, self._softly(scaled, guess, robust=True))
        return solution if solution and (problem.soft or not self.units.breach(scaled.start, solution.path)) else None

    def relaxed_from(self, scaled: Scaled, guess: Array) -> Solution | None:
        """The same for the relaxed problem: the soft form, without the robustness constraint."""
        outcome = self._sqp.solve(scaled, guess, soft=True, robust=False) if self.has_sqp else None
        if not (outcome and outcome.optimal):
            outcome = self._softly(scaled, guess, robust=False)
        solution = self._solution(scaled, outcome)
        return solution and solution._replace(breach=self.units.breach(scaled.start, solution.path))

    def _softly(self, scaled: Scaled, guess: Array, *, robust: bool) -> Outcome:
        """By IPOPT. The cost that it returns is without the price of the slacks."""
        instance = scaled.soft(robust=robust)
        slacks = np.zeros(len(instance.lower) - len(guess))
        outcome = self.transcription.soft.solve(instance, np.append(guess, slacks))
        return outcome._replace(cost=max(outcome.cost - float(price(outcome.z[len(guess) :])), 0.0))

    def _solution(self, scaled: Scaled, outcome: Outcome, *, fallback: bool = True) -> Solution | None:
        if not outcome.optimal:
            return None
        return Solution(scaled.path(outcome.z), outcome.cost * scaled.size**2, fallback and self._fast)

    def unconstrained(self, start: Start) -> Solution | None:
        """The optimum without constraints, if the sweeps find it."""
        if self._sweeps is None:
            return None
        stages, cost = self._sweeps(start.x, start.target, self.problem.W, self.units.smallest**2)
        inputs = self.units.inputs
        return (
            None if cost is None else Solution(Path(stages[:, :inputs].copy(), stages[:, inputs:].copy()), cost, False)
        )

    def is_allowed(self, start: Start, path: Path) -> bool:
        """Whether it meets every constraint, with the whole margins."""
        problem, units, stages = self.problem, self.units, np.concatenate(path[:2], axis=1)
        if not ((units.lower <= stages) & (stages <= units.upper)).all():
            return False
        if problem.form.robust and not (self.distances(start, path) <= problem.radii[1:]).all():
            return False
        if problem.change is not None:
            changes = np.abs(np.diff(path.inputs, axis=0, prepend=start.u[None]))
            if (changes[0] > start.first_change).any() or (changes > problem.change).any():
                return False
        return not problem.form.path or units.keeps_path(start, path)
