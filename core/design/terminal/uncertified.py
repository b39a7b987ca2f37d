"""A terminal set that controls well where none can be certified.

The certificate's worst case over the whole region gives way to the linearisation at the operating point: κ makes the
terminal set large against that error. The level is a first guess, which `levels` then moves.
"""

import math

from ...schema.scenario import Scenario
from ..certificate.sharp import DesignParameters
from ..lqr import NoTerminalSet
from ..result import rounded
from ..tuning.linear_error import LinearisedError
from .choice import ParameterChoice
from .terminal_weight import TerminalWeight

_ALPHAS = (0.5, 0.7, 0.9, 0.97)
_REACH_ROOM = 1.3  # αε over the least terminal norm that x₀ attains
_CONTRACTION_ROOM = 3.0
_AMPLE = 1 / 4  # of ε; a set that the error and the start fill no further is large enough


def uncertified_choice(scenario: Scenario, weights: list[TerminalWeight]) -> ParameterChoice:
    controller = scenario.controller
    linearised = {weight: LinearisedError(scenario, weight.region.P) for weight in weights}
    errors = {weight: error.error_after(error.aimed_gap) for weight, error in linearised.items()}

    def largest(weight: TerminalWeight) -> float:
        return controller.epsilon or rounded(0.9999 * weight.region.epsilon_max)

    def preference(weight: TerminalWeight) -> tuple[bool, float]:
        """A high κ enlarges the set, but takes P away from the cost to go, which is the best norm for a trigger."""
        start, room = weight.region.start, largest(weight)
        if max(errors[weight], start) <= _AMPLE * room:
            return False, weight.region.kappa
        return True, (errors[weight] or start) / room  # without a disturbance, the start is the measure

    ranked = sorted(weights, key=preference)
    alphas = [controller.alpha] if controller.alpha else _ALPHAS

    def admits_start(weight: TerminalWeight, terminal: float) -> bool:
        wide = weight.region.start <= terminal * (controller.contraction or math.inf)
        return wide and weight.reaches(terminal / _REACH_ROOM)

    fitting = ((f, a) for a in alphas for f in ranked if admits_start(f, a * largest(f)))
    weight, alpha = next(fitting, None) or (min(ranked, key=lambda f: f.reach / largest(f)), alphas[-1])
    region, epsilon, notes = weight.region, largest(weight), []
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
