import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import scalar, summary_of

import etmpc


def replayed(result, f):
    """SciPy's solution, tick by tick, under the recorded inputs and disturbances."""
    states, w = [np.append(result.x[0], 0)], result.trajectory["w"]
    for k in range(len(result.t) - 1):
        solution = solve_ivp(
            f, result.t[k : k + 2], states[-1], "DOP853", args=(result.u[k, 0], w[k]), rtol=1e-12, atol=1e-14
        )
        states.append(solution.y[:, -1])
    return np.array(states)


def test_the_cart_agrees_with_scipy():
    def cart(_, y, u, w):
        return [y[1], (-0.9 * np.exp(-y[0]) * y[0] - 0.42 * y[1] + u + w) / 1.25, 0.1 * (y[0] ** 2 + y[1] ** 2 + u**2)]

    result = etmpc.run("cart", in_process=True)
    reference = replayed(result, cart)
    assert np.abs(result.x - reference[:, :2]).max() < 1e-8
    assert result.summary["cost"] == pytest.approx(reference[-1, 2], rel=1e-8)


def test_a_stiff_plant_is_sub_stepped_and_that_is_no_disturbance():
    """One step of 0.01 would be outside the method's region of stability."""
    result = etmpc.run(scalar("-300*x + u + w", run={"duration": 0.5}), in_process=True)
    assert np.abs(result.x[:, 0] - replayed(result, lambda _, y, u, w: [-300 * y[0] + u, 0])[:, 0]).max() < 1e-7
    assert result.summary["max_error"] == 0
    with pytest.raises(etmpc.InputError, match="too stiff"):
        etmpc.design(scalar("-3e6*x + u + w"))


@pytest.mark.parametrize("in_process", [True, False])
def test_a_diverging_plant_stops_the_run_with_its_time_and_state(in_process):
    """With no plan, ẋ = x² from 1 escapes at t = 1."""
    with pytest.raises(etmpc.RunError, match=r"plant: diverged at t = (0\.99|1), from x = \d.*out of plan") as caught:
        etmpc.run(scalar("x^2 + u + w", network={"loss": 1.0}), in_process=in_process, out="out")
    assert summary_of("out")["status"] == "failed"
    assert caught.value.result.x[50, 0] == pytest.approx(2, rel=1e-6)
