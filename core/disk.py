"""Write files so that a failure names its path and spoils nothing that was there."""

import contextlib
import errno
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from .errors import EtmpcError, InputError, RunError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TRIES = 10  # to replace a file that another program has open, 50 ms apart


def write_error(path: object, error: OSError) -> EtmpcError:
    problem = f"cannot write {path}: {error.strerror or error}"
    if error.errno in _FULL:
        return RunError(f"{problem}; make room, or write to another disk")
    return InputError(problem) if isinstance(error, PermissionError) else RunError(problem)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def write_file(path: Path, data: bytes, *, insist: bool = True) -> None:
    """All or nothing, so that neither a reader nor a full disk leaves anyone with half a file.

    Windows refuses to replace a file that a viewer or a virus scanner has open. Then it is tried for half a second,
    and at last written in place; without `insist`, the old file stays.
    """
    partial = path.with_name(f"{path.name}.partial")
    with writing(path):
        try:
            partial.write_bytes(data)
            if path.exists():
                with contextlib.suppress(OSError):
                    shutil.copymode(path, partial)
            for _ in range(_TRIES):
                with contextlib.suppress(PermissionError):
                    partial.replace(path)
                    return
                if not insist:
                    return
                time.sleep(0.05)
            partial.unlink()
            path.write_bytes(data)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
