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

from ...schema.scenario import Scenario
from ...schema.sections import DEFAULT_BETA
from ..certificate.error_bound import bounds_after, crossing_time, exp, level_for, phi
from ..certificate.sharp import Constants, DesignParameters, bound_for, margins
from ..certificate.suprema import FULL, SAMPLES_ONLY, SHORT_ASCENT
from ..result import rounded
from .choice import ParameterChoice
from .terminal_weight import TerminalWeight

_EPSILONS = (0.9999, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05)  # of the largest valid one
_ALPHAS = (0, 0.15, 0.3, 0.5, 0.7, 0.9)  # of the way from the least possible one to 1
_LOWEST_ALPHA = 0.05  # below this, the margin hardly grows and the terminal set all but vanishes
_OTHER_GAPS = (0.8, 0.4, 0.3, 0.2)  # of the horizon, if β is not given and 0.6 certifies nothing
_SPARE_CONTRACTION = (2.0, 1.4, 1.1)  # factors on M, so that the constraint is not tight at x₀ when it need not be
_MOST_CHECKS = 20
_ROUNDING_SLACK = 1e-4  # so that rounding the parameters breaks no condition


class Scrutiny(IntEnum):
    ESTIMATED = 0  # sampled constants, and the least conceivable M
    FEASIBLE = 1  # the M that x₀ needs
    ASCENDED = 2  # and a short ascent, which most candidates that will fail do not survive
    COMPLETE = 3  # and full suprema


@dataclass(frozen=True)
class GridPoint:
    weight: TerminalWeight
    epsilon: float
    alpha_share: float
    gap: float
    contraction: float = 1.0  # at least
    scrutiny: Scrutiny = Scrutiny.ESTIMATED


class Assessment(NamedTuple):
    tolerated: float  # the bound that it tolerates, were w̄ linear in it; negative if it cannot be certified
    parameters: DesignParameters
    constants: Constants
    largest_w_bar: float


def certified_choices(scenario: Scenario, weights: list[TerminalWeight], *, tune: bool) -> Iterator[ParameterChoice]:
    """The best designs in turn: for `tune`, those that tolerate most; else any that tolerate the scenario's bound."""
    controller, trigger = scenario.controller, scenario.trigger
    others = () if tune or trigger.beta or trigger.level else _OTHER_GAPS
    shares, promising = (trigger.beta or DEFAULT_BETA, *others), None
    # The favourite mostly survives, and then the largest ε of no other κ has to be found.
    if not (tune or controller.epsilon) and (promising := _most_promising(scenario, weights, shares[0])):
        yield from _choices_with_spare_contraction(scenario, [promising])
    for share in shares:
        points = [each for weight in weights for each in _grid(scenario, weight, share) if each != promising]
        if tune:
            yield from (_tuned(scenario, *found) for found in _checked_points(scenario, points, None))
        else:
            yield from _choices_with_spare_contraction(scenario, points)


def _grid(scenario: Scenario, weight: TerminalWeight, share: float, *, roughly: bool = False) -> list[GridPoint]:
    """Over ε and α, for gaps of this share of the horizon."""
    controller, region = scenario.controller, weight.region
    epsilons = (
        [controller.epsilon]
        if controller.epsilon
        else [rounded(part * (region.epsilon_guess if roughly else region.epsilon_max)) for part in _EPSILONS]
    )
    alphas, gap = _ALPHAS[: 1 if controller.alpha else None], share * controller.horizon * 1.001
    return [GridPoint(weight, epsilon, alpha, gap) for epsilon in epsilons for alpha in alphas]


def _most_promising(scenario: Scenario, weights: list[TerminalWeight], share: float) -> GridPoint | None:
    """The best by a first rating, found by walking uphill from the middle κ."""

    @cache
    def best(index: int) -> tuple[float, int]:
        """Its capacity, and its place in the grid."""
        assessments = [
            _assess_if_tolerant(scenario, each) for each in _grid(scenario, weights[index], share, roughly=True)
        ]
        return max(
            ((assessment.tolerated, place) for place, assessment in enumerate(assessments) if assessment),
            key=lambda pair: pair[0],
            default=(-1.0, 0),
        )

    here = (len(weights) - 1) // 2
    for step in (1, -1):
        while 0 <= here + step < len(weights) and best(here + step)[0] > best(here)[0]:
            here += step
    tolerated, place = best(here)
    return _grid(scenario, weights[here], share)[place] if tolerated >= 0 else None


