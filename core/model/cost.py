"""The running cost ‖x − x̄‖²_Q + Σ q_i(y_i − ȳ_i)² + ‖u − ū‖²_R, about the target's row r = (x̄, ū, ȳ)."""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..arrays import Array
from ..schema.scenario import Scenario
from .model import Model, model_of
from .target import operating_point


class RunningCost:
    """The running cost as CasADi expressions. Q and R come as bytes, so that they can key a cache."""

    def __init__(self, model: Model, Q: bytes, R: bytes, expressions: tuple[tuple[str, float], ...]) -> None:
        self._states, self._inputs = len(model.plant.states), len(model.plant.inputs)
        self._Q = ca.sparsify(ca.DM(np.frombuffer(Q).reshape(self._states, -1)))
        self._R = ca.sparsify(ca.DM(np.frombuffer(R).reshape(self._inputs, -1)))
        self._y = model.values(tuple(name for name, _ in expressions))
        self._q = ca.DM([weight for _, weight in expressions])
        self.width = self._states + self._inputs + len(expressions)

    def of_state(self, x: ca.SX, u: ca.SX, r: ca.SX) -> ca.SX:
        """The terms in x and y, which change while an input is held and so must be integrated."""
        offset = x - r[: self._states]
        cost = ca.bilin(self._Q, offset, offset)
        if self._q.numel():
            cost += ca.dot(self._q, (self._y(x, u) - r[self._states + self._inputs :]) ** 2)
        return cost

    def of_input(self, u: ca.SX, r: ca.SX) -> ca.SX:
        """The term in u, which is constant while an input is held."""
        offset = u - r[self._states : self._states + self._inputs]
        return ca.bilin(self._R, offset, offset)


_cost = lru_cache(maxsize=16)(RunningCost)


def cost_of(scenario: Scenario) -> RunningCost:
    expressions = tuple(scenario.weighted_expressions.items())
    return _cost(model_of(scenario.plant), scenario.Q.tobytes(), scenario.R.tobytes(), expressions)


def rate_as_input_weight(scenario: Scenario) -> Array:
    """For linear designs: what R_rate charges an input that changes by its own size within one horizon."""
    weight = scenario.R_rate
    return 0 * scenario.R if weight is None else weight / scenario.controller.horizon**2


def local_weights(scenario: Scenario) -> tuple[Array, Array]:
    """Q and R near the operating point, with the expressions linearised."""
    Q, R = scenario.Q, scenario.R + rate_as_input_weight(scenario)
    if weights := scenario.weighted_expressions:
        C, D = model_of(scenario.plant).slopes(tuple(weights), *operating_point(scenario)[:2])
        q = np.diag(list(weights.values()))
        Q, R = Q + C.T @ q @ C, R + D.T @ q @ D
    return Q, R
