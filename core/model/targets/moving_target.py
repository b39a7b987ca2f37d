"""From the reference's values to the target.

What the reference names is wanted at its value. The other states and inputs are wanted at the steady state for those
values that is reached from the operating point by steps of least norm (`steady_state.py`), with the inputs clipped to
their limits.
"""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ...arrays import Array
from ...schema.scenario import Scenario
from ..kernel import Batch
from ..model import Model, model_of
from ..target import Target, operating_point
from .reference import Reference
from .steady_state import WARM_STEPS, TargetProblem, row_norms, watched_states

_CHUNK = 512  # ticks whose targets are solved in one batch
_MOST_CHUNKS = 32  # that are cached, which bounds the memory of a long run
_CONTINUATION = (0.25, 0.5, 0.75)  # shares of the way from the operating point, which take one step each
_STEADY = 1e-3  # the residual that counts as steady, as a share of what the free entries can change over their ranges
_MOST_SAMPLES = 2000  # of the reference, for checks at loading: more would see briefer peaks, and take longer


@lru_cache(maxsize=16)
def _expressions(model: Model, names: tuple[str, ...]) -> Batch:
    x, u, _ = model.symbols()
    return Batch([ca.vertcat(x, u)], model.values(names)(x, u))


class Targets:
    """The steady-state target at each tick, for the reference and without a disturbance."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.point = operating_point(scenario)
        self.moves = scenario.reference_moves
        self.reference = Reference(scenario)
        self._chunks: dict[int, Array] = {}
        self._row = self.point.rows

    def at(self, ticks: np.ndarray) -> Target:
        """The target with a row for each of these ticks; the operating point itself if the reference is constant."""
        if not self.moves:
            return self.point
        numbers, offsets = np.divmod(np.minimum(ticks, self.reference.last), _CHUNK)
        rows = np.empty((len(ticks), len(self.point.rows)))
        for number in np.unique(numbers).tolist():
            if number not in self._chunks:
                if len(self._chunks) >= _MOST_CHUNKS:
                    del self._chunks[next(iter(self._chunks))]
                self._chunks[number] = self.of(self.reference(np.arange(_CHUNK) + number * _CHUNK)).rows
            rows[numbers == number] = self._chunks[number][offsets[numbers == number]]
        return self.point.with_rows(rows)

    def rows(self, tick: int, count: int) -> Array:
        """`Target.rows` for `count` ticks from `tick` on; a single row if the reference is constant."""
        return self.at(np.arange(tick, tick + count)).rows if self.moves else self._row

    def one(self, tick: int) -> Target:
        """The target at one tick."""
        return self.at(np.array([tick])).row(0) if self.moves else self.point

    def of(self, values: Array, *, clipped: bool = True) -> Target:
        """The target for these rows of the reference's values. No row depends on the others."""
        plant, names = self._scenario.plant, self.reference.names
        values, order = np.unique(values, axis=0, return_inverse=True)
        points, _ = self._steady_states(values)
        y = self.weighted_expressions(points)
        for index, name in enumerate(self._scenario.weighted_expressions):
            if name in names:
                y[:, index] = values[:, names.index(name)]
        if clipped:
            points[:, len(plant.states) :] = points[:, len(plant.states) :].clip(plant.u_min, plant.u_max)
        return self.point.with_rows(np.concatenate((points, y), axis=1)[order.ravel()])

    def lacks_steady_state(self, values: Array) -> np.ndarray:
        """For each row of the reference's values, whether no steady state was found."""
        _, residual = self._steady_states(values)
        return ~(residual < _STEADY)

    def weighted_expressions(self, points: Array) -> Array:
        """The values of the expressions that have a weight, for rows of (x, u)."""
        if names := tuple(self._scenario.weighted_expressions):
            return _expressions(model_of(self._scenario.plant), names)(points)
        return np.empty((len(points), 0))

    @cached_property
    def problem(self) -> TargetProblem:
        return TargetProblem(self._scenario, watched_states(self._scenario))

    def _steady_states(self, values: Array) -> tuple[Array, Array]:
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

        points = np.tile(centre, (len(values), 1))
        goal, unsolved = problem.goal(values), problem.with_setpoints(points, values)
        for share in _CONTINUATION:
            points = np.where(problem.has_reference, centre + share * (unsolved - centre), points)
            points = problem.projected(points, scale, at_centre + share * (goal - at_centre), 1, units)
        points = problem.projected(problem.with_setpoints(points, values), scale, goal, WARM_STEPS, units)

        with np.errstate(all="ignore"):
            residual = np.linalg.norm((problem.linearised(points)[0] - goal) / units, axis=1)
            residual_unsolved = np.linalg.norm((problem.linearised(unsolved)[0] - goal) / units, axis=1)
        return np.where((residual < residual_unsolved)[:, None], points, unsolved), np.fmin(residual, residual_unsolved)

    def sampled_ticks(self) -> np.ndarray:
        """Evenly spaced ticks of the run, enough to see what the reference does."""
        ticks = self._scenario.ticks
        return np.unique(np.linspace(0, ticks, min(ticks + 1, _MOST_SAMPLES)).astype(np.int64))

    def travel(self) -> Array:
        """The target state's offsets from the operating point over the run."""
        if not self.moves:
            return 0 * self.point.x[None]
        return self.of(self.reference(self.sampled_ticks()[::4])).x - self.point.x
