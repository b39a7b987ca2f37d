import numpy as np
import pytest

import etmpc
from etmpc.core.model.model import model_of

A = [[0, 1], [-2, -1e-7 / 3]]


def load(**plant):
    rest = {"controller": {"Q": 1, "R": 1, "horizon": 2}, "run": {"duration": 4, "step": 0.01}}
    return etmpc.load({"plant": {"A": A, "B": [0, 3], "x0": 1} | plant} | rest)


def matrices(scenario):
    n, m = len(scenario.plant.states), len(scenario.plant.inputs)
    return [part.tolist() for part in model_of(scenario.plant).linearised(np.ones(n), np.ones(m))[1:]]


@pytest.mark.parametrize("B", [[0, 3], [[0], [3]], np.array([0.0, 3]), np.array([[0], [3]])])
def test_matrices_become_equations(B):
    scenario = load(A=np.array(A), B=B)
    assert matrices(scenario) == [A, [[0], [3]], [[1, 0], [0, 1]]]
    plant = scenario.plant
    assert (plant.A, plant.B, plant.states, plant.inputs) == (None, None, ["x1", "x2"], ["u1"])


def test_one_state():
    assert matrices(load(A=-1, B=[2, 3])) == [[[-1]], [[2, 3]], [[1]]]


def test_later_settings_apply_and_a_saved_run_loads():
    scenario = etmpc.load(load(), ["plant.A=[[0, 0], [1, 0]]", "plant.B=[1, 0]"])
    assert matrices(scenario)[:2] == [[[0, 0], [1, 0]], [[1], [0]]]
    etmpc.run(scenario, in_process=True, out="saved", report=False)
    assert matrices(etmpc.load("saved")) == matrices(scenario)


@pytest.mark.parametrize(
    ("B", "names", "E"),
    [
        ([0, 3], ["d"], [[0], [3]]),
        ([0, 3], ["d", "e"], [[1, 0], [0, 1]]),
        ([[1, 2], [3, 4]], ["d", "e"], [[1, 2], [3, 4]]),
    ],
)
def test_named_disturbances(B, names, E):
    assert matrices(load(B=B, disturbances=names))[2] == E


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"B": None}, "plant.B is missing"),
        ({"A": [[0, 1]]}, "plant.A must be square.*found 1×2"),
        ({"A": [[0, 1], [1]]}, "plant.A: row 2 has 1 number, but row 1 has 2"),
        ({"A": []}, "plant.A must be a list of rows"),
        ({"A": [[0, "k"], [1, 0]]}, "plant.A: row 1 must hold real numbers; found 'k'"),
        ({"A": [[0, np.nan], [1, 0]]}, "plant.A holds nan"),
        ({"B": [[0, 3]]}, "plant.B must be 2×1 .* found 1×2"),
        ({"inputs": ["a", "b"]}, "plant.B must be 2×2 .* found 2×1"),
        ({"states": ["a", "b", "c"]}, "plant.A must be 3×3 .* found 2×2"),
        ({"disturbances": ["a", "b", "c"]}, r"plant.disturbances has 3 names; .*input \(1\).*state \(2\)"),
        ({"dynamics": {"x1": "x2"}}, "plant.dynamics, not both"),
    ],
)
def test_bad_matrices(plant, message):
    with pytest.raises(etmpc.InputError, match=message):
        load(**plant)
