"""Find input saturation that is written into the model, as in max(-1, min(u, 1)).

Beyond the saturation level an input only adds cost, so no optimal plan goes there, while the kink would defeat the
solvers. They get that level as an input limit instead.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..arrays import Array
from .model import Model

_KINKS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO}
_FAR = 1e9  # stands in for an infinite limit, so that the bisection has an end to start from


@lru_cache(maxsize=16)
def effective_limits(model: Model, u_eq: tuple[float, ...]) -> Array:
    """Two rows: the lower and the upper limit of each input."""
    limits = np.array([model.plant.u_min, model.plant.u_max])
    f = model.timed.nominal
    if any(f.instruction_id(index) in _KINKS for index in range(f.n_instructions())):
        for side, index in np.ndindex(limits.shape):
            limits[side, index] = _saturation_level(model, index, u_eq[index], float(limits[side][index]))
    return limits


def _saturation_level(model: Model, index: int, inner: float, limit: float) -> float:
    """The value between `inner` and `limit` beyond which the input has no further effect; else `limit`.

    It is found by bisection on the symbolic equations, so it holds for every state and other input. The result lies
    just on the unsaturated side.
    """
    x, u, w, s = model.timed.nominal.sx_in()

    def equations(value: float) -> str:
        fixed = ca.SX(u)
        fixed[index] = value
        text: str = ca.Function("fixed", [x, u, s], [model.timed.nominal(x, fixed, 0 * w, s)]).serialize()
        return text

    outer = float(np.clip(limit, inner - _FAR, inner + _FAR))
    clipped = equations(outer)
    if equations(inner) == clipped or equations(outer + 1e-6 * (inner - outer)) != clipped:
        return limit
    start = inner
    while abs(outer - inner) > 1e-10 * abs(outer - start):
        middle = (inner + outer) / 2
        inner, outer = (inner, middle) if equations(middle) == clipped else (middle, outer)
    return inner + 1e-9 * (start - inner)
