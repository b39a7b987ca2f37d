"""The sharp certificate: recursive feasibility and a least inter-event time, from the constants μ, w̄ and λ.

It follows the paper's argument with tighter constants; docs/reference/certificates.md derives it. A gap is an
inter-event time, h is the least one, and Δ is how far the shifted plan can deviate from the old prediction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...network.codec import MAX_NETWORK_BYTES
from ...schema.scenario import Scenario
from ...schema.scheme import scheme_of
from ..result import (
    Certificate,
    Condition,
    ConditionKind,
    at_least,
    condition,
    lower_to,
    more_intervals,
    premise,
    raise_to,
)
from .assumptions import scheme_premises, scope_premises, trigger_premises
from .error_bound import bounds, exp, last_true, phi
from .sampled_constants import Region

_MOST_ADVISED_INTERVALS = 1e5  # a plan with more could not be solved, so the advice would be of no use


@dataclass(frozen=True)
class DesignParameters:
    """The paper's ε, α, M and δ. With κ, which `Region` holds, they are the five parameters of a design."""

    epsilon: float
    alpha: float
    contraction: float
    level: float

    @property
    def radius(self) -> float:
        """Mαε + (1 − α)ε: the plant and every prediction stay inside this ellipsoid."""
        return self.epsilon * (self.contraction * self.alpha + 1 - self.alpha)


@dataclass(frozen=True)
class Constants:
    """The bounds on the model's behaviour that the certificate rests on."""

    mu: float  # μ: the rate at which a prediction error can grow, as a logarithmic norm of ∂f/∂x
    w_bar: float  # w̄: the most that the disturbance and the model mismatch add to ‖ẋ‖_P
    decay: float  # λ: the least rate at which V = ‖x‖²_P decays on Ω(ε) under u = Kx
    held_decay: float = math.inf  # λ′: the same rate, if u = Kx is held over each tick
    chord_error: float = 0.0  # η: how far a prediction can be from the straight line between two nodes
    limit_chord_error: float = 0.0  # the same in the states that have limits

    def reach(self, parameters: DesignParameters) -> float:
        """The radius of the region on which the constants must hold."""
        return parameters.radius + (self.chord_error if self.chord_error < math.inf else 0)


class Evidence(NamedTuple):
    """The constants as sampling found them, and as the verdict uses them."""

    sampled: Constants
    relied_on: Constants  # what the verdict rests on
    is_proved: bool = False
    is_consistent: bool = True  # no proved bound is below a value that sampling found


class ProofSlack(NamedTuple):
    """How much worse than the sampled constants the parameters are chosen for.

    A bound from interval arithmetic is never quite tight, and with this slack it need not be.
    """

    horizon: float
    factor: float = 1  # on the usual slack, which is 0.01/T on μ, 0.2% of w̄ and 2% of λ

    def mu(self, sampled: float) -> float:
        return sampled + 0.01 * self.factor / self.horizon

    def w_bar(self, sampled: float) -> float:
        return sampled * (1 + 0.002 * self.factor)

    def decay(self, sampled: float) -> float:
        return sampled - 0.02 * self.factor * abs(sampled)


def constants_of(scenario: Scenario, region: Region, parameters: DesignParameters, bound: float) -> Constants:
    """The constants by sampling. The chord errors τ²/8 · sup‖ẍ‖ are doubled, so that rough bounds can confirm them."""
    radius = parameters.radius
    chord_errors = (2 * region.acceleration(radius, at_limits=at) * scenario.interval**2 / 8 for at in (False, True))
    decay = region.decay(parameters.epsilon)
    return Constants(
        region.mu(radius), region.w_bar(radius, bound), decay, min(decay, region.held_decay), *chord_errors
    )


def margin_needed(scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants) -> float:
    """The back-off that keeps the state limits between the nodes too. Zero if the limits lie outside the region."""
    if region.state_radius >= parameters.radius + constants.chord_error:
        return 0.0
    return 2 * (constants.limit_chord_error + constants.w_bar * max(-constants.mu, 0) * scenario.interval**2 / 8)


