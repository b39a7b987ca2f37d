"""The SQP's quadratic program: the problem of `riccati`, with lower ≤ c + Cw ≤ upper, or a price for slack.

1. Guess which rows are at a bound, hold those there by very stiff springs, and solve. The answer shows which to hold
   next (a primal-dual active-set method). From a good guess this ends in a step or two.
2. Where that does not settle, as when nearly all inputs are saturated, an interior-point method finds the rows.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.native.loop import Loop, function_of
from .riccati import QpStage, Riccati

HARD = 1e6  # the most that any row's first unit of slack costs, so that there is always an answer
_STIFFNESS = 1e8
_TOUCHING = 1e-6
_MAX_ACTIVE_SET_ITERATIONS = 8
_FEW = 6  # more changes of side than this must get fewer with each guess
_MOST_INTERIOR = 60
_ROUGH, _FINE = 1e-7, 1e-13  # the mean of t·f at which the interior-point method ends


class AugmentedLagrangian(NamedTuple):
    """Each is tensioned by the last multiplier y, as in an augmented Lagrangian.

    A row's side is 0 if it is free, ±1 if it is held at its upper or lower bound, and ±2 if it pays for slack.
    """

    lower: ca.SX
    upper: ca.SX
    price: ca.SX
    y: ca.SX
    stiffness: float

    def sides(self, c: ca.SX, touching: float = 0) -> ca.SX:
        above, below = self.y + self.stiffness * (c - self.upper), self.y + self.stiffness * (c - self.lower)
        near = self.stiffness * touching
        return (above > -near) + (above > self.price) - (above <= -near) * ((below < near) + (below < -self.price))

    def forces(self, c: ca.SX, sides: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The multipliers at c, and their slopes. Beyond its price, a row gives way as `interval.price` has it."""
        held = self.y + self.stiffness * (c - ca.if_else(sides > 0, self.upper, self.lower))
        share = ca.if_else(ca.fabs(sides) > 1, 2 * self.price / (self.stiffness + 2 * self.price), 1)
        force = share * held + (1 - share) * self.price * sides / 2
        return ca.if_else(sides, force, 0), ca.if_else(sides, share * self.stiffness, 0)


def _larger(a: ca.SX, b: ca.SX | float) -> ca.SX:
    return ca.if_else(a > b, a, b)


class _Rows:
    """Symbols for the rows of one interval."""

    def __init__(self, count: int) -> None:
        self.given = self.c, self.lower, self.upper, prices = [ca.SX.sym("rows", count) for _ in range(4)]
        self.price, self.values = -_larger(-prices, -HARD), ca.SX.sym("values", count)


def _active_set(rows: _Rows) -> tuple[ca.Function, ca.Function]:
    """The first guess, from values that the rows might have; and the next, from those that they came to."""
    y, sides, changes = ca.SX.sym("y", rows.c.numel()), ca.SX.sym("sides", rows.c.numel()), ca.SX.sym("changes")
    springs = AugmentedLagrangian(rows.lower, rows.upper, rows.price, y, _STIFFNESS)
    # A row is held before it pays, and is free before it changes sides.
    first = springs.sides(rows.values, _TOUCHING)
    first = ca.if_else(ca.fabs(y) < rows.price, ca.sign(first), first)
    later = sides + ca.sign(springs.sides(rows.values) - sides)
    given, counted = [*rows.given, rows.values, y], changes + ca.sum1(later != sides)
    return (
        function_of("first", given, [first, *springs.forces(rows.c, first)]),
        function_of("later", [*given, sides, changes], [later, *springs.forces(rows.c, later), counted]),
    )


