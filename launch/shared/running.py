"""`etmpc run` for a scenario with a `[channel]`."""

import contextlib
from pathlib import Path

from ...core.design.result import Design
from ...core.errors import EtmpcError
from ...core.results.files import SUMMARY, write_json
from ...core.results.shared.result import SharedResult
from ...core.results.shared.sinks import FrameLog, loop_sinks
from ...core.stopping import Stop
from ..computing import computing
from ..progress import Progress
from .loop import SharedLoop
from .remote import remote_hosts
from .simulation import local_hosts, simulate


def run_shared(
    design: Design, folder: Path, stop: Stop, bar: Progress, *, in_process: bool
) -> tuple[SharedResult, EtmpcError | None]:
    """Run, and save in a folder that has been prepared."""
    scenario = design.scenario
    ticks = [(scenario, *scenario.others)[kind].ticks for kind in scenario.loop_kinds]
    reached, done = [0] * len(ticks), 0
    bar.begin("", sum(ticks))

    def show_progress(loop: SharedLoop) -> None:
        nonlocal done
        tick = loop.plant.tick if loop.is_open else ticks[loop.number]
        done, reached[loop.number] = done + tick - reached[loop.number], tick
        bar(done)

    with contextlib.ExitStack() as stack:
        frames = stack.enter_context(contextlib.closing(FrameLog(folder)))
        if in_process:
            stack.enter_context(computing())
        hosts = (
            local_hosts(design, loop_sinks(folder)) if in_process else stack.enter_context(remote_hosts(design, folder))
        )
        summary, error = simulate(design, hosts, stop, show_progress, frames.add)
    write_json(folder / SUMMARY, summary)
    return SharedResult.read(folder), error
