"""How far a start is from feasible: for the design, and for the message when a run cannot begin."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.design.tuning import Tuning
from ..core.scenario.scenario import Scenario
from ..core.stopping import Stop
from .solver import Path, Solution, Solver

_NAMES = {"linear": "linear robustness", "hyperbolic": "hyperbolic robustness", "terminal": "terminal"}


def solver_for(scenario: Scenario, tuning: Tuning) -> Solver:
    K, P, margins = np.array(tuning.K), np.array(tuning.P), np.array(tuning.margins)
    return Solver(scenario, tuning.plan_substeps, K, P, tuning.radii(scenario), margins)


def stretch(solver: Solver, x: Array, base: Array, slope: Array, floor: float) -> tuple[float, Path | None]:
    """The least t ≥ floor for which some plan keeps ‖x̂‖_P ≤ (base + t·slope)·radius at the nodes 1 to N."""
    scaled = solver.scaled(x, float(solver.distance(x)))
    if (scaled.lower > scaled.upper).any():
        return np.inf, None
    for guess in (solver.guess(scaled, solver.feedback(x)), solver.straight_line(scaled, end=1)):
        Stop.active().check()
        needed = solver.distance(solver.path(scaled, guess).states) / solver.radii[1:] - base
        answer = solver.problem.elastic(
            x0=np.append(guess, np.max(needed[slope > 0] / slope[slope > 0], initial=floor) + 0.1),
            p=np.concatenate((scaled.parameters, base, slope)),
            lbx=np.append(scaled.lower, floor),
            ubx=np.append(scaled.upper, np.inf),
            lbg=solver.g_lower,
            ubg=0,
        )
        z, g = answer["x"].full().ravel(), answer["g"].full().ravel()
        if g.max() <= 1e-6 and (solver.g_lower - g).max() <= 1e-6:
            return float(z[-1]), solver.path(scaled, z[:-1])
    return np.inf, None


class Attempt(NamedTuple):
    solution: Solution | None
    factor: float  # by which the robustness constraint would have to widen; 1 if there is a solution
    nearest: Path | None  # the plan that needs no more than that


def try_hard(solver: Solver, x: Array, reference: Path | None = None) -> Attempt:
    """Solve. Failing that, find the plan nearest to feasible, and if it is feasible, solve again from there."""
    if solution := solver.solve(x, reference):
        return Attempt(solution, 1.0, None)
    distance = float(solver.distance(x))
    if not distance <= solver.radii[0]:
        return Attempt(None, distance / solver.radii[0], None)
    factor, nearest = _least_widening(solver, x)
    if nearest and factor <= 1:
        scaled = solver.scaled(x, distance)
        if solution := solver.attempt(solver.problem.ipopt, scaled, solver.variables(scaled, nearest)):
            return Attempt(solution, 1.0, None)
        return Attempt(None, np.inf, nearest)
    return Attempt(None, factor, nearest)


def _least_widening(solver: Solver, x: Array) -> tuple[float, Path | None]:
    ones = np.ones(len(solver.radii) - 1)
    return stretch(solver, x, 0 * ones, ones, floor=0.5)


def explain(scenario: Scenario, solver: Solver, attempt: Attempt) -> str:
    """Which constraint fails, by how much, and what to change."""
    constraint, (solution, factor, nearest) = scenario.controller.constraint, attempt
    name = f"the {_NAMES[constraint]} constraint"
    if solution:
        return ""
    if np.isinf(factor) and nearest:
        return "a feasible plan exists, but IPOPT did not converge to an optimum. Check that the model is smooth"
    if np.isinf(factor):
        limited = np.isfinite(scenario.plant.x_min + scenario.plant.x_max).any()
        goal = "within plant.x_min and plant.x_max" if limited else "from escaping within the horizon"
        return f"no plan was found that keeps the model {goal} under the input limits. Widen the limits or start closer"
    if nearest is None:
        return (
            f"{name} needs ‖x‖_P ≤ Mαε = {solver.radii[0]:.4g} at once, but ‖x‖_P = {factor * solver.radii[0]:.4g}, "
            f"{factor:.4g} times that. Raise controller.contraction or controller.epsilon by that factor, leave them "
            "out to have them designed, or start closer"
        )
    distances = solver.distance(nearest.states)
    ratios = distances / solver.radii[1:]
    node = int(np.flatnonzero(ratios >= ratios.max() * (1 - 1e-3))[-1])
    linear = "" if constraint == "linear" else ', use controller.constraint = "linear"'
    return (
        f"{name} fails by a factor of {factor:.4g}: at t = {scenario.to_time((node + 1) * scenario.interval_ticks):g} "
        f"the best plan found has ‖x‖_P = {distances[node]:.4g}, where {solver.radii[node + 1]:.4g} is allowed. Raise "
        f"controller.epsilon by that factor, lengthen controller.horizon{linear}, widen the input limits, or start "
        "closer"
    )


def is_feasible(solver: Solver, x: Array) -> bool:
    """Quicker than `solve` where the answer is no, since IPOPT is slow to give up."""
    distance = float(solver.distance(x))
    if distance > solver.radii[0]:
        return False
    scaled = solver.scaled(x, distance)
    if solver.attempt(solver.problem.sqp, scaled, solver.guess(scaled, solver.feedback(x))):
        return True
    return _least_widening(solver, x)[0] <= 1


class StartProbe:
    """Answers the design's questions about x₀; see `core.design.probe.Probe`."""

    def __init__(self, scenario: Scenario, substeps: int) -> None:
        self._scenario = scenario
        self._substeps = substeps
        self._x0 = np.array(scenario.plant.x0)
        self._progress = np.linspace(0, 1, scenario.controller.intervals + 1)

    def reach(self, K: Array, P: Array, unit: float) -> float:
        radii = np.where(self._progress < 1, np.inf, unit)
        solver = Solver(self._scenario, self._substeps, K, P, radii, 0 * self._progress)
        ones = np.ones(len(radii) - 1)
        return unit * stretch(solver, self._x0, 0 * ones, ones, floor=0.01)[0]

    def least_contraction(self, K: Array, P: Array, terminal: float, at_least: float, margins: Array) -> float:
        radii = terminal * (1 + (at_least - 1) * (1 - self._progress))
        solver = Solver(self._scenario, self._substeps, K, P, radii, margins)
        base = terminal / radii[1:]
        return 1 + (at_least - 1) * stretch(solver, self._x0, base, 1 - base, floor=1.0)[0]

    def obstacle(self, tuning: Tuning) -> tuple[float, str]:
        solver = solver_for(self._scenario, tuning)
        attempt = try_hard(solver, self._x0)
        return attempt.factor, explain(self._scenario, solver, attempt)
