"""Run all loops of a channel to their end."""

import contextlib
from collections.abc import Callable, Mapping

from ...controller.planner import Planner
from ...core.design.result import Design
from ...core.errors import EtmpcError
from ...core.network.channel.air import Transmission
from ...core.network.channel.allowance import setup_of
from ...core.network.channel.queues import Channel
from ...core.network.messages import ROLES
from ...core.results.run.sinks import Sink
from ...core.results.shared.summary import SharedSummary
from ...core.schema.scenario import Scenario
from ...core.stopping import Stop
from .host import AnyHost, Host
from .loop import SharedLoop
from .placing import placed_loops
from .summary import summarise


def local_hosts(
    design: Design, sink_of: Callable[[int], Sink], believed: Scenario | None = None, planner: Planner | None = None
) -> dict[str, Host]:
    """All four in this process. They must be used within `computing`."""
    return {role: Host(role, design, sink_of, believed, planner) for role in ROLES}


def simulate(
    design: Design,
    hosts: Mapping[str, AnyHost],
    stop: Stop,
    watch: Callable[[SharedLoop], None] = lambda _: None,
    record: Callable[[Transmission], None] | None = None,
) -> tuple[SharedSummary, EtmpcError | None]:
    """The summary, and the error that ended the run early, if one did. `watch` may raise one."""
    channel = Channel(setup_of(design.scenario), design.scenario.run.seed, record)

    def after_each_stretch(loop: SharedLoop) -> None:
        stop.check()
        watch(loop)

    loops = [SharedLoop(placed, channel, hosts, after_each_stretch) for placed in placed_loops(design)]
    for loop in loops:
        channel.agenda.start(loop.run())
    error: EtmpcError | None = None
    try:
        for loop in loops:
            while not loop.has_ended:
                stop.check()
                channel.agenda.step()
    except EtmpcError as caught:
        error = stop.error or caught
    finally:
        for loop in loops:
            with contextlib.suppress(EtmpcError):  # the first error is the one to tell
                loop.close(error or EtmpcError("launcher: it failed"))
    return summarise(design, loops, channel, error), error
