import numpy as np
import pytest

import etmpc
from etmpc.core.model.disturbances import DISTURBANCES, Disturbance

KINDS = [kind for kind in DISTURBANCES if kind != "file"]


def make(kind, **settings):
    scenario = etmpc.load("quadrotor", {"disturbance": {"kind": kind, "bound": 2.0} | settings, "run.seed": 5})
    return DISTURBANCES[kind](scenario)


@pytest.mark.parametrize("kind", KINDS)
def test_within_the_bound_and_a_function_of_the_tick(kind):
    whole, pieces = make(kind, hold=0.03)(0, 9000), make(kind, hold=0.03)
    assert np.linalg.norm(whole, axis=1).max() <= 2 + 1e-12
    for first, count in ((7000, 2000), (3071, 2), (0, 1)):
        assert np.array_equal(pieces(first, count), whole[first : first + count])
    assert np.array_equal(whole[::3], whole[2::3])


def test_shapes_and_moments():
    share = 2**0.5
    assert make("constant")(0, 1) == pytest.approx(share)
    assert make("sine", period=4.0)(100, 1) == pytest.approx(share)
    assert make("square", period=4.0)(199, 2)[:, 0] == pytest.approx([share, -share])
    assert make("one_sided")(0, 40_000).mean(axis=0) == pytest.approx(share / 2, rel=0.02)
    radii = np.linalg.norm(make("uniform")(0, 40_000), axis=1)
    assert np.mean(radii < 1) == pytest.approx(1 / 4, abs=0.01)
    assert np.mean(make("burst", duty=0.2)(0, 40_000).any(axis=1)) == pytest.approx(0.2, abs=0.005)


def test_a_new_random_disturbance_is_one_class_and_one_row(anew):
    seeds = set()

    class Telegraph(Disturbance):
        is_random = True

        def __init__(self, scenario):
            super().__init__(scenario)
            seeds.add(scenario.run.seed)

        def values(self, indices):
            return np.where(self.drawn(indices) < 0.5, self.amplitude, -self.amplitude)

    anew.setitem(DISTURBANCES, "telegraph", Telegraph)
    tables = {
        "plant": {"states": ["x"], "inputs": ["u"], "dynamics": {"x": "u"}, "x0": 1},
        "controller": {"Q": 1, "R": 1, "horizon": 1, "intervals": 5},
        "disturbance": {"kind": "telegraph", "bound": 0.05},
        "scheme": {"preset": "lean"},
        "run": {"duration": 4, "step": 0.1},
    }
    design = etmpc.design(etmpc.load(tables))
    assert len(seeds) > 1  # the design's rehearsals average over several

    trajectory = etmpc.run(design.scenario, in_process=True).trajectory
    disturbance = np.diff(trajectory["x"]) / 0.1 - trajectory["u"][:-1]
    assert set(disturbance.round(9)) == {-0.05, 0.05}

    verified = etmpc.verify(design.scenario, runs=2, jobs=1, report=False)
    assert any("telegraph" in part for part in verified.summary["distribution"])
