"""How finely the lean switches must work: the error that the level stands for, and the compact encoding's grid."""

import numpy as np
from msgspec.structs import replace

from ..arrays import Array
from ..model.cost import local_weights
from ..model.model import model_of
from ..model.target import operating_point
from ..schema.scheme import scheme_of
from ..schema.tuning import Grid
from .growth import Growth, flow
from .outcome import Design

_SAMPLE_SHARE = 1 / 32  # of the resolution: what rounding a sample may come to within a horizon
_INPUT_SHARE = 1 / 5  # and one step of an input
_MOST_GROWTH = 1e4
_FINEST = 2.0**-30  # of a value's range: a finer step gains nothing, and its count would outgrow a double's 52 bits


def with_resolution(design: Design) -> Design:
    scenario, scheme = design.scenario, scheme_of(design.scenario)
    if scheme.timeout and not scheme.compact:
        return replace(design, tuning=replace(design.tuning, resolution=0, grid=None))
    P, horizon, level = np.array(design.tuning.P), scenario.controller.horizon, design.tuning.level
    growth = Growth(scenario, P)
    if scheme.period:  # it has no level, so the error of the shortest period stands in
        resolution = max(growth.error_after(scenario.interval) / 4, 1e-5 * design.gauge.motion)
    else:
        resolution = level / horizon if scheme.watches == "integral" else level
    resolution = min(resolution, design.gauge.motion / 10)
    grid = _grid(design, P, resolution) if scheme.compact else None
    return replace(design, tuning=replace(design.tuning, resolution=float(resolution), grid=grid))


def _grid(design: Design, P: Array, resolution: float) -> Grid:
    scenario, root = design.scenario, np.linalg.cholesky(P).T
    _, A, B, _ = model_of(scenario.plant).linearised(*operating_point(scenario)[:2])

    def steps(share: float, *effects: Array) -> Array:
        """Those whose largest effect on the state is that share of the resolution."""
        sizes = np.nan_to_num([np.linalg.norm(root @ effect, axis=0) for effect in effects], nan=np.inf)
        return share * resolution / np.clip(sizes.max(axis=0), 1e-100, _MOST_GROWTH * sizes[0] + 1e-100)

    horizon, one = scenario.controller.horizon, np.eye(len(A))
    moved, pushed = flow(scenario, A, horizon)
    x, d = steps(_SAMPLE_SHARE, one, moved), steps(_SAMPLE_SHARE, horizon * one, pushed)
    input_units = 1 / np.sqrt(np.diag(local_weights(scenario)[1]) * horizon)
    by_cost = _INPUT_SHARE * resolution * input_units
    by_rate = np.array(scenario.plant.du_max or np.inf) * scenario.run.step / 2
    u = np.minimum(np.minimum(steps(_INPUT_SHARE, flow(scenario, A, scenario.interval)[1] @ B), by_cost), by_rate)
    extents = design.gauge.size * np.sqrt(np.diag(np.linalg.inv(P)))
    x, d = np.maximum(x, _FINEST * extents), np.maximum(d, _FINEST * extents / horizon)
    u = np.maximum(u, _FINEST * design.gauge.size * input_units)
    # Powers of two, so that whole numbers of them are exact.
    return Grid(*(np.exp2(np.floor(np.log2(part))).tolist() for part in (x, d, u)))
