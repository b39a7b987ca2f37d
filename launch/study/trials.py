"""The runs of a study, each reduced to one row. This is what a worker executes."""

from functools import lru_cache

import msgspec

from ...controller.planner import Planner
from ...core.design.result import Design
from ...core.results.files import TIMELINE_PACKETS
from ...core.results.run.sinks import MemorySink, Sink
from ...core.results.study.summary import ExampleRun
from ...core.schema.scenario import Scenario
from ...core.stopping import Stop
from ...plant.recording.recorder import Recorder
from ..computing import computing
from ..in_process import run_in_process
from .rows import RunRow, failed_row
from .shared_trials import shared_trial


def run_batch(point: int | str, encoded: bytes, seeds: list[int]) -> list[RunRow]:
    design, planner = prepared(encoded)
    return [{"point": point, **trial(design, seed, planner)} for seed in seeds]


@lru_cache(maxsize=1)
def prepared(encoded: bytes) -> tuple[Design, Planner]:
    """The design and its planner. A setting's batches follow each other, so they share both, and the first solve."""
    design = msgspec.msgpack.decode(encoded, type=Design)
    with computing():
        return design, Planner(design.scenario, design.tuning)


def example(design: Design, point: int) -> ExampleRun:
    """One run's packets, for the report's timeline. On a channel, those of its first loop."""
    sink = MemorySink()
    sink.keeps_trajectory = False
    with Stop().on_signals("study") as stop:
        if design.scenario.channel:
            shared_trial(design, design.scenario.run.seed, sink_of=lambda loop: Sink() if loop else sink)
        else:
            run_in_process(Recorder(design, sink), stop)
        stop.check()
    summary = sink.summary
    return ExampleRun(
        point=point,
        packets=sink.tables["packets"][:TIMELINE_PACKETS],
        time_reached=summary.time_reached,
        time_unit=summary.time_unit,
        status=summary.status,
    )


def trial(
    design: Design,
    seed: int,
    planner: Planner | None = None,
    sink: Sink | None = None,
    believed: Scenario | None = None,
) -> RunRow:
    """One run in this process, on the given seed.

    `believed` is the scenario as the nodes other than the plant have it, if they are not told the truth. On a
    channel, `sink` gets the rows of all loops of the first scenario.
    """
    if design.scenario.channel:
        kinds = design.scenario.loop_kinds
        return shared_trial(design, seed, planner, lambda loop: sink if sink and not kinds[loop] else Sink(), believed)
    scenario = design.scenario.with_seed(seed)
    recorder = Recorder(msgspec.structs.replace(design, scenario=scenario), sink or Sink())
    if believed:
        recorder.believed = believed.with_seed(seed)
    if error := run_in_process(recorder, Stop.active(), planner):
        Stop.active().check()
        return failed_row(seed, error)
    summary = recorder.summary
    return {
        "seed": seed,
        "status": "completed",
        "events": summary.events,
        "samples_per_run": summary.samples_per_run,
        "cost": summary.cost,
        "packets": summary.packets_sent,
        "bytes": summary.bytes_sent,
        "max_error": summary.max_error,
        "min_interval": summary.min_interval,
        "out_of_plan": summary.out_of_plan,
        "final_distance": summary.final_distance,
        "max_distance": summary.max_distance,
        "triggered": summary.event_reasons.get("trigger", 0),
        "solver_failures": summary.solver.failures,
        "lost_control": summary.lost_control,
        "missed_target": summary.missed_target,
        "broke_limits": summary.broke_limits,
        "broke_promises": summary.certificate.is_broken,
        "certified": summary.certificate.holds and not summary.certificate.is_broken,
        "warnings": " ".join(summary.warnings) or None,
        "error": None,
    }
