"""The relaxed problem, for when the real one has no solution: soft limits, and no robustness constraint."""

import numpy as np

from ..core.arrays import Array
from .guesses import first_guesses
from .problem import Path, Solution
from .scaling import Scaled
from .solver import Solver


def relaxed_solution(solver: Solver, scaled: Scaled, guess: Array) -> Solution | None:
    """Where the solver does not converge, as at a kink of the model, the point where it stops is often a good plan."""
    start, outcome = scaled.start, solver.relaxed(scaled, guess)
    if not np.isfinite(outcome.z).all():
        return None
    path = scaled.path(outcome.z)
    if outcome.optimal:
        return Solution(path, outcome.cost * scaled.size**2, True, solver.units.breach(start, path))
    return min((_rolled_out(solver, scaled, path, gain) for gain in (0, 1)), key=_rank)


def relaxed_plan(solver: Solver, scaled: Scaled, warm_start: Path | None = None) -> Solution | None:
    """From each guess in turn. None if nothing was found that beats the last plan under the feedback law."""
    unconverged = []
    for guess in first_guesses(solver, scaled, warm_start):
        if found := relaxed_solution(solver, scaled, guess):
            if found.is_optimal:
                return found
            unconverged.append(found)
    to_beat = _rank(_rolled_out(solver, scaled, warm_start, gain=1))
    return min((found for found in unconverged if _rank(found) < to_beat), key=_rank, default=None)


def _rolled_out(solver: Solver, scaled: Scaled, path: Path | None, gain: float) -> Solution:
    path, cost = solver.feedback(scaled.start, path, gain)
    return Solution(path, cost, True, solver.units.breach(scaled.start, path), is_optimal=False)


def _rank(solution: Solution) -> tuple[float, float]:
    return solution.excess, solution.cost