def margins(scenario: Scenario, constants: Constants) -> list[float]:
    """w̄φ(s) at each node. Limits tightened by this hold for the plant too, and for the shifted plan."""
    times = np.linspace(0, scenario.controller.horizon, scenario.controller.intervals + 1)
    extra = scenario.controller.margin or 0.0
    # Without a disturbance there is no error, even where φ is infinite.
    errors = [constants.w_bar * phi(constants.mu, s) if constants.w_bar else 0.0 for s in times.tolist()]
    return [errors[0], *(error + extra for error in errors[1:])]


def held_decay_needed(scenario: Scenario, parameters: DesignParameters, constants: Constants) -> float:
    """The least λ′ that brings the shifted plan back from Ω(αε + Δ) to Ω(αε) within one inter-event time."""
    gap, _, deviation = bounds(scenario, constants.mu, constants.w_bar, parameters.level)
    return 2 * math.log1p(deviation / (parameters.alpha * parameters.epsilon)) / gap if gap else math.inf


def on_the_grid(
    scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants
) -> list[Condition]:
    """What the argument needs beyond continuous time: inputs are held, and constraints are imposed at nodes."""
    held = condition(
        "held over each tick, u = Kx makes up for Δ: (2/h)·ln(1 + Δ/αε) ≤ λ′",
        held_decay_needed(scenario, parameters, constants),
        constants.held_decay,
        "lower run.step or disturbance.bound, or raise controller.alpha",
        ConditionKind.DEVIATION,
    )
    fits = scenario.horizon_ticks * (8 * len(scenario.plant.inputs) + 5) < MAX_NETWORK_BYTES - 1000
    return [
        held,
        *premise("a plan with an input for each tick fits in a message", fits, "raise run.step"),
        *_between_nodes(scenario, region, parameters, constants),
    ]


def _between_nodes(
    scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants
) -> list[Condition]:
    """The conditions under which state limits that are imposed at the nodes hold between them too."""
    needed, margin = margin_needed(scenario, region, parameters, constants), scenario.controller.margin or 0.0
    if needed in (0, math.inf):
        return premise("the way between the plan's nodes has a bound", not needed, "give plant.u_min and plant.u_max")
    plant, gap = scenario.plant, bounds(scenario, constants.mu, constants.w_bar, parameters.level).gap
    extents = np.sqrt(np.diag(np.linalg.inv(region.P)))
    to_limits = np.minimum(np.subtract(plant.x_max, plant.x0), np.subtract(plant.x0, plant.x_min))
    start = float((to_limits / extents).min())  # how far inside the limits x₀ is, as a P-norm
    room = min(margin or region.state_radius / 10, 2 * start)  # what a margin can be expected to take
    # η falls with the square of the number of intervals.
    enough = scenario.controller.intervals * math.sqrt(needed / room) if room > 0 else math.inf
    for_margin, for_start = f"set controller.margin = {at_least(1.01 * needed)}", "start further inside"
    intervals = None
    if needed > room and enough < _MOST_ADVISED_INTERVALS:
        intervals = round(1.1 * enough + 1)
        finer = more_intervals(intervals)
        for_margin = f"{for_margin}, or {finer}" if needed < region.state_radius / 2 else finer
        for_start = f"{for_start}, or {finer}"
    return [
        condition(
            "the margin covers the way between the plan's nodes: 2η ≤ controller.margin",
            needed,
            margin,
            for_margin,
            intervals_needed=intervals,
        ),
        condition("x0 is at least η inside the state limits", needed / 2, start, for_start, intervals_needed=intervals),
        condition("a gap lasts a plan interval", scenario.interval, gap, "raise controller.intervals or trigger.level"),
    ]


