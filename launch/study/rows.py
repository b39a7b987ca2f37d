"""One run of a study as a row: a line of runs.jsonl, and the run's columns in runs.csv."""

from typing import Literal, Required, TypedDict

from ...core.errors import EtmpcError, InfeasibleError
from ...core.results.study.summary import Envelope

ViolationFlag = Literal["lost_control", "missed_target", "broke_limits"]
VIOLATIONS: tuple[ViolationFlag, ...] = ("lost_control", "missed_target", "broke_limits")  # the gravest first


class RunRow(TypedDict, total=False):
    """Only a completed run has figures, since those of half a run would mislead."""

    point: int | str  # the setting's key in the journal
    seed: Required[int]
    status: Required[Literal["completed", "infeasible", "failed"]]
    error: Required[str | None]

    events: int
    samples_per_run: float | None
    cost: float
    packets: int
    bytes: int
    max_error: float
    min_interval: float | None
    out_of_plan: float
    final_distance: float
    max_distance: float
    triggered: int  # the events that the trigger caused, as opposed to time-outs and the like
    solver_failures: int
    lost_control: bool
    missed_target: bool
    broke_limits: bool
    broke_promises: bool
    certified: bool
    warnings: str | None

    # With a [channel]:
    utilisation: float
    overloaded: bool
    loop_costs: list[float]

    # A verification adds these, and "drawn.NAME" for each value that it draws.
    room: float | None  # the least slack of any limit or constraint
    offsets: dict[str, float]  # each state's largest offset from its target
    envelope: Envelope  # of a whole batch, in its first row


def failed_row(seed: int, error: EtmpcError) -> RunRow:
    status: Literal["infeasible", "failed"] = "infeasible" if isinstance(error, InfeasibleError) else "failed"
    return {"seed": seed, "status": status, "error": str(error)}


def violation_of(row: RunRow) -> Literal["failed"] | ViolationFlag | None:
    """Why a run counts as a violation, and so meets no target, if it does."""
    if row["status"] != "completed":
        return "failed"
    return next((flag for flag in VIOLATIONS if row[flag]), None)


def is_sound(row: RunRow) -> bool:
    return violation_of(row) is None
