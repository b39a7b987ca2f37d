"""Solve the optimal control problem, and believe no solver: every answer's residuals are checked here."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Norm
from ..core.model.kernel import Kernel
from ..core.scenario.scenario import Scenario
from .problem import FEASIBILITY, OPTIMALITY, SQP_WIDTH, problem_of


class Path(NamedTuple):
    """The inputs over the N intervals, and the states at their ends."""

    inputs: Array
    states: Array


class Solution(NamedTuple):
    path: Path
    cost: float
    fallback: bool  # the fast path failed, and IPOPT found this


class Scaled(NamedTuple):
    """One instance of the problem in the solver's units."""

    size: float
    scale: Array
    parameters: Array
    lower: Array
    upper: Array


class Solver:
    """`radii` bounds ‖x̂ − x_eq‖_P at the nodes 0 to N, and `margins` is the P-distance kept from the state limits."""

    def __init__(self, scenario: Scenario, substeps: int, K: Array, P: Array, radii: Array, margins: Array) -> None:
        plant = scenario.plant
        self.problem = problem_of(scenario, substeps)
        self.radii = radii
        self._fast = scenario.controller.solver == "auto"
        self._active_set = self._fast and len(plant.states + plant.inputs) <= SQP_WIDTH
        self._norm, self._terminal_weight = Norm(P), P
        self._inputs, intervals = len(plant.inputs), scenario.controller.intervals
        self._centre = np.array(plant.u_eq + plant.x_eq)
        self._gain = K.ravel()
        self._input_limits = np.array(plant.u_min + plant.u_max)

        # The extent of the unit P-ball along each state, and the input that costs as much over the horizon.
        extents = np.sqrt(np.diag(np.linalg.inv(P)))
        self._units = np.concatenate((1 / np.sqrt(np.diag(scenario.R) * scenario.controller.horizon), extents))
        self._P = (P * np.outer(extents, extents)).ravel()
        # Below this size, rounding at the operating point would swamp the tolerances.
        self._smallest = max(1e-9 * radii[-1], 1e-6 * float((np.abs(self._centre) / self._units).max()))
        tightening = np.outer(margins[1:], np.concatenate((np.zeros(self._inputs), extents)))
        self._lower = np.array(plant.u_min + plant.x_min) - self._centre + tightening
        self._upper = np.array(plant.u_max + plant.x_max) - self._centre - tightening
        self._weights = 1 / radii[1:] ** 2
        self.g_lower = np.tile([0.0] * len(extents) + [-np.inf], intervals)
        self._g_upper = np.tile([0.0] * len(extents) + [1.0], intervals)
        self._at_rest = Path(np.tile(plant.u_eq, (intervals, 1)), np.tile(plant.x_eq, (intervals, 1)))

    def prepare(self) -> None:
        problem = self.problem
        _ = self._active_set and problem.sqp, problem.ipopt, problem.residuals, problem.rollout

    def distance(self, x: Array) -> Array:
        return self._norm(x - self._centre[self._inputs :])

    def feedback(self, x: Array, reference: Path | None = None) -> Path:
        """The roll-out of u = ū + K(x − x̄), clipped. Without a reference that is the LQR law.

        Here `reference.states` holds the state at the start of each interval.
        """
        u_ref, x_ref = reference or self._at_rest
        states, inputs = self.problem.rollout(x, x_ref, u_ref, self._gain, self._input_limits)
        return Path(inputs.copy(), states.copy())

    def solve(self, x: Array, reference: Path | None = None) -> Solution | None:
        """Try the Riccati sweeps, then SQP and IPOPT from the reference's roll-out, then IPOPT from elsewhere."""
        distance = float(self.distance(x))
        if not distance <= self.radii[0] * (1 + 1e-9) or (self._lower > self._upper).any():
            return None
        if self._fast and (solution := self._unconstrained(x)):
            return solution
        scaled = self.scaled(x, distance)
        guess = self.guess(scaled, self.feedback(x, reference))
        if self._active_set and (solution := self.attempt(self.problem.sqp, scaled, guess)):
            return solution
        ipopt = self.problem.ipopt
        return self.attempt(ipopt, scaled, guess) or self.attempt(ipopt, scaled, self.straight_line(scaled, end=1))

    def _unconstrained(self, x: Array) -> Solution | None:
        inputs = self._inputs
        stages, cost = self.problem.sweeps(x - self._centre[inputs:], self._terminal_weight, self._smallest**2)
        if cost is None or not ((self._lower <= stages) & (stages <= self._upper)).all():
            return None
        if not (self._norm(stages[:, inputs:]) <= self.radii[1:]).all():
            return None
        return Solution(self._path(stages), cost, fallback=False)

    def scaled(self, x: Array, distance: float) -> Scaled:
        size = max(distance, self._smallest)
        scale = size * self._units
        start = (x - self._centre[self._inputs :]) / scale[self._inputs :]
        parameters = np.concatenate((start, scale, [1 / size**2], self._P, size**2 * self._weights))
        return Scaled(size, scale, parameters, (self._lower / scale).ravel(), (self._upper / scale).ravel())

    def guess(self, scaled: Scaled, path: Path) -> Array:
        """The path in the solver's units, unless it runs away, as clipped feedback can on an unstable plant."""
        with np.errstate(all="ignore"):
            distances = self.distance(path.states)
        if not (distances.max() <= 2 * scaled.size and distances[-1] <= scaled.size):
            return self.straight_line(scaled)
        return self.variables(scaled, path)

    def variables(self, scaled: Scaled, path: Path) -> Array:
        return ((np.concatenate(path, axis=1) - self._centre) / scaled.scale).ravel()

    def straight_line(self, scaled: Scaled, end: float = 0) -> Array:
        """A guess that cannot run away: u_eq, and states that go straight to `end` times the start's offset."""
        start = np.concatenate((np.zeros(self._inputs), scaled.parameters[: len(self._units) - self._inputs]))
        return np.outer(np.linspace(1, end, len(self.radii))[1:], start).ravel()

    def attempt(self, solver: Kernel, scaled: Scaled, guess: Array) -> Solution | None:
        try:
            z, _, _, on_bounds, multipliers, _ = solver(
                guess, scaled.parameters, scaled.lower, scaled.upper, self.g_lower, self._g_upper, 0, 0
            )
        except RuntimeError:
            return None
        cost = self._checked_cost(scaled, z[0], on_bounds[0], multipliers[0])
        fallback = self._fast and solver.function.name() == "ipopt"
        return None if cost is None else Solution(self.path(scaled, z[0]), cost, fallback)

    def path(self, scaled: Scaled, z: Array) -> Path:
        return self._path(z.reshape(-1, len(self._units)) * scaled.scale)

    def _path(self, offsets: Array) -> Path:
        stages = offsets + self._centre
        low, high = self._input_limits.reshape(2, -1)
        return Path(np.minimum(np.maximum(stages[:, : self._inputs], low), high), stages[:, self._inputs :])

    def _checked_cost(self, scaled: Scaled, z: Array, on_bounds: Array, multipliers: Array) -> float | None:
        """J, if the point meets the first-order conditions. Each comparison fails on a NaN."""
        f, g, gradient = (output[0] for output in self.problem.residuals(z, scaled.parameters, multipliers))
        over = g - self._g_upper
        slack = np.concatenate((-over, g - self.g_lower, scaled.upper - z, z - scaled.lower))
        pushes = np.maximum(np.concatenate((multipliers, -multipliers, on_bounds, -on_bounds)), 0)
        magnitude = max(1.0, f[0])
        feasible = slack.min() >= -10 * FEASIBILITY
        stationary = np.abs(gradient + on_bounds).max() <= 10 * OPTIMALITY * magnitude
        # A multiplier may push only against a constraint that is tight.
        complementary = (pushes * np.minimum(slack, 1)).max() <= OPTIMALITY * magnitude
        if not (feasible and stationary and complementary):
            return None
        return max(float(f[0]), 0.0) * scaled.size**2
