"""From a sample to a plan.

1. Predict the state after the network's delay, under the inputs already sent (`delay_compensation`,
   `start_prediction`).
2. Solve the optimal control problem from there (`fallback.strategy`), starting from the last solution (`warm_start`).
3. Extend the plan for as long as it is likely to be used (`plan_extension`), or until the plant rests (`plan_end`).
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model.schedule import RateLimiter, Schedule
from ..core.model.target import Estimate
from ..core.model.targets.plan_target import PlanTarget
from ..core.network.encoding import Answer, encoding_of
from ..core.network.links import timing_of
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Tuning
from .delay_compensation import DelayCompensator
from .fallback.strategy import FallbackStrategy
from .ocp.problem import Start, Trajectory
from .plan_extension import PlanExtender, PlanLength
from .solver.cascade import Solver
from .start_prediction import PlanRequest, StartPredictor
from .warm_start import TimedTrajectory, shifted_warm_start

# A plan's length follows the longest of this many inter-event times. More means longer plans, which run out less.
_INTER_EVENT_TIMES_REMEMBERED = 12
_OUTAGE_PROBABILITY = 1e-3  # a plan outlasts every run of losses that is likelier than this


class Planner:
    """The controller's logic for one design, without its messages."""

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._scenario = scenario
        self.scheme, self.encoding = scheme_of(scenario), encoding_of(scenario, tuning)
        self._strategy = FallbackStrategy(scenario, tuning)
        self._plan_target = PlanTarget(scenario, np.array(tuning.P))
        self._predictor = StartPredictor(scenario, tuning, self._plan_target)
        self._extender = PlanExtender(scenario, tuning, self._strategy, self._predictor, self._plan_target)
        self._rate_limiter = RateLimiter(scenario)
        timing = timing_of(scenario)
        self._compensator = DelayCompensator(self.solver.problem, self._rate_limiter, timing.compensation)
        self._reserve_ticks: int | None = None  # by which a plan is lengthened for a late or lossy link
        if timing.compensation or not timing.ideal:
            self._reserve_ticks = timing.early + timing.outage(_OUTAGE_PROBABILITY)
        self.restart()

    @property
    def solver(self) -> Solver:
        return self._strategy.solver

    def restart(self) -> None:
        """Begin another run of the same design."""
        self._strategy.restart()
        self._compensator.restart()
        self._last_sample_tick = 0
        self._last_solution: TimedTrajectory | None = None
        self._inter_event_ticks = deque([self._scenario.horizon_ticks], maxlen=_INTER_EVENT_TIMES_REMEMBERED)

    def prepare(self) -> None:
        """Build the solvers now. Otherwise each is built when first needed, and that solve is slow."""
        self.solver.prepare()

    def discard_plans_after(self, tick: int) -> None:
        """Learn that the plans for samples after `tick` were lost, so that an earlier one is still in force."""
        self._compensator.discard_plans_after(tick)

    def plan(self, tick: int, x: Array, estimate: Estimate | None = None, reference: Array | None = None) -> Answer:
        """Answer a sample. The plan begins at its tick with the inputs already sent, so it is complete in itself."""
        problem = self.solver.problem
        request = PlanRequest(tick, estimate or Estimate(problem.point.d))
        self._plan_target.set_sample(request.estimate, np.zeros(0) if reference is None else reference)
        self._inter_event_ticks.append(tick - self._last_sample_tick)
        self._last_sample_tick = tick

        committed, held = self._compensator.advance_to(tick)
        arrival = committed.end
        start = self._predictor.start_at(request, arrival, self._predictor.state_after(request, x, committed), held)
        warm_start = shifted_warm_start(
            self._last_solution, arrival, start.target, problem.structure, self._scenario.interval_ticks
        )
        chosen = self._strategy.choose(arrival, start, warm_start, is_first=tick == 0)
        new = self._new_inputs(request, arrival, start, chosen.plan)
        if self._scenario.plant.du_max and not self.scheme.compact:  # the quantiser keeps the rate limit itself
            new = replace(self._rate_limiter.follow(held, new)[0], rests=new.rests)
        return Answer(self._compensator.record(committed, new), chosen.status, chosen.cost)

    def _new_inputs(self, request: PlanRequest, tick: int, start: Start, plan: Trajectory | Schedule) -> Schedule:
        """Bring a plan to the length that the scheme asks for. A solution can be extended; a candidate is only cut."""
        longest_gap, hold = max(self._inter_event_ticks), self._scenario.interval_ticks
        sent_ticks = self.scheme.plan_ticks(longest_gap, self._reserve_ticks)
        if isinstance(plan, Schedule):
            cut = plan.between(tick, tick + sent_ticks)
            return replace(cut, rows=self.encoding.representable(cut.rows))
        applied_ticks = self.scheme.applied_ticks(longest_gap, self._reserve_ticks)
        length = PlanLength(sent=math.ceil(sent_ticks / hold), applied=math.ceil(applied_ticks / hold))
        schedule, self._last_solution = self._extender.extend(request, tick, start, plan, length)
        return schedule
