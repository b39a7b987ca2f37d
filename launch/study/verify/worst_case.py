"""Search for the worst disturbance within the bound: constants and square waves, then a random local search.

A candidate is a direction for each of a few spans of time, at the full bound. It enters the loop as a recording.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....core.arrays import Array
from ....core.design.result import Design
from ..rows import RunRow, violation_of
from ..runner import StudyRunner, by_content
from .draws import run_draws

_FILE = "inputs/disturbance.csv"
_SPANS = 64  # of the run; more allow faster disturbances, and widen the search
_HALF_PERIODS = (_SPANS, 16, 8, 4, 2, 1)  # in spans
_ROUNDS = 6
_PER_ROUND = 12  # with _ROUNDS, this trades runs against how bad a disturbance is found


class WorstCase(NamedTuple):
    design: Design
    row: RunRow
    tried: int


def _severity(row: RunRow) -> tuple[bool, bool, float, float]:
    """A violation first; then the nearer to a state limit, or the further beyond; then the higher cost."""
    room = np.inf if row["room"] is None else row["room"]
    violation = violation_of(row)
    return violation in ("failed", "lost_control"), violation is not None, -room, row.get("cost", 0.0)


def _with_disturbance(design: Design, directions: Array) -> Design:
    scenario = design.scenario
    hold = scenario.to_time(math.ceil(scenario.ticks / _SPANS))
    rows = directions * (scenario.bound * (1 - 1e-12) / np.linalg.norm(directions, axis=1, keepdims=True))
    lines = [",".join(scenario.plant.disturbance_names), *(",".join(map(repr, row)) for row in rows.tolist())]
    files = {name: data for name, data in scenario.files.items() if name != scenario.disturbance.file}
    scenario = scenario.changed("disturbance", kind="file", file=_FILE, hold=hold, bound=scenario.bound)
    return replace(design, scenario=replace(scenario, files=files | {_FILE: "\n".join([*lines, ""]).encode()}))


def _square_waves(size: int) -> Iterator[Array]:
    axes = np.unique(np.vstack((np.eye(size)[:3], np.ones(size))), axis=0)
    for half_period in _HALF_PERIODS:
        signs = 1.0 - 2 * (np.arange(_SPANS) // half_period % 2)
        yield from (np.outer(signs, axis) for axis in np.vstack((axes, -axes)))


def _mutated(directions: Array, random: np.random.Generator) -> Array:
    first, changed = random.integers(_SPANS), directions.copy()
    part = changed[first : first + 2 ** random.integers(5)]
    part[:] = -part if directions.shape[1] == 1 or random.random() < 0.5 else random.standard_normal(part.shape[1])
    return changed


def worst_disturbance(design: Design, run: StudyRunner) -> WorstCase | None:
    """From the scenario's own start, plant and seed. None if it has no disturbance."""
    scenario, random = design.scenario, np.random.default_rng(0)
    if not (scenario.bound and scenario.plant.disturbance_names):
        return None
    seeds, found = range(scenario.run.seed, scenario.run.seed + 1), list[tuple[Array, Design, RunRow]]()
    candidates = list(_square_waves(len(scenario.plant.disturbance_names)))
    run.begin("searching for the worst disturbance", len(candidates) + _ROUNDS * _PER_ROUND)
    for _ in range(1 + _ROUNDS):
        designs = [_with_disturbance(design, directions) for directions in candidates]
        rows = run([by_content(each, seeds) for each in designs], partial(run_draws, {}))
        found += zip(candidates, designs, (row for (row,) in rows), strict=True)
        directions, worst, row = max(found, key=lambda entry: _severity(entry[2]))
        candidates = [_mutated(directions, random) for _ in range(_PER_ROUND)]
    return WorstCase(worst, row, len(found))
