import json

import msgspec
import numpy as np
import pytest
from support import scalar, sets, summary_of

import etmpc

FIVE = ("controller.kappa", "controller.epsilon", "controller.alpha", "controller.contraction", "trigger.level")


def condition(certificate, words):
    (found,) = (condition for condition in certificate["conditions"] if words in condition["name"])
    return found


def test_the_cart_as_the_paper_prints_it_and_where_it_errs(cli):
    design = json.loads(cli("design", "cart", "--json")[1])
    paper = design["paper"]
    assert np.array(design["K"]) == pytest.approx(np.array([[-0.4454, -1.0932]]), abs=5e-5)
    assert np.array(design["P"]) == pytest.approx(np.array([[0.1692, 0.0572], [0.0572, 0.1391]]), abs=5e-5)
    assert paper["max_disturbance"] == pytest.approx(0.000517, abs=5e-7)
    assert paper["min_interval"] == pytest.approx(0.742, abs=5e-4)
    assert design["epsilon_max"] == pytest.approx(0.0138, abs=1e-4)
    assert condition(paper, "Theorem 1")["lhs"] == pytest.approx(3.40e-4, abs=5e-7)
    assert [condition(paper, "Theorem 3")[side] for side in ("lhs", "rhs")] == pytest.approx(
        [1.342e-4, 2.638e-4], rel=5e-4
    )
    failing = [c for c in paper["conditions"] if not c["holds"]]
    assert [c["name"].split(":")[0] for c in failing] == ["Lemma 1", "Lipschitz constant", "Theorem 1"]
    assert all(c["remedy"] for c in failing)
    assert not condition(etmpc.design("cart", {"trigger.level": 3.4e-4}).to_dict()["paper"], "Theorem 3")["holds"]

    # The Jacobian's norm is largest where x1 is least on the ellipsoid.
    x1 = -0.24 * np.linalg.inv(design["P"])[0, 0] ** 0.5
    steepest = np.linalg.norm([[0, 1], [-0.72 * np.exp(-x1) * (1 - x1), -0.336]], 2)
    assert paper["constants"]["lipschitz_computed"] == pytest.approx(steepest, rel=1e-6)
    assert steepest == pytest.approx(2.24, abs=0.01)


def test_chen_and_allgower():
    design = etmpc.design("chen_allgower")
    assert design.tuning.K[0] == pytest.approx([-2.118, -2.118], abs=5e-4)
    assert np.ravel(design.tuning.P) == pytest.approx([16.5926, 11.5926, 11.5926, 16.5926], abs=5e-5)
    assert 0.70 < design.tuning.epsilon**2 <= design.epsilon_max**2 < 0.733
    assert design.verdict.startswith("Not certified")


def test_the_sharp_constants_in_closed_form():
    """ẋ = x/2 + u + 3w, with Q = R = 1."""
    design = etmpc.design(scalar("x/2 + u + 3*w", disturbance={"kind": "constant", "bound": 0.01}))
    constants, root = design.sharp.constants, design.tuning.P[0][0] ** 0.5
    assert [constants[key] for key in ("mu", "w_bar", "lambda")] == pytest.approx([0.5, 0.03 * root, 5**0.5])
    h = design.sharp.min_interval
    assert 0.03 * root * (4 * np.expm1(h / 2) - 2 * h) == pytest.approx(design.tuning.level)
    assert design.epsilon_max == pytest.approx(5 * root / (0.5 + 1.25**0.5))


@pytest.mark.parametrize(
    ("kappa", "epsilon", "alpha", "M", "mu"), [(0.01, 0.0135, 0.653, 27.3, 0.483), (0.3, 0.3995, 0.692, 1.74, 1.93)]
)
def test_mu_against_an_independent_computation(kappa, epsilon, alpha, M, mu):
    design = etmpc.design("cart", dict(zip(FIVE, (kappa, epsilon, alpha, M), strict=False)))
    assert design.sharp.constants["mu"] == pytest.approx(mu, rel=0.02)


def test_tuning_the_cart(cli):
    status, output, _ = cli("design", "cart", "--tune", "--json", "--strict", "--write", "tuned.toml")
    design = json.loads(output)
    sharp = design["sharp"]
    assert status == 0
    assert sharp["max_disturbance"] >= 0.035
    assert 1.2 <= sharp["min_interval"] < 1.21
    assert design["epsilon"] <= design["epsilon_max"]
    for kind in ("constant", "square"):
        worst = sets(f"disturbance.kind={kind}", f"disturbance.bound={sharp['max_disturbance']}")
        assert cli("run", "tuned.toml", *worst, "--in-process", "--no-report", "--out", kind)[0] == 0
        summary = summary_of(kind)
        assert summary["certificate"]["holds"]
        assert all(check["kept"] for check in summary["certificate"]["checks"])
        assert summary["min_interval"] >= 1.2
    assert (
        cli("design", "tuned.toml", "--strict", *sets(f"disturbance.bound={1.02 * sharp['max_disturbance']}"))[0] == 1
    )
    assert cli("design", "cart", "--write", "tuned.toml")[0] == 2


