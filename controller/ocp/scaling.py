"""The scaling of the problem, and one solve's data in scaled units.

The variables are offsets from the target, in units that shrink with ‖x − x̄‖_P. So the problem is of order one near the
target and far from it, whatever the plant's units.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Batch, Kernel
from ...core.model.target import Target
from .problem import ConstraintViolation, Problem, ProblemStructure, Start, Trajectory
from .stage import stage_of

# Without a terminal set, plans may stay on a limit for long, and overshoot it between their nodes. The limits are
# tightened by this share of the range to allow for that.
_BETWEEN_NODES = 0.002
FEASIBILITY = 1e-7  # the solvers' tolerance on the constraints, in these units


class NlpData(NamedTuple):
    """The numbers of one nonlinear program: its parameters, and the bounds on its variables and on its constraints."""

    parameters: Array
    lower: Array
    upper: Array
    g_lower: Array
    g_upper: Array


@lru_cache(maxsize=8)
def _with_jacobian(g: ca.Function) -> Batch:
    x, u = g.sx_in()
    return Batch([x, u], ca.horzcat(g(x, u), ca.jacobian(g(x, u), ca.vertcat(u, x))))


@lru_cache(maxsize=8)
def _drift(structure: ProblemStructure) -> Kernel:
    return Kernel(structure.step)


def _moves(target: Target) -> bool:
    """Whether the target has a state of its own for each node. `Target.over` repeats a fixed one with a stride of 0."""
    return target.x.strides[0] != 0


def _backed_off_limits(problem: Problem, extents: Array) -> tuple[Array, Array]:
    """The lower and the upper bounds on (u, x) at the nodes 1 to N, after the constraint back-off."""
    inputs, inward = len(problem.input_units), [[1], [-1]]
    limits = np.concatenate((problem.input_limits, problem.state_limits), axis=1)
    shares = np.concatenate((np.zeros(inputs), np.minimum(extents, problem.error_shape)))
    back_off = np.outer(problem.margins[1:], shares)
    targets = np.tile(np.concatenate((problem.point.u, problem.point.x)), (2, 1))
    if problem.target_range is not None:
        targets[:, inputs:] = problem.target_range
    room = (targets - limits) * inward  # between each limit and the nearest target
    most = np.full_like(limits, np.inf)
    if problem.has_soft_back_off:  # it never excludes a target within the limits, nor more than half of their range
        most = np.minimum(np.where(room > 0, room / 2, np.inf), (limits[1] - limits[0]) / 4)
    if not problem.structure.has_terminal_set:
        state_room = np.nan_to_num(room.clip(0), posinf=0)
        state_room[:, :inputs] = 0
        limits = limits + np.minimum(_BETWEEN_NODES * state_room.sum(axis=0), state_room / 10) * inward
    return limits[0] + np.minimum(back_off, most[0]), limits[1] - np.minimum(back_off, most[1])


class Scaling:
    """The part of the scaling that all solves of a problem share. Rows are (u, x), as the variables are."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.inputs = len(problem.input_units)
        self._root = np.linalg.cholesky(problem.P)
        self.P_inverse = np.linalg.inv(problem.P)
        self.extents = np.sqrt(np.diag(self.P_inverse))  # of the unit P-ball along each state
        self.row = np.concatenate((problem.input_units, self.extents))
        # Below this size, rounding at the operating point would swamp the tolerances.
        rounding = 1e-6 * float((np.abs(np.concatenate((problem.point.u, problem.point.x))) / self.row).max())
        self.smallest = max(1e-9 * (float(problem.radii[-1]) if problem.structure.has_terminal_set else 1.0), rounding)
        self.lower, self.upper = _backed_off_limits(problem, self.extents)
        room = np.abs(np.array([self.lower[-1], self.upper[-1]]) - np.concatenate((problem.point.u, problem.point.x)))
        self.at_limit = 1e-6 * np.nan_to_num(room, posinf=0).max(axis=0)  # as near to a limit as a solver goes
        self.is_empty = bool((self.lower > self.upper).any())
        self.stage, self.drift = stage_of(problem.structure), _drift(problem.structure)

    def norm(self, rows: Array) -> Array:
        """‖x‖_P of each row. Unlike the sensor's, it need not round alike for any number of rows, so it is quicker."""
        image = np.dot(rows, self._root)
        return np.sqrt(np.add.reduce(image * image, -1))

    def distance(self, start: Start) -> float:
        return math.hypot(*np.dot(start.x - start.target.x[0], self._root).tolist())

    @cached_property
    def shared(self) -> Array:
        """The intervals' shared parameters, as far as they are the same in every solve."""
        problem, layout, extents = self.problem, self.stage.shared, np.outer(self.extents, self.extents)
        values = {"P": problem.P * extents, "W": problem.W * extents}
        if problem.S is not None:
            values["S"] = problem.S * np.outer(problem.input_units, problem.input_units)
        if problem.structure.path_constraints:
            values["P_inverse"] = self.P_inverse
        return layout.fill(np.zeros(layout.size), **{name: value.ravel() for name, value in values.items()})

    def size(self, start: Start) -> float:
        """The scale of one solve: how far the plan will be from its target, as a P-norm."""
        problem, target = self.problem, start.target
        size = max(self.distance(start), self.smallest, float(problem.margins[0]))
        if _moves(target):
            size = max(size, float(self.norm(target.x - target.x[0]).max()))
        if problem.structure.has_terminal_set and not np.count_nonzero(target.d[0]):
            return size
        with np.errstate(all="ignore"):
            # The target need not be an equilibrium, so a plant that is on it may not stay.
            drift = self.drift(target.x[0], target.u[0], target.d[0], target.rows[0])[0][0] - target.x[1]
            drifted = float(self.norm(drift)) * problem.structure.intervals
        return max(size, drifted) if math.isfinite(drifted) else size

    def violation(self, trajectory: Trajectory, size: float) -> ConstraintViolation | None:
        """The first violation of the limits themselves, without their back-off, beyond the tolerance at this size."""
        (low, high), scale = self.problem.state_limits, size * self.row
        excess, units = [low - trajectory.states, trajectory.states - high], [scale[self.inputs :]] * 2
        if self.problem.structure.path_constraints:
            g, slopes = self.path_constraints(trajectory.states, trajectory.inputs)
            excess.append(-g)
            units.append(np.linalg.norm(slopes * scale, axis=2).max(axis=0))
        amounts = np.concatenate(excess, axis=1)
        broken = np.argwhere(~(amounts <= 10 * FEASIBILITY * np.concatenate(units)))
        if not broken.size:
            return None
        node, row = broken[0].tolist()
        return ConstraintViolation(row, node + 1, float(amounts[:, row].max()))

    def keeps_path_constraints(self, start: Start, trajectory: Trajectory) -> bool:
        """Whether g ≥ 0 with the full back-off, at both ends of each interval."""
        beginnings = np.concatenate((start.x[None], trajectory.states[:-1]))
        g, slopes = self.path_constraints(
            np.concatenate((beginnings, trajectory.states)), np.tile(trajectory.inputs, (2, 1))
        )
        return bool((g >= np.tile(self.problem.margins[1:], 2)[:, None] * self.steepness(slopes)).all())

    def steepness(self, slopes: Array) -> Array:
        """The most that g changes over a P-distance of one."""
        by_state = slopes[..., self.inputs :]
        return np.sqrt((by_state @ self.P_inverse * by_state).sum(axis=-1))

    def path_constraints(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """g at each row, and its slopes in (u, x)."""
        assert self.problem.structure.path_constraints
        both = _with_jacobian(self.problem.structure.path_constraints)(states, inputs).reshape(
            len(states), -1, 1 + len(self.row)
        )
        return both[..., 0], both[..., 1:]


class _RowBounds(NamedTuple):
    """The bounds on one block of each interval's constraints."""

    lower: Array | float
    upper: Array | float
    rows: int


class ScaledProblem:
    """One solve in scaled units: its parameters and bounds, and the conversion of trajectories to variables."""

    def __init__(self, scaling: Scaling, start: Start) -> None:
        self._scaling, self._problem, self.start = scaling, scaling.problem, start
        self._inputs = scaling.inputs

    # Each is worked out when first needed, since a solve without active constraints needs none.

    @cached_property
    def centres(self) -> Array:
        return np.concatenate((self.start.target.u[:-1], self.start.target.x[1:]), axis=1)

    @cached_property
    def size(self) -> float:
        return self._scaling.size(self.start)

    @cached_property
    def scale(self) -> Array:
        return self.size * self._scaling.row

    @cached_property
    def first(self) -> Array:
        return (self.start.x - self.start.target.x[0]) / self.scale[self._inputs :]

    # Between trajectories and variables.

    def variables(self, trajectory: Trajectory) -> Array:
        return ((np.concatenate(trajectory[:2], axis=1) - self.centres) / self.scale).ravel()

    def trajectory(self, z: Array) -> Trajectory:
        stages = z[: self.centres.size].reshape(self.centres.shape) * self.scale + self.centres
        low, high = self._problem.input_limits
        return Trajectory(np.minimum(np.maximum(stages[:, : self._inputs], low), high), stages[:, self._inputs :])

    def violation(self, trajectory: Trajectory) -> ConstraintViolation | None:
        return self._scaling.violation(trajectory, self.size)

    def straight_line(self, end: float = 0) -> Array:
        """A guess that cannot diverge: ū, and states that go straight to `end` times the start's offset."""
        start = np.concatenate((np.zeros(self._inputs), self.first))
        return np.outer(np.linspace(1, end, len(self.centres) + 1)[1:], start).ravel()

    def oscillating_inputs(self, sign: float) -> Array:
        """Inputs that oscillate out of phase, to leave a point where symmetry makes the gradient vanish."""
        low, high = (side[:, : self._inputs] for side in self.box)
        phase = np.linspace(0, 2 * np.pi, len(self.centres))[:, None] + np.arange(self._inputs) * np.pi / 2
        offsets = np.clip(sign * np.sin(phase), low / 2, high / 2)
        return self.centres[:, : self._inputs] + offsets * self.scale[: self._inputs]

    # The intervals' parameters and bounds.

    @cached_property
    def own(self) -> Array:
        problem, layout, target = self._problem, self._scaling.stage.own, self.start.target
        own = layout.fill(
            np.empty((len(self.centres), layout.size)),
            scale=self.scale,
            cost_scale=1 / self.size**2,
            d=target.d[:-1],
            target=target.rows[:-1],
            next_target=target.x[1:],
            earlier_input=np.concatenate((self.start.u[None], target.u[:-2])),
            weight=(self.size / problem.radii[1:, None]) ** 2,
        )
        if not problem.structure.path_constraints:
            return own
        g, slopes = self._path_at_ends
        with np.errstate(all="ignore"):  # as for the state limits, at most half the way to the target
            way = g[1] / self._scaling.steepness(slopes[1])
        return layout.fill(own, path_margins=np.fmin(problem.margins[1:, None], np.where(way > 0, way / 2, np.inf)))

    @cached_property
    def shared(self) -> Array:
        """A unit of g is its change over a unit of the variables, at the start or at the target."""
        if not self._problem.structure.path_constraints:
            return self._scaling.shared
        g, slopes = self._path_at_ends
        changes = np.nan_to_num(np.linalg.norm(slopes * self.scale, axis=2))
        most = 100 * np.fmin(*(changes + np.abs(g)))  # a root or a logarithm can be steep without bound at one of them
        units = np.minimum(changes.max(axis=0), np.where(most > 0, most, np.inf))
        units = np.where(units > 1e-9 * np.abs(g[0]), units, np.where(g[0] == 0, 1.0, np.abs(g[0])))
        return self._scaling.stage.shared.fill(self._scaling.shared.copy(), path_units=units)

    @cached_property
    def _path_at_ends(self) -> tuple[Array, Array]:
        start, target = self.start, self.start.target
        return self._scaling.path_constraints(np.array([start.x, target.x[-1]]), np.array([start.u, target.u[-1]]))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return (self._scaling.lower - self.centres) / self.scale, (self._scaling.upper - self.centres) / self.scale

    @cached_property
    def max_change(self) -> Array | None:
        if self._problem.change is None:
            return None
        most = np.tile(self._problem.change / self.scale[: self._inputs], (len(self.centres), 1))
        most[0] = self.start.first_change / self.scale[: self._inputs]
        return most

    # The numbers of IPOPT's three programs. Their rows follow `multiple_shooting`.

    @cached_property
    def hard(self) -> NlpData:
        lower, upper = self.box
        rows = [
            _RowBounds(-np.inf, 1.0, int(self._problem.structure.has_terminal_set)),
            *self._change_rows(),
            self._path_rows(),
        ]
        return NlpData(self._parameters(), lower.ravel(), upper.ravel(), *self._constraint_bounds(rows))

    def soft(self, *, with_robustness: bool) -> NlpData:
        structure, (lower, upper) = self._problem.structure, self.box
        limited = [self._inputs + state for state in structure.limited_states]
        rows = [
            _RowBounds(-np.inf, 1.0, int(structure.has_terminal_set)),
            *self._change_rows(),
            self._path_rows(),
            _RowBounds(lower[:, limited], np.inf, len(limited)),
            _RowBounds(-np.inf, upper[:, limited], len(limited)),
        ]
        is_input = np.arange(len(self.scale)) < self._inputs
        slacks = np.zeros((self._scaling.stage.path_constraints.numel() + len(limited)) * structure.intervals)
        return NlpData(
            self._parameters(with_robustness=with_robustness),
            np.append(np.where(is_input, lower, -np.inf), slacks),
            np.append(np.where(is_input, upper, np.inf), slacks + np.inf),
            *self._constraint_bounds(rows),
        )

    def elastic(self, base: Array, slope: Array, floor: float) -> NlpData:
        parameters, lower, upper, _, _ = self.hard
        sides = self._constraint_bounds([_RowBounds(-np.inf, 0.0, 1), *self._change_rows(), self._path_rows()])
        return NlpData(
            np.concatenate((parameters, base, slope)), np.append(lower, floor), np.append(upper, np.inf), *sides
        )

    def _change_rows(self) -> list[_RowBounds]:
        return [] if self.max_change is None else [_RowBounds(-self.max_change, self.max_change, self._inputs)]

    def _path_rows(self) -> _RowBounds:
        return _RowBounds(0.0, np.inf, self._scaling.stage.path_constraints.numel())

    def _constraint_bounds(self, rows: list[_RowBounds]) -> tuple[Array, Array]:
        """The lower and upper bounds on all constraints: the continuity constraints, then these blocks."""
        blocks = [_RowBounds(0.0, 0.0, len(self.first)), *rows]
        sides = np.empty((2, len(self.centres), sum(block.rows for block in blocks)))
        column = 0
        for low, high, count in blocks:
            sides[0, :, column : column + count], sides[1, :, column : column + count] = low, high
            column += count
        return sides[0].ravel(), sides[1].ravel()

    def _parameters(self, *, with_robustness: bool = True) -> Array:
        own = self.own if with_robustness else self._scaling.stage.own.fill(self.own.copy(), weight=0)
        return np.concatenate((self.first, own.ravel(), self.shared))
