"""The integral of `controller.cost` alone, such as a bill. The run's `cost` has the tracking cost too."""

import casadi as ca
import numpy as np

from ...core.arrays import Array, running_sum
from ...core.model.kernel import Batch
from ...core.model.model import model_of
from ...core.model.signals import signals_of
from ...core.schema.scenario import Scenario


class EconomicCost:
    """By the trapezoid rule over each tick, or in discrete time as the plain sum."""

    def __init__(self, scenario: Scenario) -> None:
        cost = model_of(scenario.plant).economic_cost(scenario.controller.cost or "0", true=True)
        x, u, s = cost.sx_in()
        after = ca.SX.sym("after", x.numel())
        ends = [x] if scenario.plant.sample_time else [x, after]
        self._of_ticks = Batch([x, after, u, s], scenario.run.step * sum(cost(end, u, s) for end in ends) / len(ends))
        self._signals = signals_of(scenario, true=True)
        self.total = 0.0

    def update(self, tick: int, x: Array, states: Array, inputs: Array) -> None:
        """From x at `tick`, these inputs led to these states."""
        beginnings = np.concatenate((x[None], states[:-1]))
        costs = self._of_ticks(beginnings, states, inputs, self._signals.over(tick, len(states)))
        self.total = float(running_sum(self.total, costs[:, 0])[-1])
