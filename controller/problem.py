"""The paper's optimal control problem, by multiple shooting with piecewise-constant inputs.

    minimise    ∫‖x̂ − x_eq‖²_Q + ‖û − u_eq‖²_R ds + ‖x̂(T) − x_eq‖²_P
    subject to  the nominal model, the input and state limits, and ‖x̂(s) − x_eq‖_P ≤ radius(s) at each node

The variables are (û_k, x̂_k+1) for k = 0 … N−1, as offsets from the operating point, in units that shrink
with ‖x − x_eq‖_P. So the problem is of order one near the origin and far from it, whatever the plant's units.
P, the scales and the radii are parameters: one Problem serves every design and every run of a study.
"""

from functools import cached_property, lru_cache
from typing import Any

import casadi as ca

from ..core.model.integrate import step_function
from ..core.model.kernel import Kernel
from ..core.scenario.scenario import Scenario
from .staged import Stage, StagedProgram
from .sweeps import Sweeps

FEASIBILITY = 1e-7
OPTIMALITY = 1e-5
SQP_WIDTH = 10  # with more states and inputs than this, IPOPT is quicker than the SQP's sparse QR

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
# Iteration limits keep runs reproducible; time limits would not.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or it reads a stray ipopt.opt in the working directory
    "max_iter": 300,
    "tol": 1e-9,
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
}
_SQP = {
    "qpsol": "qrqp",
    "qpsol_options": {
        "print_iter": False,
        "print_header": False,
        "print_info": False,
        "error_on_fail": False,
        "max_iter": 10,  # a QP that is cut short goes on from its active set in the next iteration
    },
    "print_header": False,
    "print_iteration": False,
    "print_status": False,
    "max_iter": 20,
    "max_iter_ls": 0,
    "tol_pr": FEASIBILITY,
    "tol_du": OPTIMALITY,
}


class Problem:
    def __init__(self, step: ca.Function, intervals: int, x_eq: tuple[float, ...], u_eq: tuple[float, ...]) -> None:
        self._step, self._intervals = step, intervals
        self._x_eq, self._u_eq = ca.DM(x_eq), ca.DM(u_eq)
        self.sweeps = Sweeps(step, intervals, x_eq, u_eq)

    @cached_property
    def _stage(self) -> Stage:
        """One interval in the solver's units. Its last constraint is a gap, which the robustness constraint fills."""
        states, inputs = self._x_eq.numel(), self._u_eq.numel()
        y, q = ca.SX.sym("y", states + inputs), ca.SX.sym("q", inputs + states + 1)
        u_scale, x_scale, cost_scale = q[:inputs], q[inputs:-1], q[-1]
        there, cost = self._advance(self._x_eq + x_scale * y[:states], self._u_eq + u_scale * y[states:])
        return Stage(y, q, cost_scale * cost, ca.vertcat((there - self._x_eq) / x_scale, ca.SX(1, 1)), self._intervals)

    def _advance(self, x: ca.SX, u: ca.SX) -> Any:
        return self._step(x, u, ca.DM.zeros(self._step.size_in(2)))

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]:
        """The variables, the parameters, the nodes 1 to N, ‖x̂(T)‖²_P, and (‖x̂‖_P/radius)² at each node."""
        states, inputs = self._x_eq.numel(), self._u_eq.numel()
        stages = ca.SX.sym("z", inputs + states, self._intervals)
        start_and_scales = ca.SX.sym("start_and_scales", states + self._stage.parameters)
        P, weights = ca.SX.sym("P", states, states), ca.SX.sym("weights", 1, self._intervals)  # 1/radius²
        nodes = stages[inputs:, :]
        squares = ca.sum1(nodes * (P @ nodes))
        return ca.vec(stages), ca.vertcat(start_and_scales, ca.vec(P), weights.T), nodes, squares[-1], weights * squares

    @cached_property
    def _program(self) -> StagedProgram:
        z, p, nodes, terminal_cost, ratios = self._symbols()
        return StagedProgram(self._stage, nodes.size1(), z, p, terminal_cost, ca.vec(ca.vertcat(-nodes, ratios)))

    @cached_property
    def sqp(self) -> Kernel:
        return Kernel(self._program.solver("sqp", "sqpmethod", _QUIET | _SQP))

    @cached_property
    def ipopt(self) -> Kernel:
        return Kernel(self._program.solver("ipopt", "ipopt", _QUIET | {"ipopt": _IPOPT}))

    @cached_property
    def residuals(self) -> Kernel:
        return Kernel(self._program.residuals)

    @cached_property
    def elastic(self) -> ca.Function:
        """Minimises t with ‖x̂‖_P/radius ≤ base + t·slope at each node; a trace of the cost keeps it regular."""
        z, p, nodes, terminal_cost, ratios = self._symbols()
        t, trace = ca.SX.sym("t"), 1e-5
        base, slope = ca.SX.sym("base", 1, self._intervals), ca.SX.sym("slope", 1, self._intervals)
        g = ca.vec(ca.vertcat(-nodes, ca.sqrt(ratios + 1e-10) - base - t * slope))
        z, p = ca.vertcat(z, t), ca.vertcat(p, base.T, slope.T)
        program = StagedProgram(self._stage, nodes.size1(), z, p, t + trace * terminal_cost, g, trace)
        return program.solver("elastic", "ipopt", _QUIET | {"ipopt": _IPOPT | {"tol": 1e-7}})

    @cached_property
    def rollout(self) -> Kernel:
        """(x, reference x, reference u, K, limits) → (x, u) under u = ū + K(x − x̄), clipped to the limits."""
        states, inputs = self._x_eq.numel(), self._u_eq.numel()
        x, x_ref, u_ref = ca.SX.sym("x", states), ca.SX.sym("x_ref", states), ca.SX.sym("u_ref", inputs)
        gain, limits = ca.SX.sym("K", inputs * states), ca.SX.sym("limits", 2 * inputs)
        u = u_ref + ca.reshape(gain, states, inputs).T @ (x - x_ref)
        u = ca.fmin(ca.fmax(u, limits[:inputs]), limits[inputs:])
        step = ca.Function("feedback", [x, x_ref, u_ref, gain, limits], [self._advance(x, u)[0], u])
        return Kernel(step.mapaccum(self._intervals, {"base": -1}))


def problem_of(scenario: Scenario, substeps: int) -> Problem:
    step = step_function(scenario, scenario.interval_ticks * scenario.run.step, substeps)
    return _problem(step, scenario.controller.intervals, tuple(scenario.plant.x_eq), tuple(scenario.plant.u_eq))


_problem = lru_cache(maxsize=8)(Problem)
