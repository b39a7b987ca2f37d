"""Models as people have them: other argument orders, mass matrices, CasADi functions and python-control systems."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import control as ct
import msgspec
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.linalg import solve as imported_solve

import etmpc
from etmpc.core.model.model import model_of

X, U = np.array([0.3, -0.7]), np.array([0.4])
PENDULUM = [-0.7, 0.4 - 2 * math.sin(0.3)]


def build(model, **keys):
    return etmpc.from_function(model, **{"x0": [0.1, 0], "Q": 1, "R": 1, "horizon": 2, "duration": 4} | keys)


def value(scenario, x=X, u=U, w=0):
    plant = msgspec.structs.replace(scenario.plant, sample_time=None)
    return model_of(plant).nominal(x, u, w).full().ravel()


def swing(x, u, k=2):
    return [x[1], u[0] - k * np.sin(x[0])]


def update(t, x, u, params):
    return np.array(swing(x, u, params.get("k", 2)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t, u: swing(x, u),
        lambda y, t, u: swing(y, u),
        lambda state, time, control: swing(state, control),
        lambda t, x, u: swing(x, u),
        lambda t, u, x: swing(x, u),
        lambda x, u, t: swing(x, u),
        lambda x, _, u: swing(x, u),
        lambda k, x, u: swing(x, u),
        lambda z, t, torque, k=2: swing(z, torque, k),
        lambda x, t, p, u: swing(x, u),
        lambda x, tau: swing(x, tau),
        lambda x, u, t=2: swing(x, u, t),
        update,
    ],
)
def test_arguments_are_read_rightly(function):
    scenario = build(function)
    assert (value(scenario), scenario.plant.disturbances) == (pytest.approx(PENDULUM), None)


def test_without_a_time_the_third_argument_is_the_disturbance():
    assert value(build(lambda s, v, u: swing(s, v + 3 * u)), w=1) == pytest.approx(np.add(PENDULUM, [0, 3]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, t, u: swing(x, u + np.sin(t)), "depends on the time"),
        (lambda x, t, u: swing(x, u * math.cos(t)), "depends on the time"),
        (lambda t, x, u, params: swing(x, u if t < 5 else -u), "depends on the time"),
        (lambda x, t, u, k: swing(x, u, k), "constants from one argument p"),
        (lambda x, t: swing(x, [0]), "t is read as the time"),
        (lambda x, now, force: swing(x, force), "call its arguments x, t and u"),
        (lambda t, x, u, params: swing(x, u, params["k"]), "'k'.*give it in plant.parameters"),
    ],
)
def test_a_doubtful_function_is_refused(function, message):
    with pytest.raises(etmpc.InputError, match=f"plant.model: .*{message}"):
        build(function)


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize(
    "solve",
    [
        lambda M, b: np.linalg.solve(M, b),
        lambda M, b: np.linalg.solve(M, [[entry] for entry in b])[:, 0],
        lambda M, b: np.linalg.inv(M) @ b,
        lambda M, b: scipy.linalg.solve(M, b, assume_a="gen"),
        lambda M, b: scipy.linalg.inv(M).dot(b),
        lambda M, b: imported_solve(M, b),
    ],
)
def test_a_mass_matrix(solve, n):
    def chain(x, u):
        q, v = x[:n], x[n:]
        M = np.array([[np.cos(q[i] - q[j]) + 2 * (i == j) + 0.1 * i for j in range(n)] for i in range(n)])
        return np.concatenate([v, solve(M, np.eye(n, 1) @ u - np.sin(q) - v)])

    before = np.linalg.solve, np.linalg.inv, scipy.linalg.solve, imported_solve
    x = np.linspace(-1, 2, 2 * n)
    assert value(build(chain, x0=[0.1] * 2 * n), x) == pytest.approx(chain(x, U), rel=1e-10)
    assert (np.linalg.solve, np.linalg.inv, scipy.linalg.solve, imported_solve) == before


@pytest.mark.parametrize("solve", [lambda M, b: np.linalg.solve(M, b), lambda M, b: np.linalg.inv(M) @ b])
def test_a_mass_matrix_with_a_force_that_casadi_has_made_a_column(solve):
    def f(x, u):
        first, second = solve(np.array([[0, 2 + x[0] ** 2], [1, 1]]), np.array([0, 1]) * u[0] - x)
        return [first, second]

    assert value(build(f)) == pytest.approx(f(X, U))


def test_other_threads_keep_their_numpy_and_a_failure_restores_it():
    original, seen = np.linalg.solve, []

    def f(x, u):
        M = np.array([[2 + x[0] ** 2, 0], [0, 1]])
        np.linalg.solve(M, x)
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(np.linalg.solve, 2 * np.eye(2), [2, 4]).result().tolist())
            seen.append(isinstance(pool.submit(np.linalg.solve, M, x).exception(), TypeError))
        raise ValueError("my own fault")

    with pytest.raises(etmpc.InputError, match="my own fault"):
        build(f)
    assert (seen[:2], np.linalg.solve) == ([[1, 2], True], original)


def casadi_function(kind, order, *, named=False, symbols="xuwpt"):
    x, u, w, p, t = (kind.sym(name, size) for name, size in zip(symbols, (2, 1, 1, 2, 1), strict=True))
    f = ca.vertcat(x[1], u + (3 * w if "w" in order else 0) - (p[0] / p[1] if "p" in order else 2) * ca.sin(x[0]))
    inputs = [{"x": x, "u": u, "w": w, "p": p, "t": t}[letter] for letter in order]
    if named:
        return ca.Function("swing", inputs, [ca.sumsqr(x), f], list(order), ["cost", "ode"])
    return ca.Function("swing", inputs, [f])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("order", "keys"),
    [
        ("xu", {"symbols": "uFabc"}),
        ("xup", {"symbols": "abcde"}),
        ("xuw", {}),
        ("xtu", {}),
        ("pwux", {"named": True, "symbols": "abcde"}),
    ],
)
def test_a_casadi_function(kind, order, keys):
    scenario = build(casadi_function(kind, order, **keys), parameters={"z": 6, "a": 3} if "p" in order else None)
    w = int("w" in order)
    assert (value(scenario, w=w), scenario.name) == (pytest.approx(np.add(PENDULUM, [0, 3 * w])), "swing")


@pytest.mark.parametrize(
    "solve", [ca.solve, lambda M, b: ca.inv(M) @ b, lambda M, b: ca.vertcat(ca.solve(M.T, ca.solve(M, b))[1], b[1])]
)
def test_a_mass_matrix_in_mx(solve):
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    f = ca.Function("f", [x, u], [solve(ca.blockcat([[2, ca.cos(x[0])], [0.5, 3]]), ca.vertcat(x[1], u))])
    assert value(build(f)) == pytest.approx(f(X, U).full().ravel())


@pytest.mark.parametrize(
    ("order", "symbols", "message"),
    [("xup", "xuwpt", "2 values as p .* plant.parameters has 0"), ("xtu", "abcde", "Give its inputs these names")],
)
def test_a_casadi_function_that_does_not_fit(order, symbols, message):
    with pytest.raises(etmpc.InputError, match=message):
        build(casadi_function(ca.SX, order, symbols=symbols))


def pendulum(**keys):
    params = {"k": 3, "table": np.ones(2), "mode": "fast"}
    return ct.nlsys(update, None, **{"states": ["angle", "rate"], "inputs": "torque", "params": params} | keys)


def linear(*dt):
    return ct.ss([[0.5, 1], [0, -0.2]], [[0], [3]], [[1, 0]], 0, *dt)


def test_a_nonlinear_system_brings_its_names_and_parameters():
    scenario = build(pendulum())
    assert (scenario.plant.states, scenario.plant.inputs) == (["angle", "rate"], ["torque"])
    assert scenario.plant.parameters == {"k": 3}
    for other in (build(pendulum(), parameters={"k": 2}), etmpc.load(scenario, {"plant.parameters.k": 2})):
        assert value(other) == pytest.approx(PENDULUM)
    assert np.abs(etmpc.run(scenario, in_process=True).x[-1]).max() < 0.05


def test_a_system_in_a_file(cli):
    Path("mine.py").write_text(
        "import control\nsystem = control.nlsys(lambda t, x, u, p: [x[1], p['b']*u[0] - p['k']*x[0]], None,\n"
        "    states=2, inputs=1, params={'k': 3, 'b': 1})"
    )
    Path("mine.toml").write_text(
        '[plant]\nmodel = "mine.py:system"\nx0 = 1\n[controller]\nQ = 1\nR = 1\nhorizon = 2\n'
        "[run]\nduration = 2\nstep = 0.01\n"
    )
    scenario = etmpc.load("mine.toml", ["plant.parameters.k=2", "plant.parameters.b=5"])
    assert (value(scenario), scenario.plant.states) == (pytest.approx([-0.7, 1.4]), ["x1", "x2"])
    status, _, errors = cli("design", "mine.toml", "--set", "plant.parameters.kk=2")
    assert (status, "did you mean 'k'" in errors) == (2, True)


def test_an_interconnected_system():
    lag = ct.tf(4, [1, 4], inputs="limited", outputs="torque", name="lag")
    limit = ct.nlsys(None, lambda t, x, u, p: np.tanh(u), inputs="ask", outputs="limited", name="limit")
    drive = ct.interconnect([lag, limit], inputs="ask", outputs="torque", name="drive")
    system = ct.interconnect([pendulum(name="arm", outputs=["a", "r"]), drive], inputs="ask", outputs=["a", "r"])
    scenario, x = build(system, x0=0.1, parameters={"k": 2}), [0.3, -0.7, 0.2]
    assert scenario.plant.states == ["arm_angle", "arm_rate", "drive_lag_x_0"]
    assert value(scenario, x) == pytest.approx(system.dynamics(0, x, U, {"k": 2}))


def test_a_transfer_functions_first_state_is_its_output():
    scenario = build(ct.tf([3, 1], [2, 1, 4]))
    _, A, B, _ = model_of(scenario.plant).linearised(X, U)
    assert scenario.plant.states == ["y", "x2"]
    assert np.linalg.solve(2j * np.eye(2) - A, B)[0, 0] == pytest.approx((6j + 1) / (-4 + 2j))


def test_a_systems_disturbances():
    two = ct.ss([[0, 1], [0, 0]], [[5, 0], [0, 1]], [[1, 0]], 0, inputs=["wind", "force"])
    assert value(build(two, disturbances=["wind"]), w=1) == pytest.approx([4.3, 0.4])
    assert value(build(linear(), disturbances=["d"]), w=1) == pytest.approx([-0.55, 4.34])
    assert value(build(linear(), disturbances=["d", "e"]), w=[1, 2]) == pytest.approx([0.45, 3.34])


@pytest.mark.parametrize(
    ("model", "keys", "intervals"),
    [
        (linear(0.1), {}, 20),
        (linear(True), {"sample_time": 0.1}, 20),
        (lambda x, u: linear().A @ x + linear().B @ u, {"sample_time": 0.1, "horizon": 8, "intervals": 40}, 40),
    ],
)
def test_discrete_time(model, keys, intervals):
    scenario = build(model, **keys)
    for loaded in (scenario, etmpc.load(scenario, {"run.seed": 1})):
        assert (loaded.plant.sample_time, loaded.run.step, loaded.controller.intervals) == (0.1, 0.1, intervals)
        assert value(loaded) == pytest.approx([-0.55, 1.34])


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (linear(True), {}, "dt=True; give its period as plant.sample_time"),
        (linear(0.1), {"sample_time": 0.2}, "is 0.2, but the system has dt = 0.1"),
        (linear(), {"sample_time": 0.2}, "continuous time"),
        (linear(0.3), {}, "multiple of plant.sample_time = 0.3, such as 2.1"),
        (swing, {"sample_time": -1}, "plant.sample_time must be"),
        (linear(), {"inputs": ["a", "b"]}, "plant.inputs has 2 names, but the system has 1"),
        (pendulum(), {"states": ["rate", "angle"]}, "keep the system's order"),
        (ct.tf([1, 1], [1, 2]), {}, "more poles than zeros"),
        (ct.frd([1, 2], [1, 2]), {}, "has no states"),
    ],
)
def test_a_system_that_does_not_fit(model, keys, message):
    with pytest.raises(etmpc.InputError, match=message):
        build(model, **keys)


def test_own_expressions_stand_beside_the_traced_ones():
    own = {"_v1": "1 - cos(x1)"}
    scenario = build(lambda x, u: [np.sin(x[1]), u[0] * np.sin(x[1])], settings={"plant.expressions": own})
    for loaded in (scenario, etmpc.load(scenario, {"run.seed": 1})):
        assert loaded.plant.expressions == own | {"_vv1": "sin(x2)"}
        assert value(loaded) == pytest.approx(np.sin(-0.7) * np.array([1, 0.4]))


def test_python_control_is_not_imported():
    code = (
        "import sys, etmpc\netmpc.from_function(lambda t, x, u, params: u - x, x0=1, Q=1, R=1, horizon=1, duration=1)\n"
        "sys.exit('control' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_a_files_discrete_system_sets_the_step():
    Path("lag.py").write_text("import control\nlag = control.c2d(control.tf([1], [10, 1]), 0.5)\n")
    tables = {"plant": {"model": "lag.py:lag", "x0": [1]}, "controller": {"Q": 1, "R": 1, "horizon": 10}}
    assert etmpc.load(tables | {"run": {"duration": 60}}).run.step == 0.5


def test_input_limits_say_how_many_inputs_a_function_has():
    tables = {
        "plant": {"model": lambda x, u: u - x, "x0": [1, 0], "u_max": [1, 2]},
        "run": {"duration": 1, "step": 0.01},
    }
    assert etmpc.load(tables | {"controller": {"Q": 1, "R": 1, "horizon": 2}}).plant.inputs == ["u1", "u2"]


def series(t, x, u, p):
    """A spring whose force is k·(x + x² + … + xⁿ)."""
    return [x[1], u[0] - p["k"] * sum(x[0] ** (power + 1) for power in range(p["n"]))]


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (ct.nlsys(series, None, states=2, inputs=1, params={"n": 2, "k": 3}), {}),
        (ct.nlsys(series, None, states=2, inputs=1, params={"n": 5, "k": 3}), {"parameters": {"n": 2}}),
        (series, {"parameters": {"k": 3, "n": 2}}),
        (lambda x, u, p: [x[1], u[0] - p.k * sum([0.195] * p.n)], {"parameters": {"k": 3, "n": 2}}),
        (lambda x, u, p: [x[p.n], u[0] - p.k * 0.39 * np.ones(int(p.n)).sum()], {"parameters": {"k": 3, "n": 1}}),
    ],
)
def test_a_parameter_may_be_a_count_and_the_others_can_still_be_varied(model, keys):
    scenario = build(model, **keys)
    assert value(scenario) == pytest.approx([-0.7, 0.4 - 3 * 0.39])
    assert value(etmpc.load(scenario, {"plant.parameters.k": 2})) == pytest.approx([-0.7, 0.4 - 2 * 0.39])
    with pytest.raises(etmpc.InputError, match="cannot set plant.parameters.n"):
        etmpc.load(scenario, {"plant.parameters.n": 3})


def test_a_files_model_is_traced_anew_for_another_count_which_constraints_may_use():
    Path("mine.py").write_text("def f(x, u, p):\n    return [x[1], u[0] - sum(x[0] for _ in range(p.n))]")
    plant = {"model": "mine.py:f", "x0": [0.1, 0], "parameters": {"n": 2}, "constraints": {"wall": "x1 <= n"}}
    tables = {"plant": plant, "controller": {"Q": 1, "R": 1, "horizon": 2}, "run": {"duration": 1, "step": 0.01}}
    scenario = etmpc.load(etmpc.load(tables), {"plant.parameters.n": 4})
    assert value(scenario) == pytest.approx([-0.7, 0.4 - 4 * 0.3])
    assert scenario.plant.expressions["n"] == "4"


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (series, {"parameters": {"k": 3, "n": 2.5}}, "A count or an index must be a whole number"),
        (series, {"settings": {"plant.true_parameters.n": 3}}, "true_parameters.n cannot act"),
        (lambda x, u, p: [x[1], u[0] - len(range(p.n)) * p.mas], {}, "plant.parameters has no 'mas'"),
    ],
)
def test_what_a_count_cannot_do_is_said(model, keys, message):
    with pytest.raises(etmpc.InputError, match=message):
        build(model, **{"parameters": {"k": 3, "n": 2}} | keys)


def cubic_root(a):
    """The z with z + z³ = a."""
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    return ca.rootfinder("cubic", "newton", {"x": z, "p": p, "g": z + z**3 - p})(0, a)


def with_root(root):
    return lambda x, u: [x[1], u[0] - root(x[0])]


def with_root_in_mx():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    return ca.Function("f", [x, u], [ca.vertcat(x[1], u - cubic_root(x[0]))])


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (with_root(cubic_root), "casadi.rootfinder"),
        (with_root_in_mx(), "casadi.rootfinder 'cubic'"),
        (with_root(lambda a: scipy.optimize.fsolve(lambda z: z + z**3 - a, 0.1)[0]), "scipy.optimize.fsolve"),
        (with_root(lambda a: scipy.optimize.fsolve(lambda z: [z[0] ** 3 - a], 1)[0]), "scipy.optimize.fsolve"),
        (with_root(lambda a: scipy.optimize.brentq(lambda z: z + z**3 - a, -9, 9)), "scipy.optimize.brentq"),
    ],
)
def test_a_root_finder_is_named_with_a_remedy(model, name):
    with pytest.raises(etmpc.InputError, match=rf"calls a root finder \({name}\).*Newton steps"):
        build(model)
    assert sys.getprofile() is None


def test_newton_steps_in_a_loop_do_replace_a_root_finder():
    def root(a):
        z = 0.0
        for _ in range(6):
            z -= (z + z**3 - a) / (1 + 3 * z**2)
        return z

    assert value(build(with_root(root)))[1] == pytest.approx(0.4 - float(cubic_root(0.3)))


def test_a_root_of_constants_is_not_blamed_and_a_table_is_called_a_table():
    def two():
        return scipy.optimize.brentq(lambda z: z**2 - 4, 0, 9)

    assert value(build(lambda x, u: swing(x, u, two()))) == pytest.approx(PENDULUM)
    with pytest.raises(etmpc.InputError, match="np.sin for math.sin"):
        build(with_root(lambda a: two() * math.sin(a)))
    with pytest.raises(etmpc.InputError, match="look-up table .*'spring'.* np.interp"):
        build(with_root(ca.interpolant("spring", "linear", [[-1, 0, 1]], [-1, 0, 2])))
    assert value(build(with_root(lambda a: np.interp(a, [-1, 0, 1], [-1, 0, 2]))))[1] == pytest.approx(0.4 - 0.6)
