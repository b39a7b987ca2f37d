"""The disturbance observer: from the disturbance at each tick so far, a forecast of it for the next sample.

That disturbance is a term added to ẋ, so it holds the model's mismatch too. An exact sensor reads it off each step
(`residuals`), and a noisy one has it from its filter (`kalman`). Here a small Kalman filter for each of the
`hypotheses` splits it into a fading and a lasting part, and so forecasts it. The data decide between them: each
is weighted by the errors of its past forecasts, for the next tick and over the time ahead that matters to a plan. The
next tick alone would not do, since by that measure a burst, a step and held noise all look constant.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.rollout import Rollout
from ...core.model.target import Estimate
from .hypotheses import FULL, MEMORY, Hypothesis, PerTick, with_and_without_bias

BANK = [
    *with_and_without_bias(Hypothesis(white=FULL), *(Hypothesis(fading=FULL, fade=4.0**k / 64) for k in range(4))),
    Hypothesis(drift_time=1),
    Hypothesis(white=FULL, drift_time=10),
]
_LEAD = 1 / 4  # in horizons: the mean time ahead over which forecasts are judged
# A forecast's weight is its prior times its squared error to the power −n/2, which is the likelihood of n independent
# errors of unknown variance. One is counted for each 1/32 of a horizon in which the disturbance has acted.
_ERRORS_IN_A_HORIZON = 32
_LASTING_PRIOR = 1 / 20  # to take a passing push for a lasting one does harm, and the reverse only costs a sample
_FADES = np.exp2(np.arange(-6, 1.1, 0.5))  # in horizons: those that a sample may name
_AHEAD = np.linspace(0, 1, 17)[1:]  # in horizons: where the sample's forecast should agree with the bank's


class Belief(NamedTuple):
    """One filter's. Vectors are in coordinates in which the P-norm is the Euclidean one."""

    error: ca.SX  # the sum of the squared errors of its forecasts
    covariances: ca.SX  # of the fading part, of both, and of the lasting part; the same for each component
    products: ca.SX  # the same three products of its past forecasts for this tick, as means over the times ahead
    fading: ca.SX
    lasting: ca.SX
    foretold_fading: ca.SX  # the means of those past forecasts
    foretold_lasting: ca.SX


def _sizes(states: int) -> list[int]:
    return [1, 3, 3, states, states, states, states]


def _newest(horizon: int) -> float:
    """The weight of the last tick's forecast among all those for this tick."""
    return -math.expm1(-1 / (_LEAD * horizon))


def _step(old: Belief, d: ca.SX, made: ca.SX, model: PerTick, horizon: int) -> Belief:
    """Judge the past forecasts by d, correct the filter by d = fading + lasting + white, and predict the next tick.

    `made` is the weight of the forecasts that have been made so far, which rises from zero to one as the run begins.
    """
    of_fading, of_both, of_lasting = ca.vertsplit(old.covariances)
    with_fading, with_lasting = of_fading + of_both, of_both + of_lasting  # the covariances of the two parts with d
    variance, innovation = with_fading + with_lasting + model.white, d - old.fading - old.lasting
    fading = old.fading + with_fading / variance * innovation
    lasting = old.lasting + with_lasting / variance * innovation
    corrected = old.covariances - ca.vertcat(with_fading**2, with_fading * with_lasting, with_lasting**2) / variance

    foretold = old.foretold_fading + old.foretold_lasting
    squared_error = made * ca.sumsqr(d) - 2 * ca.dot(d, foretold) + ca.dot(ca.DM([1, 2, 1]), old.products)
    newest = _newest(horizon)
    products = ca.vertcat(ca.sumsqr(fading), ca.dot(fading, lasting), ca.sumsqr(lasting))
    kept = ca.DM([model.kept**2, model.kept, 1])
    return Belief(
        error=(1 - 1 / (MEMORY * horizon)) * old.error + squared_error + made * ca.sumsqr(innovation),
        covariances=kept * corrected + ca.DM([model.fading_noise, 0, model.lasting_noise]),
        products=kept * (old.products + newest * (products - old.products)),
        fading=model.kept * fading,
        lasting=lasting,
        foretold_fading=model.kept * (old.foretold_fading + newest * (fading - old.foretold_fading)),
        foretold_lasting=old.foretold_lasting + newest * (lasting - old.foretold_lasting),
    )


