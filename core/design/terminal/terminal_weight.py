"""The terminal weights P among which the design chooses: one for each κ on a grid."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...schema.scenario import Scenario
from ..certificate.sampled_constants import region_of
from ..certificate.sharp import ProofSlack
from ..certificate.suprema import SAMPLES_ONLY, SearchBudget
from ..interfaces import Probe
from ..lqr import Linearisation, NoTerminalSet

REACH_ROOM = 1.02  # αε over the least terminal norm that x₀ attains, so that the first problem is not on the edge
_RADIUS_RATIO = 1.2  # between the radii at which estimates are sampled; a finer grid interpolates better, and is slower
_KAPPA_RANGE = 0.03, 0.9  # of `kappa_max`, at which P becomes singular


class ErrorRates(NamedTuple):
    """The constants of the prediction error's bound on some Ω(r)."""

    mu: float
    mismatch: float  # w̄ without a disturbance
    w_bar: float  # w̄ at the `unit_bound`


class TerminalWeight:
    """The terminal weight P for one κ, with cached answers to what the searches for ε, α and M ask about it."""

    def __init__(self, scenario: Scenario, linear: Linearisation, kappa: float, probe: Probe) -> None:
        self.region = region_of(scenario, linear, kappa)
        self._scenario, self._probe = scenario, probe
        self.unit_bound = scenario.bound or 1e-3  # the disturbance bound at which w̄ is sampled
        self.proof_slack = ProofSlack(scenario.controller.horizon)
        self.needed_peak = 0.0  # the last Mαε that x₀ was found to need beyond its own norm: a hint for other ε and α
        self._reach: float | None = None
        self._reached = math.inf  # the least terminal norm that a quick search has attained
        self._at_grid = cache(lambda index: self._constants(_RADIUS_RATIO**index, SAMPLES_ONLY))

    def _constants(self, radius: float, budget: SearchBudget) -> ErrorRates:
        region = self.region
        mismatch = 0.0 if region.is_exact else region.w_bar(radius, 0.0, budget)
        return ErrorRates(region.mu(radius, budget), mismatch, region.w_bar(radius, self.unit_bound, budget))

    def constants(self, radius: float, budget: SearchBudget) -> ErrorRates:
        """On Ω(radius). Estimates from samples alone are interpolated on a grid of radii, to share the work."""
        if budget != SAMPLES_ONLY:
            return self._constants(radius, budget)
        index, share = divmod(math.log(radius, _RADIUS_RATIO), 1)
        pairs = zip(self._at_grid(index), self._at_grid(index + 1), strict=True)
        mu, mismatch, w_bar = (low + share * (high - low) if high < math.inf else high for low, high in pairs)
        return ErrorRates(mu, mismatch, w_bar)

    def decay(self, epsilon: float, budget: SearchBudget) -> float:
        """What a proof can be expected to leave of λ and λ′."""
        return self.proof_slack.decay(min(self.region.decay(epsilon, budget), self.region.held_decay))

    @property
    def _unit(self) -> float:
        return self._scenario.controller.epsilon or self.region.epsilon_max

    @property
    def reach(self) -> float:
        """The least terminal norm ‖x̂(T)‖_P that a plan from x₀ attains."""
        if self._reach is None:
            K, P, unit = self.region.linear.K, self.region.P, self._unit
            self._reach = self._probe.reach(K, P, unit) if unit > 1e-100 else math.inf
        return self._reach

    def reaches(self, terminal: float) -> bool:
        """Whether `reach` ≤ `terminal`. That takes an optimiser, so any plan that gets there is tried first."""
        if terminal >= self._reached:
            return True
        is_open = self._reach is None and terminal >= self._unit / 100 > 1e-102
        if is_open and self._probe.surely_reaches(self.region.linear.K, self.region.P, terminal):
            self._reached = terminal
            return True
        return self.reach <= terminal

    def least_contraction(self, terminal: float, at_least: float, margins: list[float]) -> float:
        """The least M ≥ `at_least` that makes x₀ feasible with αε = `terminal`; infinite if none does."""
        if not self.reaches(terminal / REACH_ROOM):
            return math.inf
        region = self.region
        at_least = max(at_least, 1.001)
        least = self._probe.least_contraction(region.linear.K, region.P, terminal, at_least, np.array(margins))
        if 1.01 * at_least < least < math.inf:
            self.needed_peak = least * terminal
        return least


def terminal_weights(scenario: Scenario, linear: Linearisation, probe: Probe, count: int) -> list[TerminalWeight]:
    """For `count` values of κ on a logarithmic grid, or for the scenario's own κ."""
    shares = np.geomspace(_KAPPA_RANGE[0], _KAPPA_RANGE[1], count)
    given = scenario.controller.kappa
    kappas = [given] if given else [float(f"{share * linear.kappa_max:.3g}") for share in shares]
    found = []
    for kappa in kappas:
        try:
            found.append(TerminalWeight(scenario, linear, kappa, probe))
        except NoTerminalSet:  # near its upper end, κ can make P too ill-conditioned to use
            if not found:
                raise
    return found
