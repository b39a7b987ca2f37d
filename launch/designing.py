"""Join the design procedure with the controller's solver, which it needs to see whether x₀ is feasible."""

import threading

import msgspec

from ..core.design.outcome import Design
from ..core.scenario.document import Settings
from ..core.scenario.load import Source, blaming, load
from ..core.scenario.scenario import Scenario

# Solvers and their buffers are cached and shared, and IPOPT is not thread-safe: one computation at a time.
COMPUTING = threading.RLock()
_MOST_CACHED = 64
_designs: dict[bytes, Design] = {}


def design(scenario: Source = "cart", settings: Settings = (), *, tune: bool = False) -> Design:
    """Choose the parameters that the scenario leaves out, or with `tune` all five, and check both certificates."""
    from ..controller.feasibility import StartProbe
    from ..core.design.procedure import make_design

    with COMPUTING:
        scenario = load(scenario, settings)
        key = _what_matters(scenario, tune)
        if key not in _designs:
            if len(_designs) >= _MOST_CACHED:
                del _designs[next(iter(_designs))]
            with blaming(scenario.origin):
                _designs[key] = make_design(scenario, StartProbe, tune=tune)
        known = _designs[key]
    filled = msgspec.structs.replace(scenario, controller=known.scenario.controller, trigger=known.scenario.trigger)
    return msgspec.structs.replace(known, scenario=filled)


def _what_matters(scenario: Scenario, tune: bool) -> bytes:
    """Seeds, links and the kind of disturbance do not enter a design, so a study over them needs only one."""
    sections = (scenario.plant, scenario.controller, scenario.trigger, scenario.certificate)
    return msgspec.msgpack.encode((sections, scenario.bound, scenario.run.step, tune))
