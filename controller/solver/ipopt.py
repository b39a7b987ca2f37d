"""IPOPT on a nonlinear program. It is not believed: each answer's residuals are checked here."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Kernel
from ..ocp.scaling import FEASIBILITY, NlpData
from .staged_nlp import StagedProgram

OPTIMALITY = 1e-5

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,  # a limit on iterations keeps runs reproducible; one on time would not
    "option_file_name": "",  # or it reads a stray ipopt.opt in the working directory
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
}


class NlpResult(NamedTuple):
    z: Array  # where the solver stopped
    cost: float
    feasible: bool
    optimal: bool  # it meets all first-order conditions


class IpoptSolver:
    def __init__(self, program: StagedProgram, tolerance: float) -> None:
        self._ipopt = Kernel(program.solver(_QUIET | {"ipopt": _IPOPT | {"tol": tolerance}}))
        self._residuals = Kernel(program.residuals)

    def solve(self, instance: NlpData, guess: Array) -> NlpResult:
        try:
            z, _, _, on_bounds, multipliers, _ = self._ipopt(guess, *instance, 0, 0)
        except RuntimeError:
            return NlpResult(guess, np.inf, feasible=False, optimal=False)
        return self._checked(instance, z[0].copy(), on_bounds[0], multipliers[0])

    def _checked(self, instance: NlpData, z: Array, on_bounds: Array, multipliers: Array) -> NlpResult:
        """Each comparison fails on a NaN."""
        f, g, gradient = (output[0] for output in self._residuals(z, instance.parameters, multipliers))
        with np.errstate(all="ignore"):
            slack = np.concatenate((instance.g_upper - g, g - instance.g_lower, instance.upper - z, z - instance.lower))
            pushes = np.maximum(np.concatenate((multipliers, -multipliers, on_bounds, -on_bounds)), 0)
            magnitude = max(1.0, f[0])
            feasible = bool(slack.min() >= -10 * FEASIBILITY)
            stationary = np.abs(gradient + on_bounds).max() <= 10 * OPTIMALITY * magnitude
            # A multiplier may push only against a constraint that is tight.
            complementary = (pushes * np.minimum(slack, 1)).max() <= OPTIMALITY * magnitude
        return NlpResult(z, max(float(f[0]), 0.0), feasible, bool(feasible and stationary and complementary))
