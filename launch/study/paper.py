"""The simulation study of Sun, Chen and Shi, redone, with their printed numbers beside ours."""

import os
from typing import Any

import msgspec
import numpy as np

from ...controller.feasibility.diagnosis import is_feasible
from ...controller.from_scenario import solver_for
from ...core.arrays import Norm
from ...core.design.result import Design
from ...core.errors import InfeasibleError
from ...core.results.study.result import StudyResult
from ...core.scenario.load import BUNDLED, load
from ...core.schema.scenario import Scenario
from ...core.stopping import Stop
from ..designing import design
from ..progress import Progress
from ..running import run
from ..solver_lock import COMPUTING
from .engine import Study, mean_and_interval, point
from .workers import Workers

NEAR = {"plant.x0": [0.3, -0.2]}
BASELINE = {"trigger.kind": "pointwise", "controller.constraint": "hyperbolic"}
GRID = np.linspace(-0.7, 0.7, 41)
# What was printed: the label, our settings, then the paper's samples per run and cost. The rows by disturbance
# bound are a table that stands in comments of the paper's source.
PRINTED: list[tuple[str, dict[str, Any], float, float | None]] = [
    ("integral trigger", {}, 6.38, None),
    ("pointwise trigger, linear constraint", {"trigger.kind": "pointwise"}, 6.66, None),
    ("pointwise trigger, hyperbolic constraint", BASELINE, 6.66, None),
    ("integral trigger, ρ = 0.00031", {"disturbance.bound": 0.00031}, 6.26, 0.0132),
    ("integral trigger, ρ = 0.00062", {"disturbance.bound": 0.00062}, 9.02, 0.0131),
    ("integral trigger, ρ = 0.00093", {"disturbance.bound": 0.00093}, 11.03, 0.0131),
    ("integral trigger, ρ = 0.00124", {"disturbance.bound": 0.00124}, 12.61, 0.0131),
]


def reproduce(
    *,
    runs: int,
    jobs: int | None,
    scheduler: str | None,
    out: str | os.PathLike[str],
    force: bool,
    report: bool,
    progress: bool,
) -> StudyResult:
    study = Study("paper", runs, jobs, scheduler, out, force, report, progress)
    cart = load(BUNDLED / "cart.toml")
    points = [point(cart, NEAR | settings) for _, settings, _, _ in PRINTED]
    rows = study.execute(points)
    planned = design(cart)
    table = []
    for (label, _, samples, cost), own in zip(PRINTED, rows, strict=True):
        for key, printed in (("samples_per_run", samples), ("cost", cost)):
            if printed is not None:
                mean, half = mean_and_interval([row[key] for row in own if row.get(key) is not None])
                table.append(
                    {"quantity": f"{key.replace('_', ' ')}: {label}", "printed": printed, "ours": mean, "ci95": half}
                )
    paper = planned.paper
    table += [
        {"quantity": quantity, "printed": printed, "ours": ours, "ci95": None}
        for quantity, printed, ours in (
            ("largest disturbance, by Theorem 2", 0.00058, paper.max_disturbance),
            ("guaranteed gap at δ = 8.1e-5, by Theorem 1", 1.2, paper.min_interval),
            ("ε that meets Lemma 1", 0.03, planned.epsilon_max),
            ("Lipschitz constant", 1.4, paper.constants["lipschitz_computed"]),
        )
    ]
    return study.result(
        cart,
        points,
        rows,
        printed=table,
        feasible=_feasible_starts(cart, study),
        trajectories={
            "far": _trajectory(cart, {}),
            "far_baseline": _trajectory(cart, BASELINE),
            "near": _trajectory(cart, NEAR),
            "near_baseline": _trajectory(cart, NEAR | BASELINE),
        },
        design=planned.to_dict(),
    )


def _trajectory(cart: Scenario, settings: dict[str, Any]) -> dict[str, Any] | None:
    try:
        result = run(cart, settings, in_process=True)
    except InfeasibleError:
        return None
    return {key: result.trajectory[key].tolist() for key in ("t", "x1", "x2")} | {
        "events": result.summary["event_times"]
    }


def _feasible_starts(cart: Scenario, study: Study) -> dict[str, Any]:
    """The grid points inside ‖x‖_P ≤ Mαε, and which of them each constraint admits."""
    designs = {kind: design(cart, {"controller.constraint": kind}) for kind in ("linear", "hyperbolic")}
    tuning = designs["linear"].tuning
    grid = np.array([(x1, x2) for x1 in GRID for x2 in GRID]).round(6)
    starts = grid[Norm(np.array(tuning.P))(grid) <= tuning.radii(cart)[0]].tolist()
    tasks = [
        (kind, msgspec.msgpack.encode(planned), first, starts[first : first + 50])
        for kind, planned in designs.items()
        for first in range(0, len(starts), 50)
    ]
    admitted = {kind: [False] * len(starts) for kind in designs}
    with Stop().on_signals("paper") as stop, Progress(len(tasks), "batch", shown=study.progress) as bar:
        for done, (kind, first, answers) in enumerate(
            Workers(study.jobs, study.scheduler, stop).map(_admits, tasks), 1
        ):
            admitted[kind][first : first + len(answers)] = answers
            bar(done)
    counts = {kind: sum(answers) for kind, answers in admitted.items()}
    return {"points": len(starts), **counts, "starts": starts, "admitted": admitted}


def _admits(kind: str, encoded: bytes, first: int, starts: list[list[float]]) -> tuple[str, int, list[bool]]:
    planned = msgspec.msgpack.decode(encoded, type=Design)
    with COMPUTING:
        solver = solver_for(planned.scenario, planned.tuning)
        return kind, first, [is_feasible(solver, np.array(start)) for start in starts]
