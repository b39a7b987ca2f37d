"""A casadi.Function as a model."""

import re
from typing import Any

import casadi as ca

from ...errors import InputError
from ...schema.sections import Plant
from .matrices import counted, numbered
from .signatures import UserModel, is_complete, role_of
from .symbolic_arrays import column

_LINEAR_ALGEBRA = (ca.OP_SOLVE, ca.OP_INVERSE)
_RESULTS = ("ode", "rhs", "xdot", "x_dot", "dx", "dxdt", "xf", "xnext", "x_next")


def keys_of_function(function: ca.Function, given: dict[str, Any]) -> dict[str, Any]:
    """Names for as many states, inputs and disturbances as the function takes."""
    roles = _roles(function, bool(given.get("disturbances")), bool(given.get("parameters")))
    sizes = {letter: function.numel_in(index) for index, letter in enumerate(roles)}
    keys = {"states": numbered("x", sizes["x"]), "inputs": numbered("u", sizes["u"])}
    if "w" in sizes:
        keys["disturbances"] = ["w"] if sizes["w"] == 1 else numbered("w", sizes["w"])
    return keys


def read_casadi(function: ca.Function, plant: Plant) -> UserModel:
    roles = _roles(function, bool(plant.disturbances), bool(plant.parameters))
    for index, letter in enumerate(roles):
        key = {"x": "states", "u": "inputs", "w": "disturbances", "p": "parameters"}.get(letter)
        if key and function.numel_in(index) != len(getattr(plant, key)):
            raise InputError(
                f"the casadi.Function takes {counted(function.numel_in(index), 'value')} as {letter} (its input "
                f"{function.name_in(index)}), but plant.{key} has {len(getattr(plant, key))}"
            )
    if function.has_free():
        raise InputError(f"the casadi.Function has free symbols: {', '.join(function.get_free())}; pass them in p")
    if not function.n_out():
        raise InputError("the casadi.Function has no output; it must return the right-hand side")
    result = next((index for index, name in enumerate(function.name_out()) if name in _RESULTS), 0)

    def call(*values: Any) -> ca.SX:
        columns = [column(list(value.values()) if isinstance(value, dict) else value) for value in values]
        shaped = [ca.reshape(value, function.size_in(index)) for index, value in enumerate(columns)]
        if all(value.is_constant() for value in shaped):
            return function.call([ca.evalf(value) for value in shaped])[result]
        return _on_symbols(function, shaped)[result]

    guessed = "w" in roles and _named(function, roles.index("w")) != "w"
    return UserModel(call, roles, guessed_w=guessed)


def _on_symbols(function: ca.Function, values: list[ca.SX]) -> list[ca.SX]:
    """CasADi cannot expand an MX graph's solve or inv, so the graph is cut at each, and that step is done in SX."""
    count = function.n_instructions() if function.is_a("MXFunction") else 0
    cuts = [function.instruction_MX(k) for k in range(count) if function.instruction_id(k) in _LINEAR_ALGEBRA]
    if not cuts:
        return list(function.call(values))
    symbols = list(function.mx_in())
    outputs = [function.instruction_MX(k) for k in range(count) if function.instruction_id(k) == ca.OP_OUTPUT]
    stand_ins = [ca.MX.sym("cut", cut.sparsity()) for cut in cuts]
    solved: list[ca.SX] = []

    def evaluated(nodes: list[ca.MX]) -> list[ca.SX]:
        done = len(solved)
        nodes = ca.graph_substitute(nodes, cuts[:done], stand_ins[:done]) if done else nodes
        return list(ca.Function("part", symbols + stand_ins[:done], nodes).call(values + solved))

    for cut in cuts:
        *right, matrix = evaluated([cut.dep(index) for index in range(cut.n_dep())])
        solution = ca.solve(matrix.T if cut.info().get("tr") else matrix, *right) if right else ca.inv(matrix)
        solved.append(ca.project(solution, cut.sparsity()))
    pieces = evaluated([output.dep(0) for output in outputs])  # an output is written in pieces, in order
    nonzeros: list[list[ca.SX]] = [[] for _ in range(function.n_out())]
    for output, piece in zip(outputs, pieces, strict=True):
        nonzeros[output.info()["ind"]] += piece.nonzeros()
    return [ca.SX(function.sparsity_out(index), column(entries)) for index, entries in enumerate(nonzeros)]


def _roles(function: ca.Function, has_w: bool, has_p: bool) -> str:
    """Inputs whose names say nothing are x, u, and then w and p as far as the scenario has them."""
    named = [_named(function, index) for index in range(function.n_in())]
    expected = "xu"
    if has_w:
        expected += "w"
    if has_p:
        expected += "p"
    missing = (letter for letter in expected if letter not in named)
    roles = "".join(letter or next(missing, "?") for letter in named)
    if not is_complete(roles):
        raise InputError(
            f"the casadi.Function takes ({', '.join(function.name_in())}); it must take (x, u[, w][, p]). "
            "Give its inputs these names, and p's values in plant.parameters"
        )
    return roles


def _named(function: ca.Function, index: int) -> str | None:
    """The letter by the input's name, or by its symbol's, unless that may be a state called p, u or w."""
    if function.name_in(index) != f"i{index}":
        return role_of(function.name_in(index))
    if function.is_a("SXFunction"):
        names = {re.sub(r"_\d+$", "", str(symbol)) for symbol in function.sx_in(index).nonzeros()}
    else:
        names = {str(function.mx_in(index))}
    trusted = ({"t", "x"}, {"t", "x", "u"}, {"t", "x", "u", "w", "p"})[min(index, 2)]
    return names.pop() if len(names) == 1 and names <= trusted else None
