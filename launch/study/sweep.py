"""Any scenario keys against many seeds."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ...core.errors import InputError
from ...core.results.study.result import StudyResult
from ...core.results.study.summary import SweepFindings
from ...core.scenario.document import Settings, plain
from ...core.scenario.load import Source, load
from ...core.schema.scenario import Scenario
from ..design_progress import showing_designs
from .engine import MAX_POINTS, Point, Study, point
from .trials import example


@showing_designs
def sweep(
    scenario: Source = "cart",
    settings: Settings = (),
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    runs: int = 20,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> StudyResult:
    """Run every combination of the values in `vary`, `runs` times each, on the same disturbances.

    It uses `jobs` processes (all cores by default), or the Dask cluster at `scheduler`. With `out` it saves as
    it goes, and the same call resumes it.
    """
    study = Study("sweep", runs, jobs, scheduler, out, force, report, progress)
    base = load(scenario, settings)
    axes, points = grid(base, vary or {})
    rows, first = study.execute(points), points[0].design
    findings = SweepFindings(vary=axes, design=first.to_dict(), example=example(first, 0))
    return study.result(base, points, rows, findings)


def grid(base: Scenario, vary: Mapping[str, Iterable[Any]]) -> tuple[dict[str, list[Any]], list[Point]]:
    """The values of each key, and every combination of them."""
    if not (isinstance(vary, Mapping) and all(isinstance(key, str) for key in vary)):
        raise InputError(f'vary must be like {{"network.loss": [0, 0.1]}}; found {vary!r}')
    axes = {key: _values(key, values) for key, values in vary.items()}
    for key in axes:
        if base.plant.simulator and key.startswith("plant.true_parameters"):
            raise InputError(f"{key} does not change plant.simulator; vary one of plant.simulator_options")
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} settings; the limit is {MAX_POINTS:,}")
    return axes, [point(base, dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]


def _values(key: str, values: Iterable[Any]) -> list[Any]:
    listed: list[Any] = [] if isinstance(values, str) or not isinstance(values, Iterable) else plain(list(values))
    if not listed:
        raise InputError(f"{key} needs a list of values to vary over; found {values!r}")
    return listed
