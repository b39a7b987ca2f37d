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
from .sweeps import Sweeps

FEASIBILITY = 1e-7
OPTIMALITY = 1e-5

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
    "tol_pr": FEASIBILITY,
    "tol_du": OPTIMALITY,
}


class Problem:
    def __init__(self, step: ca.Function, intervals: int, x_eq: tuple[float, ...], u_eq: tuple[float, ...]) -> None:
        self._step, self._intervals = step, intervals
        self._x_eq, self._u_eq = ca.DM(x_eq), ca.DM(u_eq)
        self.sweeps = Sweeps(step, intervals, x_eq, u_eq)

    @cached_property
    def _program(self) -> dict[str, ca.SX]:
        """The variables x, the parameters p, the cost f, the defects, and (‖x̂‖_P/radius)² at the nodes 1 to N."""
        states, inputs, intervals = self._x_eq.numel(), self._u_eq.numel(), self._intervals
        stages = ca.SX.sym("z", inputs + states, intervals)
        start = ca.SX.sym("start", states)
        scale = ca.SX.sym("scale", inputs + states)
        cost_scale = ca.SX.sym("cost_scale")
        P = ca.SX.sym("P", states, states)
        weights = ca.SX.sym("weights", 1, intervals)  # 1/radius² at the nodes 1 to N

        here, held = ca.SX.sym("here", states), ca.SX.sym("held", inputs)
        there, cost = self._advance(self._x_eq + scale[inputs:] * here, self._u_eq + scale[:inputs] * held)
        stage = ca.Function("stage", [here, held, scale], [(there - self._x_eq) / scale[inputs:], cost])
        nodes = stages[inputs:, :]
        reached, costs = stage.map(intervals)(ca.horzcat(start, nodes[:, :-1]), stages[:inputs, :], scale)
        squares = ca.sum1(nodes * (P @ nodes))
        return {
            "x": ca.vec(stages),
            "p": ca.vertcat(start, scale, cost_scale, ca.vec(P), weights.T),
            "f": cost_scale * ca.sum2(costs) + squares[-1],
            "defects": reached - nodes,
            "ratios": weights * squares,
        }

    @cached_property
    def _nlp(self) -> dict[str, ca.SX]:
        program = self._program
        return {key: program[key] for key in "xpf"} | {"g": ca.vec(ca.vertcat(program["defects"], program["ratios"]))}

    def _advance(self, x: ca.SX, u: ca.SX) -> Any:
        return self._step(x, u, ca.DM.zeros(self._step.size_in(2)))

    @cached_property
    def sqp(self) -> Kernel:
        return Kernel(ca.nlpsol("sqp", "sqpmethod", self._nlp, _QUIET | _SQP))

    @cached_property
    def ipopt(self) -> Kernel:
        return Kernel(ca.nlpsol("ipopt", "ipopt", self._nlp, _QUIET | {"ipopt": _IPOPT}))

    @cached_property
    def elastic(self) -> ca.Function:
        """Minimises t with ‖x̂‖_P·√weight ≤ base + t·slope at each node; a trace of the cost keeps it regular."""
        t = ca.SX.sym("t")
        base, slope = ca.SX.sym("base", 1, self._intervals), ca.SX.sym("slope", 1, self._intervals)
        excess = ca.sqrt(self._program["ratios"] + 1e-10) - base - t * slope
        nlp = {
            "x": ca.vertcat(self._nlp["x"], t),
            "p": ca.vertcat(self._nlp["p"], base.T, slope.T),
            "f": t + 1e-5 * self._nlp["f"],
            "g": ca.vec(ca.vertcat(self._program["defects"], excess)),
        }
        return ca.nlpsol("elastic", "ipopt", nlp, _QUIET | {"ipopt": _IPOPT | {"tol": 1e-7}})

    @cached_property
    def residuals(self) -> Kernel:
        """(z, p, multipliers) → the cost, the constraints and the Lagrangian's gradient, for checking an answer."""
        z, p, f, g = (self._nlp[key] for key in "xpfg")
        multipliers = ca.SX.sym("multipliers", g.numel())
        outputs = [f, g, ca.gradient(f + ca.dot(multipliers, g), z)]
        return Kernel(ca.Function("residuals", [z, p, multipliers], [ca.densify(output) for output in outputs]))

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
