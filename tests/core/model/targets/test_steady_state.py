"""The steady-state target problem, against closed forms."""

import numpy as np
import pytest
from support import scalar

import etmpc
from etmpc.core.model.target import Estimate
from etmpc.core.model.targets.moving_target import Targets
from etmpc.core.model.targets.plan_target import PlanTarget


def point_of(scenario):
    return scenario.plant.x_eq + scenario.plant.u_eq


def two_inputs(reference, settings=(), **limits):
    """ẋ = −x + u + 2v, so a wanted x leaves one degree of freedom."""
    plant = {"inputs": ["u", "v"], "x0": [0.0], "u_min": -np.inf, "u_max": np.inf} | limits
    return etmpc.load(scalar("-x + u + 2*v + w", plant=plant, reference=reference), settings)


def target_under(scenario, d, fade=0):
    aims = PlanTarget(scenario.changed("scheme", estimate=True), P=np.zeros((len(d), len(d))))
    aims.set_sample(Estimate(np.array(d), fade), np.zeros(0))
    return aims.steady_state(0).rows


def test_cold_and_warm_give_the_solution_of_least_norm():
    """u + 2v = 5 is nearest to zero at (1, 2)."""
    assert point_of(two_inputs({"x": 5})) == pytest.approx([5, 1, 2])
    assert Targets(two_inputs({"x": [[0, 0], [1, 5]]})).one(100).rows == pytest.approx([5, 1, 2])
    assert target_under(two_inputs({"x": 0}), [-5.0]) == pytest.approx([0, 1, 2])


def test_cold_and_warm_agree_on_an_active_limit():
    """With v ≤ 1, u + 2v = 50 is nearest to zero at (48, 1). The cold mode's barrier moves that a little."""
    limit = {"u_max": [np.inf, 1]}
    assert point_of(two_inputs({"x": 50}, **limit)) == pytest.approx([50, 48, 1], abs=1e-3)
    at_zero = two_inputs({"x": 0}, {"plant.x_eq": 0, "plant.u_eq": 0}, **limit)
    assert target_under(at_zero, [-50.0]) == pytest.approx([0, 48, 1], abs=1e-9)


@pytest.mark.parametrize("level", [0.5, 1.0, 2.0])
def test_cold_and_warm_agree_on_a_nonlinear_plant(level):
    """ẋ = u − x² rests at x = ∛y and u = x², for y = x³."""
    fixed, moving = (
        etmpc.load(scalar("-x^2 + u", plant={"expressions": {"y": "x^3"}}, reference={"y": value}))
        for value in (level**3, [[0, 1], [1, level**3]])
    )
    assert point_of(fixed) == pytest.approx([level, level**2], rel=1e-12)
    assert Targets(moving).one(100).rows == pytest.approx([level, level**2], rel=1e-9)


def test_the_estimate_moves_the_target_to_the_cheapest_steady_state():
    """With x = u + d, the cost qx² + ru² is least at (rd, −qd) / (q + r)."""
    scenario = etmpc.load(scalar(controller={"Q": 3, "R": 1}))
    assert target_under(scenario, [2.0]) == pytest.approx([0.5, -1.5])
    assert target_under(scenario, [2.0], fade=10).tolist() == [0, 0]
    assert target_under(scenario, [8.0]) == pytest.approx([3, -5])  # u = −6 would be beyond its limit


def test_the_cheapest_steady_state_of_a_nonlinear_plant():
    """With u = x + x³ − d, the cost x² + u² is stationary where x + u·(1 + 3x²) = 0."""
    x, u = target_under(etmpc.load(scalar("-x - x^3 + u + w")), [0.1])
    assert u == pytest.approx(x + x**3 - 0.1, abs=1e-10)
    assert x + u * (1 + 3 * x**2) == pytest.approx(0, abs=1e-9)


def test_the_target_stays_if_the_estimate_leaves_no_steady_state():
    """√x = u + d has no solution for u = 1 and d = −3."""
    scenario = etmpc.load(scalar("-sqrt(x) + u + w", reference={"u": 1}))
    assert target_under(scenario, [-3.0]) == pytest.approx([1, 1])


def test_no_row_of_a_moving_target_depends_on_the_others():
    """A tank rests at u = √x. Its slope is infinite at x = 0, and below that it has no steady state."""
    scenario = etmpc.load(scalar("-sqrt(x) + u + w", reference={"x": [[0, 1], [1, -1], [2, 0]]}))
    targets = Targets(scenario)
    levels = np.append([-1.0, 0.0], np.linspace(0.1, 4, 100))[:, None]
    together = targets.of(levels, levels[:, :0]).rows
    assert together[1:, 1] == pytest.approx(np.sqrt(levels[1:, 0]))
    assert targets.lacks_steady_state(scenario.to_ticks(1) * np.arange(3)).tolist() == [False, True, False]
    assert np.array_equal(together, [targets.of(level[None], levels[:1, :0]).rows[0] for level in levels])


def test_a_steady_state_close_to_a_limit_is_not_put_on_it():
    tables = scalar("u - 0.5", plant={"u_min": 0, "u_max": 1e4}, reference={"x": 2})
    assert point_of(etmpc.load(tables)) == pytest.approx([2, 0.5])


def test_a_round_setpoint_gets_an_input_and_is_not_taken_for_a_rounded_equilibrium():
    assert point_of(etmpc.load(scalar("2 - x^2 + u", plant={"x_eq": [1.4]}))) == pytest.approx([1.4, 1.4**2 - 2])


def test_a_holding_input_is_found_where_the_first_guess_has_no_effect():
    tables = scalar("-x + u^2", plant={"x_eq": [4], "u_min": 0})
    assert point_of(etmpc.load(tables)) == pytest.approx([4, 2])


def test_a_moving_reference_beside_a_state_that_only_a_constraint_looks_at():
    """The distance runs on, and the speed v is held by u = v."""
    plant = {"states": ["p", "v"], "x0": [0.0, 1.0], "dynamics": {"p": "v", "v": "-v + u + w"}}
    tables = scalar(controller={"Q": {"v": 1}}, reference={"v": [[0, 1], [1, 2]]})
    tables["plant"] |= plant | {"constraints": {"wall": "p <= 100"}}
    scenario = etmpc.load(tables)
    assert point_of(scenario)[1:] == pytest.approx([1, 1])
    assert Targets(scenario).one(100).rows[1:] == pytest.approx([2, 2])
