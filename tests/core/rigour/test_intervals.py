"""Enclosures against mpmath at 50 digits."""

import operator

import casadi as ca
import mpmath as mp
import numpy as np
import pytest

from etmpc.core.rigour.branching import Ellipsoid, Task, bound
from etmpc.core.rigour.enclosure import Enclosure, MeanValueEnclosure, slopes
from etmpc.core.rigour.intervals import OPERATIONS

X = ca.SX.sym("x", 2)
NAMES = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf fabs sign floor ceil"
UNARY = {name.upper(): getattr(mp, name) for name in NAMES.split()} | {
    "NEG": operator.neg,
    "TWICE": lambda a: 2 * a,
    "INV": lambda a: 1 / a,
    "SQ": lambda a: a * a,
    "NOT": operator.not_,
}
BINARY = {name.upper(): getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "pow")} | {
    "DIV": operator.truediv,
    "CONSTPOW": operator.pow,
    "FMIN": min,
    "FMAX": max,
    "HYPOT": mp.hypot,
    "IF_ELSE_ZERO": lambda a, b: b if a else 0,
}


def intervals(random, count=150):
    """Points, narrow ones and wide ones; a third begin at a whole number."""
    low = random.normal(size=count) * random.choice([1e-3, 0.5, 3, 30], count)
    low = np.where(random.random(count) < 0.3, low.round(), low)
    return np.array([low, low + random.random(count) * random.choice([0, 0, 1e-9, 0.3, 5], count)])


def test_every_operation_is_tested():
    assert {getattr(ca, f"OP_{name}") for name in UNARY | BINARY} == set(OPERATIONS)


@pytest.mark.parametrize("name", UNARY | BINARY)
def test_it_holds_the_exact_value(name):
    random, exact = np.random.default_rng(0), (UNARY | BINARY)[name]
    operands = [intervals(random) for _ in range(1 + (name in BINARY))]
    with np.errstate(all="ignore"):
        low, high = OPERATIONS[getattr(ca, f"OP_{name}")](*operands)
    claimed = np.flatnonzero(np.isfinite(low + high))
    assert len(claimed) > 20
    with mp.workdps(50):
        for index in claimed:
            for shares in [(0, 0), (0, 1), (1, 0), (1, 1), *random.random((6, 2)).tolist()]:
                ends = [map(mp.mpf, operand[:, index].tolist()) for operand in operands]
                value = exact(*(a + share * (b - a) for (a, b), share in zip(ends, shares, strict=False)))
                assert float(low[index]) <= value <= float(high[index])
    points = np.intersect1d(claimed, np.flatnonzero(np.all([a[0] == a[1] for a in operands], axis=0)))
    assert high[points] == pytest.approx(low[points], rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("expression", [ca.tanh(1 / X[0]), ca.fmin(ca.sqrt(X[0]), 1), ca.atan2(X[1], X[0])])
def test_what_is_undefined_or_unknown_stays_so(expression):
    assert np.isnan(MeanValueEnclosure(X, expression)(np.array([[[-1.0, -1]], [[1.0, 1]]]))).all()


def test_both_slopes_at_a_kink():
    found = Enclosure(X, slopes(ca.fmax(3 * X[0], X[0]), X[0]))(np.array([[[-1.0, 0]], [[1.0, 0]]]))
    assert found.ravel() == pytest.approx([1, 3])


@pytest.mark.parametrize(("work", "most"), [(10**8, 1 + 1.1e-4), (1, 4)])
def test_a_needle_is_never_missed_and_one_outside_the_ellipse_does_not_count(work, most):
    def needle(a, b):
        return ca.exp(-1e8 * ((X[0] - a) ** 2 + (X[1] - b) ** 2))

    value = MeanValueEnclosure(X, needle(0.3123, -0.4321) + 2 * needle(0.9, 0.9))
    task, disc = (
        Task(lambda boxes: value(boxes)[1, :, 0], value.uses, value.size),
        Ellipsoid(np.arange(2), 0 * np.ones(2), np.eye(2)),
    )
    assert 1 <= bound(task, np.array([[-1.0, -1], [1, 1]]), [disc], 0.0, 1e-4, work).upper <= most
