"""Disturbance models. The sensor is not told the true one, so it runs a Kalman filter for each of a few hypotheses.

Each has the disturbance as the sum of three parts: white noise, a first-order Gauss-Markov process that fades, and a
random walk that lasts. Variances are in units of the squared bound.
"""

import math
from typing import NamedTuple

MEMORY = 12  # horizons over which the evidence for a hypothesis is forgotten, so that a disturbance may change its kind
FULL = 1 / 3  # the variance of a value that is uniform within the bound
RARE = FULL / 10  # and of one that is mostly absent, as between bursts
BIAS = 10_000  # the `drift_time` of a lasting part that is as good as constant


class DiscreteModel(NamedTuple):
    """A hypothesis in discrete time, with steps of one tick."""

    white: float  # the variance of the white part
    decay: float  # the share of the fading part that a tick leaves
    fading_noise: float  # the variances that a tick adds to the two parts
    lasting_noise: float
    first_fading: float  # and their variances at the start
    first_lasting: float


class Hypothesis(NamedTuple):
    white: float = 0.0  # the variance of the white part in each tick
    fading: float = 0.0  # the variance of the fading part,
    fade: float = 0.0  # and its correlation time, in horizons
    drift_time: float | None = None  # the horizons in which the lasting part may change by the bound; None without one

    def discretised(self, horizon: int) -> DiscreteModel:
        """`horizon` is in ticks."""
        decay = math.exp(-1 / (self.fade * horizon)) if self.fade else 0.0
        return DiscreteModel(
            white=self.white,
            decay=decay,
            fading_noise=self.fading * (1 - decay**2),
            lasting_noise=1 / (self.drift_time * horizon) if self.drift_time else 0.0,
            first_fading=self.fading,
            first_lasting=1.0 if self.drift_time else 0.0,
        )


def with_and_without_bias(*hypotheses: Hypothesis) -> list[Hypothesis]:
    return [*hypotheses, *(hypothesis._replace(drift_time=BIAS) for hypothesis in hypotheses)]