@pytest.mark.parametrize("left_out", [*([key] for key in FIVE), FIVE[1:4], FIVE])
def test_whatever_is_left_out_is_designed_and_the_rest_is_kept(left_out):
    given, design = etmpc.design("cart").parameters, etmpc.design("cart", dict.fromkeys(left_out))
    assert design.sharp.holds
    assert design.designed == list(left_out)
    assert all(design.parameters[key] == given[key] for key in FIVE if key not in left_out)


def test_an_input_without_limits_cannot_be_certified_if_it_bends_the_dynamics():
    design = etmpc.design(scalar("-x + (1 + x/10)*u + w", plant={"u_min": -np.inf, "u_max": np.inf}))
    assert "μ and w̄ are finite" in design.verdict
    assert design.sharp.max_disturbance == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["plant.dynamics.x1=x1"], "not stabilisable.*eigenvalue 1.*state x1"),
        (["plant.x_eq=[0.5, 0]", "plant.u_eq=0"], "not an equilibrium"),
        (["plant.u_min=[0.2]"], "equilibrium input u = 0 must lie strictly inside"),
        (["controller.Q=[[1, 2], [2, 1]]"], "controller.Q must be positive semidefinite, but is indefinite"),
        (["controller.R=0"], "controller.R must be positive definite"),
        (["controller.Q=0"], "controller.Q is zero"),
        (["plant.dynamics.x1=-x1", "plant.dynamics.x2=u", "controller.Q=[0, 1]"], "controller.Q leaves some motion"),
        (["controller.kappa=0.7"], "controller.kappa = 0.7 is out of range.*0.605"),
    ],
)
def test_what_cannot_be_designed_is_named(settings, cause, cli):
    with pytest.raises(etmpc.InputError, match=f"cart.toml: .*{cause}"):
        etmpc.design("cart", settings)
    assert cli("design", *sets(*settings))[0] == 2


@pytest.mark.parametrize(
    ("equation", "controller", "premise"),
    [
        ("-x + u + w + where(x > 0.5, 0.2, 0)", {}, "continuous"),
        ("x/2 + u + w", {"delay_compensation": 0.2}, "starts at its sample"),
    ],
)
def test_what_the_derivation_does_not_cover_is_not_certified(equation, controller, premise):
    design = etmpc.design(scalar(equation, controller=controller))
    assert premise in design.verdict
    assert design.sharp.max_disturbance == 0


def test_the_largest_disturbance_leaves_x0_feasible_under_tightened_limits():
    plant = {"states": ["p", "v"], "x0": [0, 0.9], "u_min": -1, "u_max": 1, "x_max": [0.41, np.inf]}
    tables = scalar(
        plant=plant | {"dynamics": {"p": "v", "v": "u + w"}},
        controller={"horizon": 4.0, "intervals": 50},
        trigger={"level": 1},
    )
    design = etmpc.design(tables, {"disturbance": {"kind": "constant", "bound": 0.001}})
    below, above = (
        etmpc.design(design.scenario, design.parameters | {"disturbance.bound": factor * design.sharp.max_disturbance})
        for factor in (1, 1.03)
    )
    assert below.sharp.holds
    assert "tightened state limits" in above.verdict


def test_the_error_bound_allows_for_a_trapezoid_rule_that_fires_late():
    tables = scalar("-2*x + u + w", disturbance={"kind": "constant", "bound": 0.1}, run={"step": 0.05})
    design = etmpc.design(tables)
    level = design.sharp.constants["w_bar"] * (np.expm1(-2 * 0.1999) / 4 + 0.1999 / 2)
    summary = etmpc.run(tables, design.parameters | {"trigger.level": level}, in_process=True).summary
    promised = etmpc.design(tables, design.parameters | {"trigger.level": level}).sharp.max_error
    assert summary["min_interval"] == 0.25
    assert 0.95 * promised < summary["max_error"] <= promised


@pytest.mark.parametrize("tables", [scalar("-1000*x + u + w"), scalar(controller={"intervals": 1})])
def test_extreme_but_valid_scenarios(tables):
    assert etmpc.run(tables, in_process=True).summary["solver"]["failures"] == 0


def test_settings_apply_on_top_of_a_designed_scenario():
    tuned = etmpc.design("cart", tune=True)
    assert etmpc.design(tuned.scenario, {"disturbance.bound": 0.04}).parameters == tuned.parameters


def test_what_steers_the_design_travels_between_processes_but_stays_out_of_the_json():
    design = etmpc.design("cart", {"controller.delay_compensation": 0.2})
    received = msgspec.msgpack.decode(msgspec.msgpack.encode(design), type=etmpc.Design)
    assert received.sharp.conditions == design.sharp.conditions
    assert received.sharp.conditions[0].is_premise
    assert received.to_dict()["sharp"]["conditions"][0] == {
        "name": "each plan starts at its sample",
        "holds": False,
        "lhs": 1,
        "rhs": 0,
        "remedy": "leave controller.delay_compensation out",
    }
