"""Look for any plan that meets the constraints, at a small part of what an optimiser costs.

The inputs are û = ū + K(x̂ − x̄) + v. The linearised plant proposes v, by least squares whose weights rise wherever a
bound is broken (Lawson's iteration). The roll-out of the real model alone decides, so success proves feasibility, and
failure proves nothing.
"""

from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array
from ...core.model.kernel import Kernel
from ...core.stopping import Stop
from ..ocp.problem import ProblemStructure, Start, Trajectory
from ..solver.cascade import Solver

# Higher limits find a plan more often, but make a fruitless search slower.
_MAX_ROLLOUTS = 8
_MAX_REWEIGHTINGS = 25
_AIM = 0.9  # of each squared bound, which leaves room for what the linearisation misses
_MAX_OPERATIONS = 3e7  # for one least-squares problem; beyond this the SQP is quicker


@lru_cache(maxsize=8)
def _jacobian(structure: ProblemStructure) -> Kernel:
    """(x, u, d, r) → the slopes of the next state in (x, u), row by row."""
    x, u, *_ = symbols = structure.step.sx_in()
    slopes = ca.jacobian(structure.step(*symbols)[0], ca.vertcat(x, u))
    return Kernel(ca.Function("slopes", symbols, [ca.densify(slopes.T)]))


@np.errstate(all="ignore")
def has_witness(solver: Solver, start: Start) -> bool:
    """Whether the search finds a feasible plan: a witness of feasibility."""
    problem, target = solver.problem, start.target
    count, (inputs, states) = problem.structure.intervals, problem.K.shape
    if solver.units.is_empty or count * (states + inputs) * (count * inputs) ** 2 > _MAX_OPERATIONS:
        return False
    low, high = problem.input_limits
    limited = np.isfinite(high - low)
    middle = np.where(limited, (low + high) / 2, problem.point.u)
    half_range = np.where(limited, (high - low) / 2, 1e3 * solver.units.size(start) * problem.input_units)
    root, radii = np.linalg.cholesky(problem.P), problem.radii[1:]
    bounded = np.isfinite(radii)
    # Each bound is on the length of a group of rows: a node's states, or one input.
    sizes = np.repeat([states, 1], [bounded.sum(), count * inputs])

    def rows(x: Array, u: Array) -> Array:
        """The bounded quantities, each over its bound, for a batch of trajectories along the first axis."""
        parts = x[:, bounded] @ root / radii[bounded, None], u / half_range
        return np.hstack([part.reshape(len(x), -1) for part in parts])

    v, weights, effects = np.zeros((count, inputs)), np.ones(len(sizes)), None
    for _ in range(_MAX_ROLLOUTS):
        Stop.active().check()
        trajectory, cost = solver.feedback(start, Trajectory(target.u[:-1] + v, target.x[1:], target.x[0]))
        if not np.isfinite(cost):
            return False
        if (solver.distances(start, trajectory) <= radii).all():
            return solver.meets_constraints(start, trajectory)
        effects = rows(*_responses(solver)) if effects is None else effects
        offsets = np.vstack((start.x, trajectory.states)) - target.x
        try:
            step = _lawson_step(effects, rows(offsets[None, 1:], trajectory.inputs[None] - middle)[0], sizes, weights)
        except np.linalg.LinAlgError:
            return False
        v = trajectory.inputs - target.u[:-1] - offsets[:-1] @ problem.K.T + step.reshape(v.shape)
    return False


def _responses(solver: Solver) -> tuple[Array, Array]:
    """The linearised closed loop's impulse responses, of the states at the nodes 1 to N and of the inputs, to v."""
    problem, point = solver.problem, solver.problem.point
    count, (inputs, states) = problem.structure.intervals, problem.K.shape
    slopes = _jacobian(problem.structure)(point.x, point.u, point.d, point.rows)[0].reshape(states, -1)
    impulse, stage = np.empty((count, inputs, states + inputs)), np.eye(inputs, states + inputs, states)
    for lag in range(count):
        reached = stage @ slopes.T
        impulse[lag] = np.hstack((reached, stage[:, states:]))
        stage = np.hstack((reached, reached @ problem.K.T))
    responses = np.zeros((count, inputs, count, states + inputs))
    for first in range(count):
        responses[first, :, first:] = impulse[: count - first].transpose(1, 0, 2)
    responses = responses.reshape(count * inputs, count, -1)
    return responses[..., :states], responses[..., states:]


def _lawson_step(effects: Array, rows: Array, sizes: NDArray[np.int_], weights: Array) -> Array:
    """A step after which no group of `rows + step·effects` is longer than one, if it can. It updates `weights`."""
    firsts = np.cumsum(sizes) - sizes
    for _ in range(_MAX_REWEIGHTINGS):
        weighted = effects * np.repeat(weights, sizes)
        step = np.asarray(np.linalg.solve(weighted @ effects.T, -weighted @ rows), dtype=float)
        squares = np.add.reduceat((rows + step @ effects) ** 2, firsts)
        if not squares.max() > _AIM:
            break
        weights *= np.sqrt(squares / squares.max())
        weights[:] = np.maximum(weights / weights.max(), 1e-9)
    return step
