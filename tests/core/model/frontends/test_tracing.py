from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import etmpc
from etmpc.core.model.frontends.tracing import _canonical
from etmpc.core.model.model import model_of

HEADER = "import math\nimport casadi as ca\nimport numpy as np\ndef f(x, u, w, p):\n    "


def load(body, **settings):
    Path("plant.py").write_text(HEADER + body)
    return etmpc.load("cart", {"plant.dynamics": None, "plant.model": "plant.py:f"} | settings)


@pytest.mark.parametrize(
    "body",
    [
        "a, b = x\n    return np.array([b, (-p.stiffness*np.exp(-a)*a - p.damping*b + u[0] + w[0]) / p.mass])",
        "return ca.vertcat(x[1], (-p['stiffness']*ca.exp(-x[0])*x[0] - p['damping']*x[1] + u + w) / p['mass'])",
        "return np.array([[0, 1], [0, -0.336]]) @ x + np.array([0, 0.8]) * (u[0] + w[0] - 0.9*np.exp(-x)[0]*x[0])",
        "return [ca.if_else(x[0] > 9, 0, x[1]), (-0.9*x[0]/np.exp(x[0]) - 0.42*x[1] + ca.fmin(u[0], 9) + w[0]) / 1.25]",
    ],
)
def test_a_python_model_gives_the_carts_equations(body):
    traced, written = (model_of(scenario.plant).nominal for scenario in (load(body), etmpc.load("cart")))
    for point in np.random.default_rng(0).uniform(-1, 1, (10, 4)):
        arguments = point[:2], point[2], point[3]
        assert traced(*arguments).full() == pytest.approx(written(*arguments).full(), rel=1e-12)


def test_numpys_abs_and_clip_are_traced():
    model = model_of(load("return [x[1], np.clip(u[0], -1, 1) - x[0] - x[1]*np.abs(x[1])]").plant)
    assert model.nominal([0.5, -2], 3, 0).full().ravel().tolist() == [-2, 1 - 0.5 + 4]


def test_true_parameters_reach_a_python_model():
    model = model_of(load("return [x[1], u[0]/p.mass - x[0]]", **{"plant.true_parameters.mass": 2}).plant)
    assert (float(model.nominal(0, 1, 0)[1]), float(model.true(0, 1, 0)[1])) == (0.8, 0.5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return [x[1], u[0] - math.sin(x[0])]", "math.sin"),
        ("d = np.zeros(2)\n    d[0] = x[1]\n    return d", "np.zeros"),
        ("return [x[1], u[0] if x[0] > 0 else 0]", "if_else"),
        ("return [x[1], u[0] - (1 if isinstance(x[0], float) else 2)*x[0]]", "on numbers but"),
        ("return [x[1]]", "returns 1 values"),
        ("return [x[1], p.masss]", r"no 'masss' \(line 5\)"),
        ("return [x[1]", "SyntaxError"),
    ],
)
def test_a_model_that_traces_to_nonsense_is_refused(body, message):
    with pytest.raises(etmpc.InputError, match=f"cart.toml: plant.model: .*{message}"):
        load(body)


def test_a_models_prints_stay_out_of_the_json(cli):
    Path("plant.py").write_text(HEADER + "print('hello')\n    return [x[1], u[0] - x[0]]")
    Path("mine.toml").write_text(
        '[plant]\nstates = ["a", "b"]\ninputs = ["u"]\ndisturbances = ["w"]\nx0 = [1, 0]\nmodel = "plant.py:f"\n'
        "[controller]\nQ = 1\nR = 1\nhorizon = 2\n[run]\nduration = 2\nstep = 0.01\n"
    )
    status, output, errors = cli("run", "mine.toml", "--json", "--no-report")
    assert (status, output[0]) == (0, "{")
    assert "hello" in errors


def test_a_misspelt_parameter_is_refused_for_a_python_model_too():
    with pytest.raises(etmpc.InputError, match="did you mean 'mass'"):
        load("return [x[1], u[0]/p.mass - x[0]]", **{"plant.parameters.mas": 2})


@pytest.mark.parametrize(("operation", "operands"), [("OP_MUL", [0, 1]), ("OP_MUL", [1, 0]), ("OP_ADD", [1, 1])])
def test_a_doubling_is_written_alike_however_casadi_spells_it(operation, operands):
    """CasADi 3.7 keeps 2*x as a product and x + x as a sum; 3.8 makes both one operation."""
    two = SimpleNamespace(instruction_constant=lambda _: 2.0)
    steps = [(ca.OP_CONST, []), (ca.OP_INPUT, [])]
    assert _canonical(two, steps, getattr(ca, operation), operands) == (ca.OP_TWICE, [1])
    assert load("return [2*x[1], u[0] - (x[0] + x[0])]").plant.dynamics == {"x1": "(2*x2)", "x2": "(u - (2*x1))"}
