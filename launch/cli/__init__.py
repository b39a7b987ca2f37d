"""The `etmpc` command."""

import contextlib
import io
import os
import sys
from collections.abc import Sequence

from ...core.disk import write_error
from ...core.errors import EtmpcError, InputError, Interrupted
from .. import ONE_THREAD
from ..design_progress import Ticker
from .arguments import parser
from .interrupts import exit_if_stuck


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` this is the command itself, which may end its process."""
    os.environ.update(ONE_THREAD | dict(os.environ))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console without Greek must not end a run
    arguments = parser().parse_args(argv)
    if arguments.json and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # Windows redirects in its code page
    output = io.StringIO()
    try:
        from . import commands

        command = getattr(commands, arguments.command.replace("list", "list_bundled"))
        try:
            # Standard output is for the answer alone; what a user's model prints goes to standard error.
            with (
                contextlib.redirect_stdout(sys.stderr),
                Ticker() as ticker,
                exit_if_stuck(lambda: bool(ticker.stage)) if argv is None else contextlib.nullcontext(),
            ):
                status: int = command(arguments, output)
        finally:
            _flush_answer(output.getvalue())
    except EtmpcError as error:
        print(f"etmpc: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("etmpc: interrupted by Ctrl-C", file=sys.stderr)
        return Interrupted.exit_status
    except OSError as error:
        print(f"etmpc: {error}", file=sys.stderr)
        return (InputError if isinstance(error, PermissionError) else EtmpcError).exit_status
    return status


def _flush_answer(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it exits
        if not isinstance(error, BrokenPipeError):  # as in `etmpc list | head -1`
            raise write_error("standard output", error) from None