def _conditions(
    scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants
) -> list[Condition]:
    """The inequalities that make the shifted plan feasible at the next event, in continuous time."""
    epsilon, alpha, M = parameters.epsilon, parameters.alpha, parameters.contraction
    horizon = scenario.controller.horizon
    gap, _, deviation = bounds(scenario, constants.mu, constants.w_bar, parameters.level)
    share = gap / horizon
    shrunk = exp(-constants.decay * gap / 2) if gap else 1.0
    least_M = 1 + (1 / alpha - 1) / share if share else math.inf
    conditions = [
        condition(
            "the error fits the terminal margin: Δ ≤ (1−α)ε",
            deviation,
            (1 - alpha) * epsilon,
            "lower disturbance.bound, trigger.level or controller.alpha, or shorten controller.horizon",
            ConditionKind.DEVIATION,
        ),
        condition(
            "the error fits the shifted constraint: Δ ≤ (h/T)(M−1)αε",
            deviation,
            share * (M - 1) * alpha * epsilon,
            "raise controller.contraction, or lower disturbance.bound",
            ConditionKind.DEVIATION,
        ),
        condition(
            "u = Kx regains Ω(αε) within a gap: exp(−λh/2) ≤ α",
            shrunk,
            alpha,
            raise_to("controller.alpha", shrunk) + ", or lengthen the gap h"
            if shrunk < 1
            else "lower controller.epsilon",
        ),
        condition(
            "Ω(ε) fits the shifted constraint: 1/α ≤ 1 + (M−1)h/T",
            1 / alpha,
            1 + (M - 1) * share,
            raise_to("controller.contraction", least_M),
        ),
        condition(
            "u = Kx is admissible on Ω(ε)",
            epsilon,
            region.input_radius,
            lower_to("controller.epsilon", region.input_radius),
        ),
    ]
    if math.isfinite(region.state_radius):
        needed = epsilon + margins(scenario, constants)[-1]
        name = "Ω(ε) lies within the tightened state limits: ε + w̄φ(T)"
        conditions.append(condition(name, needed, region.state_radius, "lower controller.epsilon or disturbance.bound"))
    return conditions


def _premises(scenario: Scenario, region: Region, constants: Constants) -> list[Condition]:
    """The assumptions of the argument that this scenario does not meet."""
    within_horizon = (scheme_of(scenario).period or 0) <= scenario.horizon_ticks
    compensation = scenario.controller.delay_compensation
    for_finite_constants = "lower controller.contraction to where the model is defined"
    if not all(map(math.isfinite, scenario.plant.u_min + scenario.plant.u_max)):
        for_finite_constants = f"give plant.u_min and plant.u_max, or {for_finite_constants}"
    return [
        *scope_premises(scenario),
        *scheme_premises(scenario),
        *premise(
            "the model is continuous in the state",
            not region.may_jump,
            "replace sign, where and their like by tanh, min, max or abs",
        ),
        *premise(
            "each plan starts at its sample",
            compensation is True or not compensation,
            "leave controller.delay_compensation out",
        ),
        *trigger_premises(scenario),
        *premise("the period is at most the horizon", within_horizon, "lower trigger.period"),
        *premise(
            "the robustness constraint is the linear one",
            scenario.controller.constraint == "linear",
            'set controller.constraint = "linear"',
        ),
        *premise(
            "μ and w̄ are finite over the region and the admissible inputs",
            math.isfinite(constants.mu + constants.w_bar),
            for_finite_constants,
        ),
    ]


def holds(scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants) -> bool:
    """Whether all conditions hold, aside from the feasibility of x₀ and those `on_the_grid`."""
    return not _premises(scenario, region, constants) and _meets(_conditions(scenario, region, parameters, constants))


def holds_on_the_grid(scenario: Scenario, region: Region, parameters: DesignParameters, constants: Constants) -> bool:
    """Whether all conditions hold, those `on_the_grid` included, aside from the feasibility of x₀."""
    arguments = scenario, region, parameters, constants
    return holds(*arguments) and _meets(on_the_grid(*arguments))


def _meets(conditions: list[Condition]) -> bool:
    return all(condition.holds for condition in conditions)


