"""Attack certificates with random plants, starts and disturbances at the certified bound."""

from pathlib import Path

import numpy as np
import pytest
from support import slow

import etmpc
from etmpc.core.design import from_parameters
from etmpc.core.design.certificate.sampled_constants import Region
from etmpc.core.design.certificate.sharp import Evidence


def random_scenario(random, size):
    """One to three states, stable or not, with a sine and a cubic term and an input gain that varies."""
    states = [f"x{index}" for index in range(size)]
    A = random.uniform(-0.4, 0.4, (size, size)) + np.diag(random.uniform(0.3, 0.8, size) * [1, -1, -1][:size])
    B, bend = random.uniform(0.7, 1.3, size), random.uniform(-0.1, 0.1, (size, 3))
    dynamics = {
        name: " + ".join(f"{a:.3f}*{other}" for a, other in zip(A[row], states, strict=True))
        + f" + {bend[row, 0]:.3f}*sin({states[-1]}) + {bend[row, 1]:.3f}*x0^3"
        + f" + ({B[row]:.3f} + {bend[row, 2] / 5:.3f}*x0)*u"
        for row, name in enumerate(states)
    }
    plant = {"states": states, "inputs": ["u"], "x0": random.uniform(-0.4, 0.4, size), "u_min": -1.5, "u_max": 2}
    return {
        "plant": plant | {"dynamics": dynamics},
        "controller": {"Q": random.uniform(0.5, 2, size), "R": 0.5, "horizon": 1.5, "intervals": 15},
        "trigger": {"kind": random.choice(["integral", "pointwise"]), "beta": round(random.uniform(0.3, 0.7), 1)},
        "run": {"duration": 6, "step": 0.01},
    }


def attacks(random, design):
    """Full-strength pushes: along P's longest axis, either way; along a random one; and flipping at random times."""
    size, ticks = len(design.tuning.P), design.scenario.ticks
    worst, other = np.linalg.eigh(design.tuning.P)[1][:, -1], random.standard_normal(size)
    flips = np.repeat(random.choice([-1, 1], ticks // 50), 50)
    for signs, direction in (
        (np.ones(ticks), worst),
        (-np.ones(ticks), worst),
        (np.ones(ticks), other),
        (flips, worst),
    ):
        yield np.outer(signs, direction / np.linalg.norm(direction)) * design.sharp.max_disturbance * (1 - 1e-9)


def broken_promises(seeds):
    broken, attacked = set(), 0
    for seed in seeds:
        random = np.random.default_rng(seed)
        scenario = etmpc.load(random_scenario(random, 1 + seed % 3))
        tuned = etmpc.design(scenario, tune=True)
        if not tuned.sharp.holds:
            continue
        attacked += 1
        at_bound = tuned.parameters | {"disturbance.bound": tuned.sharp.max_disturbance}
        promise = etmpc.design(scenario, at_bound).sharp
        assert promise.holds
        for pushes in attacks(random, tuned):
            np.savetxt("w.csv", pushes, delimiter=",")
            recorded = {"disturbance.kind": "file", "disturbance.file": Path("w.csv")}
            summary = etmpc.run(scenario, at_bound | recorded, in_process=True).summary
            failures = {
                "gap": summary["min_interval"] < promise.min_interval - 1e-9,
                "error": summary["max_error"] > promise.max_error,
                "feasibility": summary["solver"]["failures"] > 0,
            }
            broken |= {name for name, failed in failures.items() if failed}
            assert any(failures.values()) == any("Promise broken" in warning for warning in summary["warnings"])
    assert attacked >= 0.75 * len(seeds)
    return broken


@pytest.mark.parametrize("seeds", [range(3), slow(range(3, 9))])
def test_no_attack_breaks_a_certificate(seeds):
    assert broken_promises(seeds) == set()


@pytest.mark.parametrize(("constant", "factor"), [("mu", 0.5), ("w_bar", 0.85)])
def test_the_attack_exposes_an_understated_constant(constant, factor, anew):
    anew.setattr(
        from_parameters, "gather_evidence", lambda *arguments: Evidence(*arguments[-1:] * 2)
    )  # a proof would see it
    honest = getattr(Region, constant)
    anew.setattr(Region, constant, lambda *arguments, **options: factor * honest(*arguments, **options))
    assert "gap" in broken_promises([0, 3])
