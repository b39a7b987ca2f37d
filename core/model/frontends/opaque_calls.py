"""Name a call in a user's model that cannot be written as equations: a root finder, another solver, or a table."""

import contextlib
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import casadi as ca

_FOR_A_ROOT = (
    "Solve for the unknown in closed form, write out a fixed number of Newton steps in a for loop, "
    "or make the unknown a fast state that settles on the root"
)
_SCIPY_ROOT_FINDERS = ("fsolve", "root", "root_scalar", "newton", "fixed_point")
_SCIPY_BRACKETING = ("brentq", "brenth", "bisect", "ridder", "toms748")


def describe_casadi_call(graph: ca.Function) -> str:
    """For a graph with an operation that equations do not have. CasADi names a solver's class after its method."""
    for function in graph.find_functions():
        kind, name = function.class_name(), function.name()
        if kind in ("Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp"):
            return _root_finder(f"casadi.rootfinder {name!r}")
        if "Interpolant" in kind:
            return (
                f"the function uses a look-up table (casadi.interpolant {name!r}), which equations do not have. "
                "Use np.interp, or fit a formula to the table"
            )
        if kind not in ("SXFunction", "MXFunction"):
            return f"the function calls CasADi's {kind} {name!r}, which equations do not have. Write it as a formula"
    return "the function uses a CasADi operation that equations do not have"


def describe_solver_call(call_on_symbols: Callable[[], Any]) -> str | None:
    """For a model that could not be traced: the solver that it hands symbols to, if there is one.

    A traceback would not do, since SciPy may read a symbol as NaN and return its first guess without an error. So the
    calls are watched. A solver that works on constants alone never enters CasADi, and is not to blame.
    """
    if sys.getprofile():  # the user's own profiler stays in place
        return None
    solver: FrameType | None = None
    blamed: list[str] = []

    def watch(frame: FrameType, event: str, _: Any) -> None:
        nonlocal solver
        module = str(frame.f_globals.get("__name__"))
        if event == "return" and frame is solver:
            solver = None
        elif event == "call" and solver is None and module.startswith("scipy.optimize"):
            solver = frame
        elif event == "call" and module.startswith("casadi"):
            if solver:
                blamed.append(_scipy_solver(solver.f_code.co_name))
            elif frame.f_code.co_name == "rootfinder":
                blamed.append(_root_finder("casadi.rootfinder"))

    sys.setprofile(watch)
    try:
        with contextlib.suppress(Exception):
            call_on_symbols()
    finally:
        sys.setprofile(None)
    return blamed[0] if blamed else None


def _scipy_solver(name: str) -> str:
    if name in _SCIPY_ROOT_FINDERS + _SCIPY_BRACKETING:
        return _root_finder(f"scipy.optimize.{name}")
    return f"the function calls scipy.optimize.{name}, whose iterations cannot be written as equations. {_FOR_A_ROOT}"


def _root_finder(name: str) -> str:
    return f"the function calls a root finder ({name}), whose iterations cannot be written as equations. {_FOR_A_ROOT}"