def _interior_point(rows: _Rows) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Each finite bound has a distance t with its multiplier f, and a slack s with its multiplier z. All stay positive.

    Newton steps lead towards t = the row's room + s, f + z = price·(1 + 2s), and t·f = s·z = μ. The functions give
    the start; the springs for a step; and its direction, with how far it may go.
    """
    count, (mu, length, most) = rows.c.numel(), ca.vertsplit(ca.SX.sym("scalars", 3))
    point, way, totals = ca.SX.sym("point", 2 * count, 4), ca.SX.sym("way", 2 * count, 4), ca.SX.sym("totals", 4)
    exists, price = ca.vertcat(rows.upper < np.inf, rows.lower > -np.inf), ca.repmat(rows.price, 2)

    def room(c: ca.SX) -> ca.SX:
        return ca.if_else(exists, ca.vertcat(rows.upper - c, c - rows.lower), 1)

    def newton(at: ca.SX, c: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The steps in (t, f, s, z) if the rows come to c, and how that in f grows as a row nears its bound."""
        t, f, s, z = ca.horzsplit(at)
        give = s / (2 * price * s + z)  # of the slack, for each unit of f
        drift = give * (f + mu / s - price * (1 + 2 * s))
        df = (mu - f * (room(c) + s + drift)) / (t + f * give)
        ds = drift + give * df
        steps = ca.horzcat(room(c) + s + ds - t, df, ds, (mu - z * ds) / s - z)
        return ca.repmat(exists, 1, 4) * steps, f / (t + f * give)

    s = mu / price + (price < HARD) * _larger(-room(rows.c), 0)
    t = _larger(room(rows.c) + s, 0.3)
    start = function_of("start", [*rows.given, mu], [ca.horzcat(t, exists * mu / t, s, mu / s)])

    moved = point + length * way
    steps, slope = newton(moved, rows.c)
    force = moved[:, 1] + steps[:, 1]
    results = [moved, force[:count] - force[count:], slope[:count] + slope[count:]]
    springs = function_of("springs", [*rows.given, point, way, mu, length], results)

    def products(a: ca.SX, b: ca.SX) -> ca.SX:
        return ca.dot(exists, a[:, 0] * b[:, 1] + a[:, 2] * b[:, 3])

    steps, steepest = newton(point, rows.values)[0], most
    for share in ca.vertsplit(ca.vec(-steps / (point + 1e-300))):
        steepest = _larger(share, steepest)
    # Σ (t·f + s·z) as a polynomial in the step's length, and the number of its terms.
    powers = products(point, point), products(point, steps) + products(steps, point), products(steps, steps)
    results = [point, steps, steepest, totals + ca.vertcat(*powers, 2 * ca.sum1(exists))]
    return start, springs, function_of("way", [*rows.given, rows.values, point, mu, most, totals], results)


class QpSolver:
    """The caller fills in the bounds, the prices and `riccati.model`, and finds the answer in `riccati`."""

    def __init__(self, pattern: QpStage, inputs: int, count: int) -> None:
        self.riccati = riccati = Riccati(pattern, inputs, count)
        rows = _Rows(size := pattern.c.numel())
        self.lower, self.upper, self._y, self._sides, self._next_sides = np.zeros((5, count, size))
        self.prices, (self._mu, self._length) = np.zeros(size), np.zeros((2, 1))
        self._changes, self._steepest = changes, steepest = np.zeros((2, count + 1, 1))
        self._totals, (self._point, moved, self._way) = np.zeros((count + 1, 4)), np.zeros((3, count, 8 * size))
        given, springs = [riccati.model.c, self.lower, self.upper, self.prices], [riccati.force, riccati.slope]

        (first, later), judged = _active_set(rows), [*given, riccati.values, self._y]
        self._first = Loop(first, judged, [self._sides, *springs])
        self._later = Loop(later, [*judged, self._sides, changes], [self._next_sides, *springs, changes[1:]])

        start, for_step, direction = _interior_point(rows)
        self._start = Loop(start, [*given, self._mu], [self._point])
        stepping = [*given, self._point, self._way, self._mu, self._length]
        self._springs = Loop(for_step, stepping, [moved, *springs])
        found = [*given, riccati.values, moved, self._mu, steepest, self._totals]
        self._direction = Loop(direction, found, [self._point, self._way, steepest[1:], self._totals[1:]])
        self.loops = *riccati.loops, self._first, self._later, self._start, self._springs, self._direction

    def solve(self, y: Array, values: Array) -> bool:
        """It first holds the rows that y pushes on, or that are at a bound in `values`. False if it is not convex."""
        self._y[:], self.riccati.values[:] = y, values
        if (is_convex := self._by_active_set()) is not None:
            return is_convex
        return self._by_interior_point(_FINE if y.any() else _ROUGH)  # the first program only shows the way

    def _by_active_set(self) -> bool | None:
        """None if it does not settle."""
        self._first()
        earlier = np.inf
        for _ in range(_MAX_ACTIVE_SET_ITERATIONS):
            if not self.riccati.solve():
                return False
            self._later()
            if not (changes := self._changes.item(-1)):
                return True
            if changes > max(earlier, _FEW):
                break
            self._sides[:], earlier = self._next_sides, 0.8 * changes
        return None

    def _by_interior_point(self, tolerance: float) -> bool:
        cheapest = self.prices.min()  # where rows are soft, multipliers of that size are to be expected
        self._mu[0] = gap = cheapest if cheapest < HARD else 0.1
        self._length[0], self._way[:] = 0, 0
        self._start()
        residual, length = 1.0, 0.0
        for _ in range(_MOST_INTERIOR):
            self._mu[0] = gap * max(0.03, 0.5 * (1 - length) ** 2)
            self._springs()  # also takes the last step
            if not self.riccati.solve():
                return False
            self._direction()
            self._length[0] = length = min(1.0, 0.99 / max(self._steepest.item(-1), 0.5))
            constant, linear, square, count = self._totals[-1].tolist()
            gap, residual = (constant + length * (linear + length * square)) / max(count, 1), residual * (1 - length)
            if max(gap, residual) < tolerance:
                break
        return True
