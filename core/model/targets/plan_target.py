"""The target of one plan: the steady state for the reference, shifted by the disturbance estimate (offset-free MPC).

The controller and the sensor both compute it from the sample, so it never crosses the network.
"""

import numpy as np
import scipy  # loads its linear algebra at the first use, which most nodes never reach

from ...arrays import Array
from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of
from ..cost import local_weights
from ..series import NEVER
from ..target import Estimate, Target
from .moving_target import Targets

_MOST_DISTINCT = 4  # targets within a horizon that are each moved by the estimate: enough for steps, and quick


def _scale_of_cost(scenario: Scenario, P: Array) -> Array:
    """The scale S that makes the target problem's distance the running cost. A little of P keeps it definite."""
    Q, R = local_weights(scenario)
    weight = scipy.linalg.block_diag(Q + 1e-6 * P / scenario.controller.horizon, R)
    return np.linalg.inv(np.linalg.cholesky(weight)).T


class PlanTarget:
    """The target for the latest sample."""

    def __init__(self, scenario: Scenario, P: Array) -> None:
        self._scheme = scheme_of(scenario)
        self.targets = Targets(scenario)
        self._moves = self._scheme.previews or scenario.has_signals  # within a plan
        self._scale = _scale_of_cost(scenario, P) if self._scheme.estimate else None
        self._hold, self._intervals = scenario.interval_ticks, scenario.controller.intervals
        self.set_sample(Estimate(self.targets.point.d), np.zeros(0))

    def set_sample(self, estimate: Estimate, reference: Array) -> None:
        """Take a new sample's disturbance estimate, and its values of the reference if it has any."""
        self._estimate, self._reference = estimate, reference
        self._constant_target: Target | None = None
        self._shifted: dict[bytes, Target] = {}  # by their rows; the legs of a plan ask for the same ones

    def next_change(self, tick: int) -> int:
        """The next tick at which a signal changes, or the reference as far as the controller knows it ahead."""
        of_reference = self.targets.reference.next_change(tick) if self._scheme.previews else NEVER
        return min(of_reference, self.targets.signals.next_change(tick))

    def steady_state(self, tick: int) -> Target:
        """The steady-state target for the reference at that tick."""
        if self._moves:
            return self._offset_free(self._at(np.array([tick])).row(0))
        if self._constant_target is None:
            in_sample = self._at(np.array([tick])).row(0) if self._reference.size else self.targets.point
            self._constant_target = self._offset_free(in_sample)
        return self._constant_target

    def _at(self, ticks: np.ndarray) -> Target:
        """Without preview, the reference is taken to stay as the sample has it."""
        if not self._reference.size:
            return self.targets.at(ticks)
        return self.targets.of(np.tile(self._reference, (len(ticks), 1)), self.targets.signals.during(ticks))

    def over_horizon(self, tick: int) -> Target:
        """The target along the horizon: if it moves, a row for the middle of each interval and one for the end.

        The signals are their means over each interval.
        """
        if not self._moves:
            return self.steady_state(tick)
        ticks = tick + np.arange(self._intervals + 1) * self._hold
        ticks[:-1] += self._hold // 2
        target = self._at(ticks)
        if self._scale is not None:
            _, firsts, order = np.unique(target.rows, axis=0, return_index=True, return_inverse=True)
            if len(firsts) > _MOST_DISTINCT:  # one shift must serve for all
                firsts, order = np.zeros(1, dtype=int), 0 * order
            shifts = np.array([self._offset_free(target.row(row)).rows - target.row(row).rows for row in firsts])
            target = target.with_rows(target.rows + shifts[order.ravel()])
        return target._replace(s=self.targets.signals.over(tick, self._intervals + 1, self._hold))

    def _offset_free(self, target: Target) -> Target:
        """The cheapest steady state under a lasting disturbance. A decaying estimate does not shift it.

        For a linear plant, aiming there is the same as minimising the original cost for ever. Only what `[reference]`
        names is held without offset.
        """
        if self._scale is None or self._estimate.fade or not self._estimate.d.any():
            return target
        key = target.rows.tobytes()
        if key not in self._shifted:
            self._shifted[key] = self._solved(target, self._scale)
        return self._shifted[key]

    def _solved(self, target: Target, scale: Array) -> Target:
        problem, centre = self.targets.problem.under(target.s), np.concatenate((target.x, target.u))
        # The goal is taken from the centre, which may be no steady state, so that a small estimate moves it little.
        goal, _ = problem.linearised(centre)
        goal[: problem.resting.sum()] -= self._estimate.d[problem.resting]
        point = problem.solve_warm(centre, scale, goal)
        before, after = self.targets.weighted_expressions(np.array([centre, point]), np.array([target.s, target.s]))
        size = len(target.x)
        return Target(point[:size], point[size:], target.y + (after - before), target.d, target.s)
