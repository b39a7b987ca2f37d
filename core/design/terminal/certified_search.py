"""Search for certified parameters.

Candidates on a grid over κ, ε and α are ranked by the disturbance that they would tolerate, with sampled
constants and the least conceivable M. The best are then checked in earnest: the M that x₀ really needs, and
full suprema. The check can only lower a candidate's rank, so the first to survive it is the best.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from ...schema.scenario import Scenario
from ...schema.sections import DEFAULT_BETA
from ..certificate.error_bound import bounds_after, crossing, exp, level_for, phi
from ..certificate.sampled_constants import Region, region_of
from ..certificate.sharp import Allowance, Constants, Parameters, bound_for, margins
from ..certificate.suprema import CLIMBED, FULL, SAMPLED, Effort
from ..interfaces import Probe
from ..lqr import Linearisation, NoTerminalSet
from ..result import rounded

_EPSILONS = (0.9999, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05)  # of the largest valid one
_ALPHAS = (0, 0.15, 0.3, 0.5, 0.7, 0.9)  # of the way from the least possible one to 1
_LOWEST_ALPHA = 0.05  # below this, the margin hardly grows and the terminal set all but vanishes
_OTHER_GAPS = (0.8, 0.4, 0.3, 0.2)  # of the horizon, if β is not given and 0.6 certifies nothing
_ROOM = (2.0, 1.4, 1.1)  # factors on M, so that the constraint is not tight at x₀ when it need not be
_MOST_CHECKS = 20
_SLACK = 1e-4  # so that rounding the parameters breaks no condition


class Family:
    """One κ, with what the searches ask of it more than once."""

    def __init__(self, scenario: Scenario, linear: Linearisation, kappa: float, probe: Probe) -> None:
        self.region = region_of(scenario, linear, kappa)
        self._scenario, self._probe = scenario, probe
        self.unit_bound = scenario.bound or 1e-3
        self.allowance = Allowance(scenario.controller.horizon)
        self.overshoot = 0.0  # the last Mαε that x₀ was found to need beyond its own norm: a hint for other ε and α
        self._reach: float | None = None
        self._reached = math.inf  # by some plan
        self._at_grid = cache(lambda index: self._constants(1.2**index, SAMPLED))

    def _constants(self, radius: float, effort: Effort) -> tuple[float, float, float]:
        region = self.region
        mismatch = 0.0 if region.is_exact else region.push(radius, 0.0, effort)
        return region.growth(radius, effort), mismatch, region.push(radius, self.unit_bound, effort)

    def constants(self, radius: float, effort: Effort) -> tuple[float, float, float]:
        """μ, w̄ without disturbance, and w̄ at `unit_bound`."""
        if effort != SAMPLED:
            return self._constants(radius, effort)
        index, share = divmod(math.log(radius, 1.2), 1)
        pairs = zip(self._at_grid(index), self._at_grid(index + 1), strict=True)
        mu, mismatch, push = (low + share * (high - low) if high < math.inf else high for low, high in pairs)
        return mu, mismatch, push

    def decay(self, epsilon: float, effort: Effort) -> float:
        """What a proof can be expected to leave of λ and λ′."""
        return self.allowance.decay(min(self.region.decay(epsilon, effort), self.region.held_decay))

    @property
    def _unit(self) -> float:
        return self._scenario.controller.epsilon or self.region.epsilon_max

    @property
    def reach(self) -> float:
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
        if not self.reaches(terminal / 1.02):
            return math.inf
        region = self.region
        at_least = max(at_least, 1.001)
        least = self._probe.least_contraction(region.linear.K, region.P, terminal, at_least, np.array(margins))
        if 1.01 * at_least < least < math.inf:
            self.overshoot = least * terminal
        return least


def families(scenario: Scenario, linear: Linearisation, probe: Probe, count: int) -> list[Family]:
    shares = np.geomspace(0.03, 0.9, count)
    given = scenario.controller.kappa
    kappas = [given] if given else [float(f"{share * linear.kappa_max:.3g}") for share in shares]
    found = []
    for kappa in kappas:
        try:
            found.append(Family(scenario, linear, kappa, probe))
        except NoTerminalSet:  # near its upper end, κ can make P too ill-conditioned to use
            if not found:
                raise
    return found


class Stage(IntEnum):
    GUESSED = 0  # sampled constants, and the least conceivable M
    FEASIBLE = 1  # the M that x₀ needs
    CLIMBED = 2  # and a short ascent, which most candidates that will fail do not survive
    EXACT = 3  # and full suprema


@dataclass(frozen=True)
class Candidate:
    family: Family
    epsilon: float
    alpha_share: float
    gap: float
    contraction: float = 1.0  # at least
    stage: Stage = Stage.GUESSED


class Rating(NamedTuple):
    capacity: float  # the bound that it tolerates, were w̄ linear in it; negative if it cannot be certified
    parameters: Parameters
    constants: Constants
    most_push: float


class Choice(NamedTuple):
    region: Region
    parameters: Parameters
    bound: float  # the disturbance that it is meant for
    notes: tuple[str, ...] = ()


def certified_choices(scenario: Scenario, options: list[Family], *, tune: bool) -> Iterator[Choice]:
    """The best designs in turn: for `tune`, those that tolerate most; else any that tolerate the scenario's bound."""
    controller, trigger = scenario.controller, scenario.trigger
    others = () if tune or trigger.beta or trigger.level else _OTHER_GAPS
    shares, favourite = (trigger.beta or DEFAULT_BETA, *others), None
    # The favourite mostly survives, and then the largest ε of no other κ has to be found.
    if not (tune or controller.epsilon) and (favourite := _favourite(scenario, options, shares[0])):
        yield from _roomy_survivors(scenario, [favourite])
    for share in shares:
        candidates = [each for family in options for each in _grid(scenario, family, share) if each != favourite]
        if tune:
            yield from (_tuned(scenario, *found) for found in _survivors(scenario, candidates, None))
        else:
            yield from _roomy_survivors(scenario, candidates)


