"""The quantisation steps of the compact encoding, chosen so that rounding stays well below the trigger's threshold."""

import numpy as np
from msgspec.structs import replace

from ...arrays import Array
from ...model.metric import metric_weights
from ...model.model import model_of
from ...model.ranges import transition_matrices
from ...model.target import operating_point
from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of
from ...schema.tuning import Grid
from ..result import Design
from .linear_error import LinearisedError

_SAMPLE_SHARE = 1 / 32  # of the resolution: what rounding a sample may come to within a horizon
_INPUT_SHARE = 1 / 5  # and one step of an input
_IN_A_TRANSIENT = 8  # times the resolution: at x₀ the state is far from its target, and may be coarser
_LIMIT_SHARE = 1e-4  # of the room that the start or the operating point has to a limit
_MOST_GROWTH = 1e4  # of an unstable mode over a horizon; the sensor would sample long before
_FINEST = 2.0**-30  # of a value's range: a finer step gains nothing, and its count would outgrow a double's 52 bits


def with_resolution(design: Design) -> Design:
    """The design with its resolution, which is the error that the threshold stands for, and its quantiser's grid."""
    scenario, scheme = design.scenario, scheme_of(design.scenario)
    if scheme.timeout and not scheme.compact:
        return replace(design, tuning=replace(design.tuning, resolution=0, grid=None))
    P, horizon, level = np.array(design.tuning.P), scenario.controller.horizon, design.tuning.level
    linearised = LinearisedError(scenario, P)
    if scheme.period:  # it has no level, so the error of the shortest period stands in
        resolution = max(linearised.error_after(scenario.interval) / 4, 1e-5 * design.loop_scale.motion)
    else:
        resolution = level / horizon if scheme.watches == "integral" else level
    resolution = min(resolution, design.loop_scale.motion / 10)
    grid = _grid(design, P, resolution) if scheme.compact else None
    return replace(design, tuning=replace(design.tuning, resolution=float(resolution), grid=grid))


def _grid(design: Design, P: Array, resolution: float) -> Grid:
    """The finer of the steps at the operating point and at x₀, where a state may matter that hardly does at rest."""
    scenario, plant, size = design.scenario, design.scenario.plant, design.loop_scale.size
    x_eq, u_eq, *_ = operating_point(scenario)
    at_rest = _steps_at(scenario, x_eq, u_eq, P, resolution)
    at_start = _steps_at(scenario, np.array(plant.x0), u_eq, P, _IN_A_TRANSIENT * resolution)
    x, d, u = (np.fmin(*pair) for pair in zip(at_rest, at_start, strict=True))
    if not any(design.tuning.margins):
        x = np.minimum(x, _steps_for_limits(scenario))

    horizon = scenario.controller.horizon
    input_units = 1 / np.sqrt(np.diag(metric_weights(scenario)[1]) * horizon)
    by_cost = _INPUT_SHARE * resolution * input_units
    by_rate = np.array(plant.du_max or np.inf) * scenario.run.step / 2
    u = np.minimum(u, np.minimum(by_cost, by_rate))

    extents = size / np.sqrt(np.diag(P))
    finest = _FINEST * extents, _FINEST * extents / horizon, _FINEST * size * input_units
    steps = (np.maximum(*pair) for pair in zip((x, d, u), finest, strict=True))
    # Powers of two, so that whole numbers of them are exact.
    return Grid(*(np.exp2(np.floor(np.log2(part))).tolist() for part in steps))


@np.errstate(all="ignore")
def _steps_at(scenario: Scenario, x: Array, u: Array, P: Array, resolution: float) -> tuple[Array, Array, Array]:
    """The quantisation steps of the state, the disturbance estimate and the input, from the linearisation at (x, u)."""
    root, horizon = np.linalg.cholesky(P).T, scenario.controller.horizon
    A, B = (np.where(np.isfinite(part), part, 0) for part in model_of(scenario.plant).linearised(x, u)[1:3])

    def steps(share: float, *effects: Array) -> Array:
        """Those whose largest effect on the state is that share of the resolution."""
        sizes = np.nan_to_num([np.linalg.norm(root @ effect, axis=0) for effect in effects], nan=np.inf)
        return share * resolution / np.clip(sizes.max(axis=0), 1e-100, _MOST_GROWTH * sizes[0] + 1e-100)

    (transition, integral), one = transition_matrices(scenario, A, horizon), np.eye(len(A))
    of_input = steps(_INPUT_SHARE, transition_matrices(scenario, A, scenario.interval)[1] @ B)
    return steps(_SAMPLE_SHARE, one, transition), steps(_SAMPLE_SHARE, horizon * one, integral), of_input


@np.errstate(all="ignore")
def _steps_for_limits(scenario: Scenario) -> Array:
    """The state's steps for plans without a back-off: rounding a sample must not hide how near a limit is."""
    plant, path = scenario.plant, model_of(scenario.plant).constraints
    points = np.array([plant.x0, plant.x_eq])
    steps = _LIMIT_SHARE * np.minimum(
        np.abs(points - plant.x_min).max(axis=0), np.abs(points - plant.x_max).max(axis=0)
    )
    if path:
        rooms = np.max([np.abs(path(x, plant.u_eq).full()) for x in points], axis=0)
        slopes = np.max([np.abs(path.jacobian()(x, plant.u_eq, 0)[0].full()) for x in points], axis=0)
        steps = np.fmin(steps, np.fmin.reduce(_LIMIT_SHARE * np.where(rooms > 0, rooms, np.inf) / slopes))
    return np.where(steps > 0, steps, np.inf)
