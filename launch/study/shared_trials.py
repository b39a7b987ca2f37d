"""A study's run of several loops on one channel, reduced to one row."""

from collections.abc import Callable
from statistics import fmean

from msgspec.structs import replace

from ...controller.planner import Planner
from ...core.design.result import Design
from ...core.errors import InputError
from ...core.results.run.sinks import Sink
from ...core.schema.scenario import Scenario
from ...core.stopping import Stop
from ..computing import computing
from ..shared.loop import SharedLoop
from ..shared.simulation import local_hosts, simulate
from .rows import RunRow, failed_row


def shared_trial(
    design: Design,
    seed: int,
    planner: Planner | None = None,
    sink_of: Callable[[int], Sink] = lambda _: Sink(),
    believed: Scenario | None = None,
    watch: Callable[[SharedLoop], None] = lambda _: None,
) -> RunRow:
    """Counts are sums over the loops, the cost is their mean, and every other figure is the worst loop's."""
    design = replace(design, scenario=design.scenario.with_seed(seed))
    with computing():
        summary, error = simulate(design, local_hosts(design, sink_of, believed, planner), Stop.active(), watch)
    if error:
        Stop.active().check()
        if isinstance(error, InputError):
            raise error
        return failed_row(seed, error)
    loops, links = summary["loops"], summary["packets"].values()
    rates = [loop["samples_per_run"] for loop in loops if loop["samples_per_run"]]
    return {
        "seed": seed,
        "status": "completed",
        "events": summary["events"],
        "samples_per_run": fmean(rates) if rates else None,
        "cost": summary["cost"],
        "packets": sum(link["sent"] for link in links),
        "bytes": sum(link["bytes"] for link in links),
        "max_error": max(loop["max_error"] for loop in loops),
        "min_interval": min((loop["min_interval"] for loop in loops if loop["min_interval"]), default=None),
        "out_of_plan": max(loop["out_of_plan"] for loop in loops),
        "final_distance": max(loop["final_distance"] for loop in loops),
        "max_distance": max(loop["max_distance"] for loop in loops),
        "triggered": sum(loop["event_reasons"].get("trigger", 0) for loop in loops),
        "solver_failures": sum(loop["solver"]["failures"] for loop in loops),
        "lost_control": summary["lost_control"],
        "missed_target": summary["missed_target"],
        "broke_limits": summary["broke_limits"],
        "broke_promises": False,
        "certified": False,
        "utilisation": summary["channel"]["utilisation"],
        "overloaded": summary["channel"]["overloaded"],
        "loop_costs": [loop["cost"] for loop in loops],
        "warnings": " ".join(summary["warnings"]) or None,
        "error": None,
    }
