"""Which argument of a user's model is which: x, u, w, p, or the time t."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...errors import InputError

_PARAMETERS = ("p", "par", "params", "parameters")
_NAMES = {
    "t": ("t", "time"),
    "x": ("x", "y", "state", "states"),
    "u": ("u", "control", "controls", "ctrl", "input", "inputs"),
    "w": ("w", "d", "dist", "disturbance", "disturbances"),
    "p": (*_PARAMETERS, "param", "pars"),
}
_MAY_BE_TIME = ("", "T", "k", "tau", "τ", "t0", "tt", "ts", "tspan")


@dataclass(frozen=True)
class UserModel:
    """A user's function with the role of each argument, ready to be traced."""

    function: Callable[..., Any]
    roles: str  # a letter for each argument, in order, such as "xup"
    file: str = ""  # where the user's code is, for line numbers
    guessed_w: bool = False  # whether only its place says that an argument is w


def role_of(name: str) -> str | None:
    """The letter that an argument's name stands for, if it is a usual name."""
    return next((letter for letter, names in _NAMES.items() if name.strip("_") in names), None)


def file_of(function: Any) -> str:
    return getattr(getattr(function, "__code__", None), "co_filename", "")


def read_function(function: Callable[..., Any]) -> UserModel:
    """A function that takes the time is read by its arguments' names, and any other by their places."""
    try:
        every = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{function!r} is not a function, a python-control system or a casadi.Function") from None
    arguments = [one for one in every if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    time = _place_of_time(arguments)
    roles = _by_place(arguments) if time is None else _by_name(arguments, time)
    if not is_complete(roles):
        wanted = "(x, u[, w][, p])"
        if time is not None:
            wanted += (
                f". Here {arguments[time].name} is read as the time, so call the input u, and take any constants "
                "from one argument p"
            )
        raise InputError(f"the function takes ({', '.join(one.name for one in every)}); it must take {wanted}")
    guessed = "w" in roles and role_of(arguments[roles.index("w")].name) != "w"
    return UserModel(function, roles, file_of(function), guessed)


def is_complete(roles: str) -> bool:
    """Whether there are x and u, no unknown role, and no role twice."""
    return {"x", "u"} <= set(roles) <= set(_NAMES) and len(set(roles)) == len(roles)


def _place_of_time(arguments: list[inspect.Parameter]) -> int | None:
    named = [role_of(argument.name) for argument in arguments]
    for place, argument in enumerate(arguments):
        if named[place] == "t" and (place < 2 or argument.default is argument.empty):
            return place
    if named[2:3] == ["u"] and arguments[2].default is arguments[2].empty:
        if named[1] == "x" and named[0] is None:
            return 0
        if arguments[1].name.strip("_") in _MAY_BE_TIME:
            return 1
    return None


def _by_place(arguments: list[inspect.Parameter]) -> str:
    roles = "xu"[: len(arguments)]
    for argument in arguments[2:]:
        if argument.name in _PARAMETERS:
            roles += "p"
        elif argument.name == "w" or argument.default is argument.empty:
            roles += "p" if "w" in roles else "w"
        else:
            break
    return roles


def _by_name(arguments: list[inspect.Parameter], time: int) -> str:
    """Only the state, the input and python-control's fourth argument may have any name; "?" marks another."""
    named = ["t" if place == time else role_of(argument.name) for place, argument in enumerate(arguments)]
    missing = [letter for letter in "xu" if letter not in named]
    roles = ""
    for argument, letter in zip(arguments, named, strict=True):
        optional = argument.default is not argument.empty
        if letter is None and missing:
            letter = missing.pop(0)
        elif optional and (letter is None or (letter == "w" and argument.name != "w")):
            break
        elif letter is None and roles == "txu" and len(arguments) == 4:
            letter = "p"
        roles += letter or "?"
    return roles
