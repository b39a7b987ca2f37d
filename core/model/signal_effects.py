"""What the signals do to the plant at its operating point, over the run. The design sizes the loop by it."""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..schema.scenario import Scenario, for_all_seeds
from .kernel import Batch
from .model import model_of
from .series import sampled_ticks
from .signals import signals_of
from .target import operating_point


def _over_the_run(scenario: Scenario, expression: ca.SX, s: ca.SX, *, true: bool = False) -> Array:
    values = Batch([s], expression)(signals_of(scenario, true=true)(sampled_ticks(scenario)))
    return np.where(np.isfinite(values), values, 0.0)


@for_all_seeds
def rates(scenario: Scenario, *, true: bool = False) -> Array:
    """The model's ẋ under the forecast or the true signals: a row for each of some moments."""
    point, f = operating_point(scenario), model_of(scenario.plant).timed.nominal
    s = ca.SX.sym("s", len(point.s))
    return _over_the_run(scenario, f(point.x, point.u, 0, s), s, true=true)


def forecast_errors(scenario: Scenario) -> Array:
    """As terms in ẋ."""
    return rates(scenario, true=True) - rates(scenario)


def ways_into_the_limits(scenario: Scenario, P: Array) -> Array:
    """For each constraint, the offset of the state that meets it when it excludes the operating point most."""
    point, constraints = operating_point(scenario), model_of(scenario.plant).timed.constraints
    if constraints is None:
        return np.zeros((0, len(P)))
    x, s = ca.SX.sym("x", len(P)), ca.SX.sym("s", len(point.s))
    g = constraints(x, point.u, s)
    both = ca.substitute(ca.horzcat(g, ca.jacobian(g, x)), x, ca.SX(point.x))
    rows = _over_the_run(scenario, both, s).reshape(-1, g.numel(), 1 + len(P))
    worst = rows[rows[..., 0].argmin(axis=0), np.arange(g.numel())]
    missing, slopes = np.maximum(-worst[:, :1], 0), worst[:, 1:]
    directions = slopes @ np.linalg.inv(P)
    gains = (slopes * directions).sum(axis=1, keepdims=True)
    return missing * directions / np.where(gains > 0, gains, np.inf)
