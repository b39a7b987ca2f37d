"""The initial state, target and expected disturbance of a solve that begins some time after its sample."""

from typing import NamedTuple

from ..core.arrays import Array
from ..core.model.rollout import prediction_rollout
from ..core.model.schedule import Held, RateLimiter, Schedule
from ..core.model.target import Estimate
from ..core.model.targets.plan_target import PlanTarget
from ..core.schema.scenario import Scenario
from ..core.schema.tuning import Tuning
from .ocp.problem import Start


class PlanRequest(NamedTuple):
    """A sample's tick, and the disturbance that is expected from then on."""

    tick: int
    estimate: Estimate


class StartPredictor:
    def __init__(self, scenario: Scenario, tuning: Tuning, plan_target: PlanTarget) -> None:
        self._rollout = prediction_rollout(scenario, tuning.tick_steps)
        self._plan_target, self._rate_limiter = plan_target, RateLimiter(scenario)
        self._interval_ticks, self._nodes = scenario.interval_ticks, scenario.controller.intervals + 1

    def state_after(self, request: PlanRequest, x: Array, schedule: Schedule) -> Array:
        """Predict the state at the schedule's end, from x at its beginning."""
        if not schedule.holds:
            return x
        expected = request.estimate.over(schedule.start - request.tick, schedule.end - schedule.start)
        return self._rollout(x, schedule.per_tick(), expected)[0][-1]

    def start_at(self, request: PlanRequest, tick: int, x: Array, held: Held) -> Start:
        """The data of a solve that begins at `tick`, in the state x and with the input `held` in force."""
        expected = request.estimate.over(tick - request.tick, self._nodes, self._interval_ticks)
        target = self._plan_target.over_horizon(tick)._replace(d=expected).over(self._nodes)
        return Start(x, target, held.u, self._rate_limiter.room(held))
