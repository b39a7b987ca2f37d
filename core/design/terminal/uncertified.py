"""Choose a terminal set that controls well where none can be certified.

The prediction error of the linearised plant takes the place of the certificate's worst case, and κ is chosen to make
the terminal set large against that error. The threshold is a first guess, which `tuning/trigger_level.py` improves.
"""

import math

from ...schema.scenario import Scenario
from ..certificate.sharp import DesignParameters
from ..lqr import NoTerminalSet
from ..result import rounded
from ..tuning.linear_error import LinearisedError
from .choice import ParameterChoice
from .terminal_weight import TerminalWeight

_ALPHAS = (0.5, 0.7, 0.9, 0.97)  # the first that x₀ can reach is taken, since a lower α leaves more room for the error
_REACH_ROOM = 1.3  # αε over the least terminal norm that x₀ attains
_CONTRACTION_ROOM = 3.0  # times the M that x₀ needs, so that a disturbance seldom makes the problem infeasible
_AMPLE = 1 / 4  # of ε; a set that the error and the start fill no further is large enough


def uncertified_choice(scenario: Scenario, weights: list[TerminalWeight]) -> ParameterChoice:
    """κ and α such that x₀ can reach Ω(αε), then M with room to spare, and then the threshold's first guess."""
    controller = scenario.controller
    linearised = {weight: LinearisedError(scenario, weight.region.P) for weight in weights}
    errors = {weight: error.error_after(error.aimed_gap) for weight, error in linearised.items()}

    def largest_epsilon(weight: TerminalWeight) -> float:
        return controller.epsilon or rounded(0.9999 * weight.region.epsilon_max)

    def preference(weight: TerminalWeight) -> tuple[bool, float]:
        """A high κ enlarges the set, but takes P away from the cost to go, which is the best norm for a trigger."""
        start, room = weight.region.start, largest_epsilon(weight)
        if max(errors[weight], start) <= _AMPLE * room:
            return False, weight.region.kappa
        return True, (errors[weight] or start) / room  # without a disturbance, the start is the measure

    ranked = sorted(weights, key=preference)
    alphas = [controller.alpha] if controller.alpha else _ALPHAS

    def admits_start(weight: TerminalWeight, terminal: float) -> bool:
        wide = weight.region.start <= terminal * (controller.contraction or math.inf)
        return wide and weight.reaches(terminal / _REACH_ROOM)

    fitting = (
        (each, alpha) for alpha in alphas for each in ranked if admits_start(each, alpha * largest_epsilon(each))
    )
    if first := next(fitting, None):
        weight, alpha = first
    else:  # the set that x₀ comes nearest to
        weight, alpha = min(ranked, key=lambda each: each.reach / largest_epsilon(each)), alphas[-1]
    region, epsilon, notes = weight.region, largest_epsilon(weight), []
    is_too_small = not weight.reaches(alpha * epsilon / 1.05)
    if is_too_small and not scenario.insists_on_terminal_set:
        raise NoTerminalSet("no valid one can be reached from x0 within the horizon")
    if not controller.epsilon and is_too_small and weight.reach < math.inf:
        alpha = controller.alpha or _ALPHAS[1]
        epsilon = rounded(_REACH_ROOM * weight.reach / alpha)
        notes.append(
            f"No valid terminal set can be reached from x0 within the horizon, so ε = {epsilon:.4g} is above the "
            f"largest valid one, {region.epsilon_max:.4g}. A longer controller.horizon would mend that."
        )

    contraction = controller.contraction
    if not contraction:
        least = max(region.start / (alpha * epsilon), 1 / alpha)
        needed = weight.least_contraction(alpha * epsilon, least, [0.0] * (controller.intervals + 1))
        room = _CONTRACTION_ROOM * linearised[weight].room_for_link()
        contraction = rounded(room * (needed if math.isfinite(needed) else least))
    spare = (1 - alpha) * epsilon  # the error should use no more than half of it
    floor = min(spare / 4, (region.start or spare) / 100)
    level = scenario.trigger.level or rounded(linearised[weight].first_level(spare / 2, floor))
    return ParameterChoice(region, DesignParameters(epsilon, alpha, contraction, level), scenario.bound, tuple(notes))
