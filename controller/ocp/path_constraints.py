"""The constraints g(x, u, s) ≥ 0 of `[plant.constraints]`, and the moments at which a plan keeps them.

Each holds at the end of every interval. One that ties an input to a state or to a signal holds at the beginning too.

A limit that moves with a signal may step or dip between two nodes, as a comfort band does at six o'clock. So each such
constraint has a *checkpoint* in the interval too: the tick at which the signals tighten it most, compared with a
straight line between the nodes. The state there is interpolated.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.kernel import Batch
from ...core.model.target import Target
from .problem import LimitSignals, Start


class PathConstraints:
    def __init__(self, g: ca.Function) -> None:
        x, u, s = g.sx_in()
        self.function, self.count, self.signals = g, g.size1_out(0), s.numel()
        values = g(x, u, s)
        rows = range(self.count)
        self.moving = [row for row in rows if ca.depends_on(values[row], s)]
        with_inputs = (row for row in rows if ca.depends_on(values[row], u))
        self.at_beginning = [row for row in with_inputs if ca.depends_on(values[row], ca.vertcat(x, s))]
        self._with_jacobian = Batch([x, u, s], ca.horzcat(values, ca.jacobian(values, ca.vertcat(u, x))))

    def __call__(self, states: Array, inputs: Array, signals: Array) -> tuple[Array, Array]:
        """g at each row, and its slopes in (u, x)."""
        both = self._with_jacobian(states, inputs, signals).reshape(len(states), self.count, -1)
        return both[..., 0], both[..., 1:]

    def signals_at(self, point: Target, at_ticks: Array, hold: int) -> LimitSignals:
        """From the signals at each tick of a horizon, its end included. The checkpoints are chosen at `point`."""
        ticks, intervals = len(at_ticks), np.arange(len(at_ticks) // hold - (hold == 1))
        g = self(np.tile(point.x, (ticks, 1)), np.tile(point.u, (ticks, 1)), at_ticks)[0][:, self.moving]
        within = g[:-1].reshape(len(intervals), hold, -1)
        first, last = within[:, :1], g[hold::hold, None]
        below_line = first + (last - first) * (np.arange(hold) / hold)[:, None] - within
        is_tighter = below_line > 1e-9 * (np.abs(first) + np.abs(last))  # by more than rounding
        offsets = np.where(is_tighter, below_line, 0).argmax(axis=1)
        return LimitSignals(at_ticks[::hold], offsets / hold, at_ticks[hold * intervals[:, None] + offsets])

    def signals_of(self, start: Start) -> LimitSignals:
        """A start that has none of its own has no checkpoints."""
        if start.limit_signals:
            return start.limit_signals
        nodes = start.target.s
        checkpoints = nodes[1:, None].repeat(len(self.moving), axis=1)
        return LimitSignals(nodes, np.zeros(checkpoints.shape[:2]), checkpoints)

    def least(self, beginnings: Array, inputs: Array, ends: Array, signals: LimitSignals) -> tuple[Array, Array]:
        """For rows of intervals, g at the end or at the checkpoint, whichever is less; and its slopes at the end."""
        g, slopes = self(ends, inputs, signals.nodes[1:])
        for place, row in enumerate(self.moving):
            shares = signals.shares[:, place]
            between = self(beginnings + shares[:, None] * (ends - beginnings), inputs, signals.checkpoints[:, place])
            g[:, row] = np.where(shares > 0, np.minimum(g[:, row], between[0][:, row]), g[:, row])
        return g, slopes


path_constraints_of = lru_cache(maxsize=8)(PathConstraints)
