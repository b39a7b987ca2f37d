"""Tell the user what a designed threshold is expected to cost, and warn where that is poor or unknown."""

import math

from msgspec.structs import replace

from ..result import Design, Expectation
from .performance import Performance

POOR_COST = 1.25  # times the baseline's; a little above the `FAIR_COST` for which the threshold's search settles
_UNREHEARSED = "The level could not be rehearsed, since {}, so it may control poorly. 'etmpc compare' would show."


def with_expectation(design: Design, performance: Performance | None) -> Design:
    """`performance` is None if the problem was too large to rehearse."""
    if performance is None:
        return replace(design, warnings=[_UNREHEARSED.format("the problem is too large")])
    if math.isinf(performance.cost):
        return replace(design, warnings=[_UNREHEARSED.format("the rehearsals failed")])
    expectation = Expectation(performance.cost, performance.packets)
    return replace(design, rehearsal=expectation, warnings=_warnings(design, performance))


def _warnings(design: Design, performance: Performance) -> list[str]:
    if performance.controlled_badly:
        return ["In the design's rehearsals the loop lost control or missed its target."]
    if performance.cost > POOR_COST:
        if design.sharp.holds:
            cause = "The certificate fixes the level; a lower trigger.level would control better, perhaps without one."
        else:
            cause = "No level did much better; try 'etmpc compare'."
        return [f"The design expects poor control, at {performance.cost:.2f} times the cost of periodic MPC. {cause}"]
    if performance.packets > 1:
        return ["No level controls well on fewer packets than periodic MPC; try 'etmpc compare'."]
    return []
