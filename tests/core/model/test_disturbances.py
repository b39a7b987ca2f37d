import numpy as np
import pytest

import etmpc
from etmpc.core.model.disturbances import DISTURBANCES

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
