"""Open a saved result of any kind."""

import os
from pathlib import Path

from ..errors import InputError
from .files import SUMMARY, read_json
from .run.result import RunResult
from .shared.result import SharedResult
from .study.result import StudyResult


def read(folder: str | os.PathLike[str]) -> RunResult | SharedResult | StudyResult:
    """The result that a command or a call with `out` saved in `folder`."""
    folder = Path(folder)
    if (folder / "study.json").exists() and not (folder / SUMMARY).exists():
        raise InputError(f"{folder} holds an unfinished study; run its command again with --out {folder} to resume it")
    summary = read_json(folder / SUMMARY)
    kind = summary.get("kind")
    if kind not in ("run", "sweep", "compare", "paper", "verify", "capacity"):
        raise InputError(f"{folder / SUMMARY} was not written by etmpc")
    if kind == "run" and "loops" in summary:
        return SharedResult.read(folder)
    return RunResult.read(folder) if kind == "run" else StudyResult.read(folder)
