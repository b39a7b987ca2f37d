"""The certificates' constants by sampling: suprema of the nonlinear model over the ellipsoids Ω(r) = {‖x − x_eq‖_P ≤
r}.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar, cast

import casadi as ca
import msgspec
import numpy as np

from ...arrays import Array
from ...model.kernel import Batch
from ...model.model import Model, model_of
from ...model.ranges import transition_matrices
from ...model.target import operating_point
from ...schema.scenario import Scenario
from ..lqr import Linearisation
from .eigenvalue_bounds import EuclideanNorm, Jacobian, LogarithmicNorm, jacobian_of, top_values, top_vectors
from .feedback_rate import ClosedLoop, FeedbackRate
from .suprema import FULL, SAMPLES_ONLY, Domain, Objective, SearchBudget, domain, dots, supremum

SEARCH_LIMIT = 100  # ε is sought up to this many times ‖x₀ − x_eq‖_P
_ROUGH = SearchBudget(256, 1, 12)  # for values that only guide the search, or that a proof confirms
_MOST_KEPT = 32  # regions in the cache: more than the values of κ in one design
_regions: dict[bytes, "Region"] = {}

T = TypeVar("T")
_Place = Callable[[Array], tuple[Array, Array]]  # from a domain's points to states and inputs


@lru_cache(maxsize=16)
def _batches(model: Model) -> tuple[Batch, Batch]:
    x, u, w = model.symbols()
    nominal = model.nominal(x, u, 0 * w)
    model_error, second = model.true(x, u, w) - nominal, ca.jtimes(nominal, x, nominal)
    return Batch([x, u, w], model_error), Batch([x, u], second)


class _JacobianNorm(Objective):
    """A norm of ∂f/∂x as an objective.

    Its gradient is that of aᵀJb with the eigenvector held, so finite differences need no eigenvalue problem.
    """

    def __init__(self, jacobian: Jacobian, norm: LogarithmicNorm | EuclideanNorm, place: _Place) -> None:
        self._jacobian, self._norm, self._place = jacobian, norm, place

    def values(self, groups: Array, keep: int) -> Array:
        shape = groups.shape[:-1]
        matrices, is_finite = self._jacobian.at(*self._place(groups.reshape(-1, groups.shape[-1])))
        symmetric = self._norm.symmetric(matrices).reshape(*shape, *matrices.shape[1:])
        return np.where(is_finite.reshape(shape), self._norm.of(top_values(symmetric, keep)), np.inf)

    def rises(self, points: Array, values: Array, neighbours: Array) -> Array:
        jacobian, rows = self._jacobian, self._place(neighbours.reshape(-1, neighbours.shape[-1]))
        matrices, _ = jacobian.at(*self._place(points))
        left, right = self._norm.sides(matrices, top_vectors(self._norm.symmetric(matrices)))
        entries = jacobian.varying(*rows).reshape(*neighbours.shape[:-1], len(jacobian.rows))
        changes = entries - matrices[:, None, jacobian.rows, jacobian.columns]
        rises = dots(changes, (left[:, jacobian.rows] * right[:, jacobian.columns])[:, None])
        return np.where(np.isfinite(rises), rises, np.inf)


class Region:
    """The ellipsoids Ω(r) of the terminal weight P for one κ, and the model's constants on each of them.

    With P = LLᵀ, a state is written x = x_eq + r·zL⁻¹ with |z| ≤ 1, so that ‖x − x_eq‖_P = r|z|. `start` is ‖x₀ −
    x_eq‖_P. `input_radius` and `state_radius` are the largest r on which u = Kx and x keep their limits.
    """

    def __init__(self, scenario: Scenario, linear: Linearisation, kappa: float) -> None:
        plant = scenario.plant
        self._scenario, self.linear, self.kappa = scenario, linear, kappa
        self.P = linear.lyapunov(kappa)
        self.L: Array = np.asarray(np.linalg.cholesky(self.P), dtype=float)
        self._inverse: Array = np.asarray(np.linalg.inv(self.L), dtype=float)
        self._model_error, self._second_derivative = _batches(model_of(plant))
        self._jacobian = jacobian_of(model_of(plant))
        self._known: dict[Hashable, Any] = {}
        self.may_jump, self.is_exact = model_of(plant).may_jump, model_of(plant).exact
        self._x_eq, self._u_eq = operating_point(scenario)[:2]
        self._closed_loop = ClosedLoop(model_of(plant), linear, self._x_eq, self._u_eq, self.L, self._inverse)
        self._sizes = len(plant.states), len(plant.inputs), len(plant.disturbance_names)
        self.start = float(np.linalg.norm((plant.x0 - self._x_eq) @ self.L))

        low, high = np.array(plant.u_min), np.array(plant.u_max)
        self._unlimited = ~np.isfinite(high - low)
        self._low, self._high = np.where(self._unlimited, self._u_eq, low), np.where(self._unlimited, self._u_eq, high)
        self.input_radius = self._radius_within(linear.K, np.minimum(high - self._u_eq, self._u_eq - low))
        room = np.minimum(plant.x_max - self._x_eq, self._x_eq - plant.x_min)
        self.state_radius = self._radius_within(np.eye(len(room)), room)
        # Picks the states that have limits, each in units of its extent on Ω(1).
        self.limit_view = np.diag(1 / np.linalg.norm(self._inverse, axis=0))[:, np.isfinite(room)]

    def remembered(self, key: Hashable, find: Callable[[], T]) -> T:
        """The result of `find`, cached under `key`."""
        if key not in self._known:
            self._known[key] = find()
        return cast(T, self._known[key])

    def _radius_within(self, rows: Array, room: Array) -> float:
        """The largest r with |row·(x − x_eq)| ≤ room on Ω(r), for each row."""
        with np.errstate(divide="ignore"):
            return float((room / np.linalg.norm(rows @ self._inverse.T, axis=1)).min())

    def _states(self, z: Array, radius: float | Array) -> Array:
        return self._x_eq + (radius * z) @ self._inverse

    def _over_inputs(
        self, name: object, objective: Callable[[_Place], Objective], where: Domain, radius: float, budget: SearchBudget
    ) -> float:
        """The supremum over Ω(radius), the admissible inputs and |ω| ≤ 1. It is remembered by its name."""

        def place(points: Array, shift: Array | float = 0.0) -> tuple[Array, Array]:
            z, v, _ = where.split(points)
            return self._states(z, radius), self._low + (v + 1) / 2 * (self._high - self._low) + shift

        def find() -> float:
            if self._unlimited.any():  # such an input is harmless only if the value does not depend on it
                probe = where.samples[:32]
                shift = 1e3 * (1 + np.abs(self._u_eq)) * self._unlimited * where.split(probe)[1]
                with np.errstate(all="ignore"):
                    near, far = (objective(partial(place, shift=by)).values(probe[None], 32) for by in (0.0, shift))
                if not np.allclose(near, far, rtol=1e-6, atol=1e-9):
                    return np.inf
            return supremum(objective(place), where, budget)[0]

        return self.remembered((name, radius, budget), find)

    def _of_jacobian(self, norm: LogarithmicNorm | EuclideanNorm, radius: float, budget: SearchBudget = FULL) -> float:
        if self.may_jump:
            return np.inf
        objective = partial(_JacobianNorm, self._jacobian, norm)
        return self._over_inputs(type(norm), objective, domain(*self._sizes[:2]), radius, budget)

    def mu(self, radius: float, budget: SearchBudget = FULL) -> float:
        """μ: the largest logarithmic P-norm of ∂f/∂x."""
        return self._of_jacobian(LogarithmicNorm(self.L, self._inverse), radius, budget)

    def lipschitz(self, radius: float) -> float:
        """L: the largest Euclidean norm of ∂f/∂x."""
        return self._of_jacobian(EuclideanNorm(), radius)

    def w_bar(self, radius: float, bound: float, budget: SearchBudget = FULL) -> float:
        """w̄: the largest ‖f_true(x, u, w) − f(x, u, 0)‖_P for |w| ≤ bound, so model mismatch is included."""
        where = domain(*self._sizes)

        def value(place: _Place, points: Array) -> Array:
            image = self._model_error(*place(points), bound * where.split(points)[2]) @ self.L
            return np.sqrt(dots(image, image))

        return self._over_inputs(bound, lambda place: Objective(partial(value, place)), where, radius, budget)

    def acceleration(self, radius: float, *, at_limits: bool = False) -> float:
        """The largest ‖ẍ‖_P under a constant input, roughly; or its part in the states that have limits."""
        view = self.limit_view if at_limits else self.L
        if not view.size:
            return 0.0

        def value(place: _Place, points: Array) -> Array:
            image = self._second_derivative(*place(points)) @ view
            return np.sqrt(dots(image, image))

        where = domain(*self._sizes[:2])
        return self._over_inputs(
            ("ẍ", at_limits), lambda place: Objective(partial(value, place)), where, radius, _ROUGH
        )

    def decay(self, epsilon: float, budget: SearchBudget = FULL) -> float:
        """λ: the smallest −V̇/V on Ω(ε) under u = Kx."""
        rate = FeedbackRate(self._closed_loop, epsilon, with_cost=False)
        return self.remembered(("decay", epsilon, budget), lambda: -supremum(rate, domain(self._sizes[0]), budget)[0])

    @cached_property
    def held_decay(self) -> float:
        """λ′ of the linearised plant: the same rate, if u = Kx is held over each tick."""
        linear, step = self.linear, self._scenario.run.step
        with np.errstate(all="ignore"):
            moved, pushed = transition_matrices(self._scenario, linear.A, step)
            tick = self.L.T @ (moved + pushed @ linear.B @ linear.K) @ self._inverse.T
        if not np.isfinite(tick).all():
            return -np.inf
        return -2 * float(np.log(np.linalg.norm(tick, 2) + 1e-13)) / step

    def _lemma_residual(self, radius: float | Array) -> FeedbackRate:
        """(V̇ + ‖x‖²_Q*)/V under u = Kx. Lemma 1 wants it at most zero."""
        return FeedbackRate(self._closed_loop, radius, with_cost=True)

    @cached_property
    def decrease_radius(self) -> float:
        """The largest ε with V̇ ≤ −‖x‖²_Q* on Ω(ε): shrink to the worst direction's first failure, and repeat."""
        radius = self._sampled_radius
        for _ in range(57):
            radius, before = self._shrunk(radius, FULL), radius
            if radius == before:
                break
        return radius

    @cached_property
    def _sampled_radius(self) -> float:
        limits = min(self.input_radius, self.state_radius)
        radius = 10 * limits if np.isfinite(limits) else SEARCH_LIMIT * (self.start or 1.0)
        for _ in range(3):
            radius, before = self._shrunk(radius, SAMPLES_ONLY), radius
            if radius == before:
                break
        return radius

    def _shrunk(self, radius: float, budget: SearchBudget) -> float:
        """`radius` if Lemma 1's decrease holds on Ω(radius), and else just inside its first failure in the worst
        direction.
        """
        worst, z = supremum(self._lemma_residual(radius), domain(self._sizes[0]), budget)
        if worst <= 0:
            return radius
        length = float(np.linalg.norm(z))
        return self._first_failure(z / length, radius * max(length, 1e-3)) * (1 - 1e-5)

    @np.errstate(all="ignore")
    def _first_failure(self, direction: Array, failing: float) -> float:
        """The last radius along `direction` before the decrease fails, by refining a grid."""
        radii = np.geomspace(failing * 1e-4, failing, 64)
        for _ in range(4):
            fails = ~(self._lemma_residual(radii[:, None]).at(np.tile(direction, (len(radii), 1))) <= 0)
            first = int(fails.argmax()) if fails.any() else len(radii) - 1
            radii = np.linspace(radii[max(first - 1, 0)], radii[first], 64)
        return float(radii[0])

    @property
    def epsilon_max(self) -> float:
        """The largest ε for which Lemma 1 holds."""
        return min(self.input_radius, self.state_radius, self.decrease_radius)

    @cached_property
    def epsilon_guess(self) -> float:
        """Near `epsilon_max`, for a tenth of the work."""
        return min(self.input_radius, self.state_radius, self._shrunk(self._sampled_radius, _ROUGH))


def region_of(scenario: Scenario, linear: Linearisation, kappa: float) -> Region:
    """The designs of a study mostly differ in trigger, scheme or link. They share a region, and all found on it."""
    key = msgspec.msgpack.encode((scenario.plant, scenario.run.step, kappa, linear.K.tolist(), linear.Q_star.tolist()))
    _regions[key] = _regions.pop(key) if key in _regions else Region(scenario, linear, kappa)
    if len(_regions) > _MOST_KEPT:
        del _regions[next(iter(_regions))]
    return _regions[key]
