"""The set that the state reaches and stays in."""

import numpy as np
import pytest
from support import scalar

import etmpc
from etmpc.core.design import from_parameters
from etmpc.core.design.result import Settling


def settled(summary):
    return next(check for check in summary["certificate"]["checks"] if check["name"] == "distance once settled")


def test_it_shrinks_with_the_disturbance():
    designs = [etmpc.design("cart", {"disturbance.bound": bound}) for bound in (3.1e-4, 1e-4, 1e-5)]
    radii = [design.sharp.settling.radius for design in designs]
    assert radii[0] < designs[0].tuning.epsilon / 4
    assert radii[1] < radii[0] / 2
    assert radii[2] == pytest.approx(radii[1] / 10, rel=0.05)


@pytest.mark.parametrize("kind", ["constant", "square", "sine"])
@pytest.mark.parametrize("equation", ["-x + u + w", "0.3*x + 0.2*sin(x) + u + w"])
def test_the_state_is_inside_by_the_promised_time(equation, kind):
    design = etmpc.design(scalar(equation, disturbance={"kind": "constant", "bound": 0.002}))
    promise = design.sharp.settling
    assert promise.time < 3000
    result = etmpc.run(design.scenario, {"run.duration": promise.time + 20, "disturbance.kind": kind}, in_process=True)
    farthest = np.abs(result.x[result.t >= promise.time]).max() * design.tuning.P[0][0] ** 0.5
    assert promise.radius / 30 < farthest <= settled(result.summary)["observed"] <= promise.radius


def test_where_there_is_none_it_says_what_it_would_take(cli):
    tuned = etmpc.design("cart", tune=True)
    needed = tuned.sharp.settling.needs_error
    assert tuned.sharp.settling.radius is None
    assert "ends within" not in tuned.verdict
    assert "the largest error must be below" in " ".join(cli("design", "cart", "--tune")[1].split())
    calmer = etmpc.design("cart", tuned.parameters | {"disturbance.bound": 0.002})
    assert calmer.sharp.max_error < needed
    assert calmer.sharp.settling.radius


def test_a_run_that_leaves_it_says_so(anew):
    anew.setattr(from_parameters, "settling", lambda *_: Settling(radius=1e-6, time=10))
    summary = etmpc.run("cart", in_process=True).summary
    assert settled(summary)["kept"] is False
    assert "Promise broken: distance once settled" in summary["warnings"][0]
