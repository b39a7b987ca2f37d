"""What the sensor measures, and whether the state can be told from that."""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..schema.scenario import Scenario
from .model import Model, model_of
from .target import operating_point
from .targets.steady_state import watched_states


def measured(scenario: Scenario) -> ca.Function:
    """(x, u) → the outputs, without noise."""
    return model_of(scenario.plant).values(tuple(scenario.outputs))


def unseen_share(model: Model, A: Array, C: Array) -> Array:
    """For each state, its share in the modes that do not die out and that no output shows. By the Hautus test."""
    size = np.linalg.norm(A) or 1.0
    C = size * C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    poles, share = np.linalg.eigvals(A), np.zeros(len(A))
    for pole in poles[model.growth_rates(poles) > -1e-9 * size]:
        # Once the unseen eigenvector is found, the states that only feed it are unseen too.
        shifted, unseen = A - pole * np.eye(len(A)), np.zeros((len(A), 0))
        for _ in A:
            _, singular, right = np.linalg.svd(np.vstack((shifted - unseen @ unseen.conj().T @ shifted, C)))
            if (singular < 1e-8 * size).sum() <= unseen.shape[1]:
                break
            unseen = right[singular < 1e-8 * size].conj().T
        share = np.maximum(share, np.linalg.norm(unseen, axis=1))
    return share


def refuse_the_unseen(scenario: Scenario) -> None:
    """Only what is unseen both at the operating point and away from it: a robot's heading shows once it drives."""
    if not scenario.outputs:
        return
    plant, model, (x, u, *_) = scenario.plant, model_of(scenario.plant), operating_point(scenario)
    random, hidden = np.random.default_rng(0), watched_states(scenario)
    for spread in (0, 0.1, 0.3):
        there = x + spread * (plant.x0 - x + (np.abs(x) + 0.1) * random.uniform(-0.1, 0.1, len(x)))
        pushed = np.clip(u + spread * (1 + np.abs(u)) * random.uniform(-1, 1, len(u)), plant.u_min, plant.u_max)
        A, C = model.linearised(there, pushed)[1], model.slopes(tuple(scenario.outputs), there, pushed)[0]
        if np.isfinite(A).all() and np.isfinite(C).all():
            scale = np.abs(x) + np.abs(plant.x0 - x)
            scale[scale == 0] = 1
            hidden &= unseen_share(model, A * scale / scale[:, None], C * scale) > 1e-3
    if hidden.any():
        names = ", ".join(name for name, unseen in zip(plant.states, hidden, strict=True) if unseen)
        raise InputError(
            f"sensor.outputs: the plant is not detectable. {names} cannot be seen from {', '.join(scenario.outputs)}, "
            "and an error there does not die out; measure one of those states too"
        )
