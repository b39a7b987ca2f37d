"""Each state's share of the soft constraint back-off.

The back-off is a P-distance. Along a state with little weight that is a long way, even if no disturbance can move that
state. So each state backs off only by its share of the errors that the disturbances cause.
"""

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.linear_quadratic import Sampled
from ..core.model.model import model_of
from ..core.model.rollout import model_substeps
from ..core.model.target import operating_point
from ..core.model.targets.moving_target import Targets
from ..core.schema.scenario import Scenario
from ..core.schema.scheme import scheme_of
from ..core.schema.tuning import Steps

_SAFETY_FACTOR = 2.0  # since errors do not all have the shape of a step response


def error_shape(scenario: Scenario, steps: Steps, P: Array) -> Array:
    """Each state's largest share in an error of P-norm one, over the step responses to the disturbances.

    It is infinite where the error has other sources, and so may have any shape.
    """
    plant, model, point = scenario.plant, model_of(scenario.plant), operating_point(scenario)
    unknown = np.full(len(P), np.inf)
    is_unfiltered = scenario.outputs and not scheme_of(scenario).filters
    if not (model.exact and scenario.bound) or plant.simulator or is_unfiltered or scenario.sensor.x0:
        return unknown
    transition = Sampled.of(model_substeps(scenario, scenario.interval, steps), point).slopes[:, len(point.u) :]
    response = model.linearised(point.x, point.u)[3]
    shares, total = np.zeros(len(P)), 0 * response
    with np.errstate(all="ignore"):
        for _ in range(scenario.controller.intervals):
            total, response = total + response, transition @ response
            norms = np.sqrt((total * (P @ total)).sum(axis=0))
            shares = np.fmax(shares, np.fmax.reduce(np.abs(total) / norms, axis=1))
    # The linearisation may miss a way by which a disturbance reaches a state. The equations' structure cannot.
    reached = ca.DM(model.nominal.jac_sparsity(0, 2), 1).full().any(axis=1)
    for _ in plant.states:
        reached |= ca.DM(model.nominal.jac_sparsity(0, 0), 1).full()[:, reached].any(axis=1)
    return np.where(reached & (shares == 0), unknown, _SAFETY_FACTOR * shares)


def target_range(scenario: Scenario) -> Array:
    """Two rows: the least and the greatest value of each state's target over the run."""
    targets = Targets(scenario)
    states = targets.point.x + targets.travel()
    return np.array([states.min(axis=0), states.max(axis=0)])
