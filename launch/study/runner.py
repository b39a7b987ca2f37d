"""The runs of one study, in as many stages as it needs. A run that the journal holds is not done again."""

import contextlib
import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from ...core.design.result import Design
from ...core.errors import InputError
from ...core.network.fingerprint import fingerprint
from ..progress import Progress
from .journal import Journal
from .rows import RunRow
from .trials import run_batch
from .workers import Workers

BatchFunction = Callable[
    [int | str, bytes, list[int]], list[RunRow]
]  # what a worker does with a key, a design and seeds
MAX_RUNS = 1_000_000
_BATCH_TICKS = 24_000  # a batch is long enough to be worth sending, and short enough to lose
_MOST_BATCH_RUNS = 20  # so that short runs still spread over the workers
_FEWEST_BATCHES = 10  # so that a few slow runs show their progress too


class RunRequest(NamedTuple):
    """One design, to be run on some seeds."""

    key: int | str  # in the journal
    design: Design
    seeds: range


def by_content(design: Design, seeds: range) -> RunRequest:
    """A request keyed by a hash of its design, for a setting that earlier results chose.

    With more runs they may choose another setting, so an index would not do as its key.
    """
    described = msgspec.json.encode((fingerprint(design.scenario), design.tuning), order="sorted")
    return RunRequest(hashlib.sha256(described).hexdigest()[:16], design, seeds)


def refuse_too_many(total: int) -> None:
    if total > MAX_RUNS:
        raise InputError(f"the study has {total:,} runs; the limit is {MAX_RUNS:,}")


class StudyRunner:
    def __init__(self, journal: Journal, workers: Workers, bar: Progress) -> None:
        self._journal, self._workers, self._bar = journal, workers, bar
        self.saved = self.total = 0  # of the runs that were requested so far
        self._done_in_stage = 0

    def begin(self, stage: str, runs: int) -> None:
        """Name the stage that the next requests belong to, and say how many runs it has, for the progress shown."""
        self._bar.begin(stage, runs)
        self._done_in_stage = 0

    def __call__(self, requests: list[RunRequest], work: BatchFunction | None = None) -> list[list[RunRow]]:
        """For each request, a row for each seed."""
        missing = [[seed for seed in seeds if (key, seed) not in self._journal.rows] for key, _, seeds in requests]
        requested, to_do = sum(len(request.seeds) for request in requests), sum(map(len, missing))
        self.total += requested
        self.saved += requested - to_do
        self._bar.skip(requested - to_do)

        tasks = _batches(requests, missing, _MOST_BATCH_RUNS)
        is_small = len(tasks) == 1  # and so not worth starting workers
        tasks = _batches(requests, missing, min(math.ceil(to_do / _FEWEST_BATCHES), _MOST_BATCH_RUNS))
        batches = self._workers.map(work or run_batch, tasks, here=is_small, while_waiting=self._show_progress)
        with contextlib.closing(batches):
            for rows in batches:
                self._journal.add(rows)
                self.saved += len(rows)
                self._done_in_stage += len(rows)
                self._show_progress()
        return [[self._journal.rows[key, seed] for seed in seeds] for key, _, seeds in requests]

    def _show_progress(self) -> None:
        self._bar(self._done_in_stage)


def _batches(
    requests: list[RunRequest], missing: list[list[int]], most_runs: int
) -> list[tuple[int | str, bytes, list[int]]]:
    """The arguments of a `BatchFunction`, for the seeds that each request is missing."""
    tasks = []
    for (key, design, _), seeds in zip(requests, missing, strict=True):
        size = max(min(_BATCH_TICKS // (design.scenario.ticks * design.scenario.loops), most_runs), 1)
        encoded = msgspec.msgpack.encode(design)
        tasks += [(key, encoded, seeds[first : first + size]) for first in range(0, len(seeds), size)]
    return tasks