def _grid(scenario: Scenario, family: Family, share: float, *, guessing: bool = False) -> list[Candidate]:
    """Over ε and α, for gaps of this share of the horizon."""
    controller, region = scenario.controller, family.region
    epsilons = (
        [controller.epsilon]
        if controller.epsilon
        else [rounded(part * (region.epsilon_guess if guessing else region.epsilon_max)) for part in _EPSILONS]
    )
    alphas, gap = _ALPHAS[: 1 if controller.alpha else None], share * controller.horizon * 1.001
    return [Candidate(family, epsilon, alpha, gap) for epsilon in epsilons for alpha in alphas]


def _favourite(scenario: Scenario, options: list[Family], share: float) -> Candidate | None:
    """The best by a first rating, found by walking uphill from the middle κ."""

    @cache
    def best(index: int) -> tuple[float, int]:
        """Its capacity, and its place in the grid."""
        ratings = [_bearing(scenario, each) for each in _grid(scenario, options[index], share, guessing=True)]
        return max(
            ((rating.capacity, place) for place, rating in enumerate(ratings) if rating),
            key=lambda pair: pair[0],
            default=(-1.0, 0),
        )

    here = (len(options) - 1) // 2
    for step in (1, -1):
        while 0 <= here + step < len(options) and best(here + step)[0] > best(here)[0]:
            here += step
    capacity, place = best(here)
    return _grid(scenario, options[here], share)[place] if capacity >= 0 else None


def _survivors(
    scenario: Scenario, candidates: list[Candidate], needed: float | None
) -> Iterator[tuple[Candidate, Rating]]:
    """Best first; but if only a `needed` capacity matters, each is passed on as soon as x₀ is feasible for it."""
    order = itertools.count()
    queue: list[tuple[int, float, int, Candidate, Rating]] = []

    def enter(candidate: Candidate) -> None:
        rating = _rate(scenario, candidate)
        if rating and rating.capacity >= (needed or 0):
            urgency = 0 if needed is None else candidate.stage
            heapq.heappush(queue, (-urgency, -rating.capacity, next(order), candidate, rating))

    for candidate in candidates:
        enter(candidate)
    checks = _MOST_CHECKS if needed is None else _MOST_CHECKS // 6
    while queue:
        *_, candidate, rating = heapq.heappop(queue)
        family, M = candidate.family, rating.parameters.contraction
        terminal = rating.parameters.alpha * rating.parameters.epsilon
        if candidate.stage == (Stage.EXACT if needed is None else Stage.FEASIBLE):
            yield candidate, rating
        elif candidate.stage != Stage.GUESSED:
            enter(replace(candidate, stage=Stage(candidate.stage + 1)))
        elif M * terminal < 0.9 * family.overshoot and not scenario.controller.contraction:
            enter(replace(candidate, contraction=0.95 * family.overshoot / terminal))
        elif checks and family.reaches(terminal / 1.02):
            checks -= 1
            least = family.least_contraction(terminal, M, margins(scenario, rating.constants))
            if least <= (scenario.controller.contraction or 1e12) * (1 + _SLACK):
                enter(replace(candidate, contraction=least * 1.005, stage=Stage.FEASIBLE))


