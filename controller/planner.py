"""From a sample to a plan.

1. Predict over the network's delay, under the inputs that were already sent.
2. Find the best path over one horizon from there.
3. Where no time-out ends the plan, go on from its end, for as long as the plan is likely to be used or until the plant
   is at rest.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model.model import model_of
from ..core.model.rollout import prediction_rollout
from ..core.model.schedule import Held, Schedule, Slew
from ..core.model.target import Estimate
from ..core.model.targets.plan_target import PlanTarget
from ..core.network.encoding import Answer, encoding_of
from ..core.network.links import timing_of
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Tuning
from .fallback.strategy import FallbackStrategy
from .ocp.problem import Trajectory, Start
from .quantisation import InputQuantiser
from .solver.cascade import Solver

PLANS_REMEMBERED = 32
_GAPS_REMEMBERED = 12
_AT_REST = 0.05  # of the resolution: a stable plant is left to itself from here
_NEAR_REST = 0.5  # and any plant at the end of a long plan
_FAR_SIGHTED = 1 / 3  # of a horizon; each input that is applied then looks at least twice as far ahead
_RARE = 1e-3  # a plan outlasts all runs of losses that are likelier than this


class Course(NamedTuple):
    """A path, and the tick and the state at which it begins."""

    tick: int
    x: Array
    trajectory: Trajectory


class Request(NamedTuple):
    """A sample's tick, and the disturbance that is expected from then on."""

    tick: int
    estimate: Estimate


