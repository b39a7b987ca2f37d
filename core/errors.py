"""The errors that etmpc raises on purpose, each with its exit status."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 20  # names in a message


class EtmpcError(Exception):
    """Base of all etmpc errors. `result` is the run so far, if one had started."""

    exit_status = 4
    result: object = None


class InputError(EtmpcError):
    """A scenario, file or argument is wrong."""

    exit_status = 2


class InfeasibleError(EtmpcError):
    """The optimal control problem has no solution at the initial state."""

    exit_status = 3


class RunError(EtmpcError):
    """A node failed or the plant diverged."""


class Diverged(RunError):
    """On a shared channel this ends only the plant's own loop."""


class Interrupted(EtmpcError):
    """The user stopped the work."""

    exit_status = 130


def error_for(exit_status: int, message: str) -> EtmpcError:
    """Rebuild an error that another process reported."""
    kinds = {kind.exit_status: kind for kind in (InputError, InfeasibleError, Interrupted)}
    return kinds.get(exit_status, RunError)(message)


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an "unknown name" message: the closest known word, or else all of them."""
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_case, n=1)
    if close:
        return f"did you mean {by_case[close[0]]!r}?"
    names = list(by_case.values())
    if len(names) > _MOST_LISTED:
        names = [*names[:_MOST_LISTED], "…"]
    return "known: " + (", ".join(names) or "none")


def printable(text: str) -> str:
    """Text from a user or a peer without control characters, so that a terminal or a figure only shows it."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