def _checked_points(
    scenario: Scenario, points: list[GridPoint], needed: float | None
) -> Iterator[tuple[GridPoint, Assessment]]:
    """Best first; but if only a `needed` capacity matters, each is passed on as soon as x₀ is feasible for it."""
    order = itertools.count()
    queue: list[tuple[int, float, int, GridPoint, Assessment]] = []

    def enter(point: GridPoint) -> None:
        assessment = _assess(scenario, point)
        if assessment and assessment.tolerated >= (needed or 0):
            urgency = 0 if needed is None else point.scrutiny
            heapq.heappush(queue, (-urgency, -assessment.tolerated, next(order), point, assessment))

    for point in points:
        enter(point)
    checks = _MOST_CHECKS if needed is None else _MOST_CHECKS // 6
    while queue:
        *_, point, assessment = heapq.heappop(queue)
        weight, M = point.weight, assessment.parameters.contraction
        terminal = assessment.parameters.alpha * assessment.parameters.epsilon
        if point.scrutiny == (Scrutiny.COMPLETE if needed is None else Scrutiny.FEASIBLE):
            yield point, assessment
        elif point.scrutiny != Scrutiny.ESTIMATED:
            enter(replace(point, scrutiny=Scrutiny(point.scrutiny + 1)))
        elif M * terminal < 0.9 * weight.needed_peak and not scenario.controller.contraction:
            enter(replace(point, contraction=0.95 * weight.needed_peak / terminal))
        elif checks and weight.reaches(terminal / 1.02):
            checks -= 1
            least = weight.least_contraction(terminal, M, margins(scenario, assessment.constants))
            if least <= (scenario.controller.contraction or 1e12) * (1 + _ROUNDING_SLACK):
                enter(replace(point, contraction=least * 1.005, scrutiny=Scrutiny.FEASIBLE))


def _assess(scenario: Scenario, point: GridPoint) -> Assessment | None:
    controller, weight, epsilon = scenario.controller, point.weight, point.epsilon
    region, horizon, given_level = weight.region, controller.horizon, scenario.trigger.level
    budget = {Scrutiny.ASCENDED: SHORT_ASCENT, Scrutiny.COMPLETE: FULL}.get(point.scrutiny, SAMPLES_ONLY)
    decay = weight.decay(epsilon, budget)
    gap = min(point.gap, horizon)
    for _ in range(3 if given_level else 1):  # a given level fixes the gap, which moves the region a little
        sure = gap * (1 - 5 * _ROUNDING_SLACK) if given_level else gap / 1.001
        least_alpha = exp(-decay * sure / 2) * (1 + _ROUNDING_SLACK)
        lowest = max(least_alpha, _LOWEST_ALPHA)
        alpha = controller.alpha or rounded(lowest + point.alpha_share * (1 - lowest))
        if not (sure and least_alpha * (1 - _ROUNDING_SLACK / 2) <= alpha < 1):
            return None
        least_M = max(region.start / (alpha * epsilon), 1 + (1 / alpha - 1) * horizon / sure) * (1 + _ROUNDING_SLACK)
        M = controller.contraction or rounded(max(least_M, point.contraction))
        parameters = DesignParameters(epsilon, alpha, M, given_level or 0.0)
        mu, mismatch, w_bar = weight.constants(parameters.radius, budget)
        mu, actual = weight.proof_slack.mu(mu), weight.proof_slack.w_bar(w_bar if scenario.bound else mismatch)
        if least_M * (1 - _ROUNDING_SLACK) > M or epsilon > region.input_radius or not math.isfinite(mu + w_bar):
            return None
        if given_level:
            gap = crossing_time(scenario, mu, actual, given_level)
    most = (1 - alpha) * epsilon / (bounds_after(scenario, mu, 1.0, gap).deviation or math.inf)
    most = min(most, (region.state_radius - epsilon) / min(phi(mu, horizon), 1e300)) * (1 - 3e-3)
    if not most > 1e-9 * epsilon / horizon:
        return None
    # Without a disturbance the worst-case error is zero, and so would the level be.
    level = given_level or rounded(level_for(scenario, mu, max(actual, most / 100), gap))
    tolerated = (most - mismatch) / max(w_bar - mismatch, 1e-100) * weight.unit_bound
    return Assessment(tolerated, replace(parameters, level=level), Constants(mu, actual, decay), most)


def _assess_if_tolerant(scenario: Scenario, point: GridPoint) -> Assessment | None:
    assessment = _assess(scenario, point)
    return assessment if assessment and assessment.tolerated >= scenario.bound else None


def _choices_with_spare_contraction(scenario: Scenario, points: list[GridPoint]) -> Iterator[ParameterChoice]:
    """Each with the most room in M at which it still tolerates the scenario's bound, and then with less."""
    for point, least in _checked_points(scenario, points, scenario.bound):
        factors = () if scenario.controller.contraction else _SPARE_CONTRACTION
        for each in (*(replace(point, contraction=by * least.parameters.contraction) for by in factors), point):
            ascended = _assess_if_tolerant(scenario, replace(each, scrutiny=Scrutiny.ASCENDED))
            if ascended and (assessment := _assess_if_tolerant(scenario, replace(each, scrutiny=Scrutiny.COMPLETE))):
                yield ParameterChoice(point.weight.region, assessment.parameters, scenario.bound)


def _tuned(scenario: Scenario, point: GridPoint, assessment: Assessment) -> ParameterChoice:
    region = point.weight.region
    level = rounded(level_for(scenario, assessment.constants.mu, assessment.largest_w_bar, point.gap))
    bound = bound_for(region, assessment.parameters.radius, assessment.largest_w_bar, scenario.bound)
    return ParameterChoice(region, replace(assessment.parameters, level=level), bound)
