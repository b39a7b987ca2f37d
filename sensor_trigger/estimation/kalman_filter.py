"""The state and the disturbance from noisy outputs: an extended Kalman filter for each of the `hypotheses`.

Each estimates z = (x, the fading part, the lasting part), and `filter_design` says where those parts enter. The
estimates are weighted by how likely each filter makes the recent measurements: multiple-model adaptive estimation
(Magill, 1965).
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.errors import RunError
from ...core.model.kernel import Batch
from ...core.model.model import Model, model_of
from ...core.model.outputs import measured
from ...core.model.rollout import model_step
from ...core.native.loop import Loop
from ...core.schema.scenario import Scenario
from ...core.schema.tuning import Tuning
from .filter_design import assumptions_of
from .hypotheses import FULL, MEMORY, RARE, Hypothesis, with_and_without_bias

BANK = [
    *with_and_without_bias(
        Hypothesis(),
        Hypothesis(white=FULL),
        Hypothesis(fading=FULL, fade=1 / 12),
        Hypothesis(fading=RARE, fade=1 / 6),
    ),
    Hypothesis(drift_time=100),
    Hypothesis(drift_time=4),
]
_MOST_EXPANDED = 24  # entries of z; beyond that, matrix products are better left whole
_TICKS_AT_ONCE = 64


class _Steps(NamedTuple):
    """A belief is a filter's log-likelihood, its estimate of z and its covariance's upper triangle, in one vector."""

    first: ca.Function  # (belief, u, y, the outputs' variances) → belief
    later: ca.Function  # (the same, the forgetting factor, the filter's own parameters) → belief
    mixed: Batch  # (each filter's log-likelihood and z, u) → the weighted x, and the weighted parts as a term in ẋ


@lru_cache(maxsize=8)
def _steps(model: Model, tick: ca.Function, outputs: ca.Function, channels: tuple[int, ...], fading: int) -> _Steps:
    """The first `fading` of the channels are those of the fading part, and of the white noise."""
    x, u, w = model.symbols()
    states, inputs, pushes = x.numel(), u.numel(), w.numel()
    parts, added = ca.SX.sym("parts", len(channels)), ca.SX.zeros(pushes + inputs + states)
    for index, channel in enumerate(channels):
        added[channel] += parts[index]
    added_w, added_u, added_rate = ca.vertsplit(added, [0, pushes, pushes + inputs, pushes + inputs + states])
    rate = model.nominal(x, u + added_u, added_w) - model.nominal(x, u, 0 * w) + added_rate

    z, kept = ca.vertcat(x, parts), ca.SX.sym("kept")
    moved = ca.vertcat(tick(x, u, rate, 0)[0], kept * z[states : states + fading, :], z[states + fading :, :])
    motion = ca.Function("motion", [z, u, kept], [moved, ca.jacobian(moved, z)], {"cse": True})
    measurement = ca.Function("measurement", [z, u], [outputs(x, u), ca.jacobian(outputs(x, u), z)])

    size, count = z.numel(), outputs.size1_out(0)
    triangle = ca.Sparsity.upper(size)
    sizes = {"belief": 1 + size + triangle.nnz(), "u": inputs, "y": count, "noise": count, "forgetting": 1}
    sizes["own"] = 1 + size + fading
    belief, held, y, noise, forgetting, own = symbols = [ca.MX.sym(*entry) for entry in sizes.items()]
    likelihood, mean, upper = ca.vertsplit(belief, [0, 1, 1 + size, belief.numel()])
    covariance = ca.triu2symm(ca.sparsity_cast(upper, triangle))

    def corrected(mean: ca.MX, covariance: ca.MX, forgetting: ca.MX | float) -> ca.MX:
        """The outputs' noises are independent, so they are taken in one at a time."""
        (expected, H), covariance = measurement(mean, held), ca.triu2symm(ca.triu(ca.densify(covariance)))
        shift, log_likelihood = 0 * mean, forgetting * likelihood
        for row in range(count):
            with_output = ca.densify(covariance @ H[row, :].T)
            variance = ca.fmax(H[row, :] @ with_output, 0) + noise[row]
            innovation, gain = y[row] - expected[row] - H[row, :] @ shift, with_output / variance
            shift, covariance = shift + gain * innovation, ca.triu2symm(ca.triu(covariance - gain @ with_output.T))
            log_likelihood -= (innovation**2 / variance + ca.log(variance)) / 2
        upper = ca.sparsity_cast(ca.triu(covariance), ca.Sparsity.dense(triangle.nnz()))
        return ca.densify(ca.vertcat(log_likelihood, mean + shift, upper))

    share_kept, added_variances, white = ca.vertsplit(own, [0, 1, 1 + size, own.numel()])
    ahead, F = motion(mean, held, share_kept)
    G = ca.vertcat(F[:states, states : states + fading], ca.MX(size - states, fading))
    predicted = F @ covariance @ F.T + G @ ca.diag(white) @ G.T + ca.diag(added_variances)
    first = ca.Function("first", symbols[:4], [corrected(mean, covariance, 1)])
    later = ca.Function("later", symbols, [corrected(ahead, predicted, forgetting)])

    return _Steps(first, later.expand() if size <= _MOST_EXPANDED else later, _mixer(ca.Function("f", [z, u], [rate])))


