"""Load `file.py:name` from a user's own Python file."""

import contextlib
import hashlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest


def split_reference(location: str) -> tuple[str, str]:
    """The file and the name in `file.py:name`."""
    file, _, name = location.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{location!r} must look like file.py:name")
    return file, name


def load_object(source: bytes, location: str) -> Any:
    """Run a user's file as a module of its own, and return the object that `file.py:name` names."""
    file, name = split_reference(location)
    module = types.ModuleType(f"_etmpc_user_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look their module up there
    try:
        exec(compile(source, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"{Path(file).name} does not load: {describe(error, file)}") from None
    if not hasattr(module, name):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise InputError(f"{Path(file).name} defines no {name!r}; {suggest(name, own)}")
    return getattr(module, name)


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Inside the block, a user's code can import its neighbours in this folder."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def describe(error: BaseException, file: str) -> str:
    """An exception from user code in one line, with the last line of `file` that it passed."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    text = " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {text}" + (f" (line {lines[-1]})" if lines else "")
