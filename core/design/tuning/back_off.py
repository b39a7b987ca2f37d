"""The constraint back-off, `controller.margin`, at each node of a plan."""

import numpy as np

from ...arrays import Array
from ...schema.scenario import Scenario
from ..result import rounded
from .linear_error import LinearisedError


def margins(scenario: Scenario, P: Array, margin: float) -> list[float]:
    """The back-off ramps up to `margin` over the first tenth of a plan, so that a plant on a limit can follow it.

    But it grows no slower than the disturbance can move the state, which would else gain on each plan that backs away.
    """
    count = scenario.controller.intervals
    ramp = margin * np.arange(1, count + 2) / (count // 10 + 2)
    disturbed = LinearisedError(scenario, P).towards_limits() if margin else ramp
    return [min(max(float(least), rounded(needed)), margin) for least, needed in zip(ramp, disturbed, strict=True)]
