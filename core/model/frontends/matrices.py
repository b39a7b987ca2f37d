"""The equations of a linear plant that is given as `plant.A` and `plant.B`."""

from typing import Any

import msgspec

from ...errors import InputError
from ...schema.sections import Plant


def numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{index + 1}" for index in range(count)]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def as_rows(key: str, value: Any, *, flat_is_row: bool = False) -> list[list[Any]]:
    """A matrix from a list of rows, a flat list or one number."""
    rows = value if isinstance(value, list) else [value]
    if not any(isinstance(row, list) for row in rows):
        rows = [rows] if flat_is_row else [[entry] for entry in rows]
    if not rows or not all(isinstance(row, list) and row for row in rows):
        raise InputError(f"{key} must be a list of rows, such as [[0, 1], [-2, -3]]; found {repr(value)[:80]}")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"{key}: row {number} has {counted(len(row), 'number')}, but row 1 has {len(rows[0])}")
        for entry in row:
            if type(entry) not in (int, float):
                raise InputError(f"{key}: row {number} must hold real numbers; found {repr(entry)[:80]}")
    return rows


def disturbs_inputs(plant: Plant) -> bool:
    """Whether named disturbances are added to the inputs, or else to the states' equations."""
    count = len(plant.disturbances or [])
    if count not in (0, len(plant.inputs), len(plant.states)):
        raise InputError(
            f"plant.disturbances has {counted(count, 'name')}; give one for each input ({len(plant.inputs)}), which "
            f"enter as the inputs do, or one for each state ({len(plant.states)}), or leave the key out"
        )
    return count == len(plant.inputs)


def from_matrices(plant: Plant, A: list[list[float]], B: list[list[float]]) -> Plant:
    """The plant with the equations of A x + B u."""
    n, m = len(plant.states), len(plant.inputs)
    for key, matrix, columns, sizes in (("A", A, n, ""), ("B", B, m, f" and {counted(m, 'input')}")):
        if (len(matrix), len(matrix[0])) != (n, columns):
            raise InputError(
                f"plant.{key} must be {n}×{columns} (rows × columns) for {counted(n, 'state')}{sizes}; "
                f"found {len(matrix)}×{len(matrix[0])}"
            )
    inputs, added = plant.inputs, [""] * n
    if plant.disturbances and disturbs_inputs(plant):
        inputs = [f"({u} + {w})" for u, w in zip(inputs, plant.disturbances, strict=True)]
    elif plant.disturbances:
        added = plant.disturbances
    dynamics: dict[str, str | float] = {}
    for state, a, b, w in zip(plant.states, A, B, added, strict=True):
        terms = [f"{factor!r}*{name}" for factor, name in zip(a + b, plant.states + inputs, strict=True) if factor]
        dynamics[state] = " + ".join(filter(None, [*terms, w])).replace("+ -", "- ") or "0"
    return msgspec.structs.replace(plant, A=None, B=None, dynamics=dynamics)
