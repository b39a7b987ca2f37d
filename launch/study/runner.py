"""The runs of one study, in as many stages as it needs. A run that the journal holds is not done again."""

import contextlib
import hashlib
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

    def __call__(self, requests: list[RunRequest], work: BatchFunction | None = None) -> list[list[RunRow]]:
        """For each request, a row for each seed."""
        tasks: list[tuple[int | str, bytes, list[int]]] = []
        for key, design, seeds in requests:
            missing = [seed for seed in seeds if (key, seed) not in self._journal.rows]
            size = min(max(_BATCH_TICKS // design.scenario.ticks, 1), _MOST_BATCH_RUNS)
            encoded = msgspec.msgpack.encode(design)
            tasks += [(key, encoded, missing[first : first + size]) for first in range(0, len(missing), size)]
            self.total += len(seeds)
            self.saved += len(seeds) - len(missing)
        with contextlib.closing(self._workers.map(work or run_batch, tasks)) as batches:
            for rows in batches:
                self._journal.add(rows)
                self.saved += len(rows)
                self._bar(self.saved, self.total)
        return [[self._journal.rows[key, seed] for seed in seeds] for key, _, seeds in requests]
