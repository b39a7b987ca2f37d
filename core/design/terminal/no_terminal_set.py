"""Design an ordinary MPC, without a terminal set. It needs only a norm for the trigger and a gain for the first guess.

Both come from the LQR cost to go of the linearised plant.
"""

import numpy as np

from ...arrays import Array, Norm
from ...model.cost import local_weights
from ...model.linear_quadratic import Sampled
from ...model.model import model_of
from ...model.target import operating_point
from ...model.targets.moving_target import Targets
from ...schema.scenario import Scenario
from ...schema.tuning import NO_TERMINAL_SET, Tuning
from ...stages import stage
from ..result import Certificate, Design, premise, rounded
from ..tuning.integration_steps import steps_for
from ..tuning.linear_error import LinearisedError, transition_matrices
from ..tuning.loop_scale import loop_scale_of

_NOTE = (
    'The controller has no terminal set (controller.constraint = "none"), since {}. It is an ordinary MPC, and nothing '
    "is certified."
)
_REGULARISATION = 0.01  # each state's added weight, as a share of the least that a weighted state costs over its range


def design_without_terminal_set(scenario: Scenario, reason: str = "") -> Design:
    """It has no constraint back-off yet, and only a first guess for a threshold that is left out.

    A `reason` why there is no terminal set becomes a note to the user.
    """
    stage("designing a controller without a terminal set")
    Q, R = local_weights(scenario)
    x, u, *_ = operating_point(scenario)
    _, A, B, _ = model_of(scenario.plant).linearised(x, u)
    transition, integral = transition_matrices(scenario, A, scenario.interval)
    curvature = 2 * scenario.interval * np.block([[R, 0 * B.T], [0 * B, Q]])
    cost_to_go, _ = Sampled(np.hstack((integral @ B, transition)), curvature).cost_to_go(scenario.controller.intervals)
    travel = Targets(scenario).travel()
    ranges = np.maximum(_ranges(scenario, transition, integral, B), np.abs(travel).max(axis=0))
    K, P = cost_to_go.gain, _positive_definite(cost_to_go.weight, ranges)
    linearised = LinearisedError(scenario, P)
    size = max(float(Norm(P)(np.vstack((scenario.plant.x0 - x, travel))).max()), linearised.horizon_drift) or 1.0
    # A state with little weight must still be integrated well, since a limit may rest on it.
    accurate = P / size**2 + np.diag(1 / ranges**2)
    tick, plan = (steps_for(scenario, K, accurate, 1.0, for_plans=plans, may_roam=True) for plans in (False, True))
    most = min(size / 10, linearised.horizon_drift / 2, linearised.error_after(linearised.escape_time))
    floor = min(linearised.horizon_drift / 100 or np.inf, size / 1000)
    level = scenario.trigger.level or rounded(linearised.first_level(most, floor))
    tuning = Tuning(
        K=K.tolist(),
        P=P.tolist(),
        epsilon=NO_TERMINAL_SET,
        alpha=0.5,
        contraction=1.0,
        level=level,
        substeps=tick.number,
        plan_substeps=plan.number,
        margins=[0.0] * (scenario.controller.intervals + 1),
        implicit=tick.implicit,
        plan_implicit=plan.implicit,
    )
    no_certificate = Certificate(
        holds=False,
        disturbance=scenario.bound,
        max_disturbance=0.0,
        min_interval=None,
        max_error=None,
        constants={},
        conditions=premise("there is a terminal set", False, 'no certificate covers controller.constraint = "none"'),
    )
    return Design(
        scenario=scenario.with_values({"controller.constraint": "none", "trigger.level": level}),
        tuning=tuning,
        loop_scale=loop_scale_of(scenario, tuning, cost_to_go.weight),
        epsilon_max=None,
        designed=[],
        paper=no_certificate,
        sharp=no_certificate,
        notes=[_NOTE.format(reason)] if reason else [],
    )


def _ranges(scenario: Scenario, transition: Array, integral: Array, B: Array) -> Array:
    """How far each state may move: to its goal, or as far as the inputs drive it, but not beyond its limits.

    One that they do not drive at the operating point moves as it does at x₀.
    """
    plant, (x, u, *_) = scenario.plant, operating_point(scenario)
    offset = plant.x0 - x
    swing = np.subtract(plant.u_max, plant.u_min) / 2
    swing = np.where(np.isfinite(swing), swing, np.abs(u) + 1)
    reached, driven, count = np.zeros(len(x)), integral @ B, min(scenario.controller.intervals, 20)
    for _ in range(count):
        reached, driven = reached + np.abs(driven) @ swing, transition @ driven
    drift = count * np.abs(integral @ model_of(plant).linearised(np.array(plant.x0), u)[0])
    reached = np.where(reached < 1e-6 * drift, drift, reached)
    room = np.abs(np.array([[plant.x_min], [plant.x_max]]) - [plant.x0, x]).max(axis=1)
    room = np.where(room > 0, room, np.inf).min(axis=0)
    ranges = np.maximum(np.abs(offset), np.fmin(reached, np.minimum(2 * room, 1e50)))
    return np.where(ranges > 1e-9 * np.abs(x), ranges, np.where(x == 0, 1.0, np.abs(x)))


def _positive_definite(W: Array, ranges: Array) -> Array:
    """The cost to go W, plus a small weight on each state, so that the trigger sees an error in any of them."""
    weighted = np.diag(W) * ranges**2
    typical = float(weighted[weighted > 1e-9 * weighted.max()].min()) if weighted.any() else 1.0
    P: Array = W + np.diag(_REGULARISATION * typical / ranges**2 + 1e-6 * np.diag(W))
    return P
