"""What all studies do: run each setting on the same seeds, and reduce the rows to means with intervals."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.design.result import Design
from ...core.errors import EtmpcError, InputError
from ...core.network.fingerprint import simulator_fingerprint
from ...core.results.files import FORMAT, SUMMARY, Row, versions, write_json, write_rows
from ...core.results.study.result import StudyResult
from ...core.scenario.write import resolved_text, save_resolved
from ...core.schema.scenario import Scenario
from ...core.shell import quoted
from ...core.stages import listener
from ...core.stopping import Stop
from ...plant.backends.simulator import try_simulator
from ..designing import design
from ..progress import Progress
from .journal import Journal
from .runner import MAX_RUNS, Order, Runner, Work, refuse_too_many
from .trials import VIOLATIONS
from .workers import Workers

METRICS = ("events", "samples_per_run", "cost", "packets", "bytes", "max_error")
MAX_POINTS = 10_000


class Point(NamedTuple):
    settings: dict[str, Any]
    design: Design


def point(scenario: Scenario, settings: dict[str, Any]) -> Point:
    planned = design(scenario, settings)
    if planned.scenario.run.realtime:
        raise InputError(f"{scenario.origin}: run.realtime is set, but a study runs in lockstep")
    return Point(settings, planned)


@dataclass(frozen=True)
class Study:
    kind: str
    runs: int
    jobs: int | None
    scheduler: str | None
    out: str | os.PathLike[str] | None
    force: bool
    report: bool
    progress: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.runs, Integral) and 1 <= self.runs <= MAX_RUNS):
            raise InputError(f"runs must be between 1 and {MAX_RUNS:,}, and whole; found {self.runs!r}")
        object.__setattr__(self, "runs", int(self.runs))  # it may be NumPy's

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)

    def execute(self, points: list[Point]) -> list[list[Row]]:
        """For each point, a row for each seed. Run i has the seed `run.seed` + i at every point."""
        with self.started(points) as (_, rows):
            return rows

    def seeds(self, scenario: Scenario) -> range:
        return range(scenario.run.seed, scenario.run.seed + self.runs)

    @contextlib.contextmanager
    def started(
        self, points: list[Point], work: Work | None = None, options: object = None
    ) -> Iterator[tuple[Runner, list[list[Row]]]]:
        """`execute`, with a runner for further stages. These points and `options` tell the study from any other."""
        refuse_too_many(total := len(points) * self.runs)
        stop, designs = Stop(), [point.design for point in points]
        distinct = {str(simulator_fingerprint(each.scenario)): each.scenario for each in designs}.values()
        for scenario in distinct:
            try_simulator(scenario)
        workers = Workers(self.jobs, self.scheduler, stop, max(scenario.closing_seconds for scenario in distinct))
        journal = Journal(
            self.folder, self.kind + (repr(options) if options else ""), designs, self.runs, force=self.force
        )
        with (
            stop.on_signals(self.kind),
            Progress(total, "run", shown=self.progress) as bar,
            contextlib.closing(workers),
        ):
            run = Runner(journal, workers, bar)
            token = listener.set(None)  # the bar has the line, so the designs of later stages keep quiet
            try:
                yield (
                    run,
                    run([Order(index, each, self.seeds(each.scenario)) for index, each in enumerate(designs)], work),
                )
            except EtmpcError as error:
                if self.folder is None or not journal.rows:
                    raise
                raise self._resumable(error, run.saved, run.total) from None
            finally:
                listener.reset(token)

    def _resumable(self, error: EtmpcError, saved: int, total: int) -> EtmpcError:
        advice = f"the same command with --out {quoted(self.folder)} resumes"
        return type(error)(f"{error}. {saved} of {total} runs are saved; {advice}")

    def result(self, base: Scenario, points: list[Point], rows: list[list[Row]], **findings: Any) -> StudyResult:
        """Put the result together, and save it if there is a folder."""
        summary = {
            "format": FORMAT,
            "kind": self.kind,
            "name": base.name,
            "status": "completed",
            "runs": self.runs,
            **findings,
            "points": [_reduced(point, own) for point, own in zip(points, rows, strict=True)],
            "versions": versions(),
        }
        keys = dict.fromkeys(key for point in points for key in point.settings)
        table = [
            {"point": index}
            | {key: point.settings.get(key) for key in keys}
            | dict.fromkeys(("seed", "status", *METRICS))
            | row
            | {"point": index}
            for index, (point, own) in enumerate(zip(points, rows, strict=True))
            for row in own
        ]
        result = StudyResult(summary, table, resolved_text(base), self.folder)
        if self.folder:
            try:
                save_resolved(base, self.folder)
                write_rows(self.folder / "runs.csv", table)
                write_rows(self.folder / "points.csv", result.table)
                write_json(self.folder / SUMMARY, summary)
                if self.report:
                    from ...core.results.pages import write_report

                    write_report(result)
            except EtmpcError as error:
                raise self._resumable(error, len(table), len(table)) from None
        return result


def mean_and_interval(values: list[float]) -> tuple[float | None, float | None]:
    """The mean, and the half-width of its 95% interval by Student's t."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (float(values[0]) if values else None), None
    if min(values) == max(values):
        return float(values[0]), 0.0
    return float(np.mean(values)), float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / len(values) ** 0.5)


def _reduced(point: Point, rows: list[Row]) -> dict[str, Any]:
    done = [row for row in rows if row["status"] == "completed"]
    figures = {key: mean_and_interval([row[key] for row in done if row[key] is not None]) for key in METRICS}
    return {
        "settings": point.settings,
        "runs": len(rows),
        "failed": len(rows) - len(done),
        "infeasible": Counter(row["status"] for row in rows)["infeasible"],
        "with_solver_failures": sum(row["solver_failures"] > 0 for row in done),
        **{key: sum(row.get(key, 0) for row in done) for key in (*VIOLATIONS, "broke_promises")},
        "mean": {key: mean for key, (mean, _) in figures.items()},
        "ci95": {key: half for key, (_, half) in figures.items()},
        "certified": bool(done) and all(row["certified"] for row in done),
        "verdict": point.design.verdict,
        "parameters": point.design.parameters,
        "first_error": next((row["error"] for row in rows if row["error"]), None),
    }
