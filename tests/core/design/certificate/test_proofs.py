"""Certificates that are proved, and plants on which sampling, or a look at the plan's nodes alone, goes wrong."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from support import scalar, slow

import etmpc
from etmpc.core.design import from_parameters, procedure, with_certificate
from etmpc.core.design.certificate import proved_constants as proof
from etmpc.core.design.certificate import sharp
from etmpc.core.design.certificate.sampled_constants import Region
from etmpc.core.design.lqr import linearise
from etmpc.core.model.model import Model

PLANTS = Path(__file__).parent / "plants"


@pytest.fixture
def by_sampling_alone(anew):
    """No proof, no search for jumps, and no thought for the way between the nodes."""
    anew.setattr(from_parameters, "gather_evidence", lambda *arguments: sharp.Evidence(*arguments[-1:] * 2))
    anew.setattr(Model, "may_jump", property(lambda _: False))
    for module in (sharp, with_certificate):
        anew.setattr(module, "margin_needed", lambda *_: 0.0)


def test_the_tuned_cart_is_proved():
    found = etmpc.design("cart", tune=True).to_dict()["sharp"]
    assert found["proved"]
    assert found["disturbance"] >= 0.04
    assert found["min_interval"] >= 1.2
    constants = found["constants"]
    assert constants["mu"] <= constants["mu_proved"] <= 1.01 * constants["mu"]
    assert constants["lambda"] >= constants["lambda_proved"] >= 0.98 * constants["lambda"]


@pytest.mark.slow
def test_four_tanks_are_proved_and_keep_every_promise():
    certificate = etmpc.run(PLANTS / "quadruple_tank.toml", in_process=True).summary["certificate"]
    assert certificate["verdict"].startswith("Certified (proved)")
    assert {check["kept"] for check in certificate["checks"]} == {True}


def test_without_the_work_for_a_proof_the_verdict_says_so(anew):
    anew.setattr(proof, "_WORK", 1)
    design = etmpc.design("cart")
    assert (design.sharp.holds, design.sharp.proved) == (True, False)
    assert "checked by sampling only" in design.verdict


def test_a_contradiction_withdraws_the_certificate(anew):
    honest = Region.mu
    anew.setattr(Region, "mu", lambda *arguments: 1.1 * honest(*arguments))
    assert "the proved bounds agree with the sampled ones' fails" in etmpc.design("cart").verdict


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("brake", "the model is continuous in the state"),
        slow("steep_step", "μ = 299"),
        ("between_nodes", "raise controller.intervals to about"),
        slow("shifted_nodes", "raise controller.intervals to about"),
    ],
)
def test_no_certificate_for(name, reason):
    design = etmpc.design(PLANTS / f"{name}.toml")
    assert not design.sharp.holds
    assert reason in design.verdict + " ".join(condition.remedy for condition in design.sharp.conditions)


@pytest.mark.slow
def test_a_jump_in_the_input_alone_is_no_obstacle():
    assert etmpc.design(scalar("-x*where(u > 0, 1, 1.1) + u + w")).sharp.holds


def nasty(seed):
    """In turn: a steep step, a narrow bump, a brake that switches, and a lightly damped mode near a limit.

    From seed 8 on, steps and bumps are mild.
    """
    random = np.random.default_rng(seed)
    at, steepness, size = (
        random.uniform(0.5, 0.7),
        10 ** random.uniform(*((3, 4) if seed < 8 else (0, 0.5))),
        random.uniform(0.2, 0.4),
    )
    tables = {"disturbance": {"kind": "constant", "bound": 0.01}, "run": {"duration": 4.0, "step": 0.01}}
    if seed % 4 < 3:
        term = [
            f"{size}*(1 + tanh({steepness}*(x - {at})))",
            f"{3 * size}*exp(-({steepness}*(x - {at}))^2)",
            f"{3 * size}*max(-u - 0.05, 0)*sign(x - {at})",
        ][seed % 4]
        limit = 1.0 if seed % 4 == 2 else 0.2
        plant = {"x0": [1.0], "u_min": -limit, "u_max": limit}
        return scalar(f"-x + u + w + {term}", plant=plant, controller={"horizon": 4.0, "R": 0.1}, **tables)
    plant = {"states": ["p", "v"], "inputs": ["u"], "disturbances": ["w"], "x0": [0.5, 0.0], "x_min": [-0.1, -np.inf]}
    plant |= {"u_min": -20.0, "u_max": 20.0, "dynamics": {"p": "v", "v": f"-{100 * at + 30}*p - 2*v + u + w"}}
    controller = {"Q": [1.0, 0.01], "R": 0.1, "horizon": 8.0, "intervals": 40}
    return tables | {"plant": plant, "controller": controller, "disturbance": {"kind": "constant", "bound": 0.001}}


@pytest.fixture
def attack(anew):
    """It gives, for the plants that get a certificate, whether a run breaks it. The others are not designed further."""

    def give_up(*_):
        raise LookupError

    def outcomes(seeds):
        found = {}
        for seed in seeds:
            with contextlib.suppress(LookupError):
                summary = etmpc.run(nasty(seed), in_process=True).summary
                if summary["certificate"]["verdict"].startswith("Certified"):
                    found[seed] = any("Promise broken" in line for line in summary["warnings"])
        return found

    anew.setattr(procedure, "uncertified_design", give_up)
    return outcomes


@pytest.mark.parametrize("seeds", [[0, 2, 8, 12, 13, 16], slow(range(40))])
def test_no_nasty_plant_is_certified_and_then_broken(attack, seeds):
    found = attack(seeds)
    assert len(found) >= 3
    assert not any(found.values())


@pytest.mark.slow
def test_by_sampling_alone_they_would_be_and_a_study_would_say_so(attack, by_sampling_alone):
    broken = [seed for seed, is_broken in attack([0, 1, 2]).items() if is_broken]
    assert len({seed % 4 for seed in broken}) >= 2
    (point,) = etmpc.sweep(nasty(broken[0]), runs=1, jobs=1).points
    assert (point["broke_promises"], point["certified"]) == (1, False)


def test_a_limit_that_binds_is_proved_with_a_margin_for_the_way_between_nodes():
    plant = {"states": ["p", "v"], "inputs": ["u"], "x0": [1.0, 0.0], "u_min": -2.0, "u_max": 2.0}
    plant |= {"x_min": [-np.inf, -0.3], "dynamics": {"p": "v", "v": "-p - 1.5*v + u"}}
    tables = {"plant": plant, "controller": {"Q": 1.0, "R": 0.1, "horizon": 5.0, "intervals": 100}}
    tables |= {"disturbance": {"kind": "square", "bound": 0.002}, "run": {"duration": 10.0, "step": 0.01}}
    result = etmpc.run(tables, in_process=True)
    assert result.design["sharp"]["proved"]
    assert -0.3 < result.x[:, 1].min() < -0.27
    assert result.summary["warnings"] == []
    without = etmpc.design(etmpc.design(tables).scenario, {"controller.margin": None})
    assert "between the plan's nodes" in without.verdict


@pytest.mark.slow
def test_designs_that_share_a_region_equal_those_made_alone(anew):
    variants = [{"trigger.level": 2e-4}, {"trigger.kind": "pointwise"}, {"run.step": 0.05}, {"controller.R": 0.2}]
    variants += [{"plant.u_max": 0.9}, {"disturbance.bound": 1e-4}, {"controller.intervals": 20}]
    shared = [etmpc.design("cart", settings).to_dict() for settings in variants]
    for settings, expected in zip(variants, shared, strict=True):
        anew.setattr("etmpc.launch.designing._designs", {})
        anew.setattr("etmpc.core.design.certificate.sampled_constants._regions", {})
        assert etmpc.design("cart", settings).to_dict() == expected


@pytest.mark.parametrize(
    ("term", "plant", "least"),
    [
        ("0.1*sign(w)", {}, 0.11),
        ("a*sign(x)", {"parameters": {"a": 0.0}, "true_parameters": {"a": 0.05}}, 0.06),
        ("where(abs(w - 0.007) < 1e-8, 0.1, 0)", {}, 0.107),  # too narrow for sampling
        ("a*where(abs(u - 0.3) < 1e-8, 1, 0)", {"parameters": {"a": 0.0}, "true_parameters": {"a": 0.05}}, 0.06),
    ],
)
def test_no_jump_hides_from_the_proof_of_w_bar(term, plant, least):
    scenario = etmpc.load(scalar(f"-x + u + w + {term}", plant=plant | {"u_min": -1, "u_max": 1}))
    region = Region(scenario, linearise(scenario), 0.1)
    found = proof.Proof(scenario, region).w_bar(1.0, 0.01, 0.0, 1e-3).upper / region.L.item()
    assert least * (1 - 1e-6) <= found <= 2 * least


def test_a_narrow_jump_on_the_feedbacks_way_leaves_the_decay_unproved():
    narrow = "-x + u + w + where(abs(u + 0.0123) < 1e-9, 5, 0)"
    verdicts = [etmpc.design(scalar(rate)).verdict for rate in (narrow, narrow.replace("0.0123", "1e9"))]
    assert [verdict.startswith("Certified (proved)") for verdict in verdicts] == [False, True]


TANK = {"x0": [0.3], "x_eq": [1], "u_min": 0, "u_max": 2, "x_max": 1.1}


def test_tuning_that_finds_nothing_keeps_the_plain_certificate():
    tables = scalar("u - sqrt(x) + w", plant=TANK, controller={"Q": 1, "R": 1, "horizon": 3, "intervals": 60})
    design = etmpc.design(tables, {"disturbance": {"kind": "constant", "bound": 0.01}, "run.step": 0.05}, tune=True)
    assert design.sharp.proved
    assert any("Tuning found no design" in note for note in design.notes)


def test_a_certificate_that_fails_names_no_larger_disturbance_as_one_that_would_do():
    tables = scalar("-3*x + u + w*(1 + x)", plant={"x0": [0.05], "u_min": -1, "u_max": 1})
    settings = {"controller": {"Q": 10, "R": 1, "horizon": 1, "intervals": 1}, "run": {"duration": 6, "step": 1}}
    found = etmpc.design(tables | settings | {"disturbance": {"kind": "constant", "bound": 0.05}}).sharp
    assert not found.holds
    assert 0 < found.max_disturbance < 0.05


@pytest.mark.slow
def test_spare_room_in_the_contraction_does_not_cost_a_certificate():
    """With plain roots, the region of a roomy M reaches the empty tank, where the model has no slope."""
    plant = Path(__file__).parent / "plants" / "quadruple_tank.toml"
    plain = {
        name: text.replace(f"max(h{name[1]}, 0)", f"h{name[1]}")
        for name, text in etmpc.load(plant).plant.expressions.items()
    }
    assert "max" not in str(plain)
    assert etmpc.design(plant, {"plant.expressions": plain}).sharp.proved
