"""What the design is asked for, and the tools that it is handed."""

from collections.abc import Callable
from typing import NamedTuple

from ..schema.scenario import Scenario
from ..schema.scheme import scheme_of
from .interfaces import ProbeMaker
from .tuning.performance import Rehearsals


class DesignRequest(NamedTuple):
    scenario: Scenario  # the keys that it leaves out are to be designed
    make_probe: ProbeMaker
    make_rehearsals: Callable[[], Rehearsals]

    @property
    def designs_level(self) -> bool:
        """Whether the trigger's threshold is left to the design. A periodic trigger has none."""
        return not (self.scenario.trigger.level or scheme_of(self.scenario).period)

    @property
    def designs_margin(self) -> bool:
        """Whether the constraint back-off is left to the design."""
        return self.scenario.has_limits and self.scenario.controller.margin is None
