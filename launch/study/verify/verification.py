"""A statistical verdict on any loop: how often it fails over random runs, and under the worst disturbance found."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from ....core.disk import writing
from ....core.results.study.result import StudyResult
from ....core.results.study.summary import Spread, VerifyFindings, ViolationCount, WorstRun
from ....core.results.study.verify_digest import verdict_of
from ....core.scenario.document import Settings
from ....core.scenario.load import Source, load
from ....core.scenario.write import save_resolved
from ....core.schema.scenario import Scenario
from ...design_progress import showing_designs
from ...rehearsal import random_parts
from ..engine import Study
from ..rows import RunRow, violation_of
from ..sweep import grid
from .draws import Ranges, checked_ranges, merged, run_draws, with_unknown_start
from .worst_case import WorstCase, worst_disturbance

CONFIDENCE = 0.95
_MOST_SEEDS = 20  # of violations, in the summary; runs.csv has all


@showing_designs
def verify(
    scenario: Source = "cart",
    settings: Settings = (),
    *,
    ranges: Mapping[str, Iterable[Any]] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    runs: int = 300,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> StudyResult:
    """Bound the chance that a run fails, controls badly or breaks a limit, and search for the worst disturbance.

    `ranges` has (low, high) by the name of a state, for its start, or of a parameter, for its true value. Each run
    draws them uniformly. With `vary`, the verdict is that of the setting with the most violations. The other
    arguments are those of `sweep`.
    """
    study = Study("verify", runs, jobs, scheduler, out, force, report, progress)
    base = load(scenario, settings)
    drawn = checked_ranges(base, ranges or {})
    base = with_unknown_start(base, drawn)
    _, points = grid(base, vary or {})
    with study.started(points, partial(run_draws, drawn), sorted(drawn.items())) as (run, all_rows):
        weakest, rows = max(zip(points, all_rows, strict=True), key=lambda pair: _violations(pair[1]))
        worst = worst_disturbance(weakest.design, run)

    base = load(base, weakest.settings)
    causes = Counter[str](cause for row in rows if (cause := violation_of(row)))
    count = ViolationCount(
        violations=causes.total(),
        upper_bound=upper_bound(causes.total(), study.runs),
        causes=dict(causes),
        settings=weakest.settings,
        violations_by_setting=list(map(_violations, all_rows)),
        violating_seeds=[row["seed"] for row in rows if violation_of(row)][:_MOST_SEEDS],
        distribution=_distribution(base, drawn),
    )
    findings: VerifyFindings = {
        "verdict": verdict_of(count, study.runs),
        **count,
        "spread": {"cost": _spread(rows, "cost"), "max_distance": _spread(rows, "max_distance")},
        "largest_excursions": _largest_excursions(rows),
        "ranges": {name: list(ends) for name, ends in drawn.items()},
        "worst": _save_worst(worst, study) if worst else None,
        "envelope": merged([row["envelope"] for row in rows if "envelope" in row]),
        "design": weakest.design.to_dict(),
    }
    return study.result(base, points, all_rows, findings)


def _violations(rows: list[RunRow]) -> int:
    return sum(violation_of(row) is not None for row in rows)


def _spread(rows: list[RunRow], key: Literal["cost", "max_distance"]) -> Spread | None:
    """Of a figure over the completed runs, with the seed of the largest, so that an outlier shows."""
    completed = [row for row in rows if row["status"] == "completed"]
    if not completed:
        return None
    least, median, p95, most = np.percentile([row[key] for row in completed], [0, 50, 95, 100]).tolist()
    seed = max(completed, key=lambda row: row[key])["seed"]
    return Spread(min=least, median=median, p95=p95, max=most, seed=seed)


def _largest_excursions(rows: list[RunRow]) -> dict[str, Spread]:
    """For each state, its largest offset from the target: in the median run, and in the run where that is largest."""
    completed, found = [row for row in rows if row["status"] == "completed"], {}
    for name in completed[0]["offsets"] if completed else ():
        offsets = [row["offsets"][name] for row in completed]
        seed = completed[int(np.argmax(offsets))]["seed"]
        found[name] = Spread(median=float(np.median(offsets)), max=max(offsets), seed=seed)
    return found


def upper_bound(violations: int, runs: int) -> float:
    """The one-sided Clopper-Pearson bound on the probability of a violation."""
    from scipy.special import betaincinv

    return 1.0 if violations == runs else float(betaincinv(violations + 1, runs - violations, CONFIDENCE))


def _distribution(scenario: Scenario, ranges: Ranges) -> list[str]:
    """What differs from run to run."""
    return random_parts(scenario) + [
        f"{'the start of' if name in scenario.plant.states else 'the true'} {name} uniform from {low:g} to {high:g}"
        for name, (low, high) in ranges.items()
    ]


def _save_worst(worst: WorstCase, study: Study) -> WorstRun:
    if study.folder:
        with writing(study.folder / "worst"):
            (study.folder / "worst").mkdir(exist_ok=True)
        save_resolved(worst.design.scenario, study.folder / "worst")
    row = worst.row
    return WorstRun(
        tried=worst.tried,
        violation=violation_of(row),
        cost=row.get("cost"),
        packets=row.get("packets"),
        max_distance=row.get("max_distance"),
        room=row["room"],
        error=row["error"],
        envelope=row.get("envelope"),
    )
