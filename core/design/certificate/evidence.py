"""The constants that a verdict rests on: proved where the budget allows, and else sampled."""

import math
from dataclasses import replace

from ...model.model import model_of
from ...model.rollout import model_step
from ...schema.scenario import Scenario
from ...schema.tuning import Steps
from ...stages import stage
from .proved_constants import MOST_STATES, Proof
from .sampled_constants import Region
from .sharp import Allowance, Constants, Evidence, Parameters, held_decay_needed, holds, holds_on_the_grid

_CONTRADICTION = 1e-6


def established(
    scenario: Scenario, region: Region, parameters: Parameters, bound: float, tick: Steps, sampled: Constants
) -> Evidence:
    """A proof that fails may still have met a peak that sampling missed, and then that counts."""
    if not holds_on_the_grid(scenario, region, parameters, sampled):
        return Evidence(sampled, sampled)
    if len(region.P) > MOST_STATES and not model_of(scenario.plant).is_linear:
        return Evidence(sampled, _widened(sampled, region, parameters, bound))
    stage("proving the certificate")
    proof, allowed = Proof(scenario, region), Allowance(scenario.controller.horizon)
    radius = sampled.reach(parameters)
    growth = proof.growth(radius, sampled.growth, (allowed.growth(sampled.growth) - sampled.growth) / 2)
    push = proof.push(radius, bound, sampled.push, (allowed.push(sampled.push) - sampled.push) / 2)
    rise = proof.rise(parameters.epsilon, -sampled.decay, (sampled.decay - allowed.decay(sampled.decay)) / 2)
    sags, is_near_nodes = _sags(scenario, region, proof, radius, sampled)

    bounds = (growth, sampled.growth), (push, sampled.push), (rise, -sampled.decay)
    if any(found.upper < value - _CONTRADICTION * (abs(value) + 1e-6) for found, value in bounds):
        return Evidence(sampled, sampled, is_consistent=False)
    proved = Constants(growth.upper, push.upper, -rise.upper, -rise.upper, *sags)
    if is_near_nodes and holds(scenario, region, parameters, proved):
        step, enough = scenario.run.step, 1.001 * held_decay_needed(scenario, parameters, proved) + 1e-3 * proved.decay
        held = proof.held_decay(model_step(scenario, step, tick), step, parameters.epsilon, enough)
        if holds_on_the_grid(scenario, region, parameters, proved := replace(proved, held_decay=held)):
            return Evidence(sampled, proved, is_proved=True)
    mu, w_bar, rate = (max(found.seen, value) for found, value in bounds)
    seen = Constants(mu, w_bar, -rate, min(-rate, sampled.held_decay), *sags)
    return Evidence(sampled, _widened(seen, region, parameters, bound))


def _widened(seen: Constants, region: Region, parameters: Parameters, bound: float) -> Constants:
    """The search samples the region of the plan's nodes, but between them the state goes further."""
    radius = seen.reach(parameters)
    return replace(
        seen, growth=max(seen.growth, region.growth(radius)), push=max(seen.push, region.push(radius, bound))
    )


def _sags(
    scenario: Scenario, region: Region, proof: Proof, radius: float, sampled: Constants
) -> tuple[list[float], bool]:
    """Both sags, raised to anything seen beyond them, and whether they are proved."""
    model, span = model_of(scenario.plant), scenario.interval**2 / 8
    sags, is_proved = [sampled.sag, sampled.limit_sag], True
    for index, view in enumerate((region.L, region.limit_view)):
        if sags[index] == math.inf:  # the region is then all there is, which changes nothing for a linear plant
            is_proved &= model.is_linear and model.exact
        elif view.size:
            found = proof.bending(radius, view, sags[index] / span)
            is_proved &= found.upper * span <= sags[index] * (1 + 1e-12)
            sags[index] = max(sags[index], found.seen * span)
    return sags, is_proved
