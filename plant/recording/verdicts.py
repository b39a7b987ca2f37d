"""The two verdicts on a run's control, for runs, studies and rehearsals alike. docs/results.md states the rules."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.design.tuning.loop_scale import AT_THE_END, IN_PASSING
from .totals import Record

_TIME_ENOUGH = 2  # horizons: the first plan looks one ahead, and may spend it on a detour
_LITTLE_WAY = 0.25  # of the distance that standing still would have left
_STILL_APPROACHING = 0.05  # of the distance, from the second quarter of a stretch to its last


class LostControl(NamedTuple):
    tick: int  # at which it left the region
    radius: float  # of that region


class MissedTarget(NamedTuple):
    first: int  # the ticks of the stretch in which it made no way
    last: int
    offsets: Array  # the median of each state's offset from its target, over the stretch's second half


def never_planned(record: Record) -> bool:
    return record.tick == record.scenario.ticks and not record.packet_log.latencies


def lost_control(record: Record) -> LostControl | None:
    """Whether the run ends outside the region of a controlled loop, or was ever far outside it."""
    course, loop_scale, packet_log = record.course, record.design.loop_scale, record.packet_log
    snapshots, distances = course.snapshots, record.distances_from_target()

    # A manoeuvre such as a swing-up stays where the cost to go is below the first plan's, so within its root.
    manoeuvre = 0.0
    if (
        packet_log.first_plan
        and (distances[snapshots.ticks <= packet_log.first_plan.tick] <= loop_scale.lost_beyond).all()
    ):
        manoeuvre = math.sqrt(packet_log.first_plan.cost)

    radius = loop_scale.lost_beyond
    if record.tick < _TIME_ENOUGH * record.scenario.horizon_ticks:
        radius = max(radius, AT_THE_END * manoeuvre)
    if record.tick and record.final_distance > radius:
        inside = snapshots.ticks[distances <= radius]
        return LostControl(int(inside.max(initial=0)), radius)

    radius = IN_PASSING * max(loop_scale.reach, manoeuvre)
    if course.largest_distance > radius:
        outside = snapshots.ticks[distances > radius]
        return LostControl(int(outside.min(initial=course.farthest_tick)), radius)
    return None


def missed_target(record: Record) -> MissedTarget | None:
    """The first stretch in which the plant did hardly better than by standing still, and was not getting there."""
    loop_scale, snapshots = record.design.loop_scale, record.course.snapshots
    for first, last in _stretches(record):
        stretch = snapshots.between(first, last)
        if len(stretch.ticks) < 4:
            continue
        offsets = stretch.states - stretch.targets
        distances, if_standing = (
            loop_scale.distances(offsets),
            loop_scale.distances(stretch.states[0] - stretch.targets),
        )
        _, second, third, fourth = np.array_split(np.arange(len(offsets)), 4)
        late = np.append(third, fourth)
        # Medians, so that one knock late in the stretch does not undo the way that was made.
        standing_still = np.median(if_standing[late])
        has_way_to_go = standing_still > AT_THE_END * loop_scale.scatter
        made_way = np.median(distances[late]) < (1 - _LITTLE_WAY) * standing_still
        is_approaching = np.median(distances[fourth]) < (1 - _STILL_APPROACHING) * np.median(distances[second])
        if has_way_to_go and not (made_way or is_approaching):
            return MissedTarget(first, last, np.median(np.abs(offsets[late]), axis=0))
    return None


def _stretches(record: Record) -> list[tuple[int, int]]:
    """From each step of the reference to the next, where that is time enough.

    In the horizon before a step the plant may already leave for it, so that part is left out.
    """
    horizon = record.scenario.horizon_ticks
    steps = [tick for tick in record.targets.signals.steps() if tick < record.tick + horizon]
    spans = itertools.pairwise([0, *steps, record.tick + horizon])
    return [(first, step - horizon) for first, step in spans if step - horizon - first >= _TIME_ENOUGH * horizon]
