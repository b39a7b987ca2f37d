"""Search for values of κ, ε, α, M and the trigger's threshold that the sharp certificate accepts.

It is a best-first search. Points on a grid over κ, ε and α are ranked by the disturbance that they would tolerate, at
first with sampled constants and the least conceivable M. The best is then checked more closely, with the M that x₀
really needs and with full suprema, and ranked again. A check can only lower a point's rank, so the first to pass them
all is the best.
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
from .terminal_weight import REACH_ROOM, TerminalWeight

_EPSILONS = (0.9999, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05)  # of the largest valid one
_ALPHAS = (0, 0.15, 0.3, 0.5, 0.7, 0.9)  # of the way from the least possible one to 1
_LOWEST_ALPHA = 0.05  # below this, the margin hardly grows and the terminal set all but vanishes
_OTHER_GAPS = (0.8, 0.4, 0.3, 0.2)  # of the horizon, if β is not given and 0.6 certifies nothing
_SPARE_CONTRACTION = (2.0, 1.4, 1.1)  # factors on M, so that the constraint is not tight at x₀ when it need not be
_MOST_CHECKS = 20  # of x₀'s feasibility in one search, each of which may take a solve
_SPARE_GAP = 1.001  # on the inter-event time aimed at, so that rounding the threshold leaves at least βT
_ROUNDING_SLACK = 1e-4  # so that rounding the parameters breaks no condition


class Scrutiny(IntEnum):
    """How closely a grid point has been checked. Each step costs more than the last."""

    ESTIMATED = 0  # sampled constants, and the least conceivable M
    FEASIBLE = 1  # the M that x₀ needs
    ASCENDED = 2  # and a short ascent, which most points that will fail do not survive
    COMPLETE = 3  # and full suprema


@dataclass(frozen=True)
class GridPoint:
    """One combination of κ, ε and α in the search."""

    weight: TerminalWeight
    epsilon: float
    alpha_share: float  # of the way from the least possible α to 1
    gap: float  # the inter-event time aimed at
    contraction: float = 1.0  # a lower bound on M
    scrutiny: Scrutiny = Scrutiny.ESTIMATED


class Assessment(NamedTuple):
    """The parameters that a grid point leads to, and how large a disturbance they tolerate."""

    tolerated: float  # the largest disturbance bound, were w̄ linear in it; negative if nothing can be certified
    parameters: DesignParameters
    constants: Constants
    largest_w_bar: float  # that the conditions allow


def certified_choices(scenario: Scenario, weights: list[TerminalWeight], *, tune: bool) -> Iterator[ParameterChoice]:
    """The best designs in turn: for `tune`, those that tolerate most; else any that tolerate the scenario's bound."""
    controller, trigger = scenario.controller, scenario.trigger
    others = () if tune or trigger.beta or trigger.level else _OTHER_GAPS
    shares, promising = (trigger.beta or DEFAULT_BETA, *others), None
    # The most promising point mostly passes, and then the largest ε of no other κ has to be found.
    if not (tune or controller.epsilon) and (promising := _most_promising(scenario, weights, shares[0])):
        yield from _choices_with_spare_contraction(scenario, [promising])
    for share in shares:
        points = [each for weight in weights for each in _grid(scenario, weight, share) if each != promising]
        if tune:
            yield from (_tuned(scenario, *found) for found in _checked_points(scenario, points, None))
        else:
            yield from _choices_with_spare_contraction(scenario, points)


def _grid(scenario: Scenario, weight: TerminalWeight, share: float, *, roughly: bool = False) -> list[GridPoint]:
    """The points over ε and α for one κ, for inter-event times of this share of the horizon."""
    controller, region = scenario.controller, weight.region
    epsilons = (
        [controller.epsilon]
        if controller.epsilon
        else [rounded(part * (region.epsilon_guess if roughly else region.epsilon_max)) for part in _EPSILONS]
    )
    alphas = _ALPHAS[:1] if controller.alpha else _ALPHAS  # a given α leaves nothing to vary
    gap = share * controller.horizon * _SPARE_GAP
    return [GridPoint(weight, epsilon, alpha, gap) for epsilon in epsilons for alpha in alphas]


def _most_promising(scenario: Scenario, weights: list[TerminalWeight], share: float) -> GridPoint | None:
    """The best point by a first estimate, found by hill climbing from the middle κ."""

    @cache
    def best(index: int) -> tuple[float, int]:
        """The most that a point of this κ tolerates, and the place of that point in the grid."""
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
    """The points that pass all checks, the most tolerant first.

    If only a `needed` disturbance bound must be tolerated, each is passed on as soon as x₀ is feasible for it.
    """
    order = itertools.count()
    queue: list[tuple[int, float, int, GridPoint, Assessment]] = []

    def enter(point: GridPoint) -> None:
        assessment = _assess(scenario, point)
        if assessment and assessment.tolerated >= (needed or 0):
            priority = 0 if needed is None else point.scrutiny
            heapq.heappush(queue, (-priority, -assessment.tolerated, next(order), point, assessment))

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
            # Another point has shown that x₀ needs a larger M, so this one is ranked again without a solve.
            enter(replace(point, contraction=0.95 * weight.needed_peak / terminal))
        elif checks and weight.reaches(terminal / REACH_ROOM):
            checks -= 1
            least = weight.least_contraction(terminal, M, margins(scenario, assessment.constants))
            if least <= (scenario.controller.contraction or 1e12) * (1 + _ROUNDING_SLACK):
                enter(replace(point, contraction=least * 1.005, scrutiny=Scrutiny.FEASIBLE))


