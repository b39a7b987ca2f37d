"""Single values of an FMU, each a scalar variable or one element of an array: finding, reading and writing them."""

import difflib
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError

REALS = ("Real", "Float64", "Float32")
_INDEXED = re.compile(r"(.+)\[(-?\d+(?:,-?\d+)*)\]")


class Element(NamedTuple):
    variable: Any  # FMPy's
    position: int | None = None  # within an array, from 0 and row by row; None for the variable as a whole

    @property
    def name(self) -> str:
        if self.position is None:
            return self.variable.name
        indices = np.unravel_index(self.position, self.variable.shape)
        return f"{self.variable.name}[{','.join(str(index + 1) for index in indices)}]"

    @property
    def is_array(self) -> bool:
        return self.position is None and bool(self.variable.shape)


Assignment = tuple[Element, Any]


class Names:
    """FMI 2 lists each element of an array as a variable, `A[1,2]` or `A[1, 2]`. FMI 3 may list just `A`."""

    def __init__(self, description: Any) -> None:
        self.variables = {variable.name: variable for variable in description.modelVariables}
        self._compact = {_compact(name): variable for name, variable in self.variables.items()}

    def find(self, name: str) -> Element | None:
        if variable := self.variables.get(name) or self._compact.get(_compact(name)):
            return Element(variable)
        parts = _INDEXED.fullmatch(_compact(name))
        if not parts or not (variable := self._compact.get(parts[1])):
            return None
        if not variable.shape:
            raise InputError(f"it has no element {name!r}, since its variable {variable.name!r} is no array")
        indices, shape = [int(index) - 1 for index in parts[2].split(",")], variable.shape
        if len(indices) != len(shape) or not all(0 <= i < size for i, size in zip(indices, shape, strict=True)):
            raise InputError(f"the index of {name!r} is out of range; {extent(variable)}")
        return Element(variable, int(np.ravel_multi_index(indices, shape)))

    def hint(self, name: str, fitting: list[str]) -> str:
        """What to write in place of `name`, among the variables called `fitting`."""
        array = _array_of(name) or name
        if listed := [one for one in fitting if _array_of(one) == array]:
            return f"the elements of the array {array!r} are {listed[0]} to {listed[-1]}"
        return "the nearest are: " + (", ".join(difflib.get_close_matches(name, fitting, n=5, cutoff=0)) or "none")


def extent(array: Any) -> str:
    if not (size := math.prod(array.shape)):
        return f"the array {array.name!r} is empty"
    return f"the elements of the array {array.name!r} are {Element(array, 0).name} to {Element(array, size - 1).name}"


def _compact(name: str) -> str:
    return re.sub(r"\[[^\]]*\]", lambda brackets: brackets[0].replace(" ", ""), name)


def _array_of(name: str) -> str | None:
    parts = _INDEXED.fullmatch(_compact(name))
    return parts[1] if parts else None


class Values:
    """The values of an instance. FMI moves an array only as a whole, so one is written with its other elements."""

    def __init__(self, fmu: Any, description: Any) -> None:
        self.readable = False  # until initialisation begins, the model description says what an array holds
        self._fmu = fmu
        self._enumeration = "Integer" if description.fmiVersion[0] == "2" else "Int64"

    def get(self, elements: list[Element]) -> list[Any]:
        whole = {variable: self._read(variable) for variable in dict.fromkeys(one.variable for one in elements)}
        return [whole[variable][position or 0] for variable, position in elements]

    def set(self, assignments: Iterable[Assignment]) -> None:
        """Of two values for one element, the later counts."""
        changes: dict[tuple[str, int], tuple[Any, dict[int, Any]]] = {}
        for (variable, position), value in assignments:
            _, values = changes.setdefault((variable.type, variable.valueReference), (variable, {}))  # aliases are one
            values[position or 0] = value
        for variable, values in changes.values():
            size = math.prod(variable.shape)
            if len(values) < size:
                values = dict(enumerate(self._present(variable))) | values
            self._function("set", variable)([variable.valueReference], [values[position] for position in range(size)])

    def _present(self, array: Any) -> list[Any]:
        if self.readable or array.start is None or array.type == "String":  # FMPy keeps only the first start text
            return self._read(array)
        if array.type == "Boolean":
            values: list[Any] = [word in ("true", "1") for word in array.start.split()]
        else:
            values = list(map(float if array.type in REALS else int, array.start.split()))
        return values * math.prod(array.shape) if len(values) == 1 else values

    def _read(self, variable: Any) -> list[Any]:
        size = [math.prod(variable.shape)] if variable.shape else []  # FMI 2's functions take none
        return self._function("get", variable)([variable.valueReference], *size)

    def _function(self, verb: str, variable: Any) -> Any:
        return getattr(self._fmu, verb + (self._enumeration if variable.type == "Enumeration" else variable.type))
