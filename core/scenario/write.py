"""Write scenario files."""

import os
from pathlib import Path

import tomli_w

from ..errors import InputError
from .document import Settings, with_paths, with_settings
from .scenario import Scenario
from .schema import FORMAT


def resolved_text(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.document())


def save_resolved(scenario: Scenario, folder: Path) -> None:
    """scenario.toml with every value as it was used, and a copy of each file that it names."""
    (folder / "scenario.toml").write_text(resolved_text(scenario), encoding="utf-8")
    for name, data in scenario.files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)


def source_text(scenario: Scenario, settings: Settings, folder: Path) -> str:
    """The user's own keys with `settings` applied, for a file in `folder`."""

    def relative(path: str) -> str:
        try:
            return Path(os.path.relpath(path, folder.resolve())).as_posix()
        except ValueError:  # on another drive
            return path

    return tomli_w.dumps({"format": FORMAT} | with_paths(with_settings(scenario.source, settings), relative))


def write_new(path: Path, text: str, *, force: bool = False) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        if isinstance(error, FileExistsError) and path.exists():
            raise InputError(f"{path} exists; choose another name, or replace it with --force") from None
        raise InputError(f"cannot write {path}: {error.strerror}: {error.filename}") from None
