"""The part of a design that the nodes run on. The plant hands it out, so it is the same in all of them."""

import math
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from ..arrays import Array, norm_of
from .scenario import Scenario
from .scheme import scheme_of
from .sections import Fraction, NonNegative, Positive

MAX_SUBSTEPS = 128
Substeps = Annotated[int, Meta(ge=1, le=MAX_SUBSTEPS)]
NO_TERMINAL_SET = 1e100  # as ε: Ω(ε) is all there is


class Steps(NamedTuple):
    """How a span of time is integrated."""

    number: int
    implicit: bool = False


class Grid(Struct, frozen=True):
    """The quantisation steps of compact messages: for offsets of x and u from the operating point, and for d."""

    x: list[Positive]
    d: list[Positive]
    u: list[Positive]


class Tuning(Struct, frozen=True, kw_only=True, omit_defaults=True):
    K: list[list[float]]  # the terminal gain
    P: list[list[float]]  # the terminal weight, which also defines the norm ‖·‖_P
    epsilon: Positive  # ε, the radius of the region Ω(ε) in which the terminal gain holds
    alpha: Fraction  # α: a plan ends in Ω(αε)
    contraction: Positive  # M, the factor by which the robustness constraint shrinks over the horizon
    level: Positive  # the trigger's threshold, δ or σ
    substeps: Substeps  # Runge-Kutta steps in a tick
    plan_substeps: Substeps  # and in a plan interval
    margins: list[float]  # the constraint back-off from the state limits at each node of a plan, as a P-distance
    implicit: bool = False  # the steps in a tick are for a stiff plant
    plan_implicit: bool = False
    # The P-distance that the level stands for, if the scheme needs it. A float 0.0 would not be left out on the wire.
    resolution: NonNegative = 0
    grid: Grid | None = None

    @property
    def tick_steps(self) -> Steps:
        return Steps(self.substeps, self.implicit)

    @property
    def plan_steps(self) -> Steps:
        return Steps(self.plan_substeps, self.plan_implicit)

    @property
    def has_terminal_set(self) -> bool:
        return self.epsilon < NO_TERMINAL_SET

    @property
    def outer_radius(self) -> float:
        """Mαε: beyond this P-distance from the operating point, no plan meets the linear constraint."""
        return self.contraction * self.alpha * self.epsilon

    def radii(self, scenario: Scenario) -> Array:
        """The robustness constraint: the bound on ‖x̂ − x_eq‖_P at the nodes 0 to N of a plan."""
        terminal = self.alpha * self.epsilon
        progress = np.linspace(0, 1, scenario.controller.intervals + 1)
        if not self.has_terminal_set:
            return progress + np.inf
        if scenario.controller.constraint == "linear":
            return ((1 - progress) * self.contraction + progress) * terminal
        if scenario.controller.constraint == "hyperbolic":
            return np.concatenate(([np.inf], terminal / progress[1:]))
        return np.where(progress < 1, np.inf, terminal)

    def fits(self, scenario: Scenario) -> bool:
        """Whether a tuning that came over the network has the scenario's sizes, and finite numbers."""
        states, inputs = len(scenario.plant.states), len(scenario.plant.inputs)
        if [len(self.P), len(self.K), len(self.margins)] != [states, inputs, scenario.controller.intervals + 1]:
            return False
        if any(len(row) != states for row in self.P + self.K):
            return False
        scheme, grid = scheme_of(scenario), self.grid or Grid([], [], [])
        if scheme.compact and [len(grid.x), len(grid.d), len(grid.u)] != [states, states, inputs]:
            return False
        numbers = [
            *grid.x,
            *grid.d,
            *grid.u,
            *chain(*self.P, *self.K),
            *self.margins,
            self.epsilon,
            self.contraction,
            self.level,
        ]
        try:
            return all(map(math.isfinite, numbers)) and norm_of(self.P).is_finite
        except np.linalg.LinAlgError:
            return False
