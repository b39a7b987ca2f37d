"""What the Kalman filters assume, worked out from the scenario so that the user need tune nothing.

A disturbance enters by a *channel*: an entry of (w, u, ẋ), to which it is added. The fading part has the scenario's own
disturbances. Only so many lasting ones are detectable from the outputs, so those are taken in this order while they
are: the scenario's own, and then, if the plant is not the model, offsets of the inputs and of the states' rates. With
as many as there are outputs, the estimate is offset-free (Pannocchia and Rawlings, 2003).
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model.model import model_of
from ...core.model.target import operating_point
from ...core.schema.scenario import Scenario

# These three are shares of the loop's size: how far the state moves, as a P-norm.
_MISMATCH = 0.1  # how far a wrong model is taken to drift from the plant in a horizon
_FLOOR = 1e-6  # the least noise on a state or an output, which keeps the covariances definite
_KNOWN_START = 1e-3  # the initial standard deviation, where the filter is given the true start
_NOISE_DEVIATIONS = 10  # a loop that starts at rest is taken to move by so many of the noise's standard deviations


class Assumptions(NamedTuple):
    """Variances are for one tick."""

    fading: dict[int, float]  # by channel, the bound on that part
    lasting: dict[int, float]
    state_noise: Array  # the variances added to x
    noise: Array  # and those of the outputs
    x0: Array  # the first estimate
    first_variances: Array


def assumptions_of(scenario: Scenario, P: Array) -> Assumptions:
    plant, model, point = scenario.plant, model_of(scenario.plant), operating_point(scenario)
    _, A, B, E = model.linearised(point.x, point.u)
    C, _ = model.slopes(tuple(scenario.outputs), point.x, point.u)
    x0, noise = np.array(scenario.sensor.x0 or plant.x0), np.array(list(scenario.outputs.values()))

    # How far each state and each output can move within a unit of the P-norm.
    extents = np.sqrt(np.diag(np.linalg.inv(P)))
    output_extents = np.abs(C) @ extents
    moves = output_extents > 0
    size_by_start = np.sqrt((x0 - point.x) @ P @ (x0 - point.x))
    size_by_noise = _NOISE_DEVIATIONS * (noise[moves] / output_extents[moves]).max(initial=0)
    size = max(size_by_start, size_by_noise) or 1.0

    effects, declared = np.hstack((E, B, np.eye(len(x0)))), E.shape[1]  # on ẋ, a column for each channel
    own = dict.fromkeys(range(declared), scenario.bound / np.sqrt(declared)) if scenario.bound and declared else {}
    is_mismatched = not model.exact or bool(plant.simulator)
    offered = [*own, *range(declared, effects.shape[1])] if is_mismatched else [*own]
    lasting = {}
    for channel in _detectable(A * extents / extents[:, None], C * extents, effects / extents[:, None], offered):
        drift = np.sqrt(effects[:, channel] @ P @ effects[:, channel]) * scenario.controller.horizon
        lasting[channel] = own.get(channel, 0.0) + (_MISMATCH * size / drift if is_mismatched else 0.0)
    return Assumptions(
        fading=own or lasting,
        lasting=lasting,
        state_noise=(_FLOOR * size * extents) ** 2,
        noise=np.maximum(noise, _FLOOR * size * output_extents + 1e-150) ** 2,
        x0=x0,
        first_variances=(size * extents * (1 if scenario.sensor.x0 else _KNOWN_START)) ** 2,
    )


def _detectable(A: Array, C: Array, effects: Array, offered: list[int]) -> list[int]:
    """A constant disturbance along a channel is detectable only if it raises the rank of [A, G; C, 0] by one."""
    size = np.linalg.norm(A) or 1.0
    known = np.vstack((A / size, C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)))
    chosen = []
    for channel in offered:
        column = np.append(effects[:, channel], np.zeros(len(C)))
        wider = np.column_stack((known, column / (np.linalg.norm(column) or 1)))
        if np.linalg.matrix_rank(wider, 1e-7) > np.linalg.matrix_rank(known, 1e-7):
            known = wider
            chosen.append(channel)
    return chosen