def certify(
    scenario: Scenario,
    region: Region,
    parameters: DesignParameters,
    evidence: Evidence,
    bound: float,
    start: Condition,
    admits_start: Callable[[Constants], bool],
) -> Certificate:
    """The `evidence` is for `bound`, and `start` says whether x₀ is feasible.

    `admits_start` says the same for other constants, which tighten the state limits by another amount.
    """
    sampled, relied_on, is_proved, is_consistent = evidence
    premises = _premises(scenario, region, relied_on)
    premises += premise("the proved bounds agree with the sampled ones", is_consistent, "please report this scenario")
    conditions = [*premises, start, *_conditions(scenario, region, parameters, relied_on)]
    if not premises:
        conditions += on_the_grid(scenario, region, parameters, relied_on)
    is_met = all(condition.holds for condition in conditions)
    depends_on_the_bound = (
        start.holds and not premises and _meets(_between_nodes(scenario, region, parameters, relied_on))
    )
    gap, error, deviation = bounds(scenario, relied_on.mu, relied_on.w_bar, parameters.level)
    # λ′ is proved only as far as this bound needs.
    widest = replace(relied_on, held_decay=max(relied_on.held_decay, min(sampled.held_decay, relied_on.decay)))
    named = _named(sampled) | _named(relied_on, "_proved") if is_met and is_proved else _named(relied_on)
    named |= {
        "lambda_held": relied_on.held_decay,
        "stray": deviation,
        "sag": relied_on.chord_error,
        "radius": parameters.radius + relied_on.chord_error,
    }
    return Certificate(
        holds=is_met,
        proved=is_met and is_proved,
        disturbance=bound,
        max_disturbance=_max_disturbance(scenario, region, parameters, widest, bound, admits_start)
        if depends_on_the_bound
        else 0.0,
        min_interval=None if premises else gap,
        max_error=None if premises else error,
        constants=named,
        conditions=conditions,
    )


def _named(constants: Constants, suffix: str = "") -> dict[str, float]:
    """Under their JSON keys."""
    return {f"mu{suffix}": constants.mu, f"w_bar{suffix}": constants.w_bar, f"lambda{suffix}": constants.decay}


def _max_disturbance(
    scenario: Scenario,
    region: Region,
    parameters: DesignParameters,
    constants: Constants,
    bound: float,
    admits_start: Callable[[Constants], bool],
) -> float:
    """The largest bound for which the conditions hold with these parameters, the level included.

    The `constants` are for `bound`, and may know of a peak that sampling does not.
    """

    def tolerates(logarithm: float) -> bool:
        return holds_on_the_grid(scenario, region, parameters, replace(constants, w_bar=math.exp(logarithm)))

    if not tolerates(-80):
        return 0.0
    most = math.exp(last_true(tolerates, -80, 80))
    if math.isfinite(region.state_radius):
        known = constants.w_bar if constants.w_bar <= most else 0.0
        most = last_true(lambda w_bar: admits_start(replace(constants, w_bar=w_bar)), known, most, steps=8)
    sampled = bound_for(region, constants.reach(parameters), most, scenario.bound)
    return min(sampled, bound * most / constants.w_bar) if most < constants.w_bar else sampled


def bound_for(region: Region, radius: float, w_bar: float, guess: float) -> float:
    """The largest ρ with w̄(ρ) ≤ `w_bar`, from below. One step finds it where w enters linearly."""
    at_zero = region.w_bar(radius, 0.0)
    if at_zero >= w_bar:
        return 0.0
    low, high, bound = 0.0, math.inf, guess or 1e-3
    for _ in range(30):
        found = region.w_bar(radius, bound)
        low, high = (bound, high) if found <= w_bar else (low, bound)
        if w_bar * (1 - 1e-5) <= found <= w_bar or high - low <= 1e-4 * low:
            break
        aimed = bound * (w_bar * (1 - 1e-7) - at_zero) / (found - at_zero) if found > at_zero else 1e3 * bound
        bound = aimed if low < aimed < high else (low + high) / 2
    return low
