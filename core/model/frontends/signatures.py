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
class Callee:
    """A model that is ready to be traced."""

    function: Callable[..., Any]
    letters: str  # one for each argument, in order
    file: str = ""  # where the user's code is, for line numbers
    guessed_w: bool = False  # whether only its place says that an argument is w


def letter_of(name: str) -> str | None:
    return next((letter for letter, names in _NAMES.items() if name.strip("_") in names), None)


def file_of(function: Any) -> str:
    return getattr(getattr(function, "__code__", None), "co_filename", "")


def read_function(function: Callable[..., Any]) -> Callee:
    """A function that takes the time is read by its arguments' names, and any other by their places."""
    try:
        every = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{function!r} is not a function, a python-control system or a casadi.Function") from None
    arguments = [one for one in every if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    time = _place_of_time(arguments)
    letters = _by_place(arguments) if time is None else _by_name(arguments, time)
    if not is_complete(letters):
        wanted = "(x, u[, w][, p])"
        if time is not None:
            wanted += (
                f". Here {arguments[time].name} is read as the time, so call the input u, and take any constants "
                "from one argument p"
            )
        raise InputError(f"the function takes ({', '.join(one.name for one in every)}); it must take {wanted}")
    guessed = "w" in letters and letter_of(arguments[letters.index("w")].name) != "w"
    return Callee(function, letters, file_of(function), guessed)


def is_complete(letters: str) -> bool:
    return {"x", "u"} <= set(letters) <= set(_NAMES) and len(set(letters)) == len(letters)


def _place_of_time(arguments: list[inspect.Parameter]) -> int | None:
    named = [letter_of(argument.name) for argument in arguments]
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
    letters = "xu"[: len(arguments)]
    for argument in arguments[2:]:
        if argument.name in _PARAMETERS:
            letters += "p"
        elif argument.name == "w" or argument.default is argument.empty:
            letters += "p" if "w" in letters else "w"
        else:
            break
    return letters


def _by_name(arguments: list[inspect.Parameter], time: int) -> str:
    """Only the state, the input and python-control's fourth argument may have any name; "?" marks another."""
    named = ["t" if place == time else letter_of(argument.name) for place, argument in enumerate(arguments)]
    missing = [letter for letter in "xu" if letter not in named]
    letters = ""
    for argument, letter in zip(arguments, named, strict=True):
        optional = argument.default is not argument.empty
        if letter is None and missing:
            letter = missing.pop(0)
        elif optional and (letter is None or (letter == "w" and argument.name != "w")):
            break
        elif letter is None and letters == "txu" and len(arguments) == 4:
            letter = "p"
        letters += letter or "?"
    return letters