def _mixer(as_rate: ca.Function) -> Batch:
    """A filter that has diverged gets no weight."""
    z, u = as_rate.sx_in()
    heads = ca.SX.sym("heads", 1 + z.numel(), len(BANK))
    likelihoods = ca.fmax(heads[0, :], -1e300)
    odds = ca.exp(likelihoods - ca.mmax(likelihoods))
    mean = sum(ca.if_else(odds[j] > 0, odds[j] * heads[1:, j], 0) for j in range(len(BANK))) / ca.sum2(odds)
    return Batch([ca.vec(heads), u], ca.vertcat(mean[: as_rate.size1_out(0)], as_rate(mean, u)))


class Filter:
    """It looks at a block of ticks ahead, and then keeps as many of them as the sensor has taken in."""

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self.assumptions = assumed = assumptions_of(scenario, np.array(tuning.P))
        tick = model_step(scenario, scenario.run.step, tuning.tick_steps)
        channels = (*assumed.fading, *assumed.lasting)
        self._steps = _steps(model_of(scenario.plant), tick, measured(scenario), channels, len(assumed.fading))
        self._horizon, self._head = scenario.horizon_ticks, 1 + len(assumed.x0) + len(channels)
        self._u = np.array(scenario.plant.u_eq)

        beliefs, own = [], []
        fading, lasting = (np.array(list(sizes.values())) ** 2 for sizes in (assumed.fading, assumed.lasting))
        for model in (hypothesis.per_tick(self._horizon) for hypothesis in BANK):
            variances = np.diag(
                [*assumed.first_variances, *model.first_fading * fading, *model.first_lasting * lasting]
            )
            parts = np.zeros(len(channels))
            beliefs.append([0, *assumed.x0, *parts, *variances[np.tril_indices(len(variances))]])
            added = [*assumed.state_noise, *model.fading_noise * fading, *model.lasting_noise * lasting]
            own.append([model.kept, *added, *model.white * fading])
        self._beliefs = np.array(beliefs)

        # One loop serves the whole bank. Its rows go filter by filter within a tick, so each goes on from the row that
        # is a bank's length above it.
        bank, rows = len(BANK), _TICKS_AT_ONCE * len(BANK)
        self._chain = np.zeros((rows + bank, len(beliefs[0])))
        self._inputs, self._outputs = np.zeros((rows, len(self._u))), np.zeros((rows, len(assumed.noise)))
        given = [self._chain[:-bank], self._inputs, self._outputs, assumed.noise]
        forgetting = np.array([1 - 1 / (MEMORY * self._horizon)])
        self._first = Loop(self._steps.first, given, [self._chain[bank:]])
        self._later = Loop(
            self._steps.later, [*given, forgetting, np.tile(own, (_TICKS_AT_ONCE, 1))], [self._chain[bank:]]
        )
        if scenario.run.realtime:
            self._later.routine.compile()

    def look(self, measurements: Array, applied: Array | None) -> Array:
        """The estimates of the state at the first of those ticks, or at all. No input has led to the run's first."""
        bank, count = len(BANK), min(len(measurements), _TICKS_AT_ONCE)
        inputs = self._u[None] if applied is None else applied[:count]
        self._chain[:bank] = self._beliefs
        self._inputs[: count * bank] = inputs.repeat(bank, axis=0)
        self._outputs[: count * bank] = measurements[:count].repeat(bank, axis=0)
        (self._first if applied is None else self._later)(count * bank)
        heads = self._chain[bank : (count + 1) * bank, : self._head].reshape(count, -1)
        states, self._disturbances = np.split(self._steps.mixed(heads, inputs), 2, axis=1)
        sound = int(np.isfinite(states).all(axis=1).cumprod().sum())
        if not sound:
            raise RunError(
                "sensor: the filter's estimate has left the region where the model is defined; give a sensor.x0 nearer "
                "to the truth, or keep roots and logarithms from negative values, as in sqrt(max(h, 0))"
            )
        return states[:sound]

    def keep(self, count: int) -> Array:
        """Returns the estimates of the disturbance at those ticks."""
        self._beliefs = self._chain[count * len(BANK) : (count + 1) * len(BANK)].copy()
        return self._disturbances[:count]
