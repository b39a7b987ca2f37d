"""The problem as a nonlinear program for IPOPT, by multiple shooting.

The variables are (û_k, x̂_k+1) for k = 0 … N−1, then any slacks. The parameters are the start, each interval's own, and
the shared ones.
"""

from functools import cached_property, lru_cache

import casadi as ca

from ..ocp.problem import Form
from ..ocp.stage import interval_of, price
from .ipopt import Nlp
from .staged_nlp import Stage, StagedProgram, Term


class Transcription:
    def __init__(self, form: Form) -> None:
        self.form, one, count = form, interval_of(form), form.intervals
        own, shared, inputs = one.own.symbol, one.shared.symbol, one.inputs
        self._one, nothing, states = one, ca.SX(0, 1), one.states

        # From here on, each has a column for each interval.
        self._stages, start = ca.SX.sym("z", inputs + states, count), ca.SX.sym("start", states)
        earlier = ca.horzcat(ca.vertcat(ca.SX.zeros(inputs), start), self._stages[:, :-1])
        self._own = all_own = ca.SX.sym("own", own.numel(), count)
        self._nodes, self._parameters = self._stages[inputs:, :], ca.vertcat(start, ca.vec(all_own), shared)
        parts = [one.change_cost, one.change, one.path]
        cheap = ca.Function("cheap", [one.before, one.now, own, shared], parts).map(count)
        change_costs, self._changes, self._path = cheap(earlier, self._stages, all_own, shared)
        self._cost, self._robustness = ca.sum2(change_costs), ca.SX(int(form.robust), count)

        y, W = ca.vertcat(one.before[inputs:], one.now[:inputs]), ca.vec(one.shared["W"])
        self._terms = [
            Term(Stage(y, own, one.running_cost, one.reached, count), all_own, column=-states),
            Term(Stage(one.now, W, one.terminal_cost, nothing, 1), W, column=(count - 1) * (inputs + states)),
        ]

    def _bounding(self, robustness: ca.SX) -> list[Term]:
        """Adds this to the rows that `_robustness` holds free. It has n² terms, too many to write out N times."""
        one, count = self._one, self.form.intervals
        if not self.form.robust:
            return []
        P = ca.vec(one.shared["P"])
        stage = Stage(one.now, ca.vertcat(one.own.symbol, P), ca.SX(0), robustness, count)
        return [Term(stage, ca.vertcat(self._own, ca.repmat(P, 1, count)), column=0, row=one.states)]

    @cached_property
    def _optimal(self) -> list[Term]:
        return self._terms + self._bounding(self._one.robustness)

    @cached_property
    def hard(self) -> Nlp:
        return self._program(self._optimal, self._cost, [self._robustness, self._changes, self._path])

    @cached_property
    def soft(self) -> Nlp:
        """State limits become rows, and they and g may be broken at a price."""
        limited = self._nodes[list(self.form.limited_states), :]
        on_path, on_limits = ca.SX.sym("on_path", *self._path.shape), ca.SX.sym("on_limits", *limited.shape)
        slacks = ca.vec(ca.vertcat(on_path, on_limits))
        rows = [self._robustness, self._changes, self._path + on_path, limited + on_limits, limited - on_limits]
        return self._program(self._optimal, self._cost + price(slacks), rows, slacks)

    @cached_property
    def elastic(self) -> Nlp:
        """Minimises t with ‖x̂‖_P/radius ≤ base + t·slope at each node; a trace of the cost keeps it regular."""
        t, trace = ca.SX.sym("t"), 1e-5
        base, slope = ca.SX.sym("base", 1, self.form.intervals), ca.SX.sym("slope", 1, self.form.intervals)
        terms = [term._replace(weight=trace) for term in self._terms]
        terms += self._bounding(ca.sqrt(self._one.robustness + 1e-10))
        return self._program(
            terms, t, [-base - t * slope, self._changes, self._path], t, ca.vertcat(base.T, slope.T), 1e-7
        )

    def _program(
        self,
        terms: list[Term],
        cost: ca.SX,
        rows: list[ca.SX],
        more_variables: ca.SX | None = None,
        more_parameters: ca.SX | None = None,
        tolerance: float = 1e-9,
    ) -> Nlp:
        """The first rows are the model's: the state that a stage reaches, less the next node."""
        z = ca.vertcat(ca.vec(self._stages), *([] if more_variables is None else [more_variables]))
        p = ca.vertcat(self._parameters, *([] if more_parameters is None else [more_parameters]))
        g = ca.vec(ca.vertcat(-self._nodes, *(row for row in rows if row.numel())))
        return Nlp(StagedProgram(terms, z, p, cost, g), tolerance)


transcription_of = lru_cache(maxsize=8)(Transcription)
