"""Enclosures: bounds on the range of a CasADi expression over boxes, by running its instructions on intervals."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from .intervals import OPERATIONS, add, multiply, subtract
from .jumps import JUMPS


class InstructionList:
    """An expression's instructions, to be run on any kind of value."""

    def __init__(self, variables: ca.SX, expression: ca.SX) -> None:
        function = ca.Function("program", [variables], [ca.densify(ca.vec(expression))], {"cse": True})
        self._outputs, self._steps = expression.numel(), []
        for index in range(function.n_instructions()):
            code, sources = function.instruction_id(index), function.instruction_input(index)
            sources = [function.instruction_constant(index)] if code == ca.OP_CONST else sources
            self._steps.append((code, sources, function.instruction_output(index)))

    def __len__(self) -> int:
        return len(self._steps)

    def run(self, inputs: Any, constant: Callable[[float], Any], apply: Callable[..., Any]) -> list[Any]:
        registers, outputs = dict[int, Any](), [None] * self._outputs
        for code, sources, results in self._steps:
            if code == ca.OP_OUTPUT:
                outputs[results[1]] = registers[sources[0]]
            elif code == ca.OP_INPUT:
                registers[results[0]] = inputs[sources[1]]
            elif code == ca.OP_CONST:
                registers[results[0]] = constant(sources[0])
            else:
                registers[results[0]] = apply(code, *(registers[source] for source in sources))
        return outputs


def slopes(expression: ca.SX, variables: ca.SX) -> ca.SX:
    """The Jacobian, in a form that encloses both slopes at a kink. CasADi's for min and max has 0/0 there."""

    def apply(code: int, *operands: ca.SX) -> ca.SX:
        if code in (ca.OP_FMIN, ca.OP_FMAX):
            a, b = operands
            return (a + b + (1 if code == ca.OP_FMAX else -1) * ca.fabs(a - b)) / 2
        return _operation(code, *operands)

    return ca.jacobian(_rebuilt(expression, apply), variables)


def switches(expression: ca.SX) -> ca.SX:
    """The discontinuous subexpressions. The expression is continuous wherever they are all constant."""
    found = []

    def apply(code: int, *operands: ca.SX) -> ca.SX:
        result = _operation(code, *operands)
        if code in JUMPS:
            found.append(ca.logic_not(operands[0]) if code == ca.OP_IF_ELSE_ZERO else result)
        return result

    _rebuilt(expression, apply)
    return ca.vertcat(ca.SX(0, 1), *found)


def _operation(code: int, *operands: ca.SX) -> ca.SX:
    return ca.SX.binary(code, *operands) if len(operands) == 2 else ca.SX.unary(code, *operands)


def _rebuilt(expression: ca.SX, apply: Callable[..., ca.SX]) -> ca.SX:
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(expression))
    return ca.vertcat(ca.SX(0, 1), *InstructionList(symbols, expression).run(symbols, ca.SX, apply))


class Enclosure:
    """The natural interval extension of an expression.

    It maps boxes (2, count, variables) to intervals (2, count, entries), the entries column by column.
    """

    def __init__(self, variables: ca.SX, expression: ca.SX) -> None:
        self._program = InstructionList(variables, expression)
        self.uses = np.array(ca.which_depends(ca.densify(ca.vec(expression)), variables, 1, False), dtype=bool)
        self.size = len(self._program)

    @np.errstate(all="ignore")
    def __call__(self, boxes: Array) -> Array:
        unknown = np.full((2, 1), np.nan)
        results = self._program.run(
            np.moveaxis(boxes, 2, 0).copy(),
            lambda value: np.full((2, 1), value),
            lambda code, *operands: OPERATIONS[code](*operands) if code in OPERATIONS else unknown,
        )
        found = np.empty((*boxes.shape[:2], len(results)))
        for index, result in enumerate(results):
            found[:, :, index] = result
        return found


class Continuity:
    """Tells for each box whether the expression is sure to have no jump in it."""

    def __init__(self, variables: ca.SX, expression: ca.SX) -> None:
        found = switches(expression)
        self._switches = Enclosure(variables, found) if found.numel() else None

    def __call__(self, boxes: Array) -> np.ndarray:
        if self._switches is None:
            return np.ones(boxes.shape[1], dtype=bool)
        low, high = self._switches(boxes)
        return np.asarray((low == high).all(axis=1))


class MeanValueEnclosure(Enclosure):
    """The natural extension, intersected with the mean value form.

    That overstates the range by only the square of a small box's width.
    """

    def __init__(self, variables: ca.SX, expression: ca.SX) -> None:
        super().__init__(variables, expression)
        self._slopes = Enclosure(variables, slopes(expression, variables)[:, np.flatnonzero(self.uses).tolist()])
        self._is_continuous = Continuity(variables, expression)
        self.size = 2 * self.size + self._slopes.size

    @np.errstate(all="ignore")
    def __call__(self, boxes: Array) -> Array:
        centres = np.stack([boxes.mean(axis=0)] * 2)
        direct, found = np.split(super().__call__(np.concatenate((boxes, centres), axis=1)), 2, axis=1)
        steepness = self._slopes(boxes).reshape(*boxes.shape[:2], -1, found.shape[2])
        offsets = subtract(boxes, centres)[:, :, self.uses, None]
        for index in range(offsets.shape[2]):
            found = add(found, multiply(steepness[:, :, index], offsets[:, :, index]))
        tighter = np.array((np.fmax(direct[0], found[0]), np.fmin(direct[1], found[1])))
        return np.where(np.isnan(direct) | ~self._is_continuous(boxes)[:, None], direct, tighter)
