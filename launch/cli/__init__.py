"""The `etmpc` command."""

import contextlib
import os
import sys
from collections.abc import Sequence

from ...core.errors import EtmpcError, InputError, Interrupted
from .. import ONE_THREAD
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.update(ONE_THREAD | dict(os.environ))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console without Greek must not end a run
    arguments = parser().parse_args(argv)
    output = sys.stdout
    try:
        from . import commands

        # Standard output is for the answer alone; what a user's model prints goes to standard error.
        with contextlib.redirect_stdout(sys.stderr):
            status: int = getattr(commands, arguments.command.replace("list", "list_bundled"))(arguments, output)
        output.flush()
    except EtmpcError as error:
        print(f"etmpc: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("etmpc: interrupted by Ctrl-C", file=sys.stderr)
        return Interrupted.exit_status
    except BrokenPipeError:  # as in `etmpc list | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())
        return 0
    except OSError as error:
        print(f"etmpc: {error}", file=sys.stderr)
        return (InputError if isinstance(error, PermissionError) else EtmpcError).exit_status
    return status
