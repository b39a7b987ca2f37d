"""The plant's right-hand side f(x, u, w) as CasADi functions."""

import graphlib
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import casadi as ca
import msgspec
import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest
from ..rigour.jumps import JUMPS
from ..schema.sections import Plant
from .kernel import Batch
from .parser import canonical, names_in, parse, split_comparison


@dataclass(frozen=True, eq=False)
class Model:
    """The plant's equations ẋ = f(x, u, w), its constraints and its named expressions.

    A model in discrete time is held as a rate too: (the next state − x) / `sample_time`.
    """

    plant: Plant
    nominal: ca.Function  # what the controller and the sensor believe
    true: ca.Function  # the simulated plant: the same object unless `true_parameters` differ
    constraints: ca.Function | None  # (x, u) → g without disturbance, which plans keep at or above zero

    @cache  # noqa: B019 (models are few, and cached themselves)
    def values(self, names: tuple[str, ...], *, true: bool = False) -> ca.Function:
        """(x, u) → these states, inputs or expressions, without disturbance."""
        scope = _Scope(self.plant, self.plant.parameters | (self.plant.true_parameters if true else {}))
        return scope.undisturbed([scope.names[canonical(name)] for name in names])

    def slopes(self, names: tuple[str, ...], x: Array, u: Array) -> tuple[Array, Array]:
        """The Jacobians of `values` in x and in u."""
        values = self.values(names)
        by_state, by_input = values.jacobian()(x, u, 0)
        return by_state.full(), by_input.full()

    @property
    def exact(self) -> bool:
        """Whether the controller's model is the simulated plant, with no mismatch of parameters."""
        return self.true is self.nominal

    @cached_property
    def rooms(self) -> Batch | None:
        """(x, u, w) → the slack g of each constraint, with the plant's true parameters, for rows of each."""
        scope = _Scope(self.plant, self.plant.parameters | self.plant.true_parameters)
        slacks = _slacks(self.plant, scope)
        return Batch(scope.symbols, ca.vertcat(*slacks)) if slacks else None

    def disturbed(self, names: tuple[str, ...]) -> list[str]:
        """Those among these states, expressions and constraints that name a disturbance."""
        scope = _Scope(self.plant, self.plant.parameters)
        slacks = dict(zip(self.plant.constraints, _slacks(self.plant, scope), strict=True))
        values = {name: slacks[name] if name in slacks else scope.names[canonical(name)] for name in names}
        return [name for name, value in values.items() if ca.depends_on(value, scope.symbols[2])]

    @cached_property
    def may_jump(self) -> bool:
        """Whether f has an operation that is discontinuous in the state, such as sign. No Jacobian shows that."""
        x, u, _ = self.symbols()
        f = ca.Function("f", [x, u], [self.nominal(x, u, 0)])
        has_state: dict[int, bool] = {}  # whether each register's value depends on x
        for index in range(f.n_instructions()):
            code, sources = f.instruction_id(index), f.instruction_input(index)
            if code != ca.OP_OUTPUT:
                operands: list[bool] = (
                    [sources[0] == 0] if code == ca.OP_INPUT else [has_state[source] for source in sources]
                )
                if code in JUMPS and any(operands[JUMPS[code]]):
                    return True
                has_state[f.instruction_output(index)[0]] = any(operands)
        return False

    @cached_property
    def is_linear(self) -> bool:
        """Whether the dynamics and the constraints are linear, so that a local optimum is the global one."""
        x, u, w = self.symbols()
        parts = [self.nominal(x, u, 0 * w), *([self.constraints(x, u)] if self.constraints else [])]
        return bool(ca.is_linear(ca.vertcat(*parts), ca.vertcat(x, u)))

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        x, u, w = (ca.SX.sym(name, self.nominal.size1_in(index)) for index, name in enumerate("xuw"))
        return x, u, w

    def linearised(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """f, A = ∂f/∂x, B = ∂f/∂u and E = ∂f/∂w of the nominal model at w = 0."""
        f, A, B, E = (part.full() for part in self._linearised(x, u, np.zeros(self.nominal.size1_in(2))))
        return f.ravel(), A, B, E

    def growth_rates(self, poles: np.ndarray) -> Array:
        """The exponential growth rate of the mode of each of these eigenvalues of A; negative for a stable one."""
        h = self.plant.sample_time
        if not h:
            return np.real(poles)
        return np.log(np.maximum(np.abs(1 + h * poles), 1e-3)) / h  # the floor keeps a deadbeat mode's rate finite

    def fastest_growth(self, x: Array, u: Array) -> float:
        return float(self.growth_rates(np.linalg.eigvals(self.linearised(x, u)[1])).max())

    @cached_property
    def _linearised(self) -> ca.Function:
        symbols = self.symbols()
        f = self.nominal(*symbols)
        return ca.Function("linearised", symbols, [f, *(ca.jacobian(f, symbol) for symbol in symbols)])


def model_of(plant: Plant) -> Model:
    """Plants with the same equations share one Model, and so all that is cached on it."""
    equations = msgspec.structs.replace(plant, x0=[], x_eq=[], u_eq=[])
    return _model(msgspec.msgpack.encode(equations))


@lru_cache(maxsize=16)
def _model(encoded: bytes) -> Model:
    plant = msgspec.msgpack.decode(encoded, type=Plant)
    scope = _Scope(plant, plant.parameters)
    nominal = _dynamics(plant, scope)
    true_parameters = plant.parameters | plant.true_parameters
    true = nominal if true_parameters == plant.parameters else _dynamics(plant, _Scope(plant, true_parameters))
    slacks = _slacks(plant, scope)
    return Model(plant, nominal, true, scope.undisturbed(slacks) if slacks else None)


class _Scope:
    """The symbols, and what each name means in them."""

    def __init__(self, plant: Plant, parameters: dict[str, float]) -> None:
        groups = (plant.states, plant.inputs, plant.disturbance_names)
        self.symbols = [ca.SX.sym(letter, len(group)) for letter, group in zip("xuw", groups, strict=True)]
        self.names = {canonical(name): ca.SX(value) for name, value in parameters.items()}
        for group, symbol in zip((plant.states, plant.inputs, plant.disturbances or []), self.symbols, strict=True):
            self.names |= {canonical(name): symbol[index] for index, name in enumerate(group)}
        expressions = {canonical(name): str(text) for name, text in plant.expressions.items()}
        for name in _in_dependency_order(expressions):
            self.names[name] = _parsed(f"plant.expressions.{name}", expressions[name], self.names)

    def undisturbed(self, values: list[ca.SX]) -> ca.Function:
        x, u, w = self.symbols
        column = ca.densify(ca.substitute(ca.vertcat(ca.SX(0, 1), *values), w, 0 * w))
        return ca.Function("values", [x, u], [column], {"cse": True})


def _dynamics(plant: Plant, scope: _Scope) -> ca.Function:
    (x, _, w), names = scope.symbols, scope.names
    dynamics = {canonical(name): str(text) for name, text in plant.dynamics.items()}
    for name in dynamics.keys() - set(map(canonical, plant.states)):
        raise InputError(f"plant.dynamics.{name} is not a state; {suggest(name, plant.states)}")
    for name in plant.states:
        if canonical(name) not in dynamics:
            raise InputError(f"plant.dynamics has no equation for the state {name!r}")
    f = ca.vertcat(*(_parsed(f"plant.dynamics.{name}", dynamics[canonical(name)], names) for name in plant.states))
    if plant.disturbances is None:  # then each state has an additive one
        f = f + w
    rate = (f - x) / plant.sample_time if plant.sample_time else f
    return ca.Function("f", scope.symbols, [ca.densify(rate)], {"cse": True})


def _slacks(plant: Plant, scope: _Scope) -> list[ca.SX]:
    return [_slack(f"plant.constraints.{name}", text, scope) for name, text in plant.constraints.items()]


def _slack(key: str, text: str, scope: _Scope) -> ca.SX:
    """The slack g of a constraint, which is at least zero where the constraint is met."""
    parts = split_comparison(text)
    if len(parts) != 3:
        raise InputError(f'{key} must be one comparison, such as "x^2 + y^2 >= 1" or "v <= 2"; found {text[:80]!r}')
    left, right = (_parsed(key, side, scope.names) for side in parts[::2])
    slack = left - right if parts[1] == ">" else right - left
    if not ca.depends_on(slack, ca.vertcat(*scope.symbols[:2])):
        raise InputError(f"{key} holds no state and no input, so no plan can change it; remove it")
    return slack


def _parsed(key: str, text: str, names: dict[str, ca.SX]) -> ca.SX:
    try:
        return parse(text, names)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _in_dependency_order(expressions: dict[str, str]) -> list[str]:
    """Each expression after those that it uses."""
    try:
        uses = {name: sorted(names_in(text) & expressions.keys()) for name, text in expressions.items()}
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"plant.expressions are circular: {' → '.join(error.args[1][:10])}") from None
    except InputError as error:
        raise InputError(f"plant.expressions: {error}") from None
