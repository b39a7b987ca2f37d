"""Numerical suprema: dense sampling, then projected gradient ascent from the best samples.

The result is a value that the function attains, so it can only fall short of the true supremum. That is why a
verdict says "checked numerically".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Array
from ..stopping import Stop

SAMPLES = 512
STARTS = 6
ROUNDS = 40
_STEPS = np.geomspace(2, 1e-4, 10)
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Domain:
    """A unit ball for the state, times a box [−1, 1] for the inputs, times a unit ball for the disturbance."""

    states: int
    inputs: int = 0
    disturbances: int = 0

    def split(self, points: Array) -> tuple[Array, Array, Array]:
        end = self.states + self.inputs
        return points[..., : self.states], points[..., self.states : end], points[..., end:]

    def project(self, points: Array) -> Array:
        z, v, w = self.split(points)
        return np.concatenate((z / np.maximum(_length(z), 1), v.clip(-1, 1), w / np.maximum(_length(w), 1)), axis=-1)

    @cached_property
    def samples(self) -> Array:
        """Half of them on the boundary, where suprema tend to lie."""
        random = np.random.default_rng(0)
        z, v, w = self.split(random.standard_normal((SAMPLES, self.states + self.inputs + self.disturbances)))
        inner = random.random((SAMPLES, 3)) < 0.5
        depth = np.where(inner, random.uniform(0.05, 1, (SAMPLES, 3)), 1)
        v = np.where(inner[:, 1:2], random.uniform(-1, 1, v.shape), np.sign(v))
        return np.hstack((z / _length(z) * depth[:, :1], v, w / np.maximum(_length(w), 1e-300) * depth[:, 2:] ** 0.25))


domain = lru_cache(maxsize=16)(Domain)


def _length(rows: Array) -> Array:
    return np.sqrt((rows * rows).sum(axis=-1, keepdims=True))


def supremum(function: Callable[[Array], Array], where: Domain, *, quick: bool = False) -> tuple[float, Array]:
    """The largest value found and its point; a NaN counts as infinite. `quick` only samples."""

    def evaluate(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = function(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        return np.where(np.isnan(values), np.inf, values)

    Stop.active().check()
    samples = where.samples[: SAMPLES // 2] if quick else where.samples
    values = evaluate(samples)
    best = np.argsort(-values)[:STARTS]
    points, values = samples[best], values[best]
    rows, axes = np.arange(STARTS), np.eye(points.shape[1])
    for _ in range(0 if quick else ROUNDS):
        if not np.isfinite(values).all():
            break
        # Differences of the projected function have no part that only pushes against the boundary.
        moved = evaluate(where.project(points[:, None] + _DIFFERENCE * np.concatenate((axes, -axes))))
        with np.errstate(invalid="ignore"):
            up, down = np.split(np.nan_to_num(moved - values[:, None], posinf=1e100, neginf=0), 2, axis=1)
        slope = np.where(np.maximum(up, down) > 0, np.where(up > down, up, -down), 0)
        direction = slope / np.maximum(_length(slope), 1e-300)
        trials = where.project(points[:, None] + _STEPS[:, None] * direction[:, None])
        reached = evaluate(trials)
        choice = reached.argmax(axis=1)
        gain = reached[rows, choice] - values
        points = np.where((gain > 0)[:, None], trials[rows, choice], points)
        values = values + np.maximum(gain, 0)
        if gain.max() <= 1e-8 * np.abs(values).max():
            break
    return float(values.max()), points[values.argmax()]
