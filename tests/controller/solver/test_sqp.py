"""The SQP against IPOPT, on a linear plant, whose minimum is unique, with each kind of constraint."""

import numpy as np
import pytest

import etmpc
from etmpc.controller.feasibility.diagnosis import solve_cold
from etmpc.controller.from_scenario import solver_for
from etmpc.controller.ocp.scaling import ScaledProblem
from etmpc.controller.solver import qp
from etmpc.controller.solver.initial_guess import first_guesses

KINDS = {
    "inputs": {},
    "rates": {"plant.du_max": 1.0, "controller.R_rate": 0.05},
    "states": {"plant.x_min": [-9, -0.5], "plant.x_max": [9, 0.5]},
    "paths": {"plant.constraints": {"disc": "v^2 + (p/3)^2 <= 0.6", "mixed": "u + v >= -0.7"}},
    "margins": {"plant.x_min": [-9, -0.5], "plant.x_max": [9, 0.5], "controller.margin": 0.05},
    "soft": {"plant.x_min": [-0.3, -0.2], "plant.x_max": [0.3, 0.2], "controller.soft_limits": True},
    "soft paths": {"plant.constraints": {"disc": "v^2 + p^2 <= 0.1"}, "controller.soft_limits": True},
}


def solver_with(settings):
    plant = {"states": ["p", "v"], "inputs": ["u"], "x0": [0.1, 0.0], "u_min": -0.6, "u_max": 0.6}
    tables = {
        "plant": plant | {"dynamics": {"p": "v", "v": "u - v/10"}},
        "controller": {"horizon": 3.0, "intervals": 15, "Q": 1.0, "R": 0.01, "constraint": "none", "margin": 0.0},
        "trigger": {"level": 0.01},
        "run": {"duration": 3.0, "step": 0.05},
    }
    design = etmpc.design(tables, settings)
    return solver_for(design.scenario, design.tuning)


def first_guess(solver, scaled):
    return next(first_guesses(solver, scaled, None))


def starts(solver):
    for x in np.random.default_rng(0).uniform(-1, 1, (6, 2)) * [1.8, 0.4]:
        scaled = ScaledProblem(solver.units, solver.start_at(x))
        yield scaled, first_guess(solver, scaled)


@pytest.mark.parametrize("iterations", [8, 0], ids=["active set", "interior point"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_ipopts_minimum(kind, iterations, monkeypatch):
    monkeypatch.setattr(qp, "_MAX_ACTIVE_SET_ITERATIONS", iterations)
    solver, unconstrained, bound = solver_with(KINDS[kind]), solver_with({"plant.u_min": -99, "plant.u_max": 99}), 0
    for scaled, guess in starts(solver):
        ours, theirs = solver.by_sqp(scaled, guess), solver.by_ipopt(scaled, guess)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
        assert ours.trajectory.inputs == pytest.approx(theirs.trajectory.inputs, abs=2e-3)
        bound += abs(ours.cost / solve_cold(unconstrained, scaled.start).cost - 1) > 1e-3
    assert bound >= 2


def test_it_claims_nothing_where_there_is_no_solution():
    solver = solver_with({"plant.x_max": [0.5, 9]})
    scaled = ScaledProblem(solver.units, solver.start_at(np.array([0.4, 1.0])))
    assert solver.by_sqp(scaled, first_guess(solver, scaled)) is None
    relaxed = solver.relaxed_from(scaled, first_guess(solver, scaled)).trajectory
    assert relaxed.inputs[:8] == pytest.approx(-0.6)
