"""An upper bound on a supremum, by branch and bound within a fixed amount of work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..stopping import Stop

_BOXES_PER_ROUND = 512  # enough for NumPy to work in bulk
_OVERHEAD_PER_BOX = 200  # instructions that a box's bookkeeping and linear algebra count for
_POLISHING = 4  # rounds in which a bound that is close enough is still tightened


class Ellipsoid(NamedTuple):
    """‖v[indices] − centre‖ ≤ 1, in the norm of the inverse of `shape`."""

    indices: np.ndarray
    centre: Array
    shape: Array

    def projected(self, used: np.ndarray) -> "Ellipsoid":
        """Its projection on the variables that are used."""
        kept = used[self.indices]
        return Ellipsoid(self.indices[kept], self.centre[kept], self.shape[np.ix_(kept, kept)])

    def misses(self, boxes: Array) -> np.ndarray:
        """Whether each box lies beyond the tangent plane that faces its centre."""
        offsets = boxes[:, :, self.indices] - self.centre
        normals = np.linalg.solve(self.shape, offsets.mean(axis=0).T).T
        reach = np.sqrt((normals @ self.shape * normals).sum(axis=1))
        return np.asarray((offsets * normals).min(axis=0).sum(axis=1) > reach * (1 + 1e-9))


class Task(NamedTuple):
    """A function whose supremum is to be bounded."""

    upper: Callable[[Array], Array]  # of the function on each box; on a point, the value there; NaN if unknown
    uses: np.ndarray  # the variables that it depends on
    size: int  # its instructions


class Bound(NamedTuple):
    upper: float  # a proved bound on the supremum
    seen: float  # the largest value at a point of the domain


def bound(
    task: Task, box: Array, within: list[Ellipsoid], known: float, tolerance: float, work: int, *, roughly: bool = False
) -> Bound:
    """Bound the task's function over the part of a box (2, variables) that is within the ellipsoids.

    It ends once the bound is within `tolerance` of the largest value seen, or of a `known` one, or when the `work` is
    spent. That counts instructions times boxes. Unless it is wanted `roughly`, a few rounds tighten it in any case.
    If so, and without a tolerance, the question is whether `known` is a bound, so any value above it ends the search.
    """
    within = [projected for shape in within if (projected := shape.projected(task.uses)).indices.size]
    widths = np.where(task.uses, box[1] - box[0], 0)
    if not np.isfinite(widths).all():
        return Bound(np.inf, -np.inf)
    pool, uppers, fresh, seen = np.empty((2, 0, len(widths))), np.empty(0), box[:, None], -np.inf
    for number in range(max(work // (_BOXES_PER_ROUND * 2 * (task.size + _OVERHEAD_PER_BOX)), 1)):
        Stop.active().check()
        is_outside = np.zeros(fresh.shape[1], dtype=bool)
        for shape in within:
            is_outside |= shape.misses(fresh)
        fresh = fresh[:, ~is_outside]
        points = _moved_inside(fresh.mean(axis=0), within)
        with np.errstate(all="ignore"):
            on_boxes, at_points = np.split(task.upper(np.concatenate((fresh, [points, points]), axis=1)), 2)
        seen = float(np.fmax.reduce(at_points, initial=seen))
        pool, uppers = np.concatenate((pool, fresh), axis=1), np.append(uppers, np.fmin(on_boxes, np.inf))

        is_polishing = number < _POLISHING and not roughly
        open_ = np.flatnonzero(uppers > max(known, seen) + (tolerance / 1000 if is_polishing else tolerance))
        if not (open_.size and widths.any()) or (roughly and seen > known and not tolerance):
            break
        worst = open_[np.argsort(-uppers[open_], kind="stable")[: _BOXES_PER_ROUND // 2]]
        fresh, unfinished = _split(pool[:, worst], widths), float(uppers.max())
        pool, uppers = np.delete(pool, worst, axis=1), np.delete(uppers, worst)
    else:
        return Bound(unfinished, seen)
    return Bound(float(uppers.max()), seen)


def _split(boxes: Array, widths: Array) -> Array:
    """Halve each along its relatively longest side, until there are enough for a round."""
    while boxes.shape[1] <= _BOXES_PER_ROUND // 2:
        rows = np.arange(boxes.shape[1])
        side = ((boxes[1] - boxes[0]) / np.where(widths, widths, np.inf)).argmax(axis=1)
        lower, upper = boxes.copy(), boxes.copy()
        lower[1, rows, side] = upper[0, rows, side] = boxes[:, rows, side].mean(axis=0)
        boxes = np.concatenate((lower, upper), axis=1)
    return boxes


def _moved_inside(points: Array, within: list[Ellipsoid]) -> Array:
    """The points, each scaled towards the centre of any ellipsoid that it lies outside."""
    for indices, centre, shape in within:
        offsets = points[:, indices] - centre
        norms = np.sqrt((np.linalg.solve(shape, offsets.T).T * offsets).sum(axis=1, keepdims=True))
        points[:, indices] = centre + offsets / np.maximum(norms, 1)
    return points
