"""Numerical suprema: dense sampling, then projected gradient ascent from the best samples.

The result is a value that the function attains, so it can only fall short of the true supremum. That is why a
verdict without a proof says "checked by sampling only".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...stopping import Stop


class SearchBudget(NamedTuple):
    """How much work goes into one supremum."""

    samples: int
    starts: int  # of the ascent
    rounds: int  # of the ascent


FULL = SearchBudget(512, 6, 40)  # certificates rest on this one alone; the others rank the points of a search
SAMPLES_ONLY = SearchBudget(256, 1, 0)
SHORT_ASCENT = SearchBudget(32, 1, 6)

_STEPS = np.geomspace(2, 1e-4, 10)  # the line search tries them all, from the width of the domain down
_DIFFERENCE = 1e-6  # the step of the finite differences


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
        """Project the points on the domain, in place."""
        z, v, w = self.split(points)
        z /= np.maximum(_length(z), 1)
        if self.inputs:
            v.clip(-1, 1, out=v)
        if self.disturbances:
            w /= np.maximum(_length(w), 1)
        return points

    @cached_property
    def samples(self) -> Array:
        """Fixed random points, half of them on the boundary, where suprema tend to lie."""
        random = np.random.default_rng(0)
        z, v, w = self.split(random.standard_normal((FULL.samples, self.states + self.inputs + self.disturbances)))
        inner = random.random((FULL.samples, 3)) < 0.5
        depth = np.where(inner, random.uniform(0.05, 1, (FULL.samples, 3)), 1)
        v = np.where(inner[:, 1:2], random.uniform(-1, 1, v.shape), np.sign(v))
        return np.hstack((z / _length(z) * depth[:, :1], v, w / np.maximum(_length(w), 1e-300) * depth[:, 2:] ** 0.25))


domain = lru_cache(maxsize=16)(Domain)


def dots(first: Array, second: Array) -> Array:
    """The dot product of each pair of rows."""
    products: Array = np.einsum("...i,...i->...", first, second)
    return products


def _length(rows: Array) -> Array:
    return np.sqrt(dots(rows, rows))[..., None]


class Objective:
    """A function to maximise, of points in rows. Both methods take the points in groups, so that a subclass can save
    work.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def values(self, groups: Array, keep: int) -> Array:
        """Only the `keep` largest in each group matter; the others may be understated."""
        return self._function(groups.reshape(-1, groups.shape[-1])).reshape(groups.shape[:-1])

    def rises(self, points: Array, values: Array, neighbours: Array) -> Array:
        """The change in value from each point to its group of close neighbours, to first order."""
        return self.values(neighbours, neighbours.shape[1]) - values[:, None]


@np.errstate(all="ignore")
def supremum(objective: Objective, where: Domain, budget: SearchBudget = FULL) -> tuple[float, Array]:
    """The largest value found and its point; a NaN counts as infinite."""
    Stop.active().check()
    samples, keep = where.samples[: budget.samples], budget.starts
    values = np.fmin(objective.values(samples[None], keep)[0], np.inf)
    best = np.argsort(-values)[:keep]
    points, values = samples[best], values[best]
    size = points.shape[1]
    differences = _DIFFERENCE * np.concatenate((np.eye(size), -np.eye(size)))
    rising = np.arange(keep)
    for _ in range(budget.rounds):
        if not np.isfinite(values).all():
            break
        here, heights = points[rising], values[rising]
        # Differences of the projected function have no part that points out of the domain.
        rises = np.fmin(objective.rises(here, heights, where.project(here[:, None] + differences)), 1e100)
        up, down = rises[:, :size], rises[:, size:]
        slope = np.maximum(np.maximum(up, down), 0) * np.where(up > down, 1, -1)
        direction = slope / np.maximum(_length(slope), 1e-300)
        trials = where.project(here[:, None] + _STEPS[:, None] * direction[:, None])
        reached = np.fmin(objective.values(trials, 1), np.inf)
        choice = np.arange(len(rising)), reached.argmax(axis=1)
        gain = reached[choice] - heights
        rising = rising[gain > 0]  # the others would only repeat this round
        points[rising], values[rising] = trials[choice][gain > 0], reached[choice][gain > 0]
        if gain.max() <= 1e-8 * np.abs(values).max():
            break
    return float(values.max()), points[values.argmax()]
