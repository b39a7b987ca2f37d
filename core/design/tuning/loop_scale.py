"""The typical distances of a loop from its target, which tell a run that has lost control from one that has not."""

import numpy as np

from ...arrays import Array, Norm
from ...model.model import model_of
from ...model.target import operating_point
from ...model.targets.moving_target import Targets
from ...schema.scenario import Scenario
from ...schema.tuning import Tuning
from ..result import LoopScale
from .linear_error import LinearisedError

# In units of the loop's `reach`. A loop that is well under control may overshoot, or ride out a run of lost packets,
# so it is allowed further out in passing than at its end.
AT_THE_END = 2.0
IN_PASSING = 5.0


def loop_scale_of(scenario: Scenario, tuning: Tuning, weight: Array) -> LoopScale:
    """From the start, the reference, the disturbance and the noise. `weight` is the norm in which runs are judged."""
    P, (x, u, *_) = np.array(tuning.P), operating_point(scenario)
    start, travel = scenario.plant.x0 - x, Targets(scenario).travel()
    drift = model_of(scenario.plant).linearised(x, u)[0] * scenario.controller.horizon
    first_error = np.subtract(scenario.sensor.x0 or scenario.plant.x0, scenario.plant.x0)
    offsets = np.vstack((start, drift, travel, first_error))
    linearised = LinearisedError(scenario, P)
    scatter = linearised.horizon_drift + 3 * linearised.noise
    epsilon = tuning.epsilon if tuning.has_terminal_set else 0.0
    motion = max(float(Norm(P)(offsets).max()), scatter)
    size = max(motion, epsilon) or 1.0
    reach = max(*(abs(float(offset @ weight @ offset)) ** 0.5 for offset in offsets), scatter, epsilon) or size
    return LoopScale(
        weight.tolist(), reach, min(AT_THE_END * reach, tuning.outer_radius), scatter, motion or size, size
    )
