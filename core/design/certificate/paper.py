"""The conditions of Sun, Chen and Shi (arXiv:1805.04495), as printed.

docs/reference/certificates.md names the loose steps.
"""

import math

import numpy as np

from ...model.model import model_of
from ...model.target import operating_point
from ...schema.scenario import Scenario
from ...schema.sections import DEFAULT_BETA
from ..result import (
    Certificate,
    Condition,
    condition,
    lower_to,
    premise,
    raise_to,
)
from .assumptions import scheme_premises, scope_premises
from .error_bound import exp, last_true
from .sampled_constants import Region
from .sharp import DesignParameters


class Theorems:
    """The paper's formulas in its own letters. `w_bar` is ρ·λmax(√P)."""

    def __init__(self, scenario: Scenario, region: Region, parameters: DesignParameters, L: float) -> None:
        self.L, self.T, self.beta = L, scenario.controller.horizon, scenario.trigger.beta or DEFAULT_BETA
        self.epsilon, self.alpha, self.M = parameters.epsilon, parameters.alpha, parameters.contraction
        self.delta = parameters.level
        self.P_min, self.P_max = np.linalg.eigvalsh(region.P)[[0, -1]].tolist()
        self.Q_min, self.Q_max = np.linalg.eigvalsh(scenario.Q)[[0, -1]].tolist()
        self.Q_star_min = float(np.linalg.eigvalsh(region.linear.Q_star)[0])
        self.gap = self.beta * self.T
        # Corollary 1: the error at an event is at most at_event·δ, and then grows by the factor `spread`.
        self.at_event = L * L * self.gap / (L * self.gap - 1) if 1 < L * self.gap < math.inf else math.inf
        self.spread = exp(L * (self.T - self.gap))

    def level(self, w_bar: float, h: float) -> float:
        """Theorem 1: the δ that guarantees gaps of h."""
        if not w_bar or self.L * h < 1e-4:
            return w_bar * h * h / 2
        return w_bar * (exp(self.L * h) * (self.L * h - 1) + 1) / (self.L * self.L) if math.inf > self.L else math.inf

    def deviation(self, w_bar: float) -> float:
        """The left side of Theorem 2's first condition."""
        return self.at_event * self.spread * self.level(w_bar, self.gap) if w_bar else 0.0

    def least_horizon(self) -> float:
        """The right side of Theorem 2's second condition."""
        if self.Q_star_min <= 0 or not self.L:
            return math.inf
        return max(-2 * self.P_max / (self.Q_star_min * self.beta) * math.log(self.alpha), 1 / (self.L * self.beta))

    def least_contraction(self) -> float:
        """The right side of Theorem 2's third condition."""
        by_error = self.at_event * self.spread * self.delta / (self.alpha * self.epsilon) + 1
        return max(by_error, 1 - 1 / self.beta + 1 / (self.alpha * self.beta))

    def stability(self) -> tuple[float, float]:
        """Both sides of Theorem 3's condition, the right one in the limit of large n."""
        strayed, terminal = self.at_event * self.spread * self.delta, self.alpha * self.epsilon
        reach = strayed + 2 * ((1 - self.beta) * self.M + self.beta) * terminal
        lhs = self.Q_max / self.P_min * (1 - self.beta) / self.beta * strayed * reach + strayed * strayed / self.gap
        room = terminal - self.at_event * self.delta
        return lhs, self.Q_min / self.P_max * room * room

    def ultimate_bound(self) -> float:
        """ε̄, from the last step of Theorem 3's proof."""
        if self.Q_min <= 0:
            return math.inf
        error, ratio = self.at_event * self.delta, self.P_max / self.Q_min
        cross = 4 * self.alpha * self.epsilon * (1 - self.beta) / self.beta * self.spread * error
        return (
            1 + ratio * self.spread * self.spread
        ) * error * error / self.gap + ratio * self.Q_max / self.P_min * cross


def certify(
    scenario: Scenario, region: Region, parameters: DesignParameters, bound: float, start: Condition
) -> Certificate:
    """Check Lemma 1 and Theorems 1 to 3. `start` says whether x₀ is feasible."""
    plant, epsilon, alpha = scenario.plant, parameters.epsilon, parameters.alpha
    model = model_of(plant)
    computed = region.lipschitz(parameters.contraction * alpha * epsilon)
    claimed = scenario.certificate.lipschitz
    paper = Theorems(scenario, region, parameters, claimed or computed)
    # The paper's ω is added to ẋ. Its example takes ρ from w although ω = w/M_c, so a gain below one is ignored.
    E = model.linearised(*operating_point(scenario)[:2])[3]
    gain = math.sqrt(paper.P_max) * max(1.0, float(np.linalg.norm(E, 2)) if E.size else 0.0)
    w_bar = bound * gain
    level = paper.level(w_bar, paper.gap)
    max_disturbance = (1 - alpha) * epsilon / paper.deviation(gain)
    smaller = lower_to("disturbance.bound", max_disturbance)

    plain_cost = scenario.R_rate is None and not scenario.weighted_expressions
    conditions = [
        *premise(
            "the trigger is the integral one", scenario.trigger.kind == "integral", 'set trigger.kind = "integral"'
        ),
        *premise(
            "the robustness constraint is the linear one",
            scenario.controller.constraint == "linear",
            'set controller.constraint = "linear"',
        ),
        *scope_premises(scenario),
        *scheme_premises(scenario),
        *premise("the cost is Q and R alone", plain_cost, "remove controller.R_rate and the weights on expressions"),
        *premise("the model is exact", model.exact, "remove plant.true_parameters"),
        *premise("the states have no limits", math.isinf(region.state_radius), "remove plant.x_min and plant.x_max"),
        start,
        *(
            condition(f"Lemma 1: {name} on Ω(ε)", epsilon, radius, lower_to("controller.epsilon", radius))
            for name, radius in (
                ("u = Kx is admissible", region.input_radius),
                ("V̇ ≤ −‖x‖²_Q*", region.decrease_radius),
            )
        ),
        condition(
            "Lipschitz constant: computed ≤ L",
            computed,
            paper.L,
            raise_to("certificate.lipschitz", computed),
        ),
        condition(
            "Theorem 1: the level that gives gaps of βT ≤ δ",
            level,
            paper.delta,
            raise_to("trigger.level", level) + ", or lower trigger.beta",
        ),
        condition(
            "Theorem 2: the disturbance fits (1−α)ε",
            paper.deviation(w_bar),
            (1 - alpha) * epsilon,
            smaller if paper.L * paper.gap > 1 else "it needs LβT > 1: raise trigger.beta or controller.horizon",
        ),
        condition(
            "Theorem 2: least horizon ≤ T",
            paper.least_horizon(),
            paper.T,
            "raise controller.alpha or controller.horizon",
        ),
        condition(
            "Theorem 2: least contraction ≤ M",
            paper.least_contraction(),
            paper.M,
            raise_to("controller.contraction", paper.least_contraction()) + ", or lower trigger.level",
        ),
        condition("Theorem 3: stability", *paper.stability(), "lower trigger.level or controller.contraction"),
    ]
    return Certificate(
        holds=all(condition.holds for condition in conditions),
        disturbance=bound,
        max_disturbance=max_disturbance,
        min_interval=last_true(lambda h: paper.level(w_bar, h) <= paper.delta, 0.0, paper.T),
        max_error=paper.at_event * paper.delta,
        constants={
            "lipschitz": paper.L,
            "lipschitz_computed": computed,
            "level_for_beta": level,
            "ultimate_bound": paper.ultimate_bound(),
        },
        conditions=conditions,
    )
