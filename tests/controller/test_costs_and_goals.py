"""Weights, discrete time and operating points, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
from support import scalar

import etmpc

PERIODIC = {"trigger.kind": "periodic"}
ORDINARY = {"controller.constraint": "none"}  # its terminal cost is the LQR's, where the paper's P is above that


def run(scenario, settings=()):
    return etmpc.run(scenario, settings, in_process=True)


def linear(A, B, x0, **plant):
    return {
        "plant": {"A": A, "B": B, "x0": x0, **plant},
        "controller": {"Q": 1, "R": 1, "horizon": 2.0, "intervals": 20},
        "run": {"duration": 12.0, "step": 0.05},
    }


def double_integrator(**plant):
    return linear([[0, 1], [0, 0]], [0, 1], [1.0, 0.0], states=["p", "v"], **plant)


def test_matrices_give_the_riccati_cost():
    """For the double integrator with unit weights, P₁₁ = √3."""
    assert run(double_integrator()).summary["cost"] == pytest.approx(3**0.5, rel=5e-3)


@pytest.mark.parametrize(("constraint", "tolerance"), [("none", 1e-6), ("auto", 1e-2)])
def test_discrete_time_gives_the_discrete_riccati_cost(constraint, tolerance):
    A, B, x0, h = np.array([[1.1, 0.5], [0, -0.7]]), np.array([[0.0], [1]]), np.array([1.0, -2]), 0.5
    scenario = linear(A, B, x0, sample_time=h) | {"run": {"duration": 40.0}}
    result = run(
        scenario, {"controller.horizon": 10 * h, "controller.intervals": 10, "controller.constraint": constraint}
    )
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1)
    assert result.summary["cost"] == pytest.approx(h * x0 @ P @ x0, rel=tolerance)
    assert result.x[1:] == pytest.approx(result.x[:-1] @ A.T + result.u[:-1] @ B.T, abs=1e-12)
    assert not result.summary["certificate"]["holds"]


def test_in_discrete_time_a_plan_has_an_input_for_each_sample():
    scenario = linear([[1]], [[1]], [1.0], sample_time=0.05)
    assert etmpc.load(scenario, {"controller.horizon": 0.35, "controller.intervals": None}).controller.intervals == 7


def test_an_infinite_rate_is_no_limit():
    assert etmpc.design(scalar(plant={"du_max": np.inf})).sharp.holds


def test_weights_by_name_are_the_diagonal():
    by_name, by_place = (run(double_integrator(), {"controller.Q": Q} | ORDINARY) for Q in ({"p": 4}, [4, 0]))
    assert np.array_equal(by_name.x, by_place.x)
    assert by_name.summary["cost"] == pytest.approx(4, rel=5e-3)  # P₁₁ = √2·q^¾


def test_a_weight_on_a_linear_expression_gives_the_riccati_cost():
    A, B, C = np.array([[0, 1], [0, 0]]), np.array([[0], [1]]), np.array([[1, 2]])
    P = scipy.linalg.solve_continuous_are(A, B, 3 * C.T @ C + np.diag([0, 1]), 1)
    result = run(double_integrator(expressions={"y": "p + 2*v"}), {"controller.Q": {"y": 3, "v": 1}} | ORDINARY)
    assert result.summary["cost"] == pytest.approx(P[0, 0], rel=1e-2)  # held inputs cost a little more


def test_a_weight_on_a_nonlinear_expression():
    """For ẋ = u and the cost sinh²x + u², the least cost is 2(cosh x₀ − 1)."""
    scenario = scalar("u", plant={"expressions": {"y": "sinh(x)"}}, controller={"Q": {"y": 1}})
    assert run(scenario, ORDINARY).summary["cost"] == pytest.approx(2 * (np.cosh(1) - 1), rel=5e-3)


@pytest.mark.parametrize("R", [0, 1])
def test_a_weight_on_the_rate_makes_the_input_a_state(R):
    """ẋ = u with a weight on u̇ is the double integrator, with R on its speed."""
    controller = {"R": R, "R_rate": 1, "horizon": 6.0, "intervals": 60}
    result = run(scalar("u", controller=controller, run={"duration": 12.0}), PERIODIC | ORDINARY)
    x, u = result.x[:, 0], result.u[:-1, 0]
    changes = (np.diff(u, prepend=0) ** 2).sum() / 0.1
    states = (x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2).sum() / 3 * 0.01
    assert result.summary["cost"] == pytest.approx(states + R * (u**2).sum() * 0.01 + changes, rel=1e-9)
    assert result.summary["cost"] == pytest.approx((2 + R) ** 0.5, rel=0.05)


def test_the_input_that_holds_a_setpoint_is_computed():
    result = run(scalar("-x^3 + 2*u", plant={"x_eq": [1.5]}))
    assert result.design["x_eq"] == [1.5]
    assert result.design["u_eq"] == pytest.approx([1.5**3 / 2])
    assert result.x[-1] == pytest.approx([1.5], abs=1e-4)


@pytest.mark.parametrize("reference", [{"x": 2.0}, {"u": 4.0}, {"y": 8.0}], ids=str)
def test_a_reference_for_a_state_an_input_or_an_expression(reference):
    result = run(scalar("-x^2 + u", plant={"expressions": {"y": "x^3"}}, reference=reference))
    assert result.design["x_eq"] + result.design["u_eq"] == pytest.approx([2, 4])
    assert result.x[-1] == pytest.approx([2], abs=1e-4)


def test_an_unreachable_reference_is_named_and_approached():
    result = run(scalar(reference={"x": 7.0}, run={"duration": 12.0}))
    assert "unreachable" in result.summary["warnings"][0]
    assert result.x[-1] == pytest.approx([5], abs=1e-2)


def test_a_growing_mode_beyond_every_input_is_refused_and_one_that_only_drifts_is_not():
    with pytest.raises(etmpc.InputError, match=r"eigenvalue 0\.5.* state x2\. No controller can hold it"):
        etmpc.design(linear([[-1, 0], [0, 0.5]], [1, 0], [1.0, 1.0]))
    result = run(linear([[-1, 0], [0, 0]], [1, 0], [1.0, 1.0]))
    assert result.design["constraint"] == "none"
    assert result.summary["cost"] == pytest.approx(2**0.5 - 1 + 12, rel=1e-3)
    assert not result.summary["lost_control"]


@pytest.mark.parametrize("slope", [97, 100, 103, 110, 120])
def test_a_very_fast_unstable_mode_does_not_overflow_the_design(slope):
    design = etmpc.design(scalar(f"u + 2*tanh({slope}*x)", trigger={"level": 0.1}), ORDINARY)
    assert 0 < design.tuning.P[0][0] < np.inf


@pytest.mark.parametrize(
    "given", [{"constraint": "linear"}, {"epsilon": 1.0}, {"alpha": 0.5}, {"contraction": 9}], ids=str
)
def test_who_asks_for_a_terminal_set_is_told_that_there_is_none(given):
    with pytest.raises(etmpc.InputError, match='no terminal set.*controller.constraint = "none"'):
        etmpc.design(linear([[-1, 0], [0, 0]], [1, 0], [1.0, 1.0]), {f"controller.{k}": v for k, v in given.items()})


def test_a_robot_beside_its_goal_finds_the_way_with_inputs_that_have_no_limits():
    """Standing still is a saddle point, and there is no limit at which to hold an input."""
    plant = {"states": ["x", "y", "th"], "inputs": ["v", "om"], "x0": [0, 1, 0]}
    plant["dynamics"] = {"x": "v*cos(th)", "y": "v*sin(th)", "th": "om"}
    controller = {"Q": [1, 5, 0.1], "R": [0.5, 0.05], "horizon": 5.0, "intervals": 25}
    tables = {"plant": plant, "controller": controller, "run": {"duration": 10, "step": 0.1}}
    assert abs(etmpc.run(tables, in_process=True).x[-1, 1]) < 0.05


def test_an_input_that_the_model_clips_makes_no_solve_fail():
    plant = {"states": ["p", "v"], "inputs": ["u"], "x0": [3, 0], "u_min": -2, "u_max": 2}
    plant["dynamics"] = {"p": "v", "v": "max(-1, min(u, 1))"}
    tables = {"plant": plant, "controller": {"Q": 1, "R": 0.01, "horizon": 3.0}, "run": {"duration": 6, "step": 0.015}}
    assert etmpc.run(tables, {"trigger.level": 0.01}, in_process=True).summary["solver"]["failures"] == 0
