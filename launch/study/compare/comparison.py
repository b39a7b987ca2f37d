"""Triggers and periodic controllers, in the paper's scheme and the lean one, each over its own parameter."""

import math
import numbers
import os
from pathlib import Path
from typing import Any

from ....core.design.result import Design
from ....core.errors import InputError, RunError
from ....core.network.links import timing_of
from ....core.results.files import Row
from ....core.results.study.compare_digest import headline
from ....core.results.study.result import StudyResult
from ....core.scenario.document import Settings
from ....core.scenario.load import Source, load
from ....core.scenario.write import check_new, source_text, write_new
from ....core.schema.scenario import Scenario
from ....plant.backends.simulator import try_simulator
from ...design_progress import showing_designs
from ..engine import METRICS, Study, mean_and_interval, point
from ..trials import example
from .curves import LEAN, PAPER, Bench, Curve, Setting, tightened
from .parameter_ranges import levels, periods
from .recommendation import Recommendation
from .savings import Curves, Rows

WITHIN = 0.1


@showing_designs
def compare(
    scenario: Source = "cart",
    settings: Settings = (),
    *,
    within: float = WITHIN,
    write: str | os.PathLike[str] | None = None,
    runs: int = 10,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> StudyResult:
    """Find the setting with the fewest packets for a cost `within` a share of the fastest periodic controller's.

    `write` saves it as a scenario. All triggers share one controller and meet the same disturbances. A trigger of the
    user's own is compared too. The other arguments are those of `sweep`.
    """
    study = Study("compare", runs, jobs, scheduler, out, force, report, progress)
    if isinstance(within, bool) or not (isinstance(within, numbers.Real) and 0 <= within < math.inf):
        raise InputError(f"within must be a share of 0 or more, such as 0.1 for 10%; found {within!r}")
    base = load(scenario, settings)
    try_simulator(base)  # before the trial runs
    file = None if write is None else _checked_file(write, study)
    given = point(base, {}).design
    ladders, own_levels = _released(base, given)
    released = {curve.name: curve for curve in ladders}
    wanted = [(curve, value, curve.point(value)) for curve, values in ladders.items() for value in values]
    margins = max(made.design.tuning.margins for *_, made in wanted)
    points = [tightened(made, margins) for *_, made in wanted]

    with study.started(points) as (run, rows):
        for (curve, value, _), made, own_rows in zip(wanted, points, rows, strict=True):
            curve.tried[value] = Setting(curve, value, made, own_rows)
        order = [curve.tried[value] for curve, value, _ in wanted]
        grouped = {name: [setting.rows for setting in curve.settings] for name, curve in released.items()}
        lean = {_lean(f"lean {name}", released[name]): level for name, level in own_levels.items()}
        recommendation = Recommendation(Bench(run, study.seeds(base), margins), released, float(within))
        recommendation.search(lean, _lean("aided periodic", released["periodic"]))

    for curve in recommendation.curves:
        order += [setting for setting in curve.settings if setting.value not in ladders.get(curve, ())]
    found, chosen = recommendation.to_dict(order), recommendation.chosen
    own, ideal = ladders[released["integral"]].index(own_levels["integral"]), timing_of(base).ideal
    result = study.result(
        base,
        [setting.point for setting in order],
        [setting.rows for setting in order],
        recommendation={"headline": headline(found)} | found,
        side_by_side=_side_by_side(grouped, own),
        savings=Curves(grouped, own).savings(with_error=ideal),
        errors_comparable=ideal,
        design=given.to_dict(),
        example=example(points[own].design, own),
    )
    if file:
        if not chosen:
            saved = f" The comparison is saved in {study.folder}." * bool(study.folder)
            raise RunError(f"{file} was not written. {headline(found)}{saved}")
        write_new(file, source_text(chosen.design.scenario, chosen.design.to_keep, file.parent), force=force)
    return result


def _checked_file(write: object, study: Study) -> Path:
    if not isinstance(write, str | os.PathLike):
        raise InputError(f"write must be the name of a file; found {write!r}")
    check_new(file := Path(write), force=study.force)
    if study.folder:
        place, folder = file.resolve(), study.folder.resolve()
        taken = place.parent == folder and (place.name == "scenario.toml" or place.suffix != ".toml")
        if taken or folder.is_relative_to(place):
            raise InputError(f"{file} is kept for the comparison's own results; choose another name, such as best.toml")
    return file


def _released(base: Scenario, given: Design) -> tuple[dict[Curve, list[float]], dict[str, float]]:
    """The paper's triggers and the plain periodic controller with their ladders, and each trigger's own level."""
    shared = load(base, PAPER | {key: value for key, value in given.parameters.items() if key != "trigger.level"})
    ladders, own_levels = {}, {}
    for name, kind in _triggers(base).items():
        is_given = name == _name(base) or (_name(base), name) == ("periodic", "integral")
        start = point(shared, {"trigger.kind": kind, "trigger.level": given.tuning.level if is_given else None}).design
        own_levels[name] = start.tuning.level
        ladders[Curve(name, shared, {"trigger.kind": kind})] = levels(start)
    shared = load(shared, {"trigger.level": own_levels["integral"]})
    return ladders | {Curve("periodic", shared, {"trigger.kind": "periodic"}): periods(base)}, own_levels


def _lean(name: str, curve: Curve) -> Curve:
    return Curve(name, curve.shared, curve.keys | LEAN)


def _name(scenario: Scenario) -> str:
    _, colon, name = scenario.trigger.kind.rpartition(":")
    return f"{name} (own)" if colon else name


def _triggers(scenario: Scenario) -> dict[str, str]:
    own = {_name(scenario): scenario.source["trigger"]["kind"]} if ":" in scenario.trigger.kind else {}
    return {"integral": "integral", "pointwise": "pointwise"} | own


def _side_by_side(rows: Rows, own: int) -> list[dict[str, Any]]:
    """The scenario's integral trigger, each other one at the nearest number of packets, and the fastest periodic."""
    reference = rows["integral"][own]

    def packets(runs: list[Row]) -> float:
        return sum(row.get("packets", math.inf) for row in runs)

    def nearest(name: str) -> int:
        distances = [abs(math.log(packets(runs) / min(packets(reference), 1e18))) for runs in rows[name]]
        return distances.index(min(distances))

    chosen = [("integral", own), *((name, nearest(name)) for name in rows if name != "integral"), ("periodic", 0)]
    order = [(name, index) for name, group in rows.items() for index in range(len(group))]
    entries = []
    for name, index in dict.fromkeys(chosen):
        pairs = list(zip(rows[name][index], reference, strict=True))
        differences = {
            key: mean_and_interval([a[key] - b[key] for a, b in pairs if None not in (a.get(key), b.get(key))])
            for key in METRICS
        }
        entries.append(
            {
                "trigger": name,
                "point": order.index((name, index)),
                "difference": {key: mean for key, (mean, _) in differences.items()},
                "ci95": {key: half for key, (_, half) in differences.items()},
            }
        )
    return entries
