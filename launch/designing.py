"""`etmpc.design`: run the design procedure with the controller's solver and the rehearsals, and cache its results."""

from typing import TYPE_CHECKING

import msgspec

from ..core.design.result import Design
from ..core.network.fingerprint import fingerprint
from ..core.scenario.document import Settings, with_settings
from ..core.scenario.load import Source, blaming, load
from ..core.schema.scenario import Scenario
from ..core.stages import stage
from ..core.stopping import Stop
from .computing import computing
from .design_progress import showing_designs

if TYPE_CHECKING:
    from .rehearsal import LoopRehearsals

_MOST_CACHED = 64
_designs: dict[bytes, Design] = {}


@showing_designs
def design(scenario: Source = "cart", settings: Settings = (), *, tune: bool = False, progress: bool = False) -> Design:
    """Choose the parameters that the scenario leaves out, or with `tune` all five, and check both certificates."""
    from ..controller.feasibility.initial_state import StartProbe
    from ..core.design.procedure import make_design

    with computing():
        scenario = load(scenario, settings)
        key = _cache_key(scenario, tune)
        if key not in _designs:
            if len(_designs) >= _MOST_CACHED:
                del _designs[next(iter(_designs))]
            with blaming(scenario.origin), Stop().on_signals("design") as stop:
                try:
                    stage("preparing")
                    _designs[key] = make_design(scenario, StartProbe, _rehearsals, tune=tune)
                finally:
                    stage("")
                stop.check()
        known = _designs[key]
    # The source gets the parameters too, so that further settings apply on top of this design.
    source = with_settings(scenario.source, known.to_keep) if known.designed else scenario.source
    controller, trigger = known.scenario.controller, known.scenario.trigger
    filled = msgspec.structs.replace(scenario, controller=controller, trigger=trigger, source=source)
    others = [design(other, tune=tune) for other in scenario.others]
    filled = msgspec.structs.replace(filled, others=[other.scenario for other in others])
    return msgspec.structs.replace(known, scenario=filled, others=others)


def _rehearsals() -> "LoopRehearsals":
    """Most designs need none, and so need not load the nodes."""
    from .rehearsal import LoopRehearsals

    return LoopRehearsals()


def _cache_key(scenario: Scenario, tune: bool) -> bytes:
    """All that a design depends on.

    The seed never enters, and the link and the kind of disturbance only where parameters are left out.
    """
    sections: list[object] = [
        scenario.plant,
        scenario.signals,
        scenario.reference,
        scenario.controller,
        scenario.trigger,
        scenario.sensor,
        scenario.scheme,
        scenario.certificate,
        scenario.traffic,
    ]
    if tune or scenario.leaves_parameters or scenario.reference_moves or scenario.has_signals or scenario.is_economic:
        sections.append(fingerprint(scenario.changed("run", seed=0)))
    return msgspec.msgpack.encode((sections, scenario.bound, scenario.run.step, scenario.insists_on_terminal_set, tune))