@lru_cache(maxsize=8)
def _updater(horizon: int, root: tuple[tuple[float, ...], ...]) -> Rollout:
    """(memory, the disturbance) → memory: the sums of ‖d‖² and ‖d‖⁴, `made`, and each filter's belief."""
    rate, sums, made = ca.SX.sym("rate", len(root)), ca.SX.sym("sums", 2), ca.SX.sym("made")
    d, old = ca.sparsify(ca.DM(root)) @ rate, [sums, made]
    powers = ca.vertcat(ca.sumsqr(d), ca.sumsqr(d) ** 2)
    new = [(1 - 1 / (MEMORY * horizon)) * sums + powers, made + _newest(horizon) * (1 - made)]
    for hypothesis in BANK:
        belief = Belief(*(ca.SX.sym("belief", size) for size in _sizes(len(root))))
        old += belief
        new += _step(belief, d, made, hypothesis.per_tick(horizon), horizon)
    return Rollout(ca.Function("forecast", [ca.vertcat(*old), rate], [ca.densify(ca.vertcat(*new))], {"cse": True}))


class Forecaster:
    def __init__(self, P: Array, horizon: int) -> None:
        self._root, self._horizon = np.linalg.cholesky(P).T, horizon
        self._update = _updater(horizon, tuple(map(tuple, self._root.tolist())))
        self._edges = np.cumsum(_sizes(len(P)))
        beliefs = np.zeros((len(BANK), self._edges[-1]))
        for belief, model in zip(beliefs, (hypothesis.per_tick(horizon) for hypothesis in BANK), strict=True):
            belief[1:4] = model.first_fading, 0, model.first_lasting
        self._memory = self._blank = np.append([0, 0, 0], beliefs)
        self._fades = [0, *sorted({max(round(fade * horizon), 1) for fade in _FADES})]  # in ticks; 0 stands for ever
        self._offered = np.array([_pushed(fade / horizon) if fade else _AHEAD for fade in self._fades])

    def enter(self, disturbances: Array) -> None:
        """A row for each further tick."""
        self._memory = self._update(self._memory, disturbances)[0][-1]
        if not np.isfinite(self._memory).all():
            self._memory = self._blank

    def estimate(self) -> Estimate:
        """The one exponential, or constant, that a sample can hold: that nearest to the bank's weighted forecast.

        The fit is by least squares on the push that adds up over the next horizon.
        """
        (energy, squared_energy), beliefs = self._memory[:2], self._memory[3:].reshape(len(BANK), -1)
        errors, _, _, fading, lasting, *_ = np.split(beliefs, self._edges[:-1], axis=1)
        if not squared_energy:
            return Estimate(np.zeros(len(self._root)))
        active_ticks = energy**2 / squared_energy
        count = _ERRORS_IN_A_HORIZON * active_ticks / self._horizon
        errors = np.maximum(errors, 1e-14 * energy)  # below this they are rounding
        weights = _PRIORS * (errors.min() / errors) ** (count / 2)
        weights /= weights.sum()
        pushes = _SHAPES.T @ (weights * fading) + np.outer(_AHEAD, (weights * lasting).sum(axis=0))
        sizes = (self._offered**2).sum(axis=1)
        values = self._offered @ pushes / sizes[:, None]
        best = int(((values**2).sum(axis=1) * sizes).argmax())
        return Estimate(np.linalg.solve(self._root, values[best]), self._fades[best])


def _pushed(fade: float) -> Array:
    """∫e^(−s/fade) ds, up to each time in `_AHEAD`."""
    return fade * -np.expm1(-_AHEAD / fade) if fade else 0 * _AHEAD


_SHAPES = np.array([_pushed(hypothesis.fade) for hypothesis in BANK])
_PRIORS = np.array([[_LASTING_PRIOR if each.drift_time or each.fade >= 1 else 1] for each in BANK])