class Planner:
    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._scenario, self._tuning, self._resolution = scenario, tuning, tuning.resolution
        self.scheme, self.encoding = scheme_of(scenario), encoding_of(scenario, tuning)
        self._optimiser = FallbackStrategy(scenario, tuning)
        self._point = point = self.solver.problem.point
        self._rollout = prediction_rollout(scenario, tuning.tick_steps)
        self._plan_target = PlanTarget(scenario, np.array(tuning.P))
        self._rounder = InputQuantiser(scenario, tuning, self.solver) if self.scheme.compact else None
        self._is_stable = self.scheme.timeout or model_of(scenario.plant).fastest_growth(point.x, point.u) < -1e-9
        self._slew = Slew(scenario)
        self._hold, self._intervals = scenario.interval_ticks, scenario.controller.intervals
        timing = timing_of(scenario)
        self._delay = timing.compensation
        self._reserve = None if timing.ideal and not self._delay else timing.early + timing.outage(_RARE)
        self.restart()

    @property
    def solver(self) -> Solver:
        return self._optimiser.solver

    def restart(self) -> None:
        """Begin another run of the same design."""
        self._optimiser.restart()
        self._sent = Schedule(0, [], self._point.u[None][:0])
        self._held = self._slew.at_rest  # as `_sent` begins
        self._earlier = deque([(self._sent, self._held)], maxlen=PLANS_REMEMBERED)
        self._last_sample = 0
        self._course: Course | None = None  # the last that a solver found
        self._gaps = deque([self._scenario.horizon_ticks], maxlen=_GAPS_REMEMBERED)

    def prepare(self) -> None:
        """Build the solvers now. Otherwise each is built when first needed, and that solve is slow."""
        self.solver.prepare()

    def recall(self, tick: int) -> None:
        """The plans for samples after `tick` did not reach the actuator, so an earlier one is still in force."""
        while len(self._earlier) > 1 and self._earlier[-1][0].start > tick:
            self._earlier.pop()
        self._sent, self._held = self._earlier[-1]

    def plan(self, tick: int, x: Array, estimate: Estimate | None = None, reference: Array | None = None) -> Answer:
        """The plan begins at the sample's tick with the inputs already sent, so that it is complete in itself."""
        request = Request(tick, estimate or Estimate(self._point.d))
        self._plan_target.tell(request.estimate, np.zeros(0) if reference is None else reference)
        self._gaps.append(tick - self._last_sample)
        self._last_sample = tick
        lead, held = self._already_sent(tick)
        start = self._start(request, lead.end, self._predict(request, x, lead), held)
        found = self._optimiser.best(lead.end, start, self._shifted(self._course, lead.end, start), is_first=tick == 0)
        if isinstance(found.plan, Trajectory):
            new = self._continued(request, lead.end, start, found.plan)
        else:
            new = found.plan.between(lead.end, lead.end + self.scheme.plan_ticks(max(self._gaps), self._reserve))
            new = replace(new, rows=self.encoding.representable(new.rows))
        if self._scenario.plant.du_max and not self._rounder:
            new = replace(self._slew.follow(held, new)[0], rests=new.rests)
        self._sent = replace(lead.then(new.holds, new.rows), rests=new.rests) if lead.holds else new
        self._earlier.append((self._sent, self._held))
        return Answer(self._sent, found.status, found.cost)

    def _already_sent(self, tick: int) -> tuple[Schedule, Held]:
        """The inputs that act over the delay, and what is in force after them."""
        sent, idle, structure = self._sent, self._point.u, self.solver.problem.structure
        if not (self._delay or structure.weighs_changes or structure.limits_changes):
            return Schedule(tick, [], sent.rows[:0]), self._held
        _, self._held = self._slew.follow(self._held, sent.covering(sent.start, tick, idle))
        return self._slew.follow(self._held, sent.covering(tick, tick + self._delay, idle))

    def _predict(self, request: Request, x: Array, schedule: Schedule) -> Array:
        if not schedule.holds:
            return x
        expected = request.estimate.over(schedule.start - request.tick, schedule.end - schedule.start)
        return self._rollout(x, schedule.per_tick(), expected)[0][-1]

    def _start(self, request: Request, tick: int, x: Array, held: Held) -> Start:
        expected = request.estimate.over(tick - request.tick, self._intervals + 1, self._hold)
        return Start(
            x,
            self._plan_target.over_horizon(tick)._replace(d=expected).over(self._intervals + 1),
            held.u,
            self._slew.room(held),
        )

    def _continued(self, request: Request, tick: int, start: Start, trajectory: Trajectory) -> Schedule:
        """The plan's new inputs: the far-sighted part of this path, and of as many further ones as it takes."""
        gap, hold, first = max(self._gaps), self._hold, start
        wanted = math.ceil(self.scheme.plan_ticks(gap, self._reserve) / hold)
        applied = math.ceil(self.scheme.applied_ticks(gap, self._reserve) / hold)
        is_calm = self._plan_target.next_change(tick) > tick + (wanted + self._intervals) * hold
        may_rest = is_calm and not self.scheme.timeout
        # Without a terminal set nothing speaks for what follows a horizon, so only its beginning is far-sighted.
        count = self._intervals if self.solver.problem.structure.has_terminal_set else math.ceil(_FAR_SIGHTED * self._intervals)

        inputs, states, ideal = trajectory.inputs[:0], trajectory.states[:0], trajectory.states[:0]
        is_last = False  # a plan goes no further into trouble than it must
        while True:
            begins = tick + len(inputs) * hold
            leg = self._rounder(start, trajectory, count) if self._rounder else trajectory
            whole = Trajectory(np.concatenate((inputs, leg.inputs)), np.concatenate((states, leg.states)))
            inputs, states = whole.inputs[: len(inputs) + count], whole.states[: len(inputs) + count]
            ideal = np.concatenate((ideal, trajectory.states))
            if len(inputs) >= applied:
                inputs = whole.inputs
                break
            ideal = ideal[: len(inputs)]
            if is_last or (may_rest and self._settled_after(tick, ideal) < len(ideal)):
                break
            part, last = Schedule(begins, [hold] * count, leg.inputs[:count]), Course(begins, start.x, trajectory)
            x = states[-1] if self._rounder else self._predict(request, start.x, part)
            start = self._start(request, part.end, x, Held(inputs[-1], self._slew.at_rest.ticks))
            solution, relaxed = self._optimiser.onward(start, self._shifted(last, part.end, start))
            if not (following := solution or relaxed):
                break
            trajectory, is_last = following.trajectory, solution is None and not self.scheme.period

        self._course = Course(tick, first.x, whole)  # with the last leg's unused part, for the next warm start
        schedule = Schedule(tick, [hold] * min(wanted, len(inputs)), inputs[:wanted])
        return self._ended(schedule, ideal[:wanted], is_calm=is_calm)

    def _settled_after(self, tick: int, states: Array) -> int:
        """After how many intervals a stable plant stays at rest; all of them if it does not, or is not stable."""
        away = self.solver.units.norm(states - self._plan_target.rest(tick).x) > _AT_REST * self._resolution
        return int(np.flatnonzero(away).max(initial=-1)) + 2 if self._is_stable else len(states)

    def _ended(self, schedule: Schedule, states: Array, *, is_calm: bool) -> Schedule:
        """With the input that keeps the plant at rest as its last row, if the plant is there by then and may stay."""
        if (
            self.scheme.timeout
            or self._plan_target.next_change(schedule.end) <= schedule.end + 2 * self._scenario.horizon_ticks
        ):
            return schedule
        rest = self._plan_target.rest(schedule.end)
        if not self.solver.units.norm(states[-1] - rest.x) <= _NEAR_REST * self._resolution:
            return schedule
        rows, last = schedule.rows, self.encoding.representable(rest.u)
        if is_calm:
            rows = rows[: self._settled_after(schedule.start, states)]
            rows = rows[: np.flatnonzero((rows != last).any(axis=1)).max(initial=-1) + 1]
        return Schedule(schedule.start, [self._hold] * (len(rows) + 1), np.concatenate((rows, last[None])), rests=True)

    def _shifted(self, course: Course | None, tick: int, start: Start) -> Trajectory | None:
        """A course from `tick` on, then the target: the warm start."""
        if course is None:
            return None
        inputs, states, _ = course.trajectory
        shift = round((tick - course.tick) / self._hold)
        with_robustness, target = self.solver.problem.structure.has_terminal_set, start.target
        if shift >= len(inputs):
            return None
        kept = min(len(inputs) - shift, self._intervals)
        tail = target.u[kept:-1], target.x[kept + 1 :]
        if not with_robustness:  # it may end far from the target, and a jump there is a poor guess
            tail = inputs[-1:].repeat(len(tail[0]), axis=0), states[-1:].repeat(len(tail[0]), axis=0)
        parts = (
            np.concatenate((old[shift : shift + kept], new)) for old, new in zip((inputs, states), tail, strict=True)
        )
        return Trajectory(next(parts), next(parts), states[shift - 1] if shift else course.x)