def _rate(scenario: Scenario, candidate: Candidate) -> Rating | None:
    controller, family, epsilon = scenario.controller, candidate.family, candidate.epsilon
    region, horizon, given_level = family.region, controller.horizon, scenario.trigger.level
    effort = {Stage.CLIMBED: CLIMBED, Stage.EXACT: FULL}.get(candidate.stage, SAMPLED)
    decay = family.decay(epsilon, effort)
    gap = min(candidate.gap, horizon)
    for _ in range(3 if given_level else 1):  # a given level fixes the gap, which moves the region a little
        sure = gap * (1 - 5 * _SLACK) if given_level else gap / 1.001
        least_alpha = exp(-decay * sure / 2) * (1 + _SLACK)
        lowest = max(least_alpha, _LOWEST_ALPHA)
        alpha = controller.alpha or rounded(lowest + candidate.alpha_share * (1 - lowest))
        if not (sure and least_alpha * (1 - _SLACK / 2) <= alpha < 1):
            return None
        least_M = max(region.start / (alpha * epsilon), 1 + (1 / alpha - 1) * horizon / sure) * (1 + _SLACK)
        M = controller.contraction or rounded(max(least_M, candidate.contraction))
        parameters = Parameters(epsilon, alpha, M, given_level or 0.0)
        mu, mismatch, push = family.constants(parameters.radius, effort)
        mu, actual = family.allowance.growth(mu), family.allowance.push(push if scenario.bound else mismatch)
        if least_M * (1 - _SLACK) > M or epsilon > region.input_radius or not math.isfinite(mu + push):
            return None
        if given_level:
            gap = crossing(scenario, mu, actual, given_level)
    most = (1 - alpha) * epsilon / (bounds_after(scenario, mu, 1.0, gap).stray or math.inf)
    most = min(most, (region.state_radius - epsilon) / min(phi(mu, horizon), 1e300)) * (1 - 3e-3)
    if not most > 1e-9 * epsilon / horizon:
        return None
    # Without a disturbance the worst-case error is zero, and so would the level be.
    level = given_level or rounded(level_for(scenario, mu, max(actual, most / 100), gap))
    capacity = (most - mismatch) / max(push - mismatch, 1e-100) * family.unit_bound
    return Rating(capacity, replace(parameters, level=level), Constants(mu, actual, decay), most)


def _bearing(scenario: Scenario, candidate: Candidate) -> Rating | None:
    rating = _rate(scenario, candidate)
    return rating if rating and rating.capacity >= scenario.bound else None


def _roomy_survivors(scenario: Scenario, candidates: list[Candidate]) -> Iterator[Choice]:
    """Each with the most room in M at which it still tolerates the scenario's bound, and then with less."""
    for candidate, least in _survivors(scenario, candidates, scenario.bound):
        factors = () if scenario.controller.contraction else _ROOM
        for each in (*(replace(candidate, contraction=by * least.parameters.contraction) for by in factors), candidate):
            climbed = _bearing(scenario, replace(each, stage=Stage.CLIMBED))
            if climbed and (rating := _bearing(scenario, replace(each, stage=Stage.EXACT))):
                yield Choice(candidate.family.region, rating.parameters, scenario.bound)


def _tuned(scenario: Scenario, candidate: Candidate, rating: Rating) -> Choice:
    region = candidate.family.region
    level = rounded(level_for(scenario, rating.constants.growth, rating.most_push, candidate.gap))
    bound = bound_for(region, rating.parameters.radius, rating.most_push, scenario.bound)
    return Choice(region, replace(rating.parameters, level=level), bound)
