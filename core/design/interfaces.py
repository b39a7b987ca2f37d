"""The design's questions about the feasibility of x₀. The controller's solver answers them, which core cannot
import.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..arrays import Array
from ..schema.scenario import Scenario
from ..schema.tuning import Steps, Tuning


class Outlook(NamedTuple):
    """Whether the first optimal control problem is feasible, and what its plan costs."""

    factor: float = 1.0  # by which the constraint fails at x₀; 1 if it is feasible
    obstacle: str = ""  # why
    cost: float = math.inf  # J of the first plan, if that was solved


class Probe(Protocol):
    """Solves optimal control problems from x₀ for the design. `controller/feasibility/initial_state.py`
    implements it.
    """

    def surely_reaches(self, K: Array, P: Array, terminal: float) -> bool:
        """Whether a quick search finds a plan from x₀ with ‖x̂(T) − x_eq‖_P ≤ `terminal`. A no proves nothing."""

    def reach(self, K: Array, P: Array, unit: float) -> float:
        """The least ‖x̂(T) − x_eq‖_P that a plan from x₀ attains, resolved down to `unit` / 100."""

    def least_contraction(self, K: Array, P: Array, terminal: float, at_least: float, margins: Array) -> float:
        """The least M ≥ `at_least` that makes x₀ feasible with αε = `terminal`; infinite if none does."""

    def admits(self, tuning: Tuning) -> bool:
        """Whether a quick search finds x₀ feasible. A no proves nothing."""

    def outlook(self, tuning: Tuning) -> Outlook:
        """Solve the first problem under this tuning."""


ProbeMaker = Callable[[Scenario, Steps], Probe]  # from the scenario and the integration steps of a plan interval
