"""The best plan from a start, and the one policy for when there is none. docs/architecture.md has the same table.

    1. Solve the problem from the first guess.                                            solved
    2. Failing that, solve the relaxed problem, with soft limits and no robustness constraint,
       from each guess in turn. If that shows the way to a solution, take it.              solved
    3. In a loop that a certificate could cover, send the paper's candidate if it meets
       the constraints.                                                                    fallback
    4. Send the relaxed plan, which heads back and breaks the limits as little as it can.  a failure
    5. Without one, or with `recovery = "candidate"`, send the candidate as it is.          a failure

At the start of a run, an infeasible problem is an error instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InfeasibleError
from ...core.model.model import model_of
from ...core.model.schedule import Schedule
from ...core.network.links import timing_of
from ...core.network.messages import Status
from ...core.schema.scenario import Scenario
from ...core.schema.tuning import Tuning
from ..feasibility.diagnosis import explain_infeasibility, solve_relaxed, solve_thoroughly
from ..from_scenario import solver_for
from ..ocp.problem import Trajectory, Solution, Start
from ..ocp.scaling import ScaledProblem
from ..solver.cascade import Solver
from ..solver.initial_guess import first_guesses, multistart_guesses, makes_no_progress
from .candidate import CandidateBuilder, LastPlan

_NEW_SITUATION = 2.0  # the factor by which the cost must have changed before the further guesses are tried again
_BETTER = 1 - 1e-4  # a smaller gain is the solver's tolerance, and no other minimum


class ChosenPlan(NamedTuple):
    plan: Trajectory | Schedule  # a solver's, or the paper's candidate
    status: Status
    cost: float = 0.0


class FallbackStrategy:
    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._scenario = scenario
        self.solver = solver_for(scenario, tuning)
        self._candidate = CandidateBuilder(scenario, tuning, self.solver.problem)
        self._is_convex = model_of(scenario.plant).is_linear and not scenario.weighted_expressions
        self._onward: Solver | None = None
        self._first: tuple[bytes, Solution | None] | None = None
        self.restart()

    def restart(self) -> None:
        """Begin another run of the same design. Only the first solve is remembered, since a study repeats it."""
        self._last: LastPlan | None = None
        self._explored = math.inf  # the cost at which the further guesses were last tried

    def best(self, tick: int, start: Start, warm_start: Trajectory | None, *, is_first: bool) -> ChosenPlan:
        """For a plan that begins at `tick`."""
        solution, relaxed = self._solve_first(start) if is_first else self._solve(self.solver, start, warm_start)
        if solution:
            self._remember(tick, start, solution.trajectory, is_feasible=True)
            return ChosenPlan(solution.trajectory, "fallback" if solution.fallback else "solved", solution.cost)
        if feasible := self._candidate.if_feasible(self._last, tick, start):
            self._last, cost = feasible
            return ChosenPlan(self._last.schedule, "fallback", cost)
        if relaxed and self._scenario.controller.recovery != "candidate":
            self._remember(tick, start, relaxed.trajectory, is_feasible=False)
            return ChosenPlan(relaxed.trajectory, "candidate")
        self._last = self._last and self._last._replace(is_feasible=False)
        return ChosenPlan(self._candidate.as_it_is(self._last, tick, start).schedule, "candidate")

    def onward(self, start: Start, warm_start: Trajectory | None) -> tuple[Solution | None, Solution | None]:
        """Steps 1 and 2 from a point on another path, where the margins already have their full size."""
        solver, problem = self.solver, self.solver.problem
        if problem.has_soft_back_off:
            if self._onward is None:
                full = replace(problem, margins=np.full_like(problem.margins, problem.margins[-1]))
                self._onward = Solver(full, fast=self._scenario.controller.solver == "auto")
            solver = self._onward
        return self._solve(solver, start, warm_start)

    def _solve(self, solver: Solver, start: Start, warm_start: Trajectory | None) -> tuple[Solution | None, Solution | None]:
        """Steps 1 and 2: the problem's solution, or else the relaxed problem's."""
        if solution := self._from_first_guess(solver, start, warm_start):
            return solution, None
        scaled = ScaledProblem(solver.units, start)
        relaxed = solve_relaxed(solver, scaled, warm_start)
        if relaxed is None:
            return None, None
        relaxed = self._explored_from(solver, scaled, relaxed, partial(solver.relaxed_from, scaled))
        if relaxed.violation or not solver.may_be_feasible(start):
            return None, relaxed
        if solver.problem.structure.has_terminal_set:
            return solver.solve_from(scaled, scaled.variables(relaxed.trajectory)), relaxed
        return relaxed, None

    def _solve_first(self, start: Start) -> tuple[Solution | None, Solution | None]:
        """As hard as the design tried, so that the two agree on whether the start is feasible."""
        solver = self.solver
        if self._first is None or self._first[0] != start.x.tobytes():
            attempt = solve_thoroughly(solver, start)
            if infeasibility := explain_infeasibility(self._scenario, solver, start, attempt):
                delay = " (as predicted over the network's delay)" if timing_of(self._scenario).compensation else ""
                raise InfeasibleError(f"controller: infeasible at the start{delay}: {obstacle.text}")
            self._first = start.x.tobytes(), attempt.solution and self._improved(solver, start, attempt.solution)
        self._explored = math.inf
        return (self._first[1], None) if self._first[1] else self._solve(solver, start, None)

    def _from_first_guess(self, solver: Solver, start: Start, warm_start: Trajectory | None) -> Solution | None:
        if not solver.may_be_feasible(start):
            return None
        unconstrained = solver.unconstrained(start)
        if unconstrained and solver.meets_constraints(start, unconstrained.trajectory):
            return self._improved(solver, start, unconstrained)
        scaled = ScaledProblem(solver.units, start)
        guess = next(first_guesses(solver, scaled, warm_start, unconstrained.trajectory if unconstrained else None))
        solution = solver.solve_from(scaled, guess)
        return solution and self._improved(solver, start, solution)

    def _improved(self, solver: Solver, start: Start, solution: Solution) -> Solution:
        """A terminal set forces a plan to make way, so there is no more to look for then."""
        if solver.problem.structure.has_terminal_set or self._is_convex:
            return solution
        scaled = ScaledProblem(solver.units, start)
        return self._explored_from(solver, scaled, solution, partial(solver.solve_from, scaled))

    def _explored_from(
        self, solver: Solver, scaled: ScaledProblem, known: Solution, solve: Callable[[Array], Solution | None]
    ) -> Solution:
        """The one rule for trying the further guesses: the plan makes no way, or breaks a limit, in a new situation."""
        is_poor = known.violation or makes_no_progress(solver, scaled.start, known.trajectory)
        is_new = not 1 / _NEW_SITUATION < known.cost / self._explored < _NEW_SITUATION
        if self._is_convex or not (is_poor and is_new):
            return known
        best = known
        for other in map(solve, multistart_guesses(solver, scaled, known.trajectory)):
            if other and (other.excess, other.cost) < (_BETTER * best.excess, _BETTER * best.cost):
                best = other
        self._explored = best.cost or math.inf
        return best

    def _remember(self, tick: int, start: Start, trajectory: Trajectory, *, is_feasible: bool) -> None:
        holds = [self._scenario.interval_ticks] * len(trajectory.inputs)
        self._last = LastPlan(start.x, Schedule(tick, holds, trajectory.inputs), is_feasible)
