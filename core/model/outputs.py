"""The measured outputs, and the check that the state is detectable from them."""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..schema.scenario import Scenario
from .model import Model, model_of
from .target import operating_point
from .targets.steady_state import watched_states


def measured(scenario: Scenario) -> ca.Function:
    """(x, u, s) → the outputs, without noise."""
    return model_of(scenario.plant).timed_values(tuple(scenario.outputs))


def _undetectable_share(model: Model, A: Array, C: Array) -> Array:
    """Each state's share in the modes that are unobservable and not stable, by the Hautus (PBH) test."""
    size = np.linalg.norm(A) or 1.0
    C = size * C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    poles, share = np.linalg.eigvals(A), np.zeros(len(A))
    for pole in poles[model.growth_rates(poles) > -1e-9 * size]:
        # The basis grows from the unobservable eigenvector along its Jordan chain.
        shifted, basis = A - pole * np.eye(len(A)), np.zeros((len(A), 0))
        for _ in A:
            _, singular, right = np.linalg.svd(np.vstack((shifted - basis @ basis.conj().T @ shifted, C)))
            if (singular < 1e-8 * size).sum() <= basis.shape[1]:
                break
            basis = right[singular < 1e-8 * size].conj().T
        share = np.maximum(share, np.linalg.norm(basis, axis=1))
    return share


def check_detectable(scenario: Scenario) -> None:
    """Refuse outputs from which a state that matters is not detectable.

    The linearisation must fail both at the operating point and away from it, since a robot's heading, for one, becomes
    observable once it drives.
    """
    if not scenario.outputs:
        return
    plant, model, point = scenario.plant, model_of(scenario.plant), operating_point(scenario)
    x, u = point.x, point.u
    random, undetectable = np.random.default_rng(0), watched_states(scenario)
    for spread in (0, 0.1, 0.3):  # the operating point, and two random points towards the initial state
        x_near = x + spread * (plant.x0 - x + (np.abs(x) + 0.1) * random.uniform(-0.1, 0.1, len(x)))
        u_near = np.clip(u + spread * (1 + np.abs(u)) * random.uniform(-1, 1, len(u)), plant.u_min, plant.u_max)
        A, C = model.linearised(x_near, u_near)[1], model.slopes(tuple(scenario.outputs), x_near, u_near)[0]
        if np.isfinite(A).all() and np.isfinite(C).all():
            scale = np.abs(x) + np.abs(plant.x0 - x)
            scale[scale == 0] = 1
            undetectable &= _undetectable_share(model, A * scale / scale[:, None], C * scale) > 1e-3
    if undetectable.any():
        names = ", ".join(name for name, is_hidden in zip(plant.states, undetectable, strict=True) if is_hidden)
        raise InputError(
            f"sensor.outputs: the plant is not detectable. {names} cannot be seen from {', '.join(scenario.outputs)}, "
            "and an error there does not die out; measure one of those states too"
        )
