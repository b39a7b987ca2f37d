"""From the five parameters (κ, ε, α, M and the trigger's threshold) to a design: its tuning and both certificates.

Nothing else enters, so a saved scenario runs as the original did.
"""

import math

from msgspec.structs import replace

from ..schema.scenario import Scenario
from ..schema.sections import PARAMETERS
from ..schema.tuning import Tuning
from ..stages import stage
from .certificate import paper, sharp
from .certificate.evidence import gather_evidence
from .certificate.ultimate_bound import settling
from .interfaces import ProbeMaker
from .result import ConditionKind, Design, condition
from .terminal.choice import ParameterChoice
from .tuning.back_off import margins
from .tuning.integration_steps import steps_for
from .tuning.loop_scale import loop_scale_of
from .tuning.quantiser_grid import with_resolution


def design_from(
    scenario: Scenario, choice: ParameterChoice, make_probe: ProbeMaker, margin: float | None = None
) -> Design:
    """The design that these parameters give. A `margin` takes the place of the scenario's `controller.margin`."""
    if margin is not None:
        scenario = scenario.changed("controller", margin=margin)
    stage("checking the start and the certificates")
    region, parameters, bound, notes = choice
    K, P = region.linear.K, region.P
    values = region.kappa, parameters.epsilon, parameters.alpha, parameters.contraction, parameters.level
    scenario = scenario.with_values(dict(zip(PARAMETERS, values, strict=True)))
    constants = sharp.constants_of(scenario, region, parameters, bound)
    tick, plan = (steps_for(scenario, K, P, parameters.epsilon, for_plans=for_plans) for for_plans in (False, True))
    tuning = Tuning(
        K=K.tolist(),
        P=P.tolist(),
        epsilon=parameters.epsilon,
        alpha=parameters.alpha,
        contraction=parameters.contraction,
        level=parameters.level,
        substeps=tick.number,
        plan_substeps=plan.number,
        margins=margins(scenario, P, scenario.controller.margin or 0.0),
        implicit=tick.implicit,
        plan_implicit=plan.implicit,
    )
    probe = make_probe(scenario, plan)

    def tighten(by: sharp.Constants) -> Tuning:
        return replace(tuning, margins=sharp.margins(scenario, by))

    # A certified controller tightens the state limits by the worst-case prediction error.
    is_tightened = math.isfinite(region.state_radius) and sharp.holds(scenario, region, parameters, constants)
    tightened = tighten(constants) if is_tightened else tuning
    infeasibility, obstacle, first_cost = probe.outlook(tightened)
    name = "x0 is feasible" if tightened is tuning else "x0 is feasible under the tightened state limits"
    start = condition(name, infeasibility, 1.0, obstacle, ConditionKind.INITIAL_FEASIBILITY)
    evidence = sharp.Evidence(constants, constants)
    if start.holds:
        evidence = gather_evidence(scenario, region, parameters, bound, tick, constants)
    certificate = sharp.certify(
        scenario, region, parameters, evidence, bound, start, lambda by: probe.admits(tighten(by))
    )
    if certificate.proved:
        certificate = replace(
            certificate, settling=settling(scenario, region, parameters, evidence.relied_on, first_cost)
        )
    design = Design(
        scenario=scenario,
        tuning=tightened if start.holds else tuning,
        loop_scale=loop_scale_of(scenario, tuning, P),
        epsilon_max=region.epsilon_max,
        designed=[],
        paper=paper.certify(scenario, region, parameters, bound, start),
        sharp=certificate,
        notes=list(notes),
    )
    return with_resolution(design)
