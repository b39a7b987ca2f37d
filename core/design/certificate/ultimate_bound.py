"""The ultimate bound, in place of Theorem 3: a set that the state reaches and stays in.

It follows j = √J from one event to the next, and assumes that no plan costs more than the paper's candidate, nor in
Ω(ε) more than u = Kx. docs/reference/certificates.md derives it.
"""

import math
from dataclasses import dataclass, replace

import scipy.linalg

from ...model.model import model_of
from ...schema.scenario import Scenario
from ..result import Settling, at_least
from .error_bound import bounds, exp, last_true, phi
from .proved_constants import MOST_STATES, Proof
from .sampled_constants import Region
from .sharp import Constants, DesignParameters

_BEYOND = 1.05  # j only tends to its fixed point, and is within this factor of it in finite time
_SMALLEST = 1e-4  # of αε; without an error the fixed point is zero, which j never reaches


@dataclass(frozen=True)
class _CostDecrease:
    """The recursion that bounds j = √J at the next event by j at this one."""

    share: float  # θ: a gap costs at least this much of V at its event
    excess: float  # χ: u = Kx costs at most this much of V; 1 if Lemma 1 holds
    epsilon: float
    terminal: float  # αε
    added_cost: float  # γē: the most that an error adds to j
    deviation: float  # Δ

    @property
    def boundary(self) -> float:
        """Above this j, the state is outside Ω(ε)."""
        return self.epsilon * math.sqrt(self.excess)

    def next(self, j: float) -> float:
        """The most that j can be at the next event."""
        spent = self.share * min(j * j / self.excess, self.epsilon**2)
        handed_over = min(j, self.terminal) + self.deviation
        return math.hypot(math.sqrt(j * j - spent) + self.added_cost, math.sqrt(self.excess - 1) * handed_over)

    def falls_from(self, first: float) -> bool:
        """Whether j falls all the way from `first`. Above the `boundary`, J falls least where it is largest."""
        return self.next(j := max(first, self.boundary)) < j

    def scaled(self, factor: float) -> "_CostDecrease":
        return replace(self, added_cost=factor * self.added_cost, deviation=factor * self.deviation)

    @property
    def floor(self) -> float:
        """The value that j falls to: just above the fixed point. Below the `boundary`, next(j)/j falls as j grows."""
        fixed = last_true(lambda j: self.next(j) >= j, 0.0, self.boundary)
        return min(max(_BEYOND * fixed, _SMALLEST * self.terminal), self.boundary)

    def events(self, first: float) -> int:
        """The number of events after which j is at its floor."""
        top, floor = max(first, self.boundary), self.floor
        outside = (top**2 - self.boundary**2) / (top**2 - self.next(top) ** 2)
        inside = math.log(max(min(first, self.boundary) / floor, 1)) / math.log(floor / self.next(floor))
        return math.ceil(outside) + math.ceil(inside)


def _coarsely(tolerance: float) -> float:
    """Rounded to a power of two, so that designs with other thresholds share a cached proof."""
    return 2.0 ** round(math.log2(tolerance)) if tolerance > 0 else 0.0


def settling(
    scenario: Scenario, region: Region, parameters: DesignParameters, proved: Constants, first_cost: float
) -> Settling | None:
    """None where the argument does not apply: it needs the plain quadratic cost, with a weight on every state."""
    is_plain = not scenario.weighted_expressions and scenario.R_rate is None
    least, most = scipy.linalg.eigvalsh(scenario.Q, region.P)[[0, -1]].tolist()  # of ‖x‖²_Q / V
    if not (is_plain and least > 1e-9 * most and len(region.P) <= MOST_STATES and first_cost < math.inf):
        return None
    horizon, mu, proof = scenario.controller.horizon, proved.mu, Proof(scenario, region)
    gap, error, deviation = bounds(scenario, mu, proved.w_bar, parameters.level)
    radius = parameters.radius + (0 if model_of(scenario.plant).is_linear else proved.chord_error)
    fastest_decay = max(proof.fastest_decay(radius, scipy.linalg.block_diag(scenario.Q, scenario.R)), 1.0)
    share = least * phi(-fastest_decay * least, gap)
    lemma_residual = proof.lemma_residual(parameters.epsilon, _coarsely(share * proved.decay / 20))
    if not math.isfinite(fastest_decay + lemma_residual):
        return None
    gain = math.sqrt(most * phi(2 * mu, horizon - gap) + exp(2 * max(mu, 0) * (horizon - gap)))
    excess = 1 + max(lemma_residual, 0) * phi(-proved.decay, horizon)
    descent = _CostDecrease(
        share, excess, parameters.epsilon, parameters.alpha * parameters.epsilon, gain * error, deviation
    )

    first = math.sqrt(first_cost)
    if not descent.falls_from(first):
        return Settling(needs_error=error * last_true(lambda by: descent.scaled(by).falls_from(first), 0.0, 1.0))
    return Settling(
        radius=float(at_least(math.sqrt(fastest_decay) * descent.floor + error)),
        time=descent.events(first) * horizon,
        entry=descent.floor / math.sqrt(excess),
    )
