"""The design from end to end.

1. Look for a terminal set with a certificate. That fixes the level, and a rehearsal says what it costs.
2. Without one, rehearse the controller with a terminal set and without, and then search for the level.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace as changed

from msgspec.structs import replace

from ..errors import InputError
from ..network.links import retry_of, timing_of
from ..rigour.rates import FEW_STATES
from ..schema.scenario import Scenario
from ..schema.scheme import scheme_of
from ..schema.sections import FURTHER_PARAMETERS, PARAMETERS
from ..stages import stage
from .certificate.assumptions import scheme_premises, scope_premises, trigger_premises
from .certificate.sampled_constants import region_of
from .certificate.sharp import DesignParameters, constants_of, margin_needed
from .from_parameters import ProbeMaker, design_from
from .lqr import NoTerminalSet, linearise, refuse_unstabilisable
from .result import Design, Expectation, more_intervals, rounded
from .terminal.certified_search import ParameterChoice, TerminalWeight, certified_choices, terminal_weights
from .terminal.no_terminal_set import design_without_terminal_set
from .terminal.uncertified import uncertified_choice
from .tuning.integration_steps import steps_for
from .tuning.trigger_level import Performance, Rehearsals, Rehearsed, at_level, best_level, with_enough_margin

_MOST_TRIES = 6  # designs that are judged in earnest, for one certificate
_CAUTIONS = (25.0, 40.0)  # times the usual allowance, for further designs where the first could not be proved
_SHORTER_GAPS = (0.3, 0.15, 0.075)  # as β, for a certified level that controls better
_POOR = 1.25  # times the cost of periodic MPC; the design warns of more
_SET_IS_WORTH = 1.02  # times the cost without one; a terminal set that is not certified is worth little
_UNTUNED = "Tuning found no design that could be certified, so this one is for the scenario's own bound."
_UNREHEARSED = "The level could not be rehearsed, since {}, so it may control poorly. 'etmpc compare' would show."
_UNCERTIFIED = "No certified design was found, so the parameters were chosen to control well on few packets."


def make_design(
    scenario: Scenario, make_probe: ProbeMaker, make_rehearsals: Callable[[], Rehearsals], *, tune: bool = False
) -> Design:
    if tune and not scenario.plant.disturbance_names:
        raise InputError("plant.disturbances is empty, so there is no disturbance to tune for")
    if tune and scenario.controller.constraint == "none":
        raise InputError('controller.constraint is "none", so there is no certificate to tune for')
    refuse_unstabilisable(scenario)
    given = scenario.with_values(dict.fromkeys(PARAMETERS)) if tune else scenario
    procedure = Procedure(given.changed("trigger", retry=retry_of(given)), make_probe, make_rehearsals, tune=tune)
    design = procedure.design()
    keys = PARAMETERS + FURTHER_PARAMETERS
    return replace(design, designed=[key for key in keys if design.scenario.value(key) != given.value(key)])


class Procedure:
    def __init__(
        self, scenario: Scenario, make_probe: ProbeMaker, make_rehearsals: Callable[[], Rehearsals], *, tune: bool
    ) -> None:
        self._scenario, self._tune = scenario, tune
        self._make_probe, self._make_rehearsals = make_probe, make_rehearsals
        self._notes: list[str] = []
        self._grid_advice: int | None = None  # from a design that was refused a certificate
        self._designs_level = not (scenario.trigger.level or scheme_of(scenario).period)
        self._designs_margin = scenario.has_limits and scenario.controller.margin is None

    def design(self) -> Design:
        scenario = self._scenario
        if scenario.controller.constraint == "none":
            return self._rehearsed([self._without_terminal_set()])
        try:
            return self._with_terminal_set()
        except NoTerminalSet as reason:
            if scenario.insists_on_terminal_set or self._tune:
                raise InputError(
                    f"there is no terminal set: {reason}. For a controller without one, and without a certificate, "
                    'set controller.constraint = "none"'
                ) from None
            return self._rehearsed([self._without_terminal_set(str(reason))])

    def _without_terminal_set(self, reason: str = "") -> Design:
        stage("designing a controller without a terminal set")
        design = design_without_terminal_set(self._scenario)
        note = (
            f'The controller has no terminal set (controller.constraint = "none"), since {reason}. It is an ordinary '
            "MPC, and nothing is certified."
        )
        return replace(design, notes=[note]) if reason else design

    def _with_terminal_set(self) -> Design:
        scenario, linear = self._scenario, linearise(self._scenario)
        kappa, *others = values = [scenario.value(key) for key in PARAMETERS]
        if None not in values:
            return self._judged(
                ParameterChoice(region_of(scenario, linear, kappa), DesignParameters(*others), scenario.bound)
            )
        try:
            P = linear.lyapunov(kappa or linear.kappa_max / 4)
        except NoTerminalSet:
            P = linear.lyapunov(kappa or linear.kappa_max / 40)
        probe = self._make_probe(scenario, steps_for(scenario, linear.K, P, 0.0, for_plans=True))
        stage("finding terminal regions that x0 can reach")
        options = terminal_weights(scenario, linear, probe, count=20 if self._tune else 8)
        design = self._certified(options)
        if self._tune and not design:
            self._tune = False
            self._notes.append(_UNTUNED)
            design = self._certified(options)
        if design and design.sharp.holds and not (design.sharp.proved or self._tune) and len(P) <= FEW_STATES:
            design = self._provable(options) or design
        design = (design and self._at_its_cost(design, options)) or self._uncertified(options)
        return replace(design, notes=self._notes + design.notes)

    # With a certificate.

    def _provable(self, options: list[TerminalWeight]) -> Design | None:
        for factor in _CAUTIONS:
            for weight in options:
                weight.proof_slack = weight.proof_slack._replace(factor=factor)
            design = self._certified(options)
            if design is None or design.sharp.proved:
                return design
        return None

    def _judged(self, choice: ParameterChoice, margin: float | None = None) -> Design:
        scenario = self._scenario if margin is None else self._scenario.changed("controller", margin=margin)
        return design_from(scenario, choice, self._make_probe)

    def _certified(self, options: list[TerminalWeight], beta: float | None = None) -> Design | None:
        """A periodic trigger gets the design of the event-triggered one, so that the two compare."""
        scenario = self._scenario
        is_covered = not (scheme_premises(scenario) or trigger_premises(scenario))
        if scope_premises(scenario) or not (is_covered or self._tune):
            return None
        stage("searching for a certificate")
        aimed = scenario.changed("trigger", beta=beta) if beta else scenario
        for choice in itertools.islice(certified_choices(aimed, options, tune=self._tune), _MOST_TRIES):
            design = self._judged(choice, margin := self._margin_for(choice))
            if all(c.holds or c.is_premise for c in design.sharp.conditions) or scheme_of(scenario).period:
                if choice.bound < scenario.bound:
                    design = self._judged(choice._replace(bound=scenario.bound), margin)
                if self._designs_margin and not design.sharp.holds:
                    design = at_level(design, design.tuning.level, designs_margin=True)
                return design
            self._grid_advice = self._grid_advice or design.sharp.intervals_needed
        return None

    def _margin_for(self, choice: ParameterChoice) -> float | None:
        if not self._designs_margin:
            return None
        scenario, (region, parameters, bound, _) = self._scenario, choice
        needed = margin_needed(scenario, region, parameters, constants_of(scenario, region, parameters, bound))
        return rounded(1.02 * needed) if 0 < needed < region.state_radius else None

    def _at_its_cost(self, design: Design, options: list[TerminalWeight]) -> Design | None:
        """A certificate's level is for the worst case, so a milder disturbance may hardly fire it. If that controls
        poorly, certificates for shorter gaps are tried.

        None where the link is not ideal and the design does not work well, since its certificate is void there.
        """
        scenario = self._scenario
        is_void = not (timing_of(scenario).ideal and design.sharp.holds) and not self._tune
        if not (self._designs_level or is_void):
            return design
        stage("rehearsing the loop")
        rehearse = self._make_rehearsals()
        if not rehearse.baselines([design]):
            return self._with_expectation(design, None)
        best = Rehearsed(design, rehearse(design))
        if is_void and not (best.performance.is_sound and (best.performance.cost <= _POOR or not self._designs_level)):
            return None
        for beta in () if self._tune or scenario.trigger.beta or not self._designs_level else _SHORTER_GAPS:
            if best.performance.cost <= _POOR or not (other := self._certified(options, beta)):
                break
            found = Rehearsed(other, rehearse(other))
            if other.sharp.proved >= design.sharp.proved and found.performance.rank < best.performance.rank:
                best = found
        return self._with_expectation(*best)

    # Without one.

    def _uncertified(self, options: list[TerminalWeight]) -> Design:
        stage("choosing parameters without a certificate")
        scenario, controller = self._scenario, self._scenario.controller
        choice = uncertified_choice(scenario, options)
        design = self._judged(choice)
        factor = design.sharp.infeasibility
        is_constraint_given = controller.constraint == "hyperbolic" or controller.contraction
        if 1 < factor < math.inf and is_constraint_given and not controller.epsilon:
            wider = changed(choice.parameters, epsilon=rounded(1.1 * factor * choice.parameters.epsilon))
            note = "ε is above the largest valid one, since the robustness constraint as given would shut x0 out."
            choice = choice._replace(parameters=wider, notes=(note,))
            design = self._judged(choice)

        controllers = [design]
        if not scenario.insists_on_terminal_set:
            with contextlib.suppress(InputError):  # such as a model that is too rough where its plans might roam
                controllers.append(self._without_terminal_set("in rehearsals the loop did better without one"))
        elif not controller.contraction:
            roomier = changed(choice.parameters, contraction=rounded(10 * choice.parameters.contraction))
            controllers.append(self._judged(choice._replace(parameters=roomier)))
        best = self._rehearsed(controllers)
        if not best.tuning.has_terminal_set:
            return best

        parameters = changed(choice.parameters, level=best.tuning.level, contraction=best.tuning.contraction)
        design = self._judged(choice._replace(parameters=parameters), best.scenario.controller.margin)
        note = (
            f"{_UNCERTIFIED} For a certificate, {more_intervals(self._grid_advice)}."
            if self._grid_advice
            else _UNCERTIFIED
        )
        notes = design.notes if design.sharp.holds else [note, *design.notes]
        return replace(design, notes=notes, rehearsal=best.rehearsal, warnings=best.warnings)

    def _rehearsed(self, controllers: list[Design]) -> Design:
        """The first controller that does well in rehearsals, or else the best, at its best level."""
        controllers = [at_level(each, each.tuning.level, designs_margin=self._designs_margin) for each in controllers]
        if len(controllers) == 1 and not self._designs_level:
            return controllers[0]
        stage("rehearsing the loop")
        rehearse = self._make_rehearsals()
        baselines = rehearse.baselines(controllers)
        if not baselines or all(math.isinf(baseline.cost) for baseline in baselines):
            return self._with_expectation(controllers[0], baselines[0] if baselines else None)

        found: list[Rehearsed] = []
        for design, baseline in zip(controllers, baselines, strict=True):
            if baseline.cost > _SET_IS_WORTH or (baseline.failures and not all(each.failures for each in baselines)):
                continue
            if self._designs_level:
                stage("rehearsing the loop to choose the trigger's level")
                best = best_level(design, rehearse, baseline, designs_margin=self._designs_margin)
                found.append(with_enough_margin(best, rehearse) if self._designs_margin else best)
            else:
                found.append(Rehearsed(design, rehearse(design)))
            if not (found[-1].performance.failures or found[-1].performance.controlled_badly):
                break
        return self._with_expectation(*min(found, key=lambda each: each.performance.rank))

    def _with_expectation(self, design: Design, found: Performance | None) -> Design:
        if not self._designs_level:
            return design
        if found is None:
            return replace(design, warnings=[_UNREHEARSED.format("the problem is too large")])
        if math.isinf(found.cost):
            return replace(design, warnings=[_UNREHEARSED.format("the rehearsals failed")])
        warnings = []
        if found.controlled_badly:
            warnings.append("In the design's rehearsals the loop lost control or missed its target.")
        elif found.cost > _POOR:
            cause = "The certificate fixes the level; a lower trigger.level would control better, perhaps without one."
            warnings.append(
                f"The design expects poor control, at {found.cost:.2f} times the cost of periodic MPC. "
                + (cause if design.sharp.holds else "No level did much better; try 'etmpc compare'.")
            )
        elif found.packets > 1:
            warnings.append("No level controls well on fewer packets than periodic MPC; try 'etmpc compare'.")
        return replace(design, rehearsal=Expectation(found.cost, found.packets), warnings=warnings)
