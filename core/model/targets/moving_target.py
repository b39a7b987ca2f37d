"""From the reference's values to the target.

What the reference names is wanted at its value. The other states and inputs are wanted at the steady state for those
values that is reached from the operating point by steps of least norm (`steady_state.py`), with the inputs clipped to
their limits. That steady state follows the signals. Without a `[reference]` the target is the operating point.
"""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ...arrays import Array
from ...schema.scenario import Scenario
from ..kernel import Batch
from ..model import Model, model_of
from ..series import sampled_ticks
from ..signals import signals_of
from ..target import Target, operating_point
from .reference import Reference
from .steady_state import WARM_STEPS, TargetProblem, row_norms, watched_states

_CHUNK = 512  # ticks whose targets are solved in one batch
_MOST_CHUNKS = 32  # that are cached, which bounds the memory of a long run
_CONTINUATION = (0.25, 0.5, 0.75)  # shares of the way from the operating point, which take one step each
_STEADY = 1e-3  # the residual that counts as steady, as a share of what the free entries can change over their ranges


@lru_cache(maxsize=16)
def _expressions(model: Model, names: tuple[str, ...]) -> Batch:
    x, u, s = model.timed_values(names).sx_in()
    return Batch([ca.vertcat(x, u), s], model.timed_values(names)(x, u, s))


class Targets:
    """The steady-state target at each tick, for the reference and without a disturbance."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.point = operating_point(scenario)
        self.moves = scenario.reference_moves or scenario.has_signals
        self.reference, self.signals = Reference(scenario), signals_of(scenario)
        self._chunks: dict[int, Array] = {}
        self._row = self.point.rows

    def at(self, ticks: np.ndarray) -> Target:
        """The target with a row for each of these ticks; the operating point itself if nothing moves."""
        if not self.moves:
            return self.point
        numbers, offsets = np.divmod(np.minimum(ticks, self.reference.last), _CHUNK)
        rows = np.empty((len(ticks), len(self.point.rows)))
        for number in np.unique(numbers).tolist():
            if number not in self._chunks:
                if len(self._chunks) >= _MOST_CHUNKS:
                    del self._chunks[next(iter(self._chunks))]
                self._chunks[number] = self.computed(np.arange(_CHUNK) + number * _CHUNK).rows
            rows[numbers == number] = self._chunks[number][offsets[numbers == number]]
        return self.point.with_rows(rows)

    def rows(self, tick: int, count: int) -> Array:
        """`Target.rows` for `count` ticks from `tick` on; a single row if nothing moves."""
        return self.at(np.arange(tick, tick + count)).rows if self.moves else self._row

    def one(self, tick: int) -> Target:
        """The target at one tick."""
        return self.at(np.array([tick])).row(0) if self.moves else self.point

    def computed(self, ticks: np.ndarray, *, clipped: bool = True) -> Target:
        """As `at`, without the cache."""
        return self.of(self.reference(ticks), self.signals.during(ticks), clipped=clipped)

    def of(self, values: Array, signals: Array, *, clipped: bool = True) -> Target:
        """The target for these rows of the reference's values and of the signals. No row depends on the others."""
        plant, names = self._scenario.plant, self.reference.names
        if not names:
            return self.point.over(len(signals))._replace(s=signals, d=self.point.d)
        distinct, order = np.unique(np.concatenate((values, signals), axis=1), axis=0, return_inverse=True)
        values, signals = distinct[:, : len(names)], distinct[:, len(names) :]
        points, _ = self._steady_states(values, signals)
        y = self.weighted_expressions(points, signals)
        for index, name in enumerate(self._scenario.weighted_expressions):
            if name in names:
                y[:, index] = values[:, names.index(name)]
        if clipped:
            points[:, len(plant.states) :] = points[:, len(plant.states) :].clip(plant.u_min, plant.u_max)
        return self.point.with_rows(np.concatenate((points, y, signals), axis=1)[order.ravel()])

    def lacks_steady_state(self, ticks: np.ndarray) -> np.ndarray:
        """For each of these ticks, whether no steady state was found."""
        _, residual = self._steady_states(self.reference(ticks), self.signals.during(ticks))
        return ~(residual < _STEADY)

    def weighted_expressions(self, points: Array, signals: Array) -> Array:
        """The values of the expressions that have a weight, for rows of (x, u)."""
        if names := tuple(self._scenario.weighted_expressions):
            return _expressions(model_of(self._scenario.plant), names)(points, signals)
        return np.empty((len(points), 0))

    @cached_property
    def problem(self) -> TargetProblem:
        return TargetProblem(self._scenario, watched_states(self._scenario))

    def _steady_states(self, values: Array, signals: Array) -> tuple[Array, Array]:
        """For each row of the reference's values, the steady state and the norm of its equations' residual.

        The goal is moved there from the operating point by continuation, which keeps to that point's branch of
        solutions. Where the steps gain nothing, what the reference leaves open stays at the operating point.
        """
        problem, centre = self.problem, np.concatenate((self.point.x, self.point.u))
        span = problem.upper - problem.lower
        scale = np.where(np.isfinite(span), span, np.abs(centre) + 1)
        scale[problem.has_reference] = 0
        at_centre, slopes = problem.linearised(centre)
        units = row_norms(slopes * scale)

        points, problem = np.tile(centre, (len(values), 1)), problem.under(signals)
        goal, unsolved = problem.goal(values), problem.with_setpoints(points, values)
        for share in _CONTINUATION:
            points = np.where(problem.has_reference, centre + share * (unsolved - centre), points)
            points = problem.projected(points, scale, at_centre + share * (goal - at_centre), 1, units)
        points = problem.projected(problem.with_setpoints(points, values), scale, goal, WARM_STEPS, units)

        with np.errstate(all="ignore"):
            residual = np.linalg.norm((problem.linearised(points)[0] - goal) / units, axis=1)
            residual_unsolved = np.linalg.norm((problem.linearised(unsolved)[0] - goal) / units, axis=1)
        return np.where((residual < residual_unsolved)[:, None], points, unsolved), np.fmin(residual, residual_unsolved)

    def travel(self) -> Array:
        """The target state's offsets from the operating point over the run."""
        if not self.moves:
            return 0 * self.point.x[None]
        return self.computed(sampled_ticks(self._scenario)[::4]).x - self.point.x
