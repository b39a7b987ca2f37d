"""The simulation study of Sun, Chen and Shi, redone, with their printed numbers beside ours."""

import os
from typing import NamedTuple

import msgspec
import numpy as np

from ...controller.feasibility.diagnosis import is_feasible
from ...controller.from_scenario import solver_for
from ...core.arrays import Norm
from ...core.design.result import Design
from ...core.errors import InfeasibleError
from ...core.results.study.result import StudyResult
from ...core.results.study.summary import CartTrajectory, FeasibleStarts, KeyValues, Metric, PaperFindings, PrintedValue
from ...core.scenario.load import BUNDLED, load
from ...core.schema.scenario import Scenario
from ...core.stopping import Stop
from ..computing import computing
from ..designing import design
from ..progress import Progress
from ..running import run
from .engine import Study, mean_and_interval, point, values_of
from .workers import Workers

NEAR = {"plant.x0": [0.3, -0.2]}
POINTWISE_HYPERBOLIC = {"trigger.kind": "pointwise", "controller.constraint": "hyperbolic"}
GRID = np.linspace(-0.7, 0.7, 41)
_STARTS_PER_TASK = 50  # enough to outweigh building the solver


class PrintedCase(NamedTuple):
    """The paper's figures for a case, and the settings that make it here."""

    label: str
    settings: KeyValues
    samples_per_run: float
    cost: float | None


# The rows by disturbance bound are a table that stands in comments of the paper's source.
PRINTED = [
    PrintedCase("integral trigger", {}, 6.38, None),
    PrintedCase("pointwise trigger, linear constraint", {"trigger.kind": "pointwise"}, 6.66, None),
    PrintedCase("pointwise trigger, hyperbolic constraint", POINTWISE_HYPERBOLIC, 6.66, None),
    PrintedCase("integral trigger, ρ = 0.00031", {"disturbance.bound": 0.00031}, 6.26, 0.0132),
    PrintedCase("integral trigger, ρ = 0.00062", {"disturbance.bound": 0.00062}, 9.02, 0.0131),
    PrintedCase("integral trigger, ρ = 0.00093", {"disturbance.bound": 0.00093}, 11.03, 0.0131),
    PrintedCase("integral trigger, ρ = 0.00124", {"disturbance.bound": 0.00124}, 12.61, 0.0131),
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
    points = [point(cart, NEAR | case.settings) for case in PRINTED]
    rows = study.execute(points)
    planned = design(cart)
    table = []
    for case, own in zip(PRINTED, rows, strict=True):
        figures: dict[Metric, float | None] = {"samples_per_run": case.samples_per_run, "cost": case.cost}
        for key, printed in figures.items():
            if printed is not None:
                mean, half = mean_and_interval(values_of(own, key))
                quantity = f"{key.replace('_', ' ')}: {case.label}"
                table.append(PrintedValue(quantity=quantity, printed=printed, ours=mean, ci95=half))
    paper = planned.paper
    table += [
        PrintedValue(quantity=quantity, printed=printed, ours=ours, ci95=None)
        for quantity, printed, ours in (
            ("largest disturbance, by Theorem 2", 0.00058, paper.max_disturbance),
            ("guaranteed gap at δ = 8.1e-5, by Theorem 1", 1.2, paper.min_interval),
            ("ε that meets Lemma 1", 0.03, planned.epsilon_max),
            ("Lipschitz constant", 1.4, paper.constants["lipschitz_computed"]),
        )
    ]
    findings = PaperFindings(
        printed=table,
        feasible=_feasible_starts(cart, study),
        trajectories={
            "far": _trajectory(cart, {}),
            "far_baseline": _trajectory(cart, POINTWISE_HYPERBOLIC),
            "near": _trajectory(cart, NEAR),
            "near_baseline": _trajectory(cart, NEAR | POINTWISE_HYPERBOLIC),
        },
        design=planned.to_dict(),
    )
    return study.result(cart, points, rows, findings)


def _trajectory(cart: Scenario, settings: KeyValues) -> CartTrajectory | None:
    try:
        result = run(cart, settings, in_process=True)
    except InfeasibleError:
        return None
    return {key: result.trajectory[key].tolist() for key in ("t", "x1", "x2")} | {
        "events": result.summary["event_times"]
    }


def _feasible_starts(cart: Scenario, study: Study) -> FeasibleStarts:
    """The grid points inside ‖x‖_P ≤ Mαε, and which of them each constraint admits."""
    designs = {kind: design(cart, {"controller.constraint": kind}) for kind in ("linear", "hyperbolic")}
    tuning = designs["linear"].tuning
    grid = np.array([(x1, x2) for x1 in GRID for x2 in GRID]).round(6)
    starts = grid[Norm(np.array(tuning.P))(grid) <= tuning.radii(cart)[0]].tolist()
    tasks = [
        (kind, msgspec.msgpack.encode(planned), first, starts[first : first + _STARTS_PER_TASK])
        for kind, planned in designs.items()
        for first in range(0, len(starts), _STARTS_PER_TASK)
    ]
    admitted = {kind: [False] * len(starts) for kind in designs}
    with Stop().on_signals("paper") as stop, Progress(len(tasks), "batch", shown=study.progress) as bar:
        for done, (kind, first, answers) in enumerate(
            Workers(study.jobs, study.scheduler, stop).map(_admits, tasks), 1
        ):
            admitted[kind][first : first + len(answers)] = answers
            bar(done)
    linear, hyperbolic = sum(admitted["linear"]), sum(admitted["hyperbolic"])
    return FeasibleStarts(points=len(starts), linear=linear, hyperbolic=hyperbolic, starts=starts, admitted=admitted)


def _admits(kind: str, encoded: bytes, first: int, starts: list[list[float]]) -> tuple[str, int, list[bool]]:
    planned = msgspec.msgpack.decode(encoded, type=Design)
    with computing():
        solver = solver_for(planned.scenario, planned.tuning)
        return kind, first, [is_feasible(solver, np.array(start)) for start in starts]
