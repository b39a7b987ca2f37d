"""The controller: silent until a sample comes, which it answers with a plan."""

from collections.abc import Callable
from functools import partial

from ..core.design.tuning import Tuning
from ..core.network.links import LinkModel, whole_ticks
from ..core.network.listener import CLIENTS, Listener
from ..core.network.messages import Bye, Hello, Plan, Rejected, Sample, Welcome, pack, unpack
from ..core.network.node import Wait
from ..core.scenario.scenario import Scenario
from .planner import Planner

LOCKSTEP_TICK = 0.01  # the wall-clock seconds allowed for each tick between two samples


class ControllerNode(Listener):
    """`stopwatch` times the solves for the record; nothing else depends on it. A study lends its `planner`."""

    role = "controller"

    def __init__(
        self, scenario: Scenario, stopwatch: Callable[[], float], token: bytes = b"", planner: Planner | None = None
    ) -> None:
        super().__init__(scenario, token)
        self._stopwatch = stopwatch
        self._lent = planner
        self._link = LinkModel(scenario, "sample")
        self._tuning: Tuning | None = None
        self._newest = Sample(-1, -1, b"")
        self._leaving: set[str] = set()

    def objection(self, hello: Hello) -> str | None:
        if not (hello.run and hello.tuning and hello.tuning.fits(self.scenario)):
            return "it brings no run or no fitting design; a node joins the plant first"
        if self.peers and (hello.run, hello.tuning) != (self.run, self._tuning):
            return "it has joined another plant than the node that is already here"
        return None

    def joined(self, hello: Hello) -> None:
        self.run, self._tuning = hello.run, hello.tuning
        if self.peers == set(CLIENTS) and self._tuning:
            self._planner = self._lent or Planner(self.scenario, self._tuning)
            self._planner.restart()
            if self.scenario.run.realtime:
                self._planner.prepare()
            self.started = True
            self.handlers["sensor", Sample] = self._answer
            for role in CLIENTS:
                self.handlers[role, Bye] = partial(self._said_bye, role)
                self.send(role, Welcome(self.run))

    def _answer(self, sample: Sample) -> None:
        scenario = self.scenario
        x = unpack(sample.x, len(scenario.plant.states), 1)[0]
        if not self._newest.seq < sample.seq <= sample.tick or not self._newest.tick < sample.tick < scenario.ticks:
            raise Rejected("stale", f"sample {sample.seq} for tick {sample.tick} is replayed or out of turn")
        self._newest = sample
        arrival = self._link.arrival(sample.seq, sample.tick)
        if not self.count_arrival("sample", None if arrival is None else whole_ticks(arrival)) or arrival is None:
            return
        began = self._stopwatch()
        schedule, status, cost = self._planner.plan(sample.tick, x)
        seconds = self._stopwatch() - began

        hold, lead = scenario.interval_ticks, list(schedule.holds)
        while lead and lead[-1] == hold:
            lead.pop()
        age = float(arrival - sample.tick)
        plan = Plan(sample.seq, sample.tick, hold, pack(schedule.rows), status, cost, seconds, lead, age)
        for role in ("actuator",) if scenario.periodic else ("actuator", "sensor"):
            self.send(role, plan)

    def _said_bye(self, role: str, _: Bye) -> None:
        """The answer waits for both, so that it follows the last plan on each link."""
        self._leaving.add(role)
        if self._leaving == set(CLIENTS):
            for client in CLIENTS:
                self.send(client, Bye(self.tally))
            self.done = True

    def waiting(self) -> Wait:
        if not self.started:
            return self.joining("")
        scenario, nodes = self.scenario, self.scenario.nodes
        longest_gap = min(max(scenario.horizon_ticks, scenario.period_ticks), scenario.ticks)
        silence = longest_gap * (2 * scenario.wall_tick or LOCKSTEP_TICK)
        seconds = nodes.solve_timeout + 4 * nodes.timeout + silence
        return Wait(
            seconds,
            "a sample from the sensor",
            "the network is cut, or the plant's side is frozen (if it is only slow, raise nodes.timeout)",
        )
