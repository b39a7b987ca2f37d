"""The disturbance as an exact sensor sees it: the residual, the term that, added to ẋ, explains the last step."""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.integrate import Rollout, model_step
from ..core.model.target import operating_point
from ..core.schema.scenario import Scenario
from ..core.schema.tuning import Tuning


@lru_cache(maxsize=8)
def _updater(tick: ca.Function, horizon: int, guesses: int, weight: bytes, inverse: bytes) -> Rollout:
    """(memory, x before, x after, one or more guesses at the input) → memory.

    The memory is the last residual, its mean over about a horizon, and the number of ticks in that mean.
    """
    states = tick.size1_in(0)
    P, to_rate = (ca.DM(np.frombuffer(matrix).reshape(states, -1)) for matrix in (weight, inverse))
    last, usual, before, after = (ca.SX.sym(name, states) for name in ("last", "usual", "before", "after"))
    ticks, inputs = ca.SX.sym("ticks"), ca.SX.sym("u", tick.size1_in(1), guesses)

    # One Newton step from the last residual. Another input counts only if it leaves half as unusual a residual.
    residual, *others = (last + to_rate @ (after - tick(before, u, last, 0)[0]) for u in ca.horzsplit(inputs))
    for other in others:
        residual = ca.if_else(ca.bilin(P, other - usual) < ca.bilin(P, residual - usual) / 4, other, residual)

    counted = ca.fmin(ticks + 1, horizon)
    old, new = ca.vertcat(last, usual, ticks), ca.vertcat(residual, usual + (residual - usual) / counted, counted)
    return Rollout(ca.Function("residual", [old, before, after, ca.vec(inputs)], [ca.densify(new)], {"cse": True}))


class Residuals:
    """`guesses` is the number of inputs that may have been applied, of which the first is the likeliest."""

    def __init__(self, scenario: Scenario, tuning: Tuning, guesses: int = 1) -> None:
        point, tick = operating_point(scenario), model_step(scenario, scenario.run.step, tuning.tick_steps)
        inverse = _by_rate(tick, *map(tuple, point[:2]))
        self._update = _updater(tick, scenario.horizon_ticks, guesses, np.array(tuning.P).tobytes(), inverse)
        self._memory = np.zeros(2 * len(point.x) + 1)

    def __call__(self, before: Array, states: Array, inputs: Array) -> Array:
        """A row for each of the states, which these inputs led to from `before`."""
        (memories,) = self._update(self._memory, np.concatenate((before[None], states[:-1])), states, inputs)
        self._memory = memories[-1] if np.isfinite(memories[-1]).all() else np.zeros_like(self._memory)
        return memories[:, : len(before)]


@lru_cache(maxsize=8)
def _by_rate(tick: ca.Function, x: tuple[float, ...], u: tuple[float, ...]) -> bytes:
    """The inverse of ∂(the next state)/∂d at the operating point."""
    d = ca.SX.sym("d", len(x))
    slopes = ca.Function("slopes", [d], [ca.jacobian(tick(x, u, d, 0)[0], d)])(0)
    return np.linalg.inv(slopes.full()).copy().tobytes()
