"""Delay compensation: which inputs act on the plant until a new plan arrives.

A new plan can take effect only after the network's delay. Until then the actuator plays the last one that reached it.
So the controller remembers what it sent, and optimises from the state that those inputs lead to.
"""

from collections import deque
from dataclasses import replace

from ..core.model.schedule import Held, RateLimiter, Schedule
from .ocp.problem import Problem

PLANS_REMEMBERED = 32  # after more losses in a row than this, the plan in force is no longer known


class DelayCompensator:
    """The controller's record of the plans that it sent. `delay` is in ticks."""

    def __init__(self, problem: Problem, rate_limiter: RateLimiter, delay: int) -> None:
        self._rate_limiter, self._delay, self._u_eq = rate_limiter, delay, problem.point.u
        self._needs_last_input = problem.structure.weighs_changes or problem.structure.limits_changes
        self.restart()

    def restart(self) -> None:
        self._in_force = Schedule(0, [], self._u_eq[None][:0])
        self._held = self._rate_limiter.at_rest  # the input that was held when `_in_force` began
        self._history = deque([(self._in_force, self._held)], maxlen=PLANS_REMEMBERED)

    def discard_plans_after(self, tick: int) -> None:
        """Forget the plans for samples after `tick`, which were lost."""
        while len(self._history) > 1 and self._history[-1][0].start > tick:
            self._history.pop()
        self._in_force, self._held = self._history[-1]

    def advance_to(self, tick: int) -> tuple[Schedule, Held]:
        """Return the inputs that are committed over the delay after a sample at `tick`, and the input held then."""
        plan = self._in_force
        if not (self._delay or self._needs_last_input):
            return Schedule(tick, [], plan.rows[:0]), self._held
        _, self._held = self._rate_limiter.follow(self._held, plan.covering(plan.start, tick, self._u_eq))
        return self._rate_limiter.follow(self._held, plan.covering(tick, tick + self._delay, self._u_eq))

    def record(self, committed: Schedule, new: Schedule) -> Schedule:
        """Join the committed inputs and the new ones into the plan to send, and remember it."""
        if committed.holds:
            self._in_force = replace(committed.then(new.holds, new.rows), rests=new.rests)
        else:
            self._in_force = new
        self._history.append((self._in_force, self._held))
        return self._in_force
