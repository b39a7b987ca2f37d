"""Loops over rows, compiled and not, and what happens where nothing can be compiled."""

import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from environments import floors
from support import record_of

import etmpc
from etmpc.core.native.loop import Loop

pytest.importorskip("llvmlite")


@pytest.fixture(params=["always", "never"])
def affine(request, monkeypatch):
    """Makes loops of (x, a) → 2x + a."""
    monkeypatch.setenv("ETMPC_COMPILE", request.param)

    def make(inputs, output, **options):
        x, a = ca.SX.sym("x", 2), ca.SX.sym("a", 2)
        loop = Loop(ca.Function("affine", [x, a], [2 * x + a]), inputs, [output], **options)
        assert bool(loop.routine.code) == (request.param == "always")
        return loop

    return make


def test_rows_may_be_spaced_reversed_or_shared(affine):
    table, shared, out = np.arange(40.0).reshape(8, 5), np.array([0.5, 0.25]), np.zeros((4, 6))
    affine([table[::-2, 1:3], shared], out[:, 3:5])()
    assert np.array_equal(out, np.pad(2 * table[::-2, 1:3] + shared, [(0, 0), (3, 1)]))


@pytest.mark.parametrize(("count", "written"), [(0, 0), (2, 2), (9, 3)])
def test_a_count_stops_early_and_never_overruns(affine, count, written):
    out = np.zeros((5, 2))
    affine([np.ones((3, 2)), np.ones(2)], out)(count)
    assert out[:, 0].tolist() == [3] * written + [0] * (5 - written)


def test_chains_run_forward_and_backward(affine):
    added, forward, backward = np.array([[1.0, 0], [0, 1], [5, 0]]), np.ones((4, 2)), np.ones((4, 2))
    affine([forward[:-1], added], forward[1:])()
    affine([backward[1:], added], backward[:-1], backward=True)()
    assert forward.tolist() == [[1, 1], [3, 2], [6, 5], [17, 10]]
    assert backward.tolist() == [[29, 10], [14, 5], [7, 2], [1, 1]]


@pytest.mark.parametrize("rows", [np.ones((3, 3)), np.ones((3, 4))[:, ::2], np.ones((3, 2), dtype=np.float32)])
def test_rows_of_another_layout_are_refused(affine, rows):
    with pytest.raises(ValueError, match="rows of 2 adjacent numbers"):
        affine([rows, np.ones(2)], np.zeros((3, 2)))


@pytest.mark.parametrize(("kind", "operation"), [(ca.SX, ca.erfinv), (ca.MX, ca.sin)])
def test_what_cannot_be_translated_is_interpreted(kind, operation, monkeypatch):
    monkeypatch.setenv("ETMPC_COMPILE", "always")
    x, out = kind.sym("x"), np.zeros(1)
    loop = Loop(ca.Function("other", [x], [operation(x)]), [np.array([0.5])], [out])
    loop()
    assert loop.routine.code is None
    assert out[0] == float(operation(ca.DM(0.5)))


def python(script, mode="always"):
    environment = os.environ | {"ETMPC_COMPILE": mode, "HOME": str(Path.cwd()), "TMPDIR": str(Path.cwd())}
    done = subprocess.run([sys.executable, "-B", "-c", script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


SINE = """
import casadi as ca, numpy as np
from etmpc.core.native.loop import Loop
x, out = ca.SX.sym("x"), np.zeros(1)
loop = Loop(ca.Function("sine", [x], [ca.sin(x) + 1]), [np.zeros(1)], [out])
loop()
print(bool(loop.routine.code), out[0])
"""


def test_without_llvmlite_the_interpreter_stays():
    assert python("import sys; sys.modules['llvmlite'] = None" + SINE) == ["False", "1.0"]


@pytest.mark.parametrize(
    "step", ["initialize_native_target", "get_host_cpu_features", "parse_assembly", "create_mcjit_compiler"]
)
def test_whatever_fails_in_llvmlite_the_interpreter_stays(step):
    broken = f"from llvmlite import binding\ndef fail(*_): raise RuntimeError('no')\nbinding.{step} = fail"
    assert python(broken + SINE) == ["False", "1.0"]


def test_the_llvmlite_of_an_installed_numba_is_accepted():
    """numba 0.57, the first for Python 3.11, needs llvmlite 0.40. `make test-floors` compiles with that."""
    assert "llvmlite==0.40;" in floors()


def test_compiling_writes_no_file_and_needs_no_program():
    pytest.importorskip("resource")
    # The first byte written to any file, anywhere, ends the process.
    strict = (
        "import os, resource, signal; os.environ['PATH'] = ''; signal.signal(signal.SIGXFSZ, signal.SIG_DFL); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    )
    assert python(strict + SINE) == ["True", "1.0"]
    assert not list(Path().iterdir())


def test_four_compiled_processes_equal_one_interpreted(monkeypatch):
    """With a filter, the lean scheme, a lossy network and an input that reaches its limit."""
    settings = {"scheme.preset": "lean", "sensor.outputs": ["x1"], "sensor.noise": 0.0005, "trigger.level": 0.0005}
    settings |= {"network.loss": 0.3, "network.delay": 0.02, "plant.u_min": -0.005, "run.duration": 8.0}
    monkeypatch.setenv("ETMPC_COMPILE", "always")
    result = etmpc.run("cart", settings, out="four", report=False)
    script = (
        f"import sys, etmpc; etmpc.run('cart', {settings}, in_process=True, out='one', report=False); "
        "print('llvmlite' in sys.modules)"
    )
    assert python(script, "never") == ["False"]
    assert record_of("one") == record_of("four")
    assert result.u.min() == pytest.approx(-0.005, abs=0.0005)