def _assess(scenario: Scenario, point: GridPoint) -> Assessment | None:
    """Solve the certificate's conditions for α, M, the threshold and the largest w̄. None if they cannot be met."""
    controller, weight, epsilon = scenario.controller, point.weight, point.epsilon
    region, horizon, given_level = weight.region, controller.horizon, scenario.trigger.level
    budget = {Scrutiny.ASCENDED: SHORT_ASCENT, Scrutiny.COMPLETE: FULL}.get(point.scrutiny, SAMPLES_ONLY)
    decay = weight.decay(epsilon, budget)
    gap = min(point.gap, horizon)
    for _ in range(3 if given_level else 1):  # a given level fixes the gap, which moves the region a little
        least_gap = gap * (1 - 5 * _ROUNDING_SLACK) if given_level else gap / _SPARE_GAP
        least_alpha = exp(-decay * least_gap / 2) * (1 + _ROUNDING_SLACK)
        lowest = max(least_alpha, _LOWEST_ALPHA)
        alpha = controller.alpha or rounded(lowest + point.alpha_share * (1 - lowest))
        if not (least_gap and least_alpha * (1 - _ROUNDING_SLACK / 2) <= alpha < 1):
            return None
        least_M = max(region.start / (alpha * epsilon), 1 + (1 / alpha - 1) * horizon / least_gap) * (
            1 + _ROUNDING_SLACK
        )
        M = controller.contraction or rounded(max(least_M, point.contraction))
        parameters = DesignParameters(epsilon, alpha, M, given_level or 0.0)
        mu, mismatch, w_bar = weight.constants(parameters.radius, budget)
        mu = weight.proof_slack.mu(mu)
        actual = weight.proof_slack.w_bar(w_bar if scenario.bound else mismatch)  # w̄ at the scenario's own bound
        if least_M * (1 - _ROUNDING_SLACK) > M or epsilon > region.input_radius or not math.isfinite(mu + w_bar):
            return None
        if given_level:
            gap = crossing_time(scenario, mu, actual, given_level)
    # The largest w̄ with Δ ≤ (1 − α)ε, and with Ω(ε) inside the tightened state limits.
    by_terminal_set = (1 - alpha) * epsilon / (bounds_after(scenario, mu, 1.0, gap).deviation or math.inf)
    by_state_limits = (region.state_radius - epsilon) / min(phi(mu, horizon), 1e300)
    most = min(by_terminal_set, by_state_limits) * (1 - 3e-3)  # which leaves the proof its slack on w̄
    if not most > 1e-9 * epsilon / horizon:
        return None
    # Without a disturbance the worst-case error is zero, and so would the level be.
    level = given_level or rounded(level_for(scenario, mu, max(actual, most / 100), gap))
    tolerated = (most - mismatch) / max(w_bar - mismatch, 1e-100) * weight.unit_bound
    return Assessment(tolerated, replace(parameters, level=level), Constants(mu, actual, decay), most)


def _assess_if_tolerant(scenario: Scenario, point: GridPoint) -> Assessment | None:
    """None unless the point tolerates the scenario's disturbance bound."""
    assessment = _assess(scenario, point)
    return assessment if assessment and assessment.tolerated >= scenario.bound else None


def _choices_with_spare_contraction(scenario: Scenario, points: list[GridPoint]) -> Iterator[ParameterChoice]:
    """Each point with the largest spare M at which it still tolerates the scenario's bound, and then with less."""
    for point, least in _checked_points(scenario, points, scenario.bound):
        factors = () if scenario.controller.contraction else _SPARE_CONTRACTION
        looser = [replace(point, contraction=factor * least.parameters.contraction) for factor in factors]
        for each in (*looser, point):
            ascended = _assess_if_tolerant(scenario, replace(each, scrutiny=Scrutiny.ASCENDED))
            if ascended and (assessment := _assess_if_tolerant(scenario, replace(each, scrutiny=Scrutiny.COMPLETE))):
                yield ParameterChoice(point.weight.region, assessment.parameters, scenario.bound)


def _tuned(scenario: Scenario, point: GridPoint, assessment: Assessment) -> ParameterChoice:
    """The choice for the largest disturbance that the point tolerates, with the threshold for that disturbance."""
    region = point.weight.region
    level = rounded(level_for(scenario, assessment.constants.mu, assessment.largest_w_bar, point.gap))
    bound = bound_for(region, assessment.parameters.radius, assessment.largest_w_bar, scenario.bound)
    return ParameterChoice(region, replace(assessment.parameters, level=level), bound)
